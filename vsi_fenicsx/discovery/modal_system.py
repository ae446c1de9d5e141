"""Regression rows from an assembled experiment, for one choice of tests and of time rule."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.assembly.series import Series
from vsi_fenicsx.assembly.time_rules import TimeTests
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.selection.rows import Colour, Modes, Rows, along_time

_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class TimeRule:
    """A rule's name. `step` is that of a first-order scheme that made the data between frames.

    It is positive for backward Euler and negative for forward Euler.
    """

    name: str
    step: float = 0.0

    @property
    def is_stepping(self) -> bool:
        """Whether data that follows it came from a simulator's time steps."""
        return self.step != 0 or self.name in ("backward-euler", "trapezoid")


class ModalSystem:
    """The waves that the `chosen` tests of a series make. On rank 0."""

    def __init__(self, series: Series, chosen: Mask, fields: tuple[str, ...], plan: Plan) -> None:
        self.time, self._fields, self._noise = series.time, fields, plan.measurement.noise
        self._spacing, self._jumps = plan.spacing, any(d.has_jumps for d in plan.denoisers.values())
        centres = series.space.centres.reshape(*chosen.shape, -1)
        self.modes = Modes(series.space.gram_factors(chosen), centres)
        self._waves = self.modes.of_tests(series.columns)
        # A term that lives on a boundary these tests avoid leaves only round-off.
        sizes = np.einsum("twc,twc->wc", series.columns[0], series.columns[0])
        self._waves[..., sizes[chosen.ravel()].sum(axis=0) < 1e-24 * sizes.sum(axis=0)] = 0.0

    def tested_by(self, time: TimeTests) -> "ModalSystem":
        """The same waves in space, with other tests in time."""
        view = copy(self)
        view.time = time
        return view

    def integral(self, rule: TimeRule) -> Array:
        """The matrix that gives the tested right-hand side."""
        return self.time.integrals[rule.name] + rule.step / 2 * self.time.difference

    def rows(self, target: Target, rule: TimeRule, only: Sequence[int] | None = None) -> Rows:
        """[Ξ | y] of one equation, with all of its free terms or `only` some."""
        time, width = self.time, self._waves.shape[-1]
        terms = list(target.free) if only is None else [target.free[i] for i in only]
        mass = width - len(self._fields) + self._fields.index(target.field)
        columns = self._waves.take([*terms, mass], axis=-1)
        change = time.difference @ columns[..., -1]
        # Round-off must not pass for a change.
        round_off = _ROUND_OFF * np.abs(time.difference).max() * np.abs(columns[0, ..., -1]).max()
        change[0] *= np.abs(change[0]).max() > round_off
        columns[..., -1] = -(self._waves @ target.known_part(width)) if target.fixed else 0.0
        rows = along_time(self.integral(rule), columns)
        known = -rows[0, ..., -1]
        rows[..., -1] += change
        step, noise = float(np.median(np.diff(time.times))), self._noise[target.field]
        colour = Colour(
            noise.changing.length * self._spacing if noise.changing.smooth else 0.0,
            step * np.sqrt(noise.memory) / (1 - noise.memory),
            noise.grain.length * self._spacing if time.steady else None,
        )
        waves = self.modes, time.frequency, time.local
        return Rows(
            rows[0], rows[1:], *waves, known, colour, self._spacing, step, self._jumps, time.order
        )
