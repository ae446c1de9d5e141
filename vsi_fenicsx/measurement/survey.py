"""What a look at a few frames tells about a series, before anything is assembled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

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


def pilot_frames(frames: Sequence[int], count: int = PILOT_FRAMES) -> list[int]:
    """A few frames from the first to the last."""
    places = np.linspace(0, len(frames) - 1, min(count, len(frames)))
    return [frames[i] for i in np.round(places).astype(int)]
