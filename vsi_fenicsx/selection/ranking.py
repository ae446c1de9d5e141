"""Search one equation's subsets for the lowest score, and weigh the rivals that it meets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.fits import Subset
from vsi_fenicsx.selection.score import Model, Score
from vsi_fenicsx.selection.subsets import search

_ROUNDS = 6
_LEAST_REACH, _REACH = 8, 3  # terms in a proposal, and how many more than the best model has
_NEGLIGIBLE = 14.0  # a model this far behind has a thousandth of the best one's odds


@dataclass(frozen=True)
class Ranking:
    """Different laws, best first, down to those with negligible odds and a few beyond.

    Attributes:
        gains: For each free term of the best, what dropping it would add to the misfit.
    """

    models: Sequence[Model]
    gains: Mapping[int, float]

    @property
    def best(self) -> Model:
        """The one with the lowest score."""
        return self.models[0]

    @property
    def rivals(self) -> list[Model]:
        """Those that are about as good."""
        return [m for m in self.models[1:] if m.score < self.best.score + constants.RIVALRY]

    def frequency(self, column: int) -> float:
        """The posterior probability that a term is in the equation."""
        odds = np.exp([(self.best.score - model.score) / 2 for model in self.models])
        return float(odds @ [column in model.subset for model in self.models] / odds.sum())


def ranked(score: Score, starts: Iterable[Subset] = ()) -> Ranking:
    """Alternate between a beam search under the best model's weights, and scoring its finds."""
    kept, weights = score.priors.kept, score.first_weights
    found = {m.subset: score.charged(m) for m in score.models({kept, *starts}, weights)}
    best, charged = _first(found.values()), set(found)
    for round_ in range(0 if score.is_empty else _ROUNDS):
        largest = max(_LEAST_REACH, len(best.subset) - len(kept) + _REACH)
        proposed = {*search(score.system(weights), [best.subset], largest), *shorter(best, kept)}
        found |= {m.subset: m for m in score.models(proposed - set(found), weights)}
        while (leader := _first(found.values())).subset not in charged:
            found[leader.subset] = score.charged(leader)
            charged.add(leader.subset)
        if leader is best and round_:
            break
        best, weights = leader, leader.weights
    ordered = sorted(found.values(), key=_order)
    near = sum(model.score < best.score + _NEGLIGIBLE for model in ordered)
    others = [m for m in ordered[near:] if set(best.subset) - set(m.subset) or not best.subset]
    listed = [m if m.subset in charged else score.charged(m) for m in (*ordered[:near], *others[:4])]
    distinct = [m for m in listed if m is not best and not _restates(score, best, m)]
    gains = {
        (set(best.subset) - set(subset)).pop(): found[subset].misfit - best.misfit
        for subset in shorter(best, kept)
        if subset in found
    }
    return Ranking([best, *sorted(distinct, key=_order)], gains)


def shorter(model: Model, kept: Subset) -> list[Subset]:
    """The model's terms, without each in turn that may go."""
    return [tuple(j for j in model.subset if j != i) for i in model.subset if i not in kept]


def _restates(score: Score, best: Model, other: Model) -> bool:
    """Whether a model writes the best one's law with other terms."""
    ours, theirs = set(best.subset), set(other.subset)
    return bool(ours - theirs and theirs - ours) and score.are_one_law(best, other)


def _order(model: Model) -> tuple[float, Subset]:
    return model.score, model.subset


def _first(models: Iterable[Model]) -> Model:
    return min(models, key=_order)
