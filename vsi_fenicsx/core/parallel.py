"""Keep ranks in step: shared errors, work on rank 0, and printing once."""

import builtins
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError, VsiError

WORLD = MPI.COMM_WORLD
_FAILURE_TAG = 32_000
_GRACE_SECONDS = 5.0


def print(*values: object, **options: Any) -> None:
    """Print on rank 0 only."""
    if WORLD.rank == 0:
        builtins.print(*values, **{"flush": True, **options})


@contextmanager
def together(comm: MPI.Comm = WORLD) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate: a rank that has failed would never answer.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    _rest(comm)
    if comm.allreduce(failure is not None, MPI.LOR):
        shared = next(filter(None, comm.allgather(failure and _portable(failure))))
        raise shared if failure is None or isinstance(failure, VsiError) else failure


def _portable(error: Exception) -> VsiError:
    if isinstance(error, VsiError):
        return error
    return ComputationError(f"{type(error).__name__}: {error}")


def on_root[T](work: Callable[[], T], comm: MPI.Comm = WORLD) -> T:
    """Run `work` on rank 0, and give every rank its result or its error. Collective."""
    message = None
    with together(comm):
        if comm.rank == 0:
            message = MPI.pickle.dumps(work())  # packing can fail too, so it is done in here
    return MPI.pickle.loads(comm.bcast(message))


def shared_out[T, R](work: Callable[[T], R], items: Sequence[T], comm: MPI.Comm) -> list[R]:
    """Do `work` on each item on one rank, and give all results to all ranks. Collective."""
    return _in_order(comm.allgather(_own_share(work, items, comm)))


def summarised[T, R, S](
    work: Callable[[T], R], items: Sequence[T], summary: Callable[[list[R]], S], comm: MPI.Comm
) -> S:
    """As `shared_out`, but only rank 0 gets the results, and all get its summary. Collective."""
    parts = comm.gather(_own_share(work, items, comm)) or []
    return on_root(lambda: summary(_in_order(parts)), comm)


def _own_share[T, R](work: Callable[[T], R], items: Sequence[T], comm: MPI.Comm) -> list[R]:
    with together(comm):
        return [work(item) for item in items[comm.rank :: comm.size]]


def _in_order[R](shares: Sequence[list[R]]) -> list[R]:
    return [shares[i % len(shares)][i // len(shares)] for i in range(sum(map(len, shares)))]


def gather_rows(rows: Array, comm: MPI.Comm) -> Array | None:
    """All ranks' rows of a table on rank 0, and None on the others. Collective.

    MPI counts in 32 bits, so it is told of whole rows: a pickle's bytes would run out at 2 GiB.
    """
    counts, whole = comm.allgather(len(rows)), None
    with together(comm):
        rows = np.ascontiguousarray(rows, dtype=np.float64)
        if comm.rank == 0:
            whole = np.empty((sum(counts), rows.shape[1]))
    row = MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit()
    comm.Gatherv([rows, len(rows), row], None if whole is None else [whole, counts, row])
    row.Free()
    return whole


def _rest(comm: MPI.Comm) -> None:
    """A barrier that sleeps. MPI's own spins, and takes the core from a rank still at work."""
    request, start = comm.Ibarrier(), time.monotonic()
    while not request.Test():
        if time.monotonic() - start > 1e-3:
            time.sleep(2e-4)


def fail(message: str, status: int) -> int:
    """End the whole job with one message, whether one rank failed or all did.

    Returns `status` if every rank got here, and aborts the job if some did not.
    """
    # Lower ranks give up first, so that only one of several failed ranks speaks.
    deadline = time.monotonic() + _GRACE_SECONDS * (1 + min(WORLD.rank, 8) / 4)
    others = [rank for rank in range(WORLD.size) if rank != WORLD.rank]
    requests = [WORLD.Isend(b"", rank, _FAILURE_TAG) for rank in others]
    requests += [WORLD.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in others]
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            builtins.print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # mpirun drops output that is in flight at an abort
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
            WORLD.Abort(status)
        time.sleep(0.01)
    print(message, file=sys.stderr)
    return status


def prepare_ranks() -> None:
    """Under mpirun, use one BLAS thread a rank and let no uncaught error leave a rank waiting."""
    if WORLD.size == 1:
        return
    from threadpoolctl import threadpool_limits

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for a BLAS that is loaded later
    threadpool_limits(1)
    if sys.excepthook is sys.__excepthook__:
        sys.excepthook = _end_all_ranks


def _end_all_ranks(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    if isinstance(error, VsiError):
        sys.exit(fail(f"{kind.__name__}: {error}", error.exit_status))
    fail("".join(traceback.format_exception(kind, error, trace)).rstrip(), 1)
