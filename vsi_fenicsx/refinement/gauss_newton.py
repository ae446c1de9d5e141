"""Fit one model to all experiments, by the Gauss-Newton method with variable projection."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.constraints import Constraints, Solution
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.residual import Expansion, Linearisation, Residual
from vsi_fenicsx.refinement.yardstick import Yardstick
from vsi_fenicsx.selection.triangular import gram_root

MISFIT = 0.03  # a trajectory fits if it misses less than this share of a field's change
UNSEEN = 2e-5  # a fit does not work for this share of the noise's sum of squares
_LEAP = 2.0
_CREEPING = 0.1  # the share of its promise that a step must keep
_DAMPINGS = 1e-6, 1e-5, 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class Iterate:
    """A model with its residuals. Its properties are collective.

    Attributes:
        shares: As in `Expansion`, by coefficient, as last found.
        converged: Whether its last fit did.
        finished: Whether that fit was as accurate as is worth while.
    """

    coefficients: Coefficients
    residuals: Sequence[Residual]
    yardstick: Yardstick
    shares: Mapping[Key, float] = field(default_factory=dict)
    converged: bool = False
    finished: bool = False

    @classmethod
    def of(cls, coefficients: Coefficients, residuals: Sequence[Residual]) -> Self:
        """With a yardstick from its own residuals."""
        return cls(coefficients, residuals, Yardstick.of(residuals))

    def reweighted(self) -> "Iterate":
        """The same with such a yardstick."""
        return replace(self, yardstick=Yardstick.of(self.residuals))

    @cached_property
    def loss(self) -> float:
        """The scaled sum of squares."""
        return float(self.scaled([residual.squares for residual in self.residuals]).sum())

    @property
    def penalty(self) -> float:
        """That of all the controls."""
        return sum(residual.penalty for residual in self.residuals)

    @property
    def deviance(self) -> float:
        """The score, less the terms' prices and a constant."""
        return self.yardstick.headroom(self.loss) + self.penalty

    @property
    def slope(self) -> float:
        """That of the score against `loss`."""
        return self.yardstick.slope(self.loss)

    @cached_property
    def change(self) -> Array:
        """For each field, the scaled squares of all that happens in the data, without noise."""
        moved = self.scaled([residual.scatter.change for residual in self.residuals])
        return np.maximum(moved + self.excess, np.finfo(float).tiny)

    @cached_property
    def excess(self) -> Array:
        """For each field, the part of the loss that is not noise."""
        return self.scaled([residual.scatter.excess for residual in self.residuals])

    @property
    def misfits(self) -> Array:
        """For each field, the misfit that is not noise, as a share of its change."""
        return np.sqrt(self.excess / self.change)

    def scaled(self, squares: Sequence[Array]) -> Array:
        """For each field, the scaled total of each experiment's sums of squares."""
        return np.sum(np.multiply(self.yardstick.scales, squares), axis=0)

    def linearised(self) -> list[Linearisation]:
        """Each residual's derivatives, weighted so that their squares are in units of the score."""
        is_close = bool(self.misfits.max() < 3 * MISFIT)
        pairs = zip(self.residuals, self.yardstick.scales, strict=True)
        return [residual.linearised(self.slope * scales, is_close) for residual, scales in pairs]

    def moved(self, coefficients: Coefficients, controls: Sequence[Array | None]) -> "Iterate":
        """Another model, under the same yardstick. It raises if that cannot be run."""
        pairs = zip(self.residuals, controls, strict=True)
        residuals = [residual.moved(coefficients, own) for residual, own in pairs]
        return Iterate(coefficients, residuals, self.yardstick, self.shares)


@dataclass(frozen=True)
class Quadratic:
    """A trial's deviance near its coefficients, with the controls fitted for each value of them."""

    trial: Iterate
    keys: Sequence[Key]
    parts: Sequence[Expansion]

    @classmethod
    def of(
        cls, trial: Iterate, parts: Sequence[Linearisation], keys: Sequence[Key], goal: float | None
    ) -> Self:
        """In `keys`, with `goal` as for `Linearisation.expansion`. Collective."""
        return cls(
            trial, keys, [part.expansion(keys, goal and goal / len(parts)) for part in parts]
        )

    @cached_property
    def gram(self) -> Array:
        """As in `Expansion`, of all experiments."""
        return np.sum([part.gram for part in self.parts], axis=0)

    @property
    def values(self) -> Array:
        """The present coefficients, zero for absent terms."""
        return np.array([self.trial.coefficients.get(key, 0.0) for key in self.keys])

    @property
    def shares(self) -> dict[Key, float]:
        """As in `Expansion`, by coefficient."""
        means = np.mean([part.shares for part in self.parts], axis=0)
        return dict(zip(self.keys, means.tolist(), strict=True))

    def part(self, keys: Sequence[Key]) -> "Quadratic":
        """The same in fewer of the coefficients."""
        columns = [*map(self.keys.index, keys)]
        return Quadratic(self.trial, keys, [part.part(columns) for part in self.parts])

    def rows(self, gram: Array | None = None) -> Array:
        """The same, or another Gram matrix, as ‖Ax − b‖² in the coefficients: the rows [A | b]."""
        n = len(self.keys)
        gram = (self.gram if gram is None else gram)[: n + 1, : n + 1]
        sizes = np.sqrt(np.maximum(np.diag(gram), 0))
        root = gram_root(gram / np.outer(*[np.where(sizes, sizes, 1)] * 2)) * sizes
        root[:, n] = root[:, :n] @ self.values - root[:, n]
        return root

    def step_to(self, model: Coefficients) -> Array:
        """The change of the coefficients that leads to another model."""
        return np.array([model.get(key, 0.0) for key in self.keys]) - self.values

    def controls_after(self, step: Array, share: float = 1.0) -> list[Array]:
        """Each experiment's best controls after a step, or a share of the way to them."""
        whole = share * np.r_[step, 1.0][:, None]
        pairs = zip(self.trial.residuals, self.parts, strict=True)
        return [old.controls + part.controls[:, : len(whole)] @ whole for old, part in pairs]


@dataclass(frozen=True)
class Accuracy:
    """A fit ends after a step that was to gain less than the sum of these shares.

    Attributes:
        of_misfit: Of the misfit that counts, and of the simulation's own error.
        of_noise: Of the noise's sum of squares.
    """

    iterations: int
    of_misfit: float
    of_noise: float = UNSEEN

    def enough(self, trial: Iterate) -> float:
        """That gain, in units of the score."""
        doubt = trial.scaled([residual.scatter.doubt for residual in trial.residuals]).sum()
        misfit = trial.yardstick.left(trial.loss) + doubt
        return float(
            trial.slope * (self.of_misfit * misfit + self.of_noise * trial.yardstick.noise)
        )


def fit(
    trial: Iterate,
    constraints: Constraints,
    accuracy: Accuracy,
    report: Callable[[], None],
    to_beat: float | None = None,
) -> Iterate:
    """Improve the coefficients and the controls. Collective.

    Args:
        report: Is called after each iteration.
        to_beat: Another model's score. The yardstick then stays as it is, and the fit ends as
            soon as it has clearly lost.
    """
    keys = constraints.adjustable(trial.coefficients)
    for _ in range(accuracy.iterations):
        before = trial = trial.reweighted() if to_beat is None else trial
        enough = accuracy.enough(trial)
        parts = trial.linearised()
        quadratic = Quadratic.of(trial, parts, keys, 0.03 * enough)
        solution = constraints.solved(keys, quadratic.rows(), quadratic.values)
        promised = solution.promised + sum(part.gain for part in quadratic.parts)
        moved = _leap(quadratic, parts, constraints)
        if moved and trial.deviance - moved.deviance > promised:
            promised = trial.deviance - moved.deviance
        else:
            moved = _line_search(quadratic, solution)
            if promised > enough and _gain(trial, moved) < _CREEPING * solution.promised:
                damped = [_damped(quadratic, constraints, each) for each in _DAMPINGS]
                promised += damped[0].promised - solution.promised
                steps = [moved, *(_line_search(quadratic, each, 1) for each in damped)]
                moved = max(steps, key=partial(_gain, trial))
        trial = replace(moved or before, shares={**before.shares, **quadratic.shares})
        report()
        if promised < enough:
            return replace(trial, converged=True)
        if moved is None:
            break
        lag = -np.inf if to_beat is None else score(trial, constraints) - to_beat
        if lag > predicted_gain(trial, 3 * promised):
            break
    return replace(trial, converged=promised < 10 * enough)


def score(trial: Iterate, constraints: Constraints) -> float:
    """The one score, less a constant that all models with this yardstick share."""
    return trial.deviance + price(trial, constraints, [*trial.coefficients], trial.loss)


def price(trial: Iterate, constraints: Constraints, keys: Sequence[Key], loss: float) -> float:
    """That of a model with these terms and this loss, with their Occam factors."""
    chosen = constraints.chosen(keys)
    occam = sum(trial.yardstick.occam(loss, trial.shares.get(key, 1.0)) for key in chosen)
    return constraints.price(keys) + occam


def predicted_gain(trial: Iterate, gain: float) -> float:
    """What the score may lose where its quadratic approximation loses `gain`.

    The score is a sum of logarithms, so it falls by more than its tangent does.
    """
    yardstick = trial.yardstick
    fall = yardstick.headroom(trial.loss) - yardstick.headroom(trial.loss - gain / trial.slope)
    if gain < 0 or not trial.penalty:
        return fall
    # The gain may lie in the controls' priors instead, which are logarithms too.
    return max(fall, -yardstick.freedom * float(np.log1p(-min(gain / yardstick.freedom, 0.9))))


def _leap(
    quadratic: Quadratic, parts: Sequence[Linearisation], constraints: Constraints
) -> Iterate | None:
    """A step with the weights that the samples would have after it, if those are far larger.

    A large misfit counts for little against the priors, so plain steps would only creep.
    """
    trial, keys = quadratic.trial, quadratic.keys
    least = [part.least for part in quadratic.parts if part.least is not None]
    boost = trial.yardstick.slope(sum(least) / trial.slope) / trial.slope if least else 1.0
    if boost < _LEAP:
        return None
    bolder = Quadratic(trial, keys, [part.expansion(keys, 0.0, boost) for part in parts])
    return _line_search(bolder, constraints.solved(keys, bolder.rows(), bolder.values), 2)


def _gain(trial: Iterate, moved: Iterate | None) -> float:
    return -np.inf if moved is None else trial.deviance - moved.deviance


def _damped(quadratic: Quadratic, constraints: Constraints, damping: float) -> Solution:
    """Levenberg and Marquardt's step. A plain one strays along what the data hardly fixes."""
    rows, values = quadratic.rows(), quadratic.values
    pull = np.diag(np.sqrt(damping) * np.linalg.norm(rows[:, :-1], axis=0))
    return constraints.solved(quadratic.keys, np.vstack([rows, np.c_[pull, pull @ values]]), values)


def _line_search(quadratic: Quadratic, solution: Solution, tries: int = 6) -> Iterate | None:
    trial, step = quadratic.trial, solution.linear_step
    for share in solution.safe_share * 0.5 ** np.arange(tries):
        values = dict(zip(quadratic.keys, solution.coefficients(share).tolist(), strict=True))
        try:
            controls = quadratic.controls_after(step, share)
            moved = trial.moved({**trial.coefficients, **values}, controls)
        except ComputationError:
            continue
        if moved.deviance + solution.penalty(share) < trial.deviance + solution.penalty(0.0):
            return moved
    return None
