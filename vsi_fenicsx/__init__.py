"""Find the PDE behind a series of field snapshots, with FEniCSx."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `vsi --help` never pays for DOLFINx.
_EXPORTS = {
    "ComputationError": "core.errors",
    "InputError": "core.errors",
    "VsiError": "core.errors",
    "print": "core.parallel",
    "Estimate": "model.result",
    "Equation": "model.result",
    "Result": "model.result",
    "load_result": "model.result_file",
    "plot_coefficients": "report.plots",
    "plot_fields": "report.plots",
    "plot_loss": "report.plots",
    "write_report": "report.page",
    "load": "data.loading",
    "load_experiments": "data.loading",
    "save": "data.writing",
    "from_arrays": "data.arrays",
    "from_points": "data.points",
    "from_xarray": "data.labelled",
    "Recorder": "data.recorder",
    "coarsen": "data.degrading",
    "add_noise": "data.degrading",
    "describe": "data.describing",
    "GridSnapshots": "data.snapshots",
    "PointSnapshots": "data.snapshots",
    "identify": "api",
    "validate": "api",
    "regression_system": "api",
    "PaperMethod": "discovery.options",
    "Measurement": "measurement.options",
    "Prior": "discovery.options",
    "WideMethod": "discovery.options",
    "Library": "library.catalogue",
    "load_library": "library.loading",
    "auxiliary": "library.terms",
    "family": "library.terms",
    "monomials": "library.monomials",
    "term": "library.terms",
    "Term": "library.terms",
    "benchmark_model": "simulation.benchmark_models",
    "simulate": "simulation.run",
    "forecast": "simulation.forecasting",
}
# `from vsi_fenicsx import *` must not hide the built-in print.
__all__ = sorted(set(_EXPORTS) - {"print"})


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module(f"{__name__}.core.environment").require_dolfinx()
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_EXPORTS)
