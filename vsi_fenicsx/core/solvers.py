"""Which direct solvers this build of PETSc has. They are asked for beforehand, never tried."""

import ctypes
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI  # isort: skip  # noqa: F401
import petsc4py
from petsc4py import PETSc

_PARALLEL = ("mumps", "superlu_dist")


def lu_solvers(ranks: int) -> list[str]:
    """PETSc's names of the LU factorisations that work on this many ranks, the best first."""
    return [*filter(PETSc.Sys.hasExternalPackage, _PARALLEL), *["petsc"] * (ranks == 1)]


@cache
def has_single_precision_mumps() -> bool:
    """Whether MUMPS takes `-pc_precision single`. A PETSc that refuses it can crash afterwards."""
    if "mumps" not in lu_solvers(1):
        return False
    build = petsc4py.get_config()
    if build.get("PETSC_DIR"):
        header = Path(build["PETSC_DIR"], build.get("PETSC_ARCH", ""), "include", "petscconf.h")
        with suppress(OSError):
            return "#define PETSC_HAVE_MUMPS_MIXED_PRECISION " in header.read_text(errors="replace")
    # A wheel has no headers, and holds only those parts of MUMPS that PETSc calls.
    with suppress(OSError):
        return hasattr(ctypes.CDLL(PETSc.__file__), "smumps_c")
    return False
