"""The public calls of identification."""

import platform
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib import import_module
from typing import Any

from mpi4py import MPI

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD, together
from vsi_fenicsx.data.loading import as_snapshots
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import PaperMethod, Prior, Region, WideMethod, require_choice
from vsi_fenicsx.discovery.paper import RegressionSystem, gather_system, identify_paper
from vsi_fenicsx.discovery.problem import Names, Problem
from vsi_fenicsx.discovery.regression import identify_wide
from vsi_fenicsx.discovery.request import make_problem
from vsi_fenicsx.discovery.screening import require_varying_fields
from vsi_fenicsx.library.loading import LibraryLike, load_library
from vsi_fenicsx.model.result import Result

_METHODS = {"wide": WideMethod, "paper": PaperMethod}


def identify(
    data: Any,
    *,
    library: LibraryLike = "patterns",
    method: str | WideMethod | PaperMethod = "wide",
    terms: Names | Mapping[str, Names] | None = None,
    equations: Names | None = None,
    inputs: Names = (),
    prior: Prior | None = None,
    boundary: str | Mapping[str, str] = "auto",
    region: Region | None = None,
    window: tuple[float, float] | None = None,
    refine: bool = False,
) -> Result:
    """Find the equation of each field. Collective; every rank gets the same result.

    Args:
        data: Snapshots, a path, an xarray dataset or a `Recorder`, or a list of these
            experiments, which are fitted together.
        library: The candidate terms.
        method: "wide" or "paper", or one of them with settings.
        terms: Fit exactly these terms, for all equations or by field, with no selection.
        equations: The fields that get an equation. By default, all but `inputs`.
        inputs: Known fields, which enter terms but get no equation.
        boundary: "natural", "periodic", "dirichlet" or "unknown", for all boundaries or by name
            or axis. "auto" decides from the data.
        region: Use only rows inside {"x": (low, high), ...}, or where a function of the points,
            shaped (dim, n), is true.
        window: Use only the frames between these times.
        refine: Go on to fit simulated trajectories to the data. It takes minutes, and helps where
            frames are far apart or noise is high.
    """
    if not isinstance(method, WideMethod | PaperMethod):
        require_choice("method", method, tuple(_METHODS))
        method = _METHODS[method]()
    request: dict[str, Any] = {"terms": terms, "equations": equations, "inputs": inputs}
    request |= {"boundary": boundary, "region": region, "window": window}
    problem, libraries = _problem(data, library, prior or Prior(), request)
    require_varying_fields(problem)
    if isinstance(method, PaperMethod):
        result = identify_paper(problem, method)
    else:
        result, problem = identify_wide(problem, method)
    request |= {"prior": asdict(problem.prior), "candidates": len(problem.terms)}
    result = replace(
        result,
        fields=problem.fields,
        libraries=libraries,
        settings={**result.settings, "request": _plain(request)},
        versions=_versions(),
    )
    if not refine:
        return result
    from vsi_fenicsx.refinement.refine import refine_result

    return refine_result(result, problem, load_library(library))


def validate(result: Result, data: Any, **options: Any) -> tuple[Result, Snapshots | None]:
    """Identify again from the early frames alone, and forecast the rest. Collective.

    The first experiment's last quarter or so is held out. `options` are those that gave `result`.

    Returns:
        `result` with its validation and any warning that follows from it, and the forecast.
    """
    from vsi_fenicsx.discovery.holdout import validated

    return validated(result, as_snapshots(data), identify, options)


def regression_system(
    data: Any,
    *,
    library: LibraryLike = "patterns",
    terms: Names | None = None,
    region: Region | None = None,
    window: tuple[float, float] | None = None,
) -> RegressionSystem | None:
    """The paper's Ξ and y in full, on rank 0; None on the other ranks. Collective."""
    request: dict[str, Any] = {"terms": terms, "equations": None, "inputs": ()}
    request |= {"boundary": "auto", "region": region, "window": window}
    return gather_system(_problem(data, library, Prior(), request)[0])


def _problem(
    data: Any, library: LibraryLike, prior: Prior, request: Mapping[str, Any]
) -> tuple[Problem, tuple[str, ...]]:
    if not isinstance(prior, Prior):
        raise InputError(f'The prior is {prior!r}. Write vsi.Prior(fixed={{"u": -0.3}}), say.')
    experiments: list[Any] = as_snapshots(data)
    meshes = [part for part in experiments if isinstance(part, MeshSnapshots)]
    comm: MPI.Comm = meshes[0].domain.comm if meshes else WORLD
    with together(comm):
        candidates = load_library(library)
        problem = make_problem(experiments, candidates, prior=prior, comm=comm, **request)
    return problem, candidates.names


def _plain(value: Any) -> Any:
    """`value` in JSON's types."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not abs(value) < float("inf"):
        return None
    return "a function" if callable(value) else value


def _versions() -> dict[str, str]:
    names = ("vsi_fenicsx", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy", "scipy")
    return {"python": platform.python_version()} | {n: import_module(n).__version__ for n in names}
