"""The heavy libraries that only some formats need."""

import shlex
import sys
from importlib import import_module
from typing import Any

from vsi_fenicsx.core.errors import InstallationError

REQUIREMENTS = {
    "adios2": "adios2>=2.10",
    "av": "av>=12",
    "pyarrow": "pyarrow>=16",
    "vtkmodules": "vtk>=9.4",
    "zarr": "zarr>=3",
}


def optional(module: str, source: object) -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        need = REQUIREMENTS[module.partition(".")[0]]
        raise InstallationError(
            f"Reading {source} needs a library that cannot be imported ({error}). Install it with: "
            f'{shlex.quote(sys.executable)} -m pip install "{need}"'
        ) from None
