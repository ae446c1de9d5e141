"""Fill scattered gaps from a spline fit in space and time, where one frame has too few samples."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.measurement.spline_fit import GridFit
from vsi_fenicsx.measurement.splines import DEGREE, Axis, fitting_splines, ladder

MOST_SAMPLES = 500_000
_MOST_SPLINES = {2: 6000, 3: 3000, 4: 2500}
_HELD_OUT = 7  # one sample in this many


@dataclass(frozen=True)
class Filling:
    """A series with its gaps filled, and the standard deviation of its samples' noise."""

    values: Array
    noise: float


def scattered_share(missing: Mask) -> float:
    """Of a series' samples, the share that is lost by chance: that of the present ones' neighbours.

    A hole, whether it moves or not, adds only its rim.
    """
    sampled = np.broadcast_to(~missing.all(axis=0), missing.shape)
    lost = present = 0
    for axis in range(missing.ndim):
        gap, there = np.moveaxis(missing & sampled, axis, 0), np.moveaxis(~missing, axis, 0)
        lost += int(np.sum(gap[1:] & there[:-1]) + np.sum(there[1:] & gap[:-1]))
        present += 2 * int(np.sum(there[1:] & there[:-1]))
    return lost / max(lost + present, 1)


def holes_among(missing: Mask, share: float) -> Mask:
    """The regions in space and time that are too large for scattered gaps of this `share`."""
    from scipy import ndimage

    # So many samples are all lost by chance in one series of a hundred.
    count = np.log(100 * missing.size) / -np.log(min(share, 0.999))
    side = int(np.ceil(count ** (1 / missing.ndim))) | 1
    return ndimage.maximum_filter(ndimage.minimum_filter(missing, side), side)


def filled_in_time(values: Array, axes: list[Array]) -> Filling:
    """Fill (t, x, ...), but for holes. Held-out samples size the splines."""
    from scipy import ndimage

    present, held = np.isfinite(values), np.zeros(values.shape, dtype=bool)
    held.flat[np.random.default_rng(0).permutation(np.flatnonzero(present))[::_HELD_OUT]] = True
    rungs = [ladder(1, max(Axis(axis).most_intervals, 1)) for axis in axes]

    def smoothed(samples: Array, steps: tuple[int, ...]) -> Array:
        bases = [fitting_splines(Axis(x), r[i]) for x, r, i in zip(axes, rungs, steps, strict=True)]
        return GridFit(bases, axes).smoothed(samples)

    def splines(steps: tuple[int, ...]) -> float:
        return float(np.prod([r[i] + DEGREE for r, i in zip(rungs, steps, strict=True)]))

    @cache
    def error(steps: tuple[int, ...]) -> float:
        squares = np.sort((smoothed(np.where(held, np.nan, values), steps) - values)[held] ** 2)
        # The worst are extrapolations into corners, which no test function weighs.
        return float(np.mean(squares[: max(int(0.98 * len(squares)), 1)]))

    most, best = min(_MOST_SPLINES[values.ndim], present.sum() / 2), (0,) * values.ndim
    progress = Progress("Bridging gaps", np.log(most))
    while True:
        progress.update(np.log(splines(best)))
        moves = [best + n * unit for unit in np.eye(values.ndim, dtype=int) for n in (1, 2, 4, -1)]
        near = [
            tuple(m.tolist())
            for m in moves
            if all(0 <= i < len(r) for i, r in zip(m, rungs, strict=True))
        ]
        better = min([best, *(steps for steps in near if splines(steps) <= most)], key=error)
        if better == best:
            break
        best = better
    # Lost detail biases the terms and noise does not, so go one rung past the best.
    finer = tuple(min(i + 1, len(r) - 1) for i, r in zip(best, rungs, strict=True))
    best = finer if splines(finer) <= most else best
    fit = smoothed(values, best)
    noise = np.sqrt(np.nansum((values - fit) ** 2) / max(present.sum() - splines(best), 1))
    pitch = [r[i] / len(x) for x, r, i in zip(axes, rungs, best, strict=True)]
    hole = ndimage.distance_transform_edt(~present, pitch) > 1
    hole |= holes_among(~present, scattered_share(~present))
    return Filling(np.where(present, values, np.where(hole, np.nan, fit)), float(noise))
