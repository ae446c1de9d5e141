"""Find the PDE behind a series of field snapshots, with FEniCSx."""

from typing import Any

import lazy_loader

from vsi_fenicsx.core.environment import require_dolfinx
from vsi_fenicsx.core.former_names import keep_former_names

__version__ = "0.1.0"

_load, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from vsi_fenicsx import *` must not hide the built-in print.
__all__ = [name for name in _names if name != "print"]
keep_former_names()


def __getattr__(name: str) -> Any:
    if name in _names:
        require_dolfinx()
    return _load(name)
