"""Isolated samples that are far off, as from hot pixels or cosmic rays: a Hampel identifier."""

from itertools import product

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, thinned

type Patch = tuple[Indices, Array]  # flat indices of samples, and new values for them

THRESHOLD = 7.0
_MARGIN = 10
_KINK = 0.25  # of the slope nearby: the error that a kink or a front leaves
_CHUNK = 4000


def find_outliers(stack: Array, threshold: float, floor: float) -> Patch:
    """The outliers in a stack of frames, each with the value that its neighbours predict.

    A sample is judged against the scatter around it, so fronts and noisy regions are spared.

    Args:
        floor: The least scatter.
    """
    bends = _bends(stack).reshape(len(stack), -1)
    floors = np.fmax(floor, 0.75 * _quantile(thinned(bends, 4000), 0.68))
    # Beside a gap or an end there is no bend to go by, so those samples are all examined.
    calm = bends <= 0.8 * threshold * floors[:, None]
    suspects = np.flatnonzero(~calm.ravel() & np.isfinite(stack).ravel())
    places, mended = _search(stack, suspects, threshold, floors, suspects[:0], 0.4)
    if not places.size:
        return places, mended
    # Outliers that lie close together hide each other, and cast suspicion on their neighbours.
    suspects = suspects[np.isin(suspects // stack[0].size, places // stack[0].size)]
    return _search(stack, suspects, threshold, floors, places, 0.68)


def _bends(stack: Array) -> Array:
    """How far each sample is from the mean of its two neighbours along the last axis."""
    bends, flat = np.empty(stack.shape), stack.ravel()
    # In place, as a large frame's time goes into allocating its copies.
    inner = np.add(flat[2:], flat[:-2], out=bends.ravel()[1:-1])
    inner /= 2
    inner -= flat[1:-1]
    np.abs(inner, out=inner)
    bends[..., [0, -1]] = np.nan
    return bends


def _search(
    values: Array, places: Indices, threshold: float, floors: Array, ignored: Indices, share: float
) -> Patch:
    """One pass over the samples at `places`, in which the `ignored` ones predict nothing.

    The scatter is the quantile at this `share` of the neighbours' errors.
    """
    axes = range(1, values.ndim)
    least = threshold * floors[places // values[0].size]
    margins = np.array([[_MARGIN * (i in axes)] for i in range(values.ndim)])
    padded = np.pad(np.ascontiguousarray(values), margins.repeat(2, axis=1), constant_values=np.nan)
    centres, hidden = (
        np.ravel_multi_index(tuple(margins + np.unravel_index(p, values.shape)), padded.shape)
        for p in (places, ignored)
    )
    padded.flat[hidden] = np.nan
    strides = np.array([np.prod(padded.shape[axis + 1 :], dtype=int) for axis in axes])
    reach = (4, 2, 1)[len(axes) - 1]
    around = np.array([o for o in product(range(-reach, reach + 1), repeat=len(axes)) if any(o)])
    near = around[np.abs(around).max(axis=1) <= (3 if len(axes) == 1 else 1)]
    directions = near[len(near) // 2 :] @ strides
    flat = padded.ravel()
    cubic = len(axes) > 1  # along one axis, such long lines would overlap
    errors = values.flat[places] - _predicted(flat, centres, directions, cubic)
    alone = np.isnan(errors) & np.isin(places, ignored)
    errors[alone] = values.flat[places[alone]] - _quantile(
        flat[centres[alone, None] + around @ strides], 0.5
    )
    if not cubic:  # a sample on the way from one neighbour to the other is part of a front
        sides = values.flat[places][:, None] - flat[centres[:, None] + strides * [-1, 1]]
        between = np.any(sides * np.sign(errors)[:, None] < least[:, None] / 2, axis=1)
        errors[between & ~np.isin(places, ignored)] = 0.0
    far = np.flatnonzero(np.abs(errors) > least)
    scatter = np.zeros(len(far))
    for start in range(0, len(far), _CHUNK):
        neighbours = centres[far[start : start + _CHUNK], None] + around @ strides
        slopes = np.fmax.reduce(
            [np.abs(flat.take(neighbours + s, mode="clip") - flat[neighbours]) for s in strides]
        )
        sizes = (
            np.abs(flat[neighbours] - _predicted(flat, neighbours, directions, cubic)),
            _KINK * slopes,
        )
        scatter[start : start + _CHUNK] = np.fmax(*(_quantile(size, share) for size in sizes))
    far = far[np.abs(errors[far]) > threshold * scatter]
    return places[far], values.flat[places[far]] - errors[far]


def _predicted(flat: Array, centres: Indices, directions: Indices, cubic: bool) -> Array:
    """At each sample, the median of the lines through its neighbours."""

    def at(steps: int) -> Array:
        return flat.take(centres[..., None] + steps * directions, mode="clip")

    before, after = at(-1), at(1)
    lines = (before + after) / 2
    if cubic:
        lines += np.nan_to_num(lines - (at(-2) + at(2)) / 2) / 3
    for near, steps in ((before, -2), (after, 2)):
        lines = np.where(np.isnan(lines), 2 * near - at(steps), lines)
    # Fewer than three lines cannot outvote an outlier among the neighbours.
    return np.where(np.isfinite(lines).sum(axis=-1) >= 3, _quantile(lines, 0.5), np.nan)


def _quantile(values: Array, share: float) -> Array:
    """Along the last axis, without NaN. NumPy's own is slow for many short rows."""
    ordered = np.sort(values, axis=-1)
    place = share * np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    return (low + (place % 1) * (high - low))[..., 0]
