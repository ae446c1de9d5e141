"""A first model for hidden fields, from no guess.

What is hard to find is how fast each free field decays and spreads. Those two rates are scanned.
For each pair, the other coefficients enter about linearly, and one step of least squares fits them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import weights_of
from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.hidden.gauge import consistent
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.selection.triangular import gram_root

_STRIDE, _MOST_STRIDES = 4.0, 4
_WORTH_A_STRIDE = 0.97
_STIFF = 1e6
_STIFFNESSES = 0, 2
_MOVES = (0, 1), (1, 1), (0, -1), (-1, -1), (1, 0), (-1, 0)


@dataclass(frozen=True)
class Guess:
    """A model with its residuals, and the share of the change's squares that they leave."""

    coefficients: Coefficients
    residuals: Sequence[DrivenResidual]
    misfit: float


def damping_terms(
    residual: DrivenResidual, keys: Sequence[Key], fields: Sequence[str]
) -> tuple[dict[Key, float], dict[Key, float]]:
    """These fields' terms of decay and of spreading, each with the value that gives a rate of 1."""
    stage, decays, spreads = residual.course.stage, {}, {}
    usual = int(np.abs(stage.waves.squares - stage.wavenumber).argmin())
    for field, term in (key for key in keys if key[0] in fields):
        symbol = residual.symbols.terms[term, field]
        if abs(symbol[0]) > 0.1 * np.abs(symbol).max():
            decays[field, term] = -1 / float(np.median(symbol))
        elif symbol[usual] and np.all(symbol[-10:] * symbol[usual] > 0):
            spreads[field, term] = -1 / float(symbol[usual])
    return decays, spreads


def first_model(
    residuals: Sequence[DrivenResidual],
    constraints: Constraints,
    keys: Sequence[Key],
    guess: Mapping[Key, float],
) -> Guess:
    """The best model with these coefficients that a scan finds. Those in `guess` stay as they are.

    Raises:
        ComputationError: If none can be run.
    """
    scan = _Scan(residuals, constraints, keys, guess)
    best = scan.descended()
    if best.misfit == np.inf:
        raise scan.failure
    return best


class _Scan:
    """A point is the power of the stride in the free fields' decay, and that in their spreading.

    Where large terms nearly cancel, least squares on the small time derivative shrinks them all.
    So the watched fields' own spreading is also held, at a stiffness that is another such power.
    """

    def __init__(
        self,
        residuals: Sequence[DrivenResidual],
        constraints: Constraints,
        keys: Sequence[Key],
        guess: Mapping[Key, float],
    ) -> None:
        self._residuals, self._constraints, self._keys = residuals, constraints, keys
        self._given = {**weights_of(constraints.problem), **guess, **constraints.fixed}
        loose, roles = [key for key in keys if key not in self._given], residuals[0].course.roles
        self._kinds = damping_terms(residuals[0], loose, roles.free)
        self._spreads = damping_terms(residuals[0], loose, roles.watched)[1]
        self._stiffnesses = (None, *_STIFFNESSES * bool(self._spreads and roles.free))
        self.failure = ComputationError("A term has no value for these hidden fields.")
        self._linearised, self._guess = cache(self._new_linearised), cache(self._new_guess)

    def descended(self) -> Guess:
        """The best point that single strides lead to."""
        moves = [move for move in _MOVES if all(map(bool, compress(self._kinds, move)))]
        best, before = (0, 0), None
        while best != before:
            before = best
            for decay, spread in moves:
                while max(map(abs, other := (best[0] + decay, best[1] + spread))) <= _MOST_STRIDES:
                    if self._best_at(other).misfit >= _WORTH_A_STRIDE * self._best_at(best).misfit:
                        break
                    best = other
        return self._best_at(best)

    def _best_at(self, point: tuple[int, int]) -> Guess:
        guesses = (self._guess(point, stiffness) for stiffness in self._stiffnesses)
        return min(guesses, key=lambda each: each.misfit)

    def _at_rate(self, terms: Mapping[Key, float], power: int) -> dict[Key, float]:
        rate = self._residuals[0].course.stage.rate * _STRIDE**power
        return {
            key: rate * unit / sum(k[0] == key[0] for k in terms) for key, unit in terms.items()
        }

    def _new_linearised(self, point: tuple[int, int]) -> "_Linear":
        held = dict(self._given)
        for terms, power in zip(self._kinds, point, strict=True):
            held |= self._at_rate(terms, power)
        constraints = self._constraints
        model = consistent(
            dict.fromkeys(self._keys, 0.0) | held, constraints, [*constraints.fixed, *held]
        )
        loose = [key for key in constraints.adjustable(model) if key not in held and not model[key]]
        trials = [replace(each, coefficients=model) for each in self._residuals]
        parts = [trial.linearised(1 / trial.course.change, False) for trial in trials]
        gram = np.sum([part.expansion(loose, None).gram[:-2, :-2] for part in parts], axis=0)
        if not np.isfinite(gram).all():
            raise self.failure
        sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.5
        trials = [
            replace(trial, earlier=part.base) for trial, part in zip(trials, parts, strict=True)
        ]
        return _Linear(model, loose, gram_root(gram / np.outer(sizes, sizes)) * sizes, trials)

    def _new_guess(self, point: tuple[int, int], stiffness: int | None) -> Guess:
        try:
            linear = self._linearised(point)
            held = {} if stiffness is None else self._at_rate(self._spreads, stiffness)
            model = linear.solved(self._constraints, held)
            # The rough errors can be cheated, by a hidden field that imitates the time derivative.
            judged = [replace(each, coefficients=model).about_itself() for each in linear.residuals]
            misfit = sum(np.sum(each.squares / each.course.change) for each in judged)
        except ComputationError as error:
            self.failure = error
            return Guess({}, [], np.inf)
        return Guess(model, judged, float(np.nan_to_num(misfit, nan=np.inf)))


@dataclass(frozen=True)
class _Linear:
    """A model's errors as `root` · (the `loose` coefficients, 1)."""

    model: Coefficients
    loose: Sequence[Key]
    root: Array
    residuals: Sequence[DrivenResidual]

    def solved(self, constraints: Constraints, held: Coefficients) -> dict[Key, float]:
        """With the loose coefficients fitted, but for some that are held."""
        keys = constraints.adjustable(self.model)
        values = np.array([held.get(key, self.model[key]) for key in keys])
        rows = np.zeros((len(self.root), len(keys) + 1))
        rows[:, [*map(keys.index, self.loose)]], rows[:, -1] = self.root[:, :-1], -self.root[:, -1]
        # A coefficient that has no effect yet stays at zero.
        is_held = ~rows[:, :-1].any(axis=0) | [key in held for key in keys]
        pins = np.diag(is_held * _STIFF / np.where(values, np.abs(values), 1))
        solution = constraints.solved(keys, np.vstack([rows, np.c_[pins, pins @ values]]), values)
        fitted = np.where(is_held, values, solution.coefficients(1.0))
        return {**self.model, **dict(zip(keys, fitted.tolist(), strict=True))}
