"""Rows with memory: the trace that a field which was not measured leaves. On rank 0.

Let that field obey ∂v/∂t = d ∇²v − κ v + sources. In a wave of wavenumber k it is the sources
filtered in time by exp(−(κ + d k²) t), plus its start, which decays at the same rate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from vsi_fenicsx.assembly.series import RATES
from vsi_fenicsx.assembly.time_rules import TimeRule
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.discovery.assembling import mass_name
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.views import View
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.triangular import triangular

_SLOWEST, _FASTEST = 0.1, 4.0  # rates: over the series' length, and over the time between frames
_RATES = 24  # at which the filter is tabulated


class Filtered:
    """One equation's rows in one view. Columns are (signal or noise, time waves, waves, columns).

    The filter differs from wave to wave, which `Rows` cannot say of their noise. So a whole series
    of noise is drawn, and goes through all that the signal does.

    Attributes:
        wavenumber: The squared one at which the field changes, on average.
        rates: Those that the frames can show.
    """

    def __init__(
        self, view: View, problem: Problem, target: Target, sources: Sequence[str], scale: float
    ) -> None:
        time, summary, mass = view.time(1), view.summary, mass_name(target.field)
        self._rows = rows = view.rows(problem, target, TimeRule(), scale)
        self._bands = Bands.of([rows])
        power = np.sum(rows.change**2, axis=0) + np.finfo(float).tiny
        self.wavenumber = float(power @ rows.modes.wavenumber / power.sum())
        self.rates = np.geomspace(_SLOWEST / np.ptp(time.times), _FASTEST / rows.step, _RATES)
        self._integral, difference = time.operators(TimeRule())
        names = [*(problem.names[j] for j in (*target.free, *target.fixed)), mass]
        noise = _noise(view, names, target.field)
        tested = np.tensordot(self._integral @ summary.T, noise, 1)
        tested[..., -1] = difference @ summary.T @ noise[..., -1]
        self._direct = np.array([np.dstack([rows.signal, rows.change]), tested @ rows.mixing])
        self._starts = np.exp(-np.outer(self.rates, time.times - time.times[0])) @ self._integral.T
        filters = [_filtering(self._integral, time.times, rate) @ summary.T for rate in self.rates]
        own = [*sources, mass]
        frames = np.array([view.frames(own, scale), noise[..., [*map(names.index, own)]]])
        # As (rates, waves, signal or noise, time waves, sources), so that a wave's lie together.
        table = np.tensordot(filters, frames, (2, 1)).transpose(0, 3, 2, 1, 4)
        # The time derivative's mean over the past, by parts.
        present = (self._integral @ summary.T @ frames[..., -1]).transpose(2, 0, 1)
        rates = self.rates[:, None, None, None]
        self._past = rates * (present - rates * table[..., -1])
        self._table = table[..., :-1].copy()

    def sources(self, decay: float, diffusivity: float) -> Array:
        """The columns of the filtered sources."""
        rates = decay + diffusivity * self._rows.modes.wavenumber
        # A wave that is faster than the table follows its source at once.
        scales = np.minimum(self.rates[-1] / rates, 1)
        return self._at(rates, self._table) * scales[:, None]

    def tested(self, frames: Array) -> Array:
        """The columns of terms that are given as (signal or noise, frames, waves, columns)."""
        return np.tensordot(self._integral, frames, (1, 1)).swapaxes(0, 1)

    def bands(self, memory: Array, decay: float, diffusivity: float, *, at_rest: bool) -> Bands:
        """Of the terms, and then some columns with `memory`.

        Args:
            at_rest: Whether the hidden field starts so. If not, each wave's start is projected out.
        """
        rates = decay + diffusivity * self._rows.modes.wavenumber
        columns = np.concatenate([self._direct[..., :-2], memory, self._direct[..., -2:]], axis=-1)
        # Any smooth series goes on as it just did. As in Granger's test, that earns no credit: the
        # misfit is relative to the part of the time derivative that its own past does not give.
        columns[..., -1] -= self._at(rates, self._past)
        if at_rest:
            return self._reduced(columns)
        starts = self._starts[:, None, None].repeat(len(rates), 1)
        return self._reduced(columns, self._at(rates, starts)[0])

    def steady(self) -> Bands:
        """Of the terms alone, with a source that never changes projected out of each wave."""
        source = np.outer(self._integral.sum(axis=1), np.ones(self._direct.shape[2]))
        return self._reduced(self._direct, source)

    def _reduced(self, columns: Array, nuisance: Array | None = None) -> Bands:
        rows, counts = self._rows, self._bands.rows
        if nuisance is not None:
            unit = nuisance / np.linalg.norm(nuisance, axis=0)
            columns = columns - unit[..., None] * np.einsum("tw,ptwc->pwc", unit, columns)[:, None]
            counts = np.maximum(rows.band_sums(1 - unit**2), 1.0)
        masks = [rows.bands == band for band in range(len(counts))]
        signal, noise = (np.array([triangular(part[mask]) for mask in masks]) for part in columns)
        drawn = 1 / (1 / self._bands.drawn + 1 / counts)
        return replace(self._bands, signal=signal, noise=noise, rows=counts, drawn=drawn)

    def _at(self, rates: Array, table: Array) -> Array:
        """Interpolate each wave's part of a table at its own rate."""
        place = np.interp(np.log(rates), np.log(self.rates), np.arange(_RATES))
        below, waves = np.minimum(place.astype(int), _RATES - 2), np.arange(len(rates))
        slow, fast = table[below, waves], table[below + 1, waves]
        share = np.expand_dims(place - below, tuple(range(1, slow.ndim)))
        return np.moveaxis(slow + share * (fast - slow), 0, 2)


def step_weights(rates: Array | float, steps: Array | float) -> Array:
    """Of v, and of a linear source at both ends, in a step of ∂v/∂t = source − rate · v."""
    exponent = -np.multiply(rates, steps)
    kept, mean = np.exp(exponent), np.expm1(exponent) / exponent
    return np.array([kept, (mean - kept) / rates, (1 - mean) / rates])


def _filtering(tests: Array, times: Array, rate: float) -> Array:
    """The same tests on a source's frames as on the v that it feeds, from rest."""
    kept, early, late = step_weights(rate, np.diff(times))
    recursion = np.array([[0.0, *-kept], np.ones(len(times))])
    lasting = linalg.solve_banded((0, 1), recursion, tests.T).T
    found = lasting * np.r_[1 / rate, late]
    found[:, :-1] += lasting[:, 1:] * early
    return found


def _noise(view: View, names: Sequence[str], field: str) -> Array:
    """A whole series of the columns' noise, as (summaries, waves, columns), mixed from draws."""
    schedule, total = view.series.schedule, np.zeros(view.frames(names).shape)
    for stream, kind in enumerate(kind for kind in schedule.sources if kind != RATES):
        draws = view.draws(kind, names).swapaxes(0, 1)
        acting = view.on_innovations(view.summary, view.time(1), kind, field)
        root = np.linalg.qr(acting.T, mode="r").T
        # Each wave is mixed anew, so that a band has as many values of noise as it has rows.
        shape = len(draws), root.shape[1], draws.shape[1]
        mix = generator(schedule.seed, stream, 0).standard_normal(shape) / np.sqrt(shape[-1])
        total += np.tensordot(root, mix @ draws, (1, 1))
    return total
