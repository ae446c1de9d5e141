"""Check, once, that a usable DOLFINx is installed."""

from functools import cache
from importlib.util import find_spec

from vsi_fenicsx.core.errors import InstallationError

_INSTALL = (
    "Activate the environment that has DOLFINx 0.11. If you have none, run "
    '`pip install ".[dolfinx]"` in the vsi_fenicsx checkout (Linux x86-64), or get a real-valued '
    "one from conda, Spack or Docker."
)
# The `dolfinx` extra would overwrite a build that is there already, so this must not advise it.
_REPLACE = (
    "Get a real-valued DOLFINx 0.11 in the way that you got this one (conda, Spack or Docker), or "
    "run `make setup` in the vsi_fenicsx checkout, which makes a separate environment."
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
        advice = _REPLACE if find_spec("dolfinx") else _INSTALL
        raise InstallationError(f"DOLFINx cannot be imported ({error}). {advice}") from None
    if not dolfinx.__version__.startswith("0.11."):
        raise InstallationError(
            f"DOLFINx {dolfinx.__version__} is not 0.11 ({dolfinx.__file__}). {_REPLACE}"
        )
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InstallationError(
            f"This DOLFINx computes in {np.dtype(PETSc.ScalarType)}, not in real float64. In the "
            f"official Docker image, run `source dolfinx-real-mode`. Otherwise: {_REPLACE}"
        )
    from vsi_fenicsx.core.parallel import prepare_ranks

    prepare_ranks()
