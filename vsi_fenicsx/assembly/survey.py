"""What a look at a few frames tells about a series, before anything is assembled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.splines import Axis
from vsi_fenicsx.parallel import together

PILOT_FRAMES = 5
BULK = 5e-3  # the share of a field's variance that lies outside the bulk of its pattern


@dataclass(frozen=True)
class Survey:
    """The same on every rank.

    Attributes:
        frames: The usable frames.
        noise: Each field's estimated standard deviation of noise.
        spread: Each field's standard deviation.
        detail: For each axis, how many spline intervals keep all that stands above the noise.
        pattern: For each axis, how many keep the bulk of the pattern.
        persistence: The share of each field's noise variance that stays from frame to frame.
        gaps: Whether the samples leave parts of the box uncovered.
    """

    frames: tuple[int, ...]
    axes: tuple[Axis, ...]
    noise: Mapping[str, float]
    spread: Mapping[str, float]
    detail: tuple[int, ...]
    pattern: tuple[int, ...]
    gaps: bool
    persistence: Mapping[str, float] = field(default_factory=dict)


def pilot_frames(frames: Sequence[int], count: int = PILOT_FRAMES) -> list[int]:
    """A few frames from the first to the last."""
    places = np.linspace(0, len(frames) - 1, min(count, len(frames)))
    return [frames[i] for i in np.round(places).astype(int)]


def shared_out[T, R](work: Callable[[T], R], items: Sequence[T], comm: MPI.Comm) -> list[R]:
    """Do `work` on each item on one rank, and give all results to all ranks. Collective."""
    with together(comm):
        mine = [work(item) for item in items[comm.rank :: comm.size]]
    parts = comm.allgather(mine)
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def ladder(first: int, last: int) -> list[int]:
    """Whole numbers from `first` to `last`, each about a fifth above the one before."""
    if last < first:
        return []
    rungs = np.geomspace(first, last, int(np.log(last / first) / np.log(1.2)) + 2)
    return sorted(set(np.round(rungs).astype(int).tolist()))
