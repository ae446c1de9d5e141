"""Check, once, that a usable DOLFINx is installed."""

from functools import cache

from vsi_fenicsx.core.errors import InstallationError

_INSTALL = (
    'Run `pip install ".[dolfinx]"` in the vsi_fenicsx checkout (Linux x86-64), or use a '
    "real-valued DOLFINx 0.11 from conda, Spack or Docker."
)


@cache
def require_dolfinx() -> None:
    """Import MPI and DOLFINx in the order that works, and refuse an unusable build."""
    try:
        # The PyPI build finds libmpi only after mpi4py has loaded it.
        from mpi4py import MPI  # noqa: F401, I001

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InstallationError(f"DOLFINx cannot be imported ({error}). {_INSTALL}") from None
    if not dolfinx.__version__.startswith("0.11."):
        raise InstallationError(f"DOLFINx {dolfinx.__version__} is not 0.11. {_INSTALL}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InstallationError(
            f"This DOLFINx computes in {np.dtype(PETSc.ScalarType)}, not in real float64. In the "
            f"official Docker image, run `source dolfinx-real-mode`. Otherwise: {_INSTALL}"
        )
    from vsi_fenicsx.core.parallel import prepare_ranks

    prepare_ranks()
