"""Regression rows from an assembled experiment, for one choice of tests and of time rule."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.assembly.series import Series
from vsi_fenicsx.assembly.time_rules import TimeTests
from vsi_fenicsx.assembly.wide_tests import Mask
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.selection.modes import Modes
from vsi_fenicsx.selection.rows import Rows, along_time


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


class View:
    """The waves that the `chosen` tests of a series make. On rank 0."""

    def __init__(self, series: Series, chosen: Mask, fields: tuple[str, ...]) -> None:
        self.time, self._fields = series.time, fields
        centres = series.space.centres.reshape(*chosen.shape, -1)
        self.modes = Modes(series.space.gram_factors(chosen), centres)
        self._waves = self.modes.of_tests(series.columns)
        # A term that lives on a boundary these tests avoid leaves only round-off.
        sizes = np.einsum("twc,twc->wc", series.columns[0], series.columns[0])
        self._waves[..., sizes[chosen.ravel()].sum(axis=0) < 1e-24 * sizes.sum(axis=0)] = 0.0

    def tested_by(self, time: TimeTests) -> "View":
        """The same waves in space, with other tests in time."""
        view = copy(self)
        view.time = time
        return view

    def rows(self, target: Target, rule: TimeRule, only: Sequence[int] | None = None) -> Rows:
        """[Ξ | y] of one equation, with all of its free terms or `only` some."""
        time, width = self.time, self._waves.shape[-1]
        integral = time.integrals[rule.name] + rule.step / 2 * time.difference
        terms = list(target.free) if only is None else [target.free[i] for i in only]
        mass = width - len(self._fields) + self._fields.index(target.field)
        columns = self._waves.take([*terms, mass], axis=-1)
        change = time.difference @ columns[..., -1]
        columns[..., -1] = -(self._waves @ target.known_part(width)) if target.fixed else 0.0
        rows = along_time(integral, columns)
        known = -rows[0, ..., -1]
        rows[..., -1] += change
        return Rows(rows[0], rows[1:], self.modes, time.frequency, time.local, known)
