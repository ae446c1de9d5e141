"""What a look at a few frames tells about a series, before anything is assembled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.splines import Axis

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
        gaps: Whether the samples leave parts of the box uncovered.
        mean: Of each field, on a grid.
    """

    frames: tuple[int, ...]
    axes: tuple[Axis, ...]
    noise: Mapping[str, float]
    spread: Mapping[str, float]
    detail: tuple[int, ...]
    pattern: tuple[int, ...]
    gaps: bool
    mean: Mapping[str, float] = field(default_factory=dict)

    @property
    def periods(self) -> tuple[float | None, ...]:
        """Along each axis, or None where it does not wrap around."""
        return tuple(axis.period and float(axis.period) for axis in self.axes)


def pilot_frames(frames: Sequence[int], count: int = PILOT_FRAMES) -> list[int]:
    """A few frames from the first to the last."""
    return [frames[i] for i in evenly(len(frames), count)]


def fixed_sides(data: Snapshots, survey: Survey) -> set[str]:
    """The boundaries where no field changes beyond its noise, as if held there. Collective."""
    places = data.boundary_places()

    def faces(frame: int) -> list[Array]:
        return [u[p] for u in (data.read(name, frame) for name in data.names) for p in places]

    sums = np.zeros((len(data.names) * len(places), 2))
    for first, *later in zip(*data.over_frames(faces, pilot_frames(survey.frames)), strict=True):
        changes = [np.subtract(rest, start) for start, *rest in zip(first, *later, strict=True)]
        sums += [(np.nansum(change**2), np.isfinite(change).sum()) for change in changes]
    squares, counts = sums.T.reshape(2, len(data.names), -1)
    # A difference holds the noise of two frames.
    allowed = [[4 * survey.noise[n] ** 2 + (1e-6 * survey.spread[n]) ** 2] for n in data.names]
    still = np.all((squares <= allowed * counts) & (counts > 0), axis=0)
    return {name for name, fixed in zip(data.boundaries, still, strict=True) if fixed}
