"""`vsi doctor`: describe the installation, and try it on the ranks that it was started on."""

import argparse
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from vsi_fenicsx import __version__
from vsi_fenicsx.core.errors import ComputationError, InstallationError

_MODULES = ("dolfinx", "basix", "ffcx", "ufl", "petsc4py", "mpi4py", "numpy", "scipy", "h5py")
_CELLS, _STEP = 12, 0.1
_ROUND_OFF = 1e-9


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "doctor",
        help="describe and try this installation",
        description="Print versions, the MPI, the solvers and the cache folder. Then compile a "
        "form and solve a tiny problem. Start it under mpirun to try that too.",
    )
    parser.set_defaults(run=_run)


def _run(_: argparse.Namespace) -> None:
    from vsi_fenicsx.core.parallel import WORLD, print

    # Ranks of a foreign launcher each think that they are the only one, and would all speak.
    started = int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or 1)
    rank = os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ.get("PMI_RANK") or "0"
    apart = WORLD.size == 1 < started
    if apart and rank != "0":
        return
    for label, text in _facts():
        print(f"{label:<13}{text}")
    if apart:
        raise InstallationError(
            f"{started} processes were started, but each is alone: the launcher belongs to "
            "another MPI than the one above. Use the mpirun that came with DOLFINx."
        )
    for label, check in (("Compiling", _compile), ("Solving", _solve)):
        if not (error := check()) < _ROUND_OFF:
            raise ComputationError(
                f"{label} gave an answer that is wrong by {error:.1e}. Delete the cache folder and "
                "try again. If that does not help, report this output."
            )
        print(f"{label:<13}ok, error {error:.0e}")


def _facts() -> Iterator[tuple[str, str]]:
    import numpy as np
    from mpi4py import MPI
    from petsc4py import PETSc

    from vsi_fenicsx.core.form_cache import cache_folder
    from vsi_fenicsx.core.parallel import WORLD
    from vsi_fenicsx.core.solvers import has_single_precision_mumps, lu_solvers

    yield "vsi_fenicsx", __version__
    yield "Python", f"{platform.python_version()} ({sys.executable})"
    yield "System", platform.platform()
    for name in _MODULES:
        try:
            module = import_module(name)
        except Exception as error:  # a report is needed most where something is broken
            yield name, f"cannot be imported: {error}"
        else:
            place = f" ({Path(module.__path__[0])})" if name == "dolfinx" else ""
            yield name, f"{module.__version__}{place}"
    vendor, release = MPI.get_vendor()
    nodes = len(set(WORLD.allgather(MPI.Get_processor_name())))
    yield "MPI", f"{vendor} {'.'.join(map(str, release))}"
    yield "mpirun", f"{shutil.which('mpirun') or 'none'} on PATH"
    yield "Ranks", f"{WORLD.size} on {nodes} node{'s' * (nodes > 1)}"
    bits = np.iinfo(PETSc.IntType).bits
    yield "PETSc", f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, {bits}-bit indices"
    single = " (also in single precision)" * has_single_precision_mumps()
    solvers = [name + single * (name == "mumps") for name in lu_solvers(WORLD.size)]
    yield "LU solvers", ", ".join(solvers) or "none for several ranks, so simulations iterate"
    yield "Cache", str(cache_folder())
    if (path := os.environ.get("PYTHONPATH")) and "" in path.split(os.pathsep):
        yield "Warning", "PYTHONPATH has an empty entry, so files in this folder shadow imports"


def _compile() -> float:
    """The error in an integral. It is compiled afresh, as a cache can outlive the compiler."""
    import dolfinx
    import numpy as np
    import ufl

    from vsi_fenicsx.core.form_cache import compiling
    from vsi_fenicsx.core.parallel import WORLD, on_root
    from vsi_fenicsx.data.domain import grid_domain

    mesh = grid_domain([np.linspace(0, 1, _CELLS + 1)] * 2, 1, WORLD).mesh
    x = ufl.SpatialCoordinate(mesh)
    with compiling(WORLD) as options, ExitStack() as held:
        scratch = partial(tempfile.TemporaryDirectory, dir=options["cache_dir"])
        folder = on_root(lambda: held.enter_context(scratch()))
        try:
            form = dolfinx.fem.form(
                x[0] * x[1] * ufl.dx, jit_options=options | {"cache_dir": folder}
            )
        except Exception as error:
            raise InstallationError(
                f"A form does not compile: {str(error).rstrip('.')}. Install a C compiler and "
                "Python's headers, or set CC."
            ) from None
    return abs(4 * WORLD.allreduce(dolfinx.fem.assemble_scalar(form)) - 1)


def _solve() -> float:
    """The error in one step of the heat equation, from a wave whose discrete decay is known."""
    import numpy as np

    from vsi_fenicsx.data.arrays import from_arrays
    from vsi_fenicsx.simulation.run import simulate

    x, angle = np.linspace(0, 1, _CELLS + 1), np.pi / _CELLS
    wave = np.outer(np.cos(np.pi * x), np.cos(np.pi * x))
    start = from_arrays(t=[0.0], x=x, y=x, fields={"u": wave[None]})
    found = simulate({"u": {"lap(u)": 1.0}}, initial=start, dt=_STEP, steps=1).read("u", 1)
    rate = 12 * _CELLS**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    return float(np.abs(found - wave / (1 + _STEP * rate)).max())
