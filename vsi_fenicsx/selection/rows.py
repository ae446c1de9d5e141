"""One equation's regression rows from one experiment, indexed by wave in time and in space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.modes import Modes
from vsi_fenicsx.selection.triangular import gram_root, triangular

_FIRST_EDGE = 4.5  # half waves; the bands then widen by √2 in space and by 2 in time
_POOLED = 24  # at least so many values give the noise of a wave


@dataclass(frozen=True)
class NoiseSource:
    """One kind of noise. Its covariance is that of `draws` in space, times `in_time`.

    Attributes:
        draws: What the noise of one frame adds to the columns, as (draws, space waves, columns).
        in_time: The covariance of the operators in time, as (time waves, operators, operators).
    """

    draws: Array
    in_time: Array


@dataclass(frozen=True)
class Rows:
    """[Ξ | y] as (time waves, space waves, columns), with its noise.

    Attributes:
        change: The time derivative. It is y, but for the terms with fixed coefficients.
        operators: For each column of the draws, the operator in time that acts on it.
        mixing: From the columns of the draws to [Ξ | y | change].
        frequency: The squared angular frequency of each time wave.
        local: An orthogonal matrix from time waves to rows that are local in time.
        spacing: The distance between samples, as `step` is the time between frames.
        persists: Whether noise is correlated in time, so that its slow part is extrapolated.
        errors: Patterns, on a last axis, that a calibration leaves in y. Each has variance 1.
    """

    signal: Array
    change: Array
    sources: Sequence[NoiseSource]
    operators: Indices
    mixing: Array
    modes: Modes
    frequency: Array
    local: Array
    spacing: float
    step: float
    persists: bool
    errors: Array

    @cached_property
    def shells(self) -> Indices:
        """The band of each space wave."""
        # Of the few waves that a few sensors have, only the first are long.
        first = min(_FIRST_EDGE, (self.modes.index.max() + 1) / 4)
        return _octaves(self.modes.index**2 / first**2)

    @cached_property
    def octaves(self) -> Indices:
        """The band of each time wave."""
        return _octaves(np.arange(len(self.frequency)) / _FIRST_EDGE)

    @cached_property
    def bands(self) -> Indices:
        """The band of each row."""
        return self.octaves[:, None] * (self.shells.max() + 1) + self.shells

    def band_sums(self, values: Array | float) -> Array:
        """Add a value for each row over each band."""
        return np.bincount(self.bands.ravel(), np.broadcast_to(values, self.bands.shape).ravel())

    def of_terms(self, subset: Sequence[int]) -> "Rows":
        """Some of the terms' columns, and y."""
        mixing = self.mixing[:, [*subset, -2, -1]]
        used = np.flatnonzero(mixing.any(axis=1))
        return replace(
            self,
            signal=self.signal.take([*subset, -1], axis=-1),
            sources=[replace(each, draws=each.draws.take(used, axis=-1)) for each in self.sources],
            operators=self.operators[used],
            mixing=mixing[used],
        )

    def localised(self, values: Array) -> Array:
        """Turn (time waves, space waves, columns) into (moments, places, columns)."""
        return np.tensordot(self.local, self.modes.localised(values), 1)

    def noise_power(self, vectors: Array) -> Array:
        """The variance that noise gives each row of [Ξ | y] · vectors, summed over the vectors."""
        power, raw = np.zeros(self.change.shape), self.mixing[:, :-1] @ np.c_[vectors]
        for source in self.sources:
            count, kinds = len(source.draws), range(source.in_time.shape[-1])
            parts = np.array([source.draws @ (raw * np.c_[self.operators == i]) for i in kinds])
            products = np.einsum("adwv,bdwv->wab", parts, parts).reshape(parts.shape[2], -1) / count
            # Waves of nearly one length have nearly one noise.
            pools = np.sqrt(self.modes.rank * count / _POOLED).astype(int)
            sizes = np.bincount(pools)[pools]
            pooled = np.array([np.bincount(pools, each)[pools] / sizes for each in products.T])
            power += source.in_time.reshape(len(power), -1) @ pooled
        return np.maximum(power, 0)

    def noise_factor(self, weights: Array) -> Array:
        """The triangular factor of the noise in the weighted rows."""
        parts = []
        for source in self.sources:
            roots = gram_root(np.tensordot(weights.T**2, source.in_time, 1) / len(source.draws))
            rows = source.draws[:, :, None] * roots[..., self.operators]
            parts.append(triangular(rows.reshape(-1, len(self.operators))))
        return triangular(np.vstack(parts) @ self.mixing[:, :-1])


def with_nuisances(experiments: Sequence[Rows]) -> list[Rows]:
    """With every experiment's `errors` as further columns, after the terms."""
    ends, found = np.cumsum([rows.errors.shape[-1] for rows in experiments]), []
    for rows, end in zip(experiments, ends, strict=True):
        own = np.pad(rows.errors, [(0, 0), (0, 0), (end - rows.errors.shape[-1], ends[-1] - end)])
        signal = np.dstack([rows.signal[..., :-1], own, rows.signal[..., -1]])
        mixing = np.insert(rows.mixing, [-2] * ends[-1], 0.0, axis=1)
        found.append(replace(rows, signal=signal, mixing=mixing))
    return found


def _octaves(ratios: Array) -> Indices:
    """0 below 1, and one more for each doubling; numbered without gaps."""
    doublings = np.floor(np.log2(np.maximum(ratios, 0.5)))
    return np.unique(doublings, return_inverse=True)[1]
