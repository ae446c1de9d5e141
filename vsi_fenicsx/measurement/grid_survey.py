"""Resolution and periodicity of gridded samples, from lines of a few frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array, thinned, whitening
from vsi_fenicsx.core.parallel import summarised
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.noise import Noise
from vsi_fenicsx.measurement.splines import Axis, fitting_splines, ladder
from vsi_fenicsx.measurement.survey import BULK, PILOT_FRAMES, Survey, pilot_frames

_LINES = 48  # from each pilot frame, along each axis
# The finest fit tried, by dimension. It bounds the mesh, whatever the number of samples.
MOST_DETAIL = {1: 1200, 2: 320, 3: 64}
_NEGLIGIBLE = 1e-7  # share of a field's variance that a fit may miss even without noise
# Noise averages out over lines and frames and lost signal does not, so it counts for this much.
_NOISE_WEIGHT = 0.1
_TIME_SAMPLES = 300_000
_TEXTURE_DOUBT = 1.15


@dataclass(frozen=True)
class _Glimpse:
    """One field of one frame: lines along each axis, each the mean of `pooled` neighbours."""

    lines: list[Array]
    pooled: list[int]
    noise_lines: list[Array]  # the same lines of a draw of correlated noise
    mean: float
    variance: float
    gaps: bool


def survey_grid(
    data: Snapshots,
    frames: Sequence[int],
    periodic: Sequence[bool | None],
    noises: Mapping[str, Noise],
) -> Survey:
    """Survey `frames`. `periodic` is None for an axis that the data must decide. Collective."""
    pilots = pilot_frames(frames, _LINES if data.dim == 1 else PILOT_FRAMES)
    return summarised(
        lambda frame: {name: _glimpse(data, name, frame, noises[name]) for name in data.names},
        pilots,
        lambda seen: _survey(data, frames, periodic, noises, seen),
        data.comm,
    )


def _survey(
    data: Snapshots,
    frames: Sequence[int],
    periodic: Sequence[bool | None],
    noises: Mapping[str, Noise],
    seen: Sequence[Mapping[str, _Glimpse]],
) -> Survey:
    glimpses = {name: [frame[name] for frame in seen] for name in data.names}
    spread = {
        name: float(np.sqrt(np.mean([g.variance for g in found]) + np.var([g.mean for g in found])))
        for name, found in glimpses.items()
    }
    noise = {name: noises[name].size for name in data.names}
    mean = {name: float(np.mean([g.mean for g in found])) for name, found in glimpses.items()}

    def study(i: int) -> tuple[Axis, int, int]:
        varying = {name: found for name, found in glimpses.items() if spread[name] > 0}
        lines = [
            (
                np.vstack([g.lines[i] for g in found]) - mean[name],
                noise[name] ** 2 / found[0].pooled[i],
            )
            for name, found in varying.items()
        ]
        textures = [np.vstack([g.noise_lines[i] for g in found]) for found in varying.values()]
        axis = Axis(data.axes[i])
        detail, pattern = _resolution(axis, lines, textures, MOST_DETAIL[data.dim])
        if periodic[i] is not False:
            axis = _wrapped(axis, lines, detail, bool(periodic[i]))
        return axis, detail, pattern

    axes, detail, pattern = zip(*map(study, range(data.dim)), strict=True)
    gaps = any(g.gaps for found in glimpses.values() for g in found)
    return Survey(tuple(frames), axes, noise, spread, detail, pattern, gaps, mean)


def detail_in_time(data: Snapshots, frames: Sequence[int], noise: Mapping[str, float]) -> int:
    """How many spline intervals in time keep all that stands above the noise. Collective."""
    sites = int(np.prod([len(axis) for axis in data.axes]))
    chosen = np.random.default_rng(0).permutation(sites)[
        : max(_TIME_SAMPLES // len(frames), _LINES)
    ]
    axis, none = Axis(data.times[list(frames)]), [np.zeros((0, len(frames)))] * len(data.names)

    def detail(samples: list[list[Array]]) -> int:
        pairs = zip(np.transpose(samples, (1, 2, 0)), data.names, strict=True)
        return _resolution(axis, [(u, noise[n] ** 2) for u, n in pairs], none, MOST_DETAIL[2])[0]

    return summarised(
        lambda f: [data.read(n, f).ravel()[chosen] for n in data.names], frames, detail, data.comm
    )


def _glimpse(data: Snapshots, name: str, frame: int, noise: Noise) -> _Glimpse:
    values = data.read(name, frame)
    present = np.isfinite(values)
    gaps = not present.all()
    finite = thinned(values[present] if gaps else values.ravel("K"), 100_000)
    lines, pooled = zip(*(_lines(values, i) for i in range(data.dim)), strict=True)
    noise_lines = [np.zeros((0, n)) for n in values.shape]
    if noise.changing.smooth or noise.grain.smooth:
        rng = np.random.default_rng(frame)
        drawn = noise.draw(values, rng) + noise.draw(values, rng, grain=True)
        noise_lines = [_lines(drawn + 0 * values, i)[0] for i in range(data.dim)]
    return _Glimpse([*lines], [*pooled], noise_lines, finite.mean(), finite.var(), gaps)


def _lines(values: Array, axis: int) -> tuple[Array, int]:
    """Evenly chosen lines. On a fine grid, neighbours are averaged to let weak detail show."""
    lines, pooled = values, 1
    wanted = round(_LINES ** (1 / max(values.ndim - 1, 1)))
    for across in sorted(set(range(values.ndim)) - {axis}):
        count = lines.shape[across]
        width = max(1, count // 100)
        starts = np.unique(np.linspace(0, count - width, wanted).astype(int))
        bundles = lines.take(starts[:, None] + np.arange(width), across)
        present = np.isfinite(bundles).sum(across + 1)
        with np.errstate(invalid="ignore"):
            lines = np.nansum(bundles, across + 1) / present
        pooled *= width
    return np.moveaxis(lines, axis, -1).reshape(-1, values.shape[axis]), pooled


def _misfit(design: Array, lines: Array) -> tuple[Array, float]:
    """Residuals of a fit to each line, zero in gaps, and their degrees of freedom."""
    present = np.isfinite(lines)
    complete = present.all(axis=1)
    if complete.mean() > 0.3:
        basis = whitening(design.T) @ design.T
        left = lines[complete]
        left -= left @ basis.T @ basis
        return left, len(left) * (design.shape[0] - design.shape[1])
    chosen = np.flatnonzero(present.mean(axis=1) >= np.median(present.mean(axis=1)))
    residuals, freedom = [], 0.0
    for i in chosen[:: max(1, len(chosen) // 16)]:
        rows, line = design[present[i]], lines[i, present[i]]
        sizes, directions = np.linalg.eigh(rows.T @ rows)
        kept = sizes > 1e-10 * sizes[-1]
        basis = rows @ directions[:, kept] / np.sqrt(sizes[kept])
        residuals.append(np.zeros(lines.shape[1]))
        residuals[-1][present[i]] = line - basis @ (basis.T @ line)
        freedom += len(line) - kept.sum()
    return np.array(residuals), freedom


def _solver(design: Array) -> Array:
    """The matrix that takes samples to their least-squares coefficients."""
    root = whitening(design.T)
    return root.T @ (root @ design.T)


def _resolution(
    axis: Axis, fields: Sequence[tuple[Array, float]], textures: Sequence[Array], most: int
) -> tuple[int, int]:
    """How many intervals hold all the detail of every field, and how many the bulk of it.

    Correlated noise would pass for detail, so what is left of its `textures` is discounted.
    """
    count = len(axis.samples)
    rungs = ladder(4, min(most, axis.most_intervals))
    detail, pattern = [1], [1]
    for (lines, noise), texture in zip(fields, textures, strict=True):
        lines, texture = (u[np.isfinite(u).any(axis=1)] for u in (lines, texture))
        variance = np.nanvar(lines, axis=1).mean() + 1e-6 * np.nanvar(lines)
        if np.nanvar(lines, axis=1).mean() <= 1.1 * noise:
            continue
        left: list[float] = []
        chance: list[float] = []
        for intervals in rungs:
            design = fitting_splines(axis, intervals).dense(axis.samples)
            residuals, freedom = _misfit(design, lines)
            left.append(float(np.sum(residuals**2) / max(freedom, 1)))
            # Gaps leave only a sample of the lines. This is twice the error that that makes.
            chance.append(2 * np.sqrt(2 * (1 - len(residuals) / len(lines)) / max(freedom, 1)))
            if len(texture):
                left[-1] = noise + max(left[-1] - _TEXTURE_DOUBT * _mean_square(design, texture), 0)
            if _has_levelled(left, noise, variance):
                break
        tried = np.array(rungs[: len(left)])
        floor = (
            min([noise, *left[-1:]]) if left and left[-1] > 1.1 * noise else min(left, default=0)
        )
        lost = np.maximum(np.array(left) - floor, 0)
        allowed = _NEGLIGIBLE * variance + noise * (_NOISE_WEIGHT * tried / count + chance)
        detail.append(min(tried[lost <= allowed], default=min(most, count)))
        bulk = lost <= BULK * max(variance - floor, 0) + allowed
        pattern.append(min(tried[bulk], default=min(most, count)))
    return int(max(detail)), int(max(pattern))


def _mean_square(design: Array, lines: Array) -> float:
    residuals, freedom = _misfit(design, lines)
    return float(np.sum(residuals**2) / max(freedom, 1))


def _has_levelled(left: Sequence[float], noise: float, variance: float) -> bool:
    if left[-1] <= 0.1 * _NEGLIGIBLE * variance:
        return True
    return len(left) > 3 and left[-1] < 1.1 * noise and left[-4] < 1.005 * left[-1]


def _wrapped(axis: Axis, fields: Sequence[tuple[Array, float]], detail: int, certain: bool) -> Axis:
    """The axis as a ring, if the data runs smoothly through the seam and has a slope there.

    Without a slope, closed walls explain the data as well, and they leave room for a flux.
    """
    x = axis.samples
    intervals = min(detail, axis.most_intervals)
    length, step = x[-1] - x[0], (x[1] - x[0] + x[-1] - x[-2]) / 2
    rings = [Axis(x, length + step), Axis(x, length)]
    if intervals < 4:
        return rings[0] if certain else axis
    near = max(3, round(len(x) / intervals))
    seam = np.r_[:near, -near:0]
    open_fit = fitting_splines(axis, intervals)
    slope_of = open_fit.dense(x, 1) @ _solver(open_fit.dense(x))
    strains, sloping = np.zeros((len(fields), 2)), False
    for i, (lines, noise) in enumerate(fields):
        lines = lines[np.isfinite(lines[:, seam]).mean(axis=1) > 0.7]
        if len(lines) == 0:
            return rings[0] if certain else axis
        variance = np.nanvar(lines) + np.finfo(float).tiny
        for j, ring in enumerate(rings):
            squares = _misfit(fitting_splines(ring, intervals).dense(x), lines)[0] ** 2
            # Against the misfit elsewhere where that is small, and the variance where it is not.
            allowed = min(2 * squares.mean() + 1e-12 * variance, 0.01 * variance)
            strains[i, j] = (squares[:, seam].mean() - squares.mean()) / allowed
        filled = lines.copy()
        for line in np.flatnonzero(np.isnan(lines).any(axis=1)):
            present = np.isfinite(lines[line])
            filled[line] = np.interp(x, x[present], lines[line, present])
        slopes = filled @ slope_of.T
        # The ends' noises are independent, so their product measures only a slope that they share.
        shared = slopes[:, 0] * slopes[:, -1]
        doubt = 3 * np.sqrt(
            noise * np.sum(slope_of[0] ** 2) * np.mean(slopes[:, 0] ** 2) / len(lines)
        )
        moving = filled[:, 0].var() > 2 * noise + 0.005 * variance  # fixed ends also match
        typical = np.mean(slopes[:, near:-near] ** 2)
        sloping |= bool(moving and shared.mean() > doubt + 0.02 * typical)
        # Under noise the slope at an open end is vague, but that of a ring which fits well is not.
        closed = fitting_splines(rings[int(np.argmin(strains[i]))], intervals)
        across = closed.dense(x[:1], 1) @ _solver(closed.dense(x))
        steep = np.mean((filled @ across.T) ** 2) - 2 * noise * np.sum(across**2) > 0.25 * typical
        sloping |= bool(moving and steep and strains[i].min() < 0.25 and len(lines) >= _LINES / 2)
    best = int(np.argmin(strains.sum(axis=0)))
    return rings[best] if certain or (sloping and strains[:, best].max() < 1) else axis
