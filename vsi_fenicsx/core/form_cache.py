"""Compile forms in a cache that a killed process cannot leave blocked."""

import fcntl
import hashlib
import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import ufl

from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import on_root


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Yield the `jit_options` for DOLFINx calls that compile. Collective, and not re-entrant.

    Rank 0 holds a lock meanwhile. The kernel frees it when a process dies, so any unfinished
    entry that the holder finds was abandoned and can go.
    """
    processors = set(comm.allgather(_processor()))
    # Code tuned to one processor can crash another that shares the home folder.
    tuning = processors.pop() if len(processors) == 1 else None
    with ExitStack() as held:
        folder = on_root(lambda: _claim_cache(tuning or "generic", held), comm)
        flags = ["-O3", "-g0", *(["-march=native"] if tuning else [])]
        try:
            yield {"cache_dir": folder, "cffi_extra_compile_args": flags}
        except OSError as error:
            raise ComputationError(
                f"Compiling a form in {folder} failed: {error}. Free some space there, or set "
                "XDG_CACHE_HOME to another folder."
            ) from None


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """Compile one form. Collective."""
    with compiling(comm) as options:
        return dolfinx.fem.form(form, jit_options=options)


@cache
def _processor() -> str | None:
    if platform.machine() == "x86_64":
        with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
            features = next(line for line in lines if line.startswith("flags"))
            return hashlib.sha256(features.encode()).hexdigest()[:12]
    return None


def _claim_cache(name: str, held: ExitStack) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "vsi_fenicsx", name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("w"))
    except OSError:  # a read-only home, as in a container run under another user
        return Path(held.enter_context(tempfile.TemporaryDirectory()))
    with suppress(OSError):  # some cluster file systems have no locks
        fcntl.flock(lock, fcntl.LOCK_EX)
    entries = {entry.name for entry in folder.iterdir()}
    for entry in entries:
        if entry.endswith(".c") and f"{entry}.cached" not in entries:
            (folder / entry).unlink(missing_ok=True)
    return folder
