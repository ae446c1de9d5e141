"""Compile forms in a cache that a killed process cannot leave blocked."""

import atexit
import fcntl
import hashlib
import os
import platform
import shutil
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

_MOUNTS = Path("/proc/self/mounts")
# With these options of Lustre and NFS, a lock is granted but holds only within one node.
_NODE_LOCKS = {"localflock", "nolock", "local_lock=flock", "local_lock=all"}


def cache_folder() -> Path:
    """Where compiled forms are kept."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home, "vsi_fenicsx").absolute()


# Freedom to reorder sums halves the time of a Jacobian, and takes a fifth off that of a vector.
_REORDER = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-ffp-contract=fast"]


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Yield the `jit_options` for DOLFINx calls that compile. Collective, and not re-entrant.

    Rank 0 holds a lock meanwhile. The kernel frees it when a process dies, so any unfinished
    entry that the holder finds was abandoned and can go. Where there are no locks, each job
    compiles in a folder of its own, and shares only what it has finished.
    """
    processors = set(comm.allgather(_processor()))
    # Code tuned to one processor can crash another that shares the home folder.
    tuning = processors.pop() if len(processors) == 1 else None
    with ExitStack() as held:
        folder = on_root(lambda: _claim_cache(tuning or "generic", held), comm)
        flags = ["-O3", "-g0", *_REORDER, *(["-march=native"] if tuning else [])]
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
    """A folder in which no other job compiles until `held` is closed."""
    folder = cache_folder() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not _lock(folder, held):
            shared = folder / "unlocked"
            folder = _private_view(shared)
            held.callback(_publish, folder, shared)
    except OSError:  # a read-only home, as in a container run under another user
        return Path(held.enter_context(tempfile.TemporaryDirectory()))
    entries = set(os.listdir(folder))  # noqa: PTH208  # there can be thousands, and paths are slow
    for entry in entries:
        if entry.endswith(".c") and f"{entry}.cached" not in entries:
            (folder / entry).unlink(missing_ok=True)
    return folder


def _lock(folder: Path, held: ExitStack) -> bool:
    """Wait for the folder's lock. False if its file system has none that other nodes heed."""
    lock = held.enter_context((folder / "lock").open("w"))
    with suppress(OSError):
        if _NODE_LOCKS.isdisjoint(_mount_options(folder)):
            fcntl.flock(lock, fcntl.LOCK_EX)
            return True
    return False


@cache
def _mount_options(folder: Path) -> list[str]:
    options: dict[Path, str] = {}
    with suppress(OSError):
        for line in _MOUNTS.read_text(errors="replace").splitlines():
            _, place, _, listed, *_ = line.split()
            options[Path(place.replace(r"\040", " "))] = listed
    real = folder.resolve()
    return next((options[p] for p in (real, *real.parents) if p in options), "").split(",")


@cache
def _private_view(shared: Path) -> Path:
    """A folder of this process's own, with links to the finished entries."""
    shared.mkdir(exist_ok=True)
    private = Path(tempfile.mkdtemp(prefix="job-", dir=shared.parent))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    for entry in _finished(shared):
        (private / entry.name).symlink_to(entry)
    return private


def _publish(private: Path, shared: Path) -> None:
    """Offer new entries to later jobs. A hard link appears whole, and replaces nothing."""
    for entry in _finished(private):
        with suppress(OSError):
            if not entry.is_symlink():
                (shared / entry.name).hardlink_to(entry)


def _finished(folder: Path) -> list[Path]:
    """The files of the finished entries, with the marks that say so last."""
    marks = list(folder.glob("*.c.cached"))
    modules = {mark.name.partition(".")[0] for mark in marks}
    files = [entry for entry in folder.iterdir() if entry.suffix in (".c", ".so")]
    return [entry for entry in files if entry.name.partition(".")[0] in modules] + marks
