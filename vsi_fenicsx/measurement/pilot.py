"""A block of samples, small enough to study in full, and its differences in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import comb, prod

import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask, thinned
from vsi_fenicsx.data.snapshots import Snapshots

_SIDE = {1: 4096, 2: 128, 3: 32}
_SAMPLES = 400_000
_RUNS, _LEAST_RUN = 2, 14
SHORT_AXIS = 16  # differences along so few samples do not remove the signal
_ORDER = 6
_LEAST_SAMPLES = 12


@dataclass(frozen=True, eq=False)
class Pilot:
    """Runs of consecutive frames of a crop, as (t, x, ...). A frame of NaN parts the runs."""

    values: Array
    times: Array
    axes: tuple[Array, ...]

    @property
    def is_thin(self) -> bool:
        """Whether there are too few samples in space to tell noise from signal."""
        return max(map(len, self.axes)) < SHORT_AXIS

    @cached_property
    def _present(self) -> Array:
        present = self.values[np.isfinite(self.values)]
        return present if present.size else np.zeros(1)

    @cached_property
    def mean(self) -> float:
        """Of the samples."""
        return float(self._present.mean())

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the samples."""
        return float(self._present.std())

    @cached_property
    def rough_in_space(self) -> Array:
        """What is left of each frame after differences along every axis that the gaps allow."""
        rough = rough_part(self.values, [None, *self.axes])
        for i in range(len(self.axes)):
            if np.isfinite(rough).sum() < _LEAST_SAMPLES:
                rough = rough_part(self.values, [None] * (i + 1) + [self.axes[i]])
        return rough

    @cached_property
    def rough_in_time(self) -> tuple[Array, Array]:
        """Differences in time of a high order, and of one that is two lower.

        Noise gives both the same size. Signal is far smaller in the first.
        """
        order = min(8, max(len(self.times) - 2, 1))
        high, low = (rough_part(self.values, [self.times], n) for n in (order, max(order - 2, 1)))
        return high, low

    def level(self, order: int) -> Array:
        """The field in the middle of each difference in time, free of that difference's noise."""
        middle, count = order // 2, len(self.values) - order
        here, then = comb(order, middle), comb(order, middle + 1)
        return (then * self.values[middle:][:count] + here * self.values[middle + 1 :][:count]) / (
            here + then
        )

    @cached_property
    def step(self) -> float:
        """The spacing of a lattice that all readings lie on, or 0."""
        samples = thinned(self.values.ravel(), 50_000)
        samples = samples[np.isfinite(samples)]
        levels = np.unique(samples)
        if not 4 <= len(levels) <= samples.size / 4:
            return 0.0
        gaps = np.diff(levels)
        step = np.mean(gaps[gaps < 1.5 * gaps.min()])
        on_lattice = np.abs(gaps / step - np.round(gaps / step)) < 0.02 * np.round(gaps / step)
        return float(step) if on_lattice.all() and np.median(gaps) < 1.5 * step else 0.0


def read_pilot(data: Snapshots, name: str, frames: Sequence[int]) -> Pilot:
    """The pilot of one field. Rank-local."""
    count = prod(min(len(axis), _SIDE[data.dim]) for axis in data.axes)
    length = max(_SAMPLES // count // _RUNS, _LEAST_RUN)
    runs = [frames]
    if len(frames) > _RUNS * length:
        starts = np.linspace(0, len(frames) - length, _RUNS).astype(int)
        runs = [frames[start : start + length] for start in starts]
    crop = _fullest_crop(np.array([np.isfinite(data.read(name, r[len(r) // 2])) for r in runs]))
    axes = tuple(axis[part] for axis, part in zip(data.axes, crop, strict=True))
    shape = tuple(map(len, axes))
    values, times = [], []
    for run in runs:
        values += [data.read(name, frame, crop[0])[:, *crop[1:]].copy() for frame in run]
        times += [data.times[frame] for frame in run]
        if run is not runs[-1]:
            values.append(np.full(shape, np.nan))
            times.append(times[-1] + (times[-1] - times[-2]) / 2)
    return Pilot(np.array(values), np.array(times), axes)


def _fullest_crop(present: Mask) -> tuple[slice, ...]:
    """The middle of what a few frames hold, unless another place has far fewer gaps."""
    side, choices = _SIDE[present.ndim - 1], []
    for axis in range(1, present.ndim):
        held = np.flatnonzero(present.any(axis=tuple(set(range(present.ndim)) - {axis})))
        wide = held.size and np.ptp(held) >= 2 * SHORT_AXIS
        low, high = (held[0], held[-1] + 1) if wide else (0, present.shape[axis])
        starts = low + np.array([0.5, 0.25, 0.75, 0.0, 1.0]) * max(high - low - side, 0)
        choices.append([slice(a, min(a + side, high)) for a in dict.fromkeys(starts.astype(int))])
    crops = [*product(*choices)]
    counts = np.array([np.count_nonzero(present[:, *crop]) for crop in crops])
    return crops[int(np.argmax(counts >= 0.5 * counts.max()))]


def rough_part(
    values: Array, coordinates: Sequence[Array | None], order: int | None = None
) -> Array:
    """Divided differences along the axes that have coordinates, scaled to keep white noise's size.

    They vanish for a function that is locally a polynomial along any one of those axes.
    """
    for axis, x in enumerate(coordinates):
        if x is None or len(x) < (2 if order else 3):
            continue
        width = min(order or min(_ORDER, (len(x) + 1) // 2), len(x) - 1) + 1
        weights = difference_weights(np.lib.stride_tricks.sliding_window_view(x, width))
        # Along the first axis, the sum runs over long contiguous rows.
        lines = np.ascontiguousarray(np.moveaxis(values, axis, 0))
        rows = lines.reshape(len(lines), -1)
        runs = np.lib.stride_tricks.sliding_window_view(rows, width, axis=0)
        rough = runs @ weights[:, :, None]
        values = np.moveaxis(rough.reshape(len(weights), *lines.shape[1:]), 0, axis)
    return values


def difference_weights(windows: Array) -> Array:
    """Of the divided difference over the places along the last axis, with unit norm."""
    gaps = (windows[..., None] - windows[..., None, :]) / np.ptp(windows, axis=-1)[..., None, None]
    weights = 1 / (gaps + np.eye(windows.shape[-1])).prod(axis=-1)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def noise_size(rough: Array) -> float | None:
    """The standard deviation of `rough` without its outliers, or None if too little is left."""
    sizes = np.abs(rough.ravel("K"))
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size < _LEAST_SAMPLES:
        return None
    # Sharp features are rare and large. The cut is far enough out to keep all Gaussian noise.
    some = np.sort(thinned(sizes, 2000))
    kept = sizes[sizes <= 4 * some[int(0.8 * len(some))]]
    return float(np.sqrt(kept @ kept / len(kept)))
