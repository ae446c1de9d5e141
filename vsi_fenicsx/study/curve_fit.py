"""Fit formulas in labels and parameters to numbers, by variable projection, from no guess."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.formulas import linear_names, names_in, text_of, value_of
from vsi_fenicsx.library.syntax import Node
from vsi_fenicsx.selection.fits import bounded
from vsi_fenicsx.selection.triangular import column_sizes

# An energy may be in electronvolts or in joules, so the ladder reaches far.
_RUNGS = [sign * 3.0**power for power in sorted(range(-50, 51), key=abs) for sign in (1, -1)]
_ROUNDS = 3
_STEP = 1e-6
_HUGE = 1e50


@dataclass(frozen=True)
class Curve:
    """Some formulas, for some experiments. Arrays over both run through the experiments first.

    Attributes:
        known: Each label's values in the experiments, and the parameters that are fixed.
        count: Of the experiments.
    """

    formulas: Sequence[Node]
    known: Mapping[str, Array | float]
    count: int
    bounds: Mapping[str, tuple[float, float]]

    @cached_property
    def names(self) -> list[str]:
        """Of the parameters that are fitted."""
        names = (name for formula in self.formulas for name in names_in(formula))
        return [name for name in dict.fromkeys(names) if name not in self.known]

    @cached_property
    def linear(self) -> list[str]:
        """Those that are found by plain least squares."""
        return linear_names(self.formulas, self.names)

    def __call__(self, values: Mapping[str, float]) -> Array:
        """The formulas' values."""
        parts = (value_of(formula, {**self.known, **values}) for formula in self.formulas)
        return np.concatenate([np.broadcast_to(part, self.count) for part in parts])

    def jacobian(self, values: Mapping[str, float]) -> Array:
        """Their derivatives by `names`."""
        columns = [np.zeros((len(self.formulas) * self.count, 0))]
        for name in self.names:
            step = _STEP * (abs(values[name]) or 1.0)
            high, low = (self({**values, name: values[name] + s}) for s in (step, -step))
            columns.append(np.c_[(high - low) / (2 * step)])
        return np.hstack(columns)

    def fitted(self, y: Array, errors: Array, guess: Mapping[str, float]) -> dict[str, float]:
        """The parameters that fit these numbers best."""
        others = [name for name in self.names if name not in self.linear]
        low, high = self._limits(others)

        def residual(point: Array) -> Array:
            found = self._completed(dict(zip(others, point.tolist(), strict=True)), y, errors)
            with np.errstate(invalid="ignore", over="ignore"):
                return np.clip(np.nan_to_num((self(found) - y) / errors, nan=_HUGE), -_HUGE, _HUGE)

        point = np.clip([guess.get(name, 1.0) for name in others], low, high)
        for i in [i for i, name in enumerate(others) if name not in guess] * _ROUNDS:
            trials = np.tile(point, (len(_RUNGS) + 1, 1))
            trials[1:, i] = np.clip(_RUNGS, low[i], high[i])
            point = min(trials, key=lambda trial: round(np.log1p(np.sum(residual(trial) ** 2)), 6))
        if np.abs(residual(point)).max() == _HUGE:
            raise InputError(
                f"{text_of(self.formulas[0])} has no finite value for these labels. Check it for a "
                "division by zero or a logarithm of zero, or give a start with --guess."
            )
        if others:
            sizes = np.where(point, np.abs(point), 1.0)
            ends = low / sizes, high / sizes
            point = (
                sizes * least_squares(lambda x: residual(sizes * x), point / sizes, bounds=ends).x
            )
        return self._completed(dict(zip(others, point.tolist(), strict=True)), y, errors)

    def _limits(self, names: Sequence[str]) -> Array:
        return np.reshape([self.bounds.get(name, (-np.inf, np.inf)) for name in names], (-1, 2)).T

    def _completed(self, others: Mapping[str, float], y: Array, errors: Array) -> dict[str, float]:
        """With the best values of the linear parameters."""
        zero = {**others, **dict.fromkeys(self.linear, 0.0)}
        base = self(zero)
        with np.errstate(invalid="ignore", over="ignore"):
            columns = [*(self({**zero, name: 1.0}) - base for name in self.linear), y - base]
            rows = np.transpose(columns) / errors[:, None]
        if not (self.linear and np.all(np.abs(rows) < _HUGE**2)):
            return zero
        sizes = column_sizes(rows[:, :-1])
        low, high = self._limits(self.linear) * sizes
        values = np.linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1])[0]
        if np.any(values < low) or np.any(values > high):
            values = bounded(rows[:, :-1] / sizes, rows[:, -1], low, high)
        return zero | dict(zip(self.linear, (values / sizes).tolist(), strict=True))
