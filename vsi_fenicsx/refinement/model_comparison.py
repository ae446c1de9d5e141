"""Which other terms deserve a fit, by the score of the linearised trajectory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.gauss_newton import Iterate, Quadratic, predicted_gain, price
from vsi_fenicsx.refinement.residual import Linearisation
from vsi_fenicsx.refinement.variable_projection import whitening
from vsi_fenicsx.selection.fits import System
from vsi_fenicsx.selection.subsets import elimination, search

NEGLIGIBLE = 0.5  # a gain that no conclusion depends on
_POOL = 12  # absent terms whose effect is worked out in full
_REACH = 12  # a proposal has at most so many terms more than the present model
_UNFITTED = 0.25  # about the share of a term's effect that no change of the start can imitate
_NONLINEAR = 0.03  # the share of a predicted gain that may prove wrong
_MARGIN = 4.0  # with a floor of this many times a gain, that gain never pays for a term


@dataclass(frozen=True)
class Proposal:
    """Other terms, with what the linearisation predicts.

    Attributes:
        saved: What they take off the loss, and `merit` off the score.
    """

    coefficients: Coefficients
    saved: float
    merit: float


@dataclass(frozen=True)
class Comparison:
    """The present model beside others.

    Attributes:
        trial: Its yardstick's floor covers what terms could explain of the simulation's error.
        others: The most promising first.
        parts: The derivatives that `quadratic` came from, while they are kept.
    """

    trial: Iterate
    quadratic: Quadratic
    others: Sequence[Proposal]
    parts: Sequence[Linearisation] = ()


def weighed(
    trial: Iterate, constraints: Constraints, suggested: Iterable[Key], pool: Sequence[Key] = ()
) -> Comparison:
    """The trial beside all that the constraints allow. Collective.

    Args:
        suggested: Terms to weigh in full, whatever the screening says of them.
        pool: All the terms to weigh, if a screening has chosen them already.
    """
    parts = trial.linearised()
    keys = pool or _screened(trial, parts, constraints, suggested)
    quadratic = Quadratic.of(trial, parts, keys, NEGLIGIBLE)
    return replace(compared(quadratic, constraints), parts=parts)


def _screened(
    trial: Iterate,
    parts: Sequence[Linearisation],
    constraints: Constraints,
    suggested: Iterable[Key],
) -> list[Key]:
    """The present terms, and the most promising of the absent ones."""
    present = constraints.adjustable(trial.coefficients)
    # The gradient for an absent term is exact already; only its curvature is rough.
    rough = Quadratic.of(trial, parts, sorted(constraints.prices), None)
    # A term may have no value on this trajectory, as log(u) where u < 0.
    finite = [k for k, c in zip(rough.keys, np.diag(rough.gram), strict=False) if np.isfinite(c)]
    pool = [key for key in finite if key not in present]
    if len(pool) > 2 * _POOL:
        rough = rough.part(finite)
        others = compared(rough, constraints, _flattened(rough)).others
        ranked = [key for other in others for key in other.coefficients]
        wanted = [key for key in dict.fromkeys(suggested) if key in pool][: _POOL // 2]
        pool = [key for key in dict.fromkeys([*wanted, *ranked]) if key in pool][:_POOL]
    return sorted([*present, *pool])


def compared(
    quadratic: Quadratic, constraints: Constraints, gram: Array | None = None
) -> Comparison:
    """The trial beside the best subsets of the quadratic's terms, by its Gram matrix or another."""
    keys, n = quadratic.keys, len(quadratic.keys)
    gram = quadratic.gram if gram is None else gram
    rows = quadratic.rows(gram)
    system = System(rows, np.zeros_like(rows), constraints.priors(keys))
    before = quadratic.trial
    truncation = float(np.sum((gram[n + 1 :, :n] @ whitening(gram[:n, :n])) ** 2)) / before.slope
    yardstick = replace(before.yardstick, floor=before.yardstick.floor + _MARGIN * truncation)
    trial = replace(before, yardstick=yardstick, shares=quadratic.shares)
    present = tuple(i for i, key in enumerate(keys) if key in trial.coefficients)
    subsets = search(system, [present, *elimination(system)], len(present) + _REACH)
    subsets |= _single_changes(present, n, system.priors.kept)
    own, others = system.fit(present).loss, []
    own_price = price(trial, constraints, [*trial.coefficients], trial.loss)
    for fit in system.fit_all(subsets - {present}):
        model = {keys[i]: float(c) for i, c in zip(fit.subset, fit.coefficients, strict=True)}
        saved = (own - fit.loss) / before.slope
        saved -= _NONLINEAR * max(saved, 0)
        gain = predicted_gain(trial, saved * trial.slope)
        merit = gain + own_price - price(trial, constraints, [*model], trial.loss - saved)
        others.append(Proposal({**constraints.fixed, **model}, saved, merit))
    return Comparison(trial, quadratic, sorted(others, key=lambda proposal: -proposal.merit))


def _flattened(quadratic: Quadratic) -> Array:
    """The Gram matrix with less curvature, as far as the loss then stays positive."""
    n, gram = len(quadratic.keys), quadratic.gram.copy()
    gain = np.sum((gram[n, :n] @ whitening(gram[:n, :n])) ** 2)
    gram[:n, :n] *= np.clip(gain / gram[n, n], _UNFITTED, 1)
    return gram


def _single_changes(
    present: Sequence[int], count: int, kept: Sequence[int]
) -> set[tuple[int, ...]]:
    dropped = [set(present) - {i} for i in present if i not in kept]
    added = [rest | {j} for rest in (set(present), *dropped) for j in range(count)]
    return {tuple(sorted(subset)) for subset in (*dropped, *added)}
