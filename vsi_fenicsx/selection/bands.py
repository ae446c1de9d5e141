"""All that the score needs of the rows: second moments, by band of wavenumber and frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import gram_root, triangular

_CHANCE = 1.5  # over the root of the rows, it is about one standard error of a band's noise


@dataclass(frozen=True)
class Bands:
    """The bands of all experiments, one after another.

    Attributes:
        signal: Triangular factors of [Ξ | y | change], as (bands, rows, columns).
        noise: The same of their noise.
        rows: How many each band has.
        drawn: How many values its noise was measured on.
        persists: Whether its noise is correlated in time.
        coarseness: Its mean (kh)² + (ωΔt)².
        errors: The squared residual that a calibration is expected to leave in it.
    """

    signal: Array
    noise: Array
    rows: Array
    drawn: Array
    persists: Array
    coarseness: Array
    errors: Array

    @classmethod
    def of(cls, experiments: Sequence[Rows]) -> Self:
        """Reduce these rows."""
        parts = [*map(_reduced, experiments)]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @property
    def misjudged(self) -> Array:
        """The share by which the model of the noise may be off."""
        return np.where(self.persists, constants.MEMORY_DOUBT, constants.NOISE_DOUBT)

    @property
    def doubt(self) -> Array:
        """The share by which the noise in each band may exceed what is expected."""
        return self.misjudged + self.chance

    @property
    def chance(self) -> Array:
        """The part of that which is only the luck of the draw."""
        return _CHANCE * np.sqrt(1 / self.rows + 1 / self.drawn)

    @cached_property
    def change(self) -> Array:
        """The squared time derivative, with its noise."""
        return np.sum(self.signal[..., -1] ** 2, axis=1)

    @cached_property
    def change_noise(self) -> Array:
        """The noise in that."""
        return np.sum(self.noise[..., -1] ** 2, axis=1) + np.finfo(float).tiny ** 0.5

    def freedom(self, noise_scale: float) -> Array:
        """Each band's independent values: its share of all by its signal, capped by its clear rows.

        A band has none unless the time derivative stands clear of its noise, and the samples
        are close enough to say anything.
        """
        clear = self.change - (1 + self.doubt + self.chance) * noise_scale * self.change_noise
        clear *= constants.TRUNCATION * self.coarseness < 1
        amplitude = (np.maximum(clear, 0) / self.change_noise * self.rows) ** constants.SHARING
        share = constants.FREEDOM * amplitude / (amplitude.sum() or 1.0)
        most = self.rows * np.maximum(clear, 0) / (self.change + np.finfo(float).tiny)
        return share * most / (share + most + np.finfo(float).tiny)


def _reduced(rows: Rows) -> Bands:
    shells, octaves = (
        [labels == i for i in range(labels.max() + 1)] for labels in (rows.shells, rows.octaves)
    )
    columns, width = np.dstack([rows.signal, rows.change]), len(rows.operators)
    in_space = [
        [triangular(each.draws[:, shell].reshape(-1, width)) for each in rows.sources]
        for shell in shells
    ]
    signal, noise = [], []
    for octave in octaves:
        in_time = [gram_root(s.in_time[octave].sum(axis=0) / len(s.draws)) for s in rows.sources]
        for shell, factors in zip(shells, in_space, strict=True):
            signal.append(triangular(columns[np.ix_(octave, shell)].reshape(-1, columns.shape[-1])))
            parts = [f * t[:, None, rows.operators] for f, t in zip(factors, in_time, strict=True)]
            noise.append(triangular(np.reshape(parts, (-1, width)) @ rows.mixing))
    counts = rows.band_sums(1.0)
    drawn = np.tile(np.bincount(rows.shells), len(octaves)) * len(rows.sources[0].draws)
    coarseness = rows.step**2 * rows.frequency[:, None] + rows.spacing**2 * rows.modes.wavenumber
    return Bands(
        np.array(signal),
        np.array(noise),
        counts,
        drawn.astype(float),
        np.full(len(counts), rows.persists),
        rows.band_sums(coarseness) / counts,
        rows.band_sums(np.sum(rows.errors**2, axis=-1)),
    )
