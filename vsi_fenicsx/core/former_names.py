"""Modules that defined public names in a release, and have moved since. They still import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "errors": "core.errors",
    "parallel": "core.parallel",
    "result": "model.result",
    "result_file": "model.result_file",
    "discovery.api": "api",
    "library.monomials": "library.terms",
    "simulation.models": "simulation.benchmark_models",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "vsi_fenicsx" and rest in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        moved = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"vsi_fenicsx.{moved}")


def keep_former_names() -> None:
    """Let imports and pickles find those modules."""
    sys.meta_path.append(_Finder())
