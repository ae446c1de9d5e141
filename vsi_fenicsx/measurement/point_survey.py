"""Noise and resolution of scattered samples, by cross-validated spline fits to a few frames."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import shared_out
from vsi_fenicsx.core.progress import with_progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.spline_fit import PointFit, design_at, most_gapped_splines
from vsi_fenicsx.measurement.splines import DEGREE, Axis, fitting_splines, ladder
from vsi_fenicsx.measurement.survey import BULK, Survey, pilot_frames

_HELD_OUT = 6  # one point in this many
_STATIONS = 4097  # scattered data has no grid, so its knots are evenly spaced


def survey_points(
    data: Snapshots,
    frames: Sequence[int],
    periodic: Sequence[bool | None],
    known_noise: Mapping[str, float],
) -> Survey:
    """Survey `frames` on the box that holds their points. Collective."""
    low = np.min([data.sites(frame).min(axis=0) for frame in frames], axis=0)
    high = np.max([data.sites(frame).max(axis=0) for frame in frames], axis=0)
    if np.any(high <= low):
        raise InputError(f"{data.source}: a coordinate never changes. Leave it out with --coords.")
    axes = tuple(
        Axis(np.linspace(a, b, _STATIONS), b - a if wraps else None)
        for a, b, wraps in zip(low, high, periodic, strict=True)
    )
    count = min(len(data.sites(frame)) for frame in frames)
    most = min(count / 2, most_gapped_splines(data.dim)) ** (1 / data.dim) - DEGREE
    shape = (high - low) / np.prod(high - low) ** (1 / data.dim)
    shape = np.clip(shape, 1 / 4, 4)  # axes in different units say nothing of the pattern's shape
    shape /= np.prod(shape) ** (1 / data.dim)
    rungs = [np.maximum(np.round(shape * n), 1).astype(int) for n in ladder(2, max(int(most), 2))]
    pilots = pilot_frames(frames)[::2]
    trials = [*product(pilots, rungs)]

    def score(trial: tuple[int, Array]) -> Array:
        return _scores(data, axes, *trial)

    work = with_progress(score, "Sizing the fit", len(trials) / data.comm.size)
    scores = np.reshape(shared_out(work, trials, data.comm), (len(pilots), len(rungs), -1, 3))
    held, fitted, variance = scores.mean(axis=0).transpose(2, 0, 1)
    best, fields = held.argmin(axis=0), np.arange(len(data.names))
    floor = held[best, fields]
    bulk = np.argmax(held - floor <= BULK * variance[0], axis=0)
    noise = dict(zip(data.names, np.sqrt(fitted[best, fields]).tolist(), strict=True))
    spread = dict(zip(data.names, np.sqrt(variance[0]).tolist(), strict=True))
    # Lost detail biases a fit and noise does not, so go one rung past the best.
    detail = rungs[min(best.max() + 1, len(rungs) - 1)]
    return Survey(
        tuple(frames),
        axes,
        {**noise, **known_noise},
        spread,
        tuple(detail.tolist()),
        tuple(rungs[bulk.max()].tolist()),
        gaps=True,
    )


def _scores(data: Snapshots, axes: Sequence[Axis], frame: int, intervals: Array) -> Array:
    """For each field: the held-out error, the noise variance, and the field's variance."""
    order = np.lexsort(data.sites(frame).T)
    order = order[np.random.default_rng(0).permutation(len(order))]
    points = data.sites(frame)[order]
    white = np.random.default_rng(1).standard_normal(len(points))
    bases = [fitting_splines(axis, n) for axis, n in zip(axes, intervals, strict=True)]
    fit, design = PointFit(bases), design_at(bases, points)
    scores = np.zeros((len(data.names), 3))
    for i, name in enumerate(data.names):
        values = data.read(name, frame)[order]
        held = np.isfinite(values) & (np.arange(len(values)) % _HELD_OUT == 0)
        used = np.isfinite(values) & ~held
        misfit, white_misfit = (
            (u - design @ fit(points[used], u[used]).ravel()) ** 2 for u in (values, white)
        )
        # The worst held-out points are extrapolations into corners, which no test will use.
        typical = np.sort(misfit[held])[: max(1, int(0.98 * held.sum()))].mean()
        scores[i] = typical, misfit[used].sum() / white_misfit[used].sum(), np.nanvar(values)
    return scores
