"""Noise, resolution and periodicity of gridded samples, from lines of a few frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.survey import BULK, PILOT_FRAMES, Survey, pilot_frames
from vsi_fenicsx.data.snapshots import Array, GridSnapshots
from vsi_fenicsx.measurement.differences import noise_size, rough_part
from vsi_fenicsx.measurement.splines import Axis, fitting_splines, ladder
from vsi_fenicsx.parallel import shared_out

_LINES = 48  # from each pilot frame, along each axis
_NOISE_SAMPLES = 400_000
# The finest fit tried, by dimension. It bounds the mesh, whatever the number of samples.
MOST_DETAIL = {1: 1200, 2: 320, 3: 64}
_NEGLIGIBLE = 1e-7  # share of a field's variance that a fit may miss even without noise
# Noise averages out over lines and frames and lost signal does not, so it counts for this much.
_NOISE_WEIGHT = 0.1


@dataclass(frozen=True)
class _Glimpse:
    """One field of one frame: lines along each axis, each the mean of `pooled` neighbours."""

    lines: list[Array]
    pooled: list[int]
    noise: float | None
    echo: Array  # of the rough parts of this frame and the next: their product, power and size
    mean: float
    variance: float
    gaps: bool


def survey_grid(
    data: GridSnapshots,
    frames: Sequence[int],
    periodic: Sequence[bool | None],
    known_noise: Mapping[str, float],
    comm: MPI.Comm,
) -> Survey:
    """Survey `frames`. `periodic` is None for an axis that the data must decide. Collective."""
    pilots = pilot_frames(frames, _LINES if data.dim == 1 else PILOT_FRAMES)
    after = dict(zip(frames, [*frames[1:], frames[-2]], strict=True))
    seen = shared_out(
        lambda f: {n: _glimpse(data, n, f, after[f]) for n in data.names}, pilots, comm
    )
    glimpses = {name: [frame[name] for frame in seen] for name in data.names}
    spread = {
        name: float(np.sqrt(np.mean([g.variance for g in found]) + np.var([g.mean for g in found])))
        for name, found in glimpses.items()
    }
    noise = {name: known_noise.get(name, _pooled_noise(found)) for name, found in glimpses.items()}

    def study(i: int) -> tuple[Axis, int, int]:
        lines = [
            (np.vstack([g.lines[i] for g in found]), noise[name] ** 2 / found[0].pooled[i])
            for name, found in glimpses.items()
            if spread[name] > 0
        ]
        axis = Axis(data.axes[i])
        detail, pattern = _resolution(axis, lines, MOST_DETAIL[data.dim])
        if periodic[i] is not False:
            axis = _wrapped(axis, lines, detail, bool(periodic[i]))
        return axis, detail, pattern

    axes, detail, pattern = zip(*shared_out(study, range(data.dim), comm), strict=True)
    gaps = any(g.gaps for found in glimpses.values() for g in found)
    persistence = {name: _persistence(found) for name, found in glimpses.items()}
    return Survey(tuple(frames), axes, noise, spread, detail, pattern, gaps, persistence)


def _glimpse(data: GridSnapshots, name: str, frame: int, neighbour: int) -> _Glimpse:
    values = data.read(name, frame)
    finite = values[np.isfinite(values)]
    side = round(_NOISE_SAMPLES ** (1 / data.dim))
    middle = tuple(slice(max(0, (n - side) // 2), (n + side) // 2) for n in values.shape)
    axes = [axis[part] for axis, part in zip(data.axes, middle, strict=True)]
    rough = rough_part(values[middle], axes)
    later = rough_part(data.read(name, neighbour, middle[0])[:, *middle[1:]], axes)
    noise = noise_size(rough)
    for i in range(data.dim):
        if noise is None:  # gaps are so dense that no full stencil fits
            one_axis = [axis if j == i else None for j, axis in enumerate(data.axes)]
            noise = noise_size(rough_part(values, one_axis))
    both = np.isfinite(rough + later)
    echo = np.array(
        [rough[both] @ later[both], np.sum(rough[both] ** 2 + later[both] ** 2) / 2, both.sum()]
    )
    lines, pooled = zip(*(_lines(values, i) for i in range(data.dim)), strict=True)
    gaps = finite.size < values.size
    return _Glimpse([*lines], [*pooled], noise, echo, finite.mean(), finite.var(), gaps)


def _persistence(glimpses: Sequence[_Glimpse]) -> float:
    """The correlation of the noise in neighbouring frames, less what chance would give."""
    product, power, count = np.sum([g.echo for g in glimpses], axis=0)
    correlation = product / power if power > 0 else 0.0
    # Neighbouring differences overlap, so about a fifth of them are independent.
    chance = 0.02**2 + 5 / (count + 1)
    return float(np.clip(correlation - chance / max(correlation, 1e-9), 0, 0.95))


def _pooled_noise(glimpses: Sequence[_Glimpse]) -> float:
    # A rough first frame is signal, and noise that grows a little with time is still noise.
    levels = np.array([g.noise for g in glimpses if g.noise is not None])
    if levels.size == 0:
        return 0.0
    return float(np.sqrt(np.mean(levels[levels <= 2 * np.median(levels)] ** 2)))


def _lines(values: Array, axis: int) -> tuple[Array, int]:
    """Evenly chosen lines. On a fine grid, neighbours are averaged to let weak detail show."""
    lines, pooled = np.moveaxis(values, axis, -1), 1
    wanted = round(_LINES ** (1 / max(values.ndim - 1, 1)))
    for across in range(values.ndim - 1):
        count = lines.shape[across]
        width = max(1, count // 100)
        starts = np.unique(np.linspace(0, count - width, wanted).astype(int))
        bundles = lines.take(starts[:, None] + np.arange(width), across)
        present = np.isfinite(bundles).sum(across + 1)
        with np.errstate(invalid="ignore"):
            lines = np.nansum(bundles, across + 1) / present
        pooled *= width
    return lines.reshape(-1, lines.shape[-1]), pooled


def _misfit(design: Array, lines: Array) -> tuple[Array, float]:
    """Residuals of a fit to each line, zero in gaps, and their degrees of freedom."""
    present = np.isfinite(lines)
    complete = present.all(axis=1)
    if complete.mean() > 0.3:
        basis = np.linalg.qr(design)[0]
        left = lines[complete] - lines[complete] @ basis @ basis.T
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


def _resolution(axis: Axis, fields: Sequence[tuple[Array, float]], most: int) -> tuple[int, int]:
    """How many intervals hold all the detail of every field, and how many the bulk of it."""
    count = len(axis.samples)
    rungs = ladder(4, min(most, axis.most_intervals))
    detail, pattern = [1], [1]
    for lines, noise in fields:
        lines = lines[np.isfinite(lines).any(axis=1)]
        variance = np.nanvar(lines, axis=1).mean() + 1e-6 * np.nanvar(lines)
        if np.nanvar(lines, axis=1).mean() <= 1.1 * noise:
            continue
        left: list[float] = []
        for intervals in rungs:
            residuals, freedom = _misfit(
                fitting_splines(axis, intervals).dense(axis.samples), lines
            )
            left.append(np.sum(residuals**2) / max(freedom, 1))
            if _has_levelled(left, noise, variance):
                break
        tried = np.array(rungs[: len(left)])
        floor = (
            min([noise, *left[-1:]]) if left and left[-1] > 1.1 * noise else min(left, default=0)
        )
        lost = np.maximum(np.array(left) - floor, 0)
        allowed = _NEGLIGIBLE * variance + _NOISE_WEIGHT * noise * tried / count
        detail.append(min(tried[lost <= allowed], default=min(most, count)))
        bulk = lost <= BULK * max(variance - floor, 0) + allowed
        pattern.append(min(tried[bulk], default=min(most, count)))
    return int(max(detail)), int(max(pattern))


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
    slope_of = open_fit.dense(x, 1) @ np.linalg.pinv(open_fit.dense(x))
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
        filled = [np.interp(x, x[np.isfinite(u)], u[np.isfinite(u)]) for u in lines]
        slopes = filled @ slope_of.T
        # The ends' noises are independent, so their product measures only a slope that they share.
        shared = slopes[:, 0] * slopes[:, -1]
        doubt = 3 * np.sqrt(
            noise * np.sum(slope_of[0] ** 2) * np.mean(slopes[:, 0] ** 2) / len(lines)
        )
        moving = np.nanvar(lines[:, 0]) > 2 * noise + 0.005 * variance  # fixed ends also match
        typical = np.mean(slopes[:, near:-near] ** 2)
        sloping |= bool(moving and shared.mean() > doubt + 0.02 * typical)
    best = int(np.argmin(strains.sum(axis=0)))
    return rings[best] if certain or (sloping and strains[:, best].max() < 1) else axis
