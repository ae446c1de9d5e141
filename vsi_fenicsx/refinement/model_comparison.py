"""Model comparison: which other terms deserve a fit, by the linearised trajectory misfit."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from math import fsum

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.criterion import Criterion
from vsi_fenicsx.refinement.gauss_newton import Iterate, Quadratic, expand, linearise
from vsi_fenicsx.refinement.variable_projection import whitening
from vsi_fenicsx.selection.subsets import elimination, search

_POOL = 12  # absent terms whose effect is worked out in full
_REACH = 12  # a proposal has at most so many terms more than the present model
_UNFITTED = 0.25  # about the share of a term's effect that no change of the start can imitate
_NONLINEAR = 0.03  # the share of a predicted gain that may prove wrong
_MARGIN = 4.0  # with an allowance of this many times a gain, the criterion never pays for that gain
_EVEN = 9.0  # models whose deviances differ by less than this fit equally well


@dataclass(frozen=True)
class ModelComparison:
    """Weighs other models against the present one.

    Attributes:
        rule: The regression's criterion, with the simulation's own error as its truncation.
    """

    trial: Iterate
    constraints: Constraints
    loss: float
    rule: Criterion

    def _left(self, changed: Collection[Key], loss: float) -> float:
        """What is not noise in the fields whose terms change, under the better of two models."""
        names = self.trial.segments[0].window.experiment.names
        touched = [any(field == name for field, _ in changed) for name in names]
        gain = max(self.trial.loss - loss, 0)
        return max(self.trial.excess[touched].sum() - gain, 0) + _NONLINEAR * gain

    def merit(self, keys: Collection[Key], loss: float) -> float:
        """By how much a model with these terms and this loss is better; negative if it is worse."""
        mine, theirs = set(self.constraints.adjustable(self.trial.coefficients)), set(keys)
        rule = replace(self.rule, misfit=self._left(mine ^ theirs, loss))
        # Of a term that it is sure of, the regression may see more than this simulation can.
        if mine - theirs and mine - theirs <= set(self.constraints.trusted) and theirs <= mine:
            rule = replace(rule, misfit=0.0, truncation=0.0)
        before, after = (
            rule.deviance(each - min(loss, self.loss))
            + rule.price(len(terms), fsum(self.constraints.complexity[key] for key in terms))
            for terms, each in ((mine, self.loss), (theirs, loss))
        )
        # A trade of terms must gain more than chance, as each costs a fit.
        return float(before - after) - _EVEN * bool(theirs - mine and mine - theirs)

    def is_even(self, keys: Collection[Key], loss: float) -> bool:
        """Whether a model with no more terms than the present one fits about as well."""
        mine = set(self.constraints.adjustable(self.trial.coefficients))
        rule = replace(self.rule, misfit=self._left(mine ^ set(keys), loss))
        return len(keys) <= len(mine) and bool(rule.deviance(max(loss - self.loss, 0)) < _EVEN)


@dataclass(frozen=True)
class Proposal:
    """Other terms, with the coefficients and the loss that the linearisation predicts."""

    coefficients: dict[Key, float]
    loss: float
    merit: float


def proposals(
    trial: Iterate, constraints: Constraints, suggested: Iterable[Key]
) -> tuple[list[Proposal], ModelComparison, Quadratic]:
    """Other models, the most promising first. Collective.

    Args:
        suggested: Terms to weigh in full, whatever the screening says of them.
    """
    parts, present = linearise(trial), constraints.adjustable(trial.coefficients)
    # The gradient for an absent term is exact already; only its curvature is rough.
    rough = expand(trial, parts, sorted(constraints.complexity), None)
    # A term may have no value on this trajectory, as log(u) where u < 0.
    finite = [k for k, c in zip(rough.keys, np.diag(rough.gram), strict=False) if np.isfinite(c)]
    rough = _with_curvature(rough.part(finite), _UNFITTED)
    pool = [key for key in rough.keys if key not in present]
    if len(pool) > 2 * _POOL:
        ranked = [key for other in _ranked(rough, constraints)[0] for key in other.coefficients]
        wanted = [key for key in dict.fromkeys(suggested) if key in pool][: _POOL // 2]
        pool = [key for key in dict.fromkeys([*wanted, *ranked]) if key in pool][:_POOL]
    quadratic = expand(trial, parts, sorted([*present, *pool]), trial.negligible)
    return *_ranked(quadratic, constraints), quadratic


def collinear(quadratic: Quadratic, false: Array, constraints: Constraints) -> list[Proposal]:
    """The models that fit as well, but for the `false` curvature."""
    others, comparison = _ranked(quadratic, constraints)
    steps = (quadratic.step_to(other.coefficients) for other in others)
    # Twice that curvature, as it comes from one sample of noise.
    losses = [p.loss - 2 * max(float(s @ false @ s), 0) for p, s in zip(others, steps, strict=True)]
    return [
        p
        for p, loss in zip(others, losses, strict=True)
        if comparison.is_even(p.coefficients, loss)
    ]


def _with_curvature(quadratic: Quadratic, share: float) -> Quadratic:
    """With less curvature, as far as the loss then stays positive."""
    n, gram = len(quadratic.keys), quadratic.gram.copy()
    gain = np.sum((gram[n, :n] @ whitening(gram[:n, :n])) ** 2)
    gram[:n, :n] *= np.clip(gain / gram[n, n], share, 1)
    return replace(quadratic, gram=gram)


def _ranked(
    quadratic: Quadratic, constraints: Constraints
) -> tuple[list[Proposal], ModelComparison]:
    trial, keys, system = quadratic.trial, quadratic.keys, quadratic.system(constraints)
    present = tuple(i for i, key in enumerate(keys) if key in trial.coefficients)
    n = len(keys)
    error = float(np.sum((quadratic.gram[n + 1 :, :n] @ whitening(quadratic.gram[:n, :n])) ** 2))
    inflation = max(experiment.inflation for experiment in trial.weights)
    rule = Criterion(
        inflation, 0.0, float(trial.change.sum()), len(constraints.complexity), _MARGIN * error
    )
    comparison = ModelComparison(trial, constraints, system.fit(present).loss, rule)
    subsets = search(system, [present, *elimination(system)], len(present) + _REACH)
    subsets |= _single_changes(present, n, system.priors.kept)
    found = []
    for fit in system.fit_all(subsets - {present}):
        coefficients = {
            keys[i]: float(c) for i, c in zip(fit.subset, fit.coefficients, strict=True)
        }
        found.append(Proposal(coefficients, fit.loss, comparison.merit(coefficients, fit.loss)))
    return sorted(found, key=lambda proposal: -proposal.merit), comparison


def _single_changes(
    present: Sequence[int], count: int, kept: Sequence[int]
) -> set[tuple[int, ...]]:
    dropped = [set(present) - {i} for i in present if i not in kept]
    added = [rest | {j} for rest in (set(present), *dropped) for j in range(count)]
    return {tuple(sorted(subset)) for subset in (*dropped, *added)}
