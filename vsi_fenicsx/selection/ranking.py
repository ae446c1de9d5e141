"""Search one equation's subsets for the lowest score, and weigh the rivals that it meets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.fits import Subset
from vsi_fenicsx.selection.score import Model, Score
from vsi_fenicsx.selection.subsets import elimination, search

_ROUNDS = 6
_MOST_TERMS = 20  # beyond those that are kept; a larger model explains nothing
_LEAST_REACH, _REACH = 5, 2  # terms in the beam, and how many more than the best model has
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
        system = score.system(weights)
        # Terms that nearly cancel explain nothing until all are in, so also come down from above.
        proposed = {s for s in elimination(system) if len(s) <= len(kept) + _MOST_TERMS}
        proposed |= {*search(system, [best.subset, *proposed], largest), *shorter(best, kept)}
        # Poor weights can lead a good model astray, so the smaller ones are fitted again.
        fresh = {s for s in proposed if s not in found or len(s) < len(best.subset)}
        for model in score.models(fresh, weights):
            if model.misfit < getattr(found.get(model.subset), "misfit", np.inf) - 1e-3:
                found[model.subset] = model
                charged.discard(model.subset)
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
    same = [best, *(m for m in listed if _restates(score, best, m))]
    gains = {
        (set(best.subset) - set(subset)).pop(): found[subset].misfit - best.misfit
        for subset in shorter(best, kept)
        if subset in found
    }
    distinct = sorted((m for m in listed if all(m is not other for other in same)), key=_order)
    return Ranking([replace(_plainest(score, same), price=best.price), *distinct], gains)


def _plainest(score: Score, models: Sequence[Model]) -> Model:
    """Of ways to write one law, the simplest, and then that in the terms of the widest library."""

    def order(model: Model) -> tuple[int, float, float]:
        complexity = sum(score.priors.complexity.get(j, 0.0) for j in model.subset)
        return len(model.subset), complexity, -sum(score.priors.prices.get(j, 0) for j in model.subset)

    exact = [model for model in models if abs(model.misfit - models[0].misfit) < 1e-3]
    return min(exact, key=order)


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
