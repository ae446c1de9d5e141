"""Columns in which a hidden field multiplies a measured one, as an attractant or a substrate does.

A product cannot be taken wave by wave, so the hidden field is made on the grid. Each rate that is
tried needs new columns, and they serve only a warning, so sums over the samples stand in for their
assembly. On rank 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.discovery.filtered import step_weights
from vsi_fenicsx.discovery.views import View
from vsi_fenicsx.measurement.splines import Axis, Splines

_MOST_SAMPLES, _LONGEST_AXIS = 1_500_000, 1024
_EVEN = 0.01  # pixels are alike if their sizes differ by less than this share
_POWERS = (1, 2)  # of the measured field, where it multiplies the hidden one
_FAST: Any = np.float32  # far finer than these sums are
_CORRECTIONS = 2  # of each step, for the uptake's departure from its middle value


def can_couple(view: View) -> bool:
    """Whether the data is a whole, even grid that is small enough to hold."""
    plan = view.plan
    steps = [np.diff(axis) for axis in plan.data.axes]
    is_even = bool(steps) and all(np.ptp(each) < _EVEN * each.mean() for each in steps)
    shape = [*map(len, plan.data.axes)]
    is_small = len(plan.times) * prod(shape) <= _MOST_SAMPLES
    return is_even and is_small and max(shape) <= _LONGEST_AXIS and not plan.survey.gaps


@dataclass(frozen=True)
class _Line:
    """One axis. Its orthonormal waves are (samples, waves), and its tests (tests, samples)."""

    waves: Array
    wave_slopes: Array
    wavenumber: Array  # squared
    tests: Array
    test_slopes: Array

    @classmethod
    def of(cls, axis: Axis, basis: Splines) -> "_Line":
        x, n = axis.samples, np.arange(len(axis.samples))
        length = np.ptp(x) * len(x) / (len(x) - 1)
        k, phase = np.pi * n / length, 0.0 * n
        if axis.period is not None:
            k, phase = 2 * np.pi * ((n + 1) // 2) / length, np.pi / 2 * (n % 2)
        angles = np.outer((n + 0.5) * length / len(x), k) - phase
        sizes = np.linalg.norm(np.cos(angles), axis=0)
        weights = np.gradient(x)
        if axis.period is None or axis.period < (length + np.ptp(x)) / 2:
            weights[[0, -1]] /= 2
        tests = [basis.dense(x, order).T * weights for order in (0, 1)]
        parts = np.cos(angles) / sizes, -k * np.sin(angles) / sizes, k**2, *tests
        return cls(*(part.astype(_FAST) for part in parts))


class Couplings:
    """Of one field u. Columns are (signal or noise, frames, waves, columns)."""

    def __init__(self, view: View, field: str) -> None:
        plan = view.plan
        self._modes, self._steps = view.modes, np.diff(plan.times).tolist()
        self._lines = [*map(_Line.of, plan.survey.axes, view.series.space.bases)]
        self._wavenumber = reduce(np.add.outer, [line.wavenumber for line in self._lines])
        frames = np.array([plan.data.read(field, frame) for frame in plan.survey.frames])
        rng = generator(view.series.schedule.seed, 0, 1)
        noise = np.array([plan.measurement.noise[field].draw(frame, rng) for frame in frames])
        # As (frames, without or with more noise, samples...), in units of the field's size.
        both = np.stack([frames, frames + noise], axis=1) / np.sqrt(np.mean(frames**2))
        self._u = both.astype(_FAST)
        self._source = self._to_waves(self._u)

    def fed(self, decay: float, diffusivity: float) -> Array:
        """u v, u² v and ∇·(u ∇v), where ∂v/∂t = d ∇²v − κ v + u, from rest."""
        rates, source = decay + diffusivity * self._wavenumber, self._source
        amplitudes = [source[0] / rates]
        for i, step in enumerate(self._steps):
            kept, early, late = step_weights(rates, step)
            amplitudes.append(kept * amplitudes[-1] + early * source[i] + late * source[i + 1])
        waves = np.array(amplitudes)
        v = self._from_waves(waves)
        v -= v[:, 0].mean()  # the rest is a term of u alone, whose noise is known better
        slopes = (self._from_waves(waves, i) for i in range(len(self._lines)))
        drift = -np.sum([self._tested(self._u * slope, i) for i, slope in enumerate(slopes)], 0)
        return self._columns([*(self._tested(self._u**p * v) for p in _POWERS), drift])

    def consumed(self, decay: float, diffusivity: float) -> Array:
        """uᵖ v for each power, where ∂v/∂t = d ∇²v − κ |u|ᵖ v: with a supply, and from a store."""
        tested = []
        for power in _POWERS:
            uptake = np.abs(self._u) ** power
            supplied, stored = self._left_by(decay * uptake, decay, diffusivity)
            supplied -= supplied[:, 0].mean()
            tested += [self._tested(uptake * v) for v in (supplied, stored)]
        return self._columns(tested)

    def _left_by(self, uptake: Array, supply: float, diffusivity: float) -> Array:
        """v from 1 with this supply, and from 1 with none, by exponential time differencing."""
        supplies = np.reshape([supply, 0.0], (2, *[1] * uptake[0].ndim)).astype(_FAST)
        frames = [np.ones((2, *uptake[0].shape), _FAST)]
        waves = self._to_waves(frames[0])
        for i, step in enumerate(self._steps):
            middle = max(float(uptake[i : i + 2].max()) / 2, supply)
            kept, early, late = step_weights(middle + diffusivity * self._wavenumber, step)
            v = frames[-1]
            known = kept * waves + early * self._to_waves(supplies + (middle - uptake[i]) * v)
            for _ in range(_CORRECTIONS):
                waves = known + late * self._to_waves(supplies + (middle - uptake[i + 1]) * v)
                v = self._from_waves(waves)
            frames.append(v)
        return np.stack(frames, axis=1)

    def _to_waves(self, values: Array) -> Array:
        return _along([line.waves.T for line in self._lines], values)

    def _from_waves(self, waves: Array, slope: int | None = None) -> Array:
        lines = enumerate(self._lines)
        return _along([each.wave_slopes if i == slope else each.waves for i, each in lines], waves)

    def _tested(self, values: Array, slope: int | None = None) -> Array:
        lines = enumerate(self._lines)
        return _along([each.test_slopes if i == slope else each.tests for i, each in lines], values)

    def _columns(self, tested: Sequence[Array]) -> Array:
        rows = np.stack(tested, axis=-1).reshape(len(self._u), 2, -1, len(tested))
        plain, noisier = self._modes.of_tests(rows).swapaxes(0, 1)
        return np.array([plain, noisier - plain])


def _along(matrices: Sequence[Array], values: Array) -> Array:
    """Multiply by one matrix along each of the last axes."""
    values = values @ matrices[-1].T
    for back, matrix in enumerate(reversed(matrices[:-1]), 2):
        values = (matrix @ values.swapaxes(-back, -2)).swapaxes(-back, -2)
    return values
