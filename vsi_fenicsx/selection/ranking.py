"""Search one equation's subsets for the lowest score, and weigh the rivals that it meets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.fits import Subset
from vsi_fenicsx.selection.score import Model, Score
from vsi_fenicsx.selection.subsets import elimination, search

_ROUNDS = 6
_MOST_TERMS = 20  # beyond those that are kept; a larger model explains nothing
_LEAST_REACH, _REACH = 5, 2  # terms in the beam, and how many more than the best model has
_BEYOND = 4
_SIMPLE = 3  # one mode or one front obeys laws of so few terms
_TESTED = 0.05  # noise could hide more than this share of the signal in a law that is untested
_NEGLIGIBLE = 14.0  # a model this far behind has a thousandth of the best one's odds


@dataclass(frozen=True)
class Ranking:
    """Different laws, best first, down to those with negligible odds and a few beyond.

    Attributes:
        lags: How far each is behind the best, as far as the data proves it.
        equals: Others that fit as well, whatever their prices, and need all their terms to.
        gains: For each free term of the best, what dropping it would add to the misfit.
    """

    models: Sequence[Model]
    lags: Sequence[float]
    equals: Sequence[Model]
    gains: Mapping[int, float]

    @property
    def best(self) -> Model:
        """The one with the lowest score."""
        return self.models[0]

    @property
    def rivals(self) -> list[Model]:
        """Those that are about as good."""
        pairs = zip(self.models[1:], self.lags[1:], strict=True)
        return [model for model, lag in pairs if lag < constants.RIVALRY]

    @property
    def is_open(self) -> bool:
        """Whether a term from elsewhere could pay its price, or replace some that barely do."""
        cost = self.best.term_cost if self.best.free else _NEGLIGIBLE
        is_weak = any(gain < 2 * cost for gain in self.gains.values())
        is_unsure = bool(self.rivals) and self.best.free <= _SIMPLE
        return is_unsure or self.best.headroom > (cost / 4 if is_weak else cost)

    def frequency(self, column: int) -> float:
        """The posterior probability that a term is in the equation."""
        odds = np.exp(-np.array(self.lags) / 2)
        return round(float(odds @ [column in m.subset for m in self.models] / odds.sum()), 2)


def ranked(score: Score, starts: Iterable[Subset] = ()) -> Ranking:
    """Search from the given models, and again from the largest if that fits clearly better."""
    kept, found = score.priors.kept, _Found(score)
    found.fit({kept, *starts}, score.first_weights)
    if not score.is_empty and len(kept) < score.candidates:
        start = found.leader()
        found.descend(start, start.weights if start.subset != kept else score.first_weights)
        if found.leader().headroom > constants.FREEDOM:
            found.descend(found.models[kept], score.cautious_weights)
        # Terms that nearly cancel explain nothing until all are in, so come down from above.
        closest = min(
            found.models.values(), key=lambda model: (round(model.misfit, 4), model.subset)
        )
        if closest.misfit < found.leader().misfit - constants.FREEDOM:
            found.descend(closest, closest.weights)
        if (best := found.leader()).free <= _SIMPLE:
            found.fit(_avoiding(score, best) - set(found.models), best.weights)
    return _ranking(score, found, found.leader())


def _avoiding(score: Score, best: Model) -> set[Subset]:
    """Good subsets that lack one of the best model's terms. Its extensions crowd them out."""
    system, kept = score.system(best.weights), score.priors.kept
    systems = (system.without(j) for j in best.subset if j not in kept)
    return {subset for each in systems for subset in search(each, [], best.free + 1)}


def _ranking(score: Score, found: "_Found", best: Model) -> Ranking:
    def is_tested(model: Model) -> bool:
        return bool(model.misfit < np.log(_TESTED) * score.freedom)

    def is_equal(model: Model) -> bool:
        return is_tested(model) and model.headroom < best.headroom + 2 * constants.RIVALRY

    def lag(model: Model) -> float:
        """A law that lets in more noise scores worse, but that is no proof against it."""
        if not is_tested(model):
            return model.score - best.score
        prices = model.price - best.price + (model.free - best.free) * best.occam
        return round(
            min(model.score - best.score, max(model.headroom - best.headroom + prices, 0)), 4
        )

    ordered = sorted(found.models.values(), key=lambda model: (lag(model), *_order(model)))
    near = sum(lag(model) < _NEGLIGIBLE for model in ordered)
    others = [m for m in ordered[near:] if set(best.subset) - set(m.subset) or not best.subset]
    listed = [found.charged(model.subset) for model in (*ordered[:near], *others[:_BEYOND])]
    same = [best, *(model for model in listed if _restates(score, best, model))]
    distinct = [model for model in listed if all(model is not other for other in same)]
    distinct.sort(key=lambda model: (lag(model), *_order(model)))
    plainest = replace(_plainest(score, same), price=best.price)
    gains = {
        (set(best.subset) - set(model.subset)).pop(): model.misfit - best.misfit
        for model in (found.shorter(best) if plainest.subset == best.subset else ())
    }
    equals = [m for m in distinct if is_equal(m) and set(best.subset) - set(m.subset)]
    equals = [m for m in equals[:_BEYOND] if not any(map(is_equal, found.shorter(m)))]
    return Ranking([plainest, *distinct], [0.0, *map(lag, distinct)], equals, gains)


class _Found:
    """The models that have been scored."""

    def __init__(self, score: Score) -> None:
        self._score, self.models, self._charged = score, dict[Subset, Model](), set[Subset]()

    def fit(self, subsets: Iterable[Subset], weights: Array) -> None:
        """Score these, and keep the better of two fits of one."""
        for model in self._score.models(subsets, weights):
            old = self.models.get(model.subset)
            if old is None or model.misfit < old.misfit - 1e-3:
                self.models[model.subset] = model
                self._charged.discard(model.subset)

    def shorter(self, model: Model) -> list[Model]:
        """Those with one of its free terms less."""
        subsets = shorter(model, self._score.priors.kept)
        self.fit(set(subsets) - set(self.models), model.weights)
        return [self.models[subset] for subset in subsets]

    def charged(self, subset: Subset) -> Model:
        """A model with its whole price."""
        if subset not in self._charged:
            self.models[subset] = self._score.charged(self.models[subset])
            self._charged.add(subset)
        return self.models[subset]

    def leader(self, among: Iterable[Subset] | None = None) -> Model:
        """The one with the lowest score."""
        subsets = [*(self.models if among is None else among)]
        while True:
            first = min((self.models[subset] for subset in subsets), key=_order)
            if first.subset in self._charged:
                return first
            self.charged(first.subset)

    def descend(self, best: Model, weights: Array) -> None:
        """Alternate between a beam search under the best model's weights, and scoring its finds."""
        kept = self._score.priors.kept
        for round_ in range(_ROUNDS):
            system, size = self._score.system(weights), len(best.subset)
            largest = max(_LEAST_REACH, size - len(kept) + _REACH)
            most = len(kept) + (largest if round_ else _MOST_TERMS)
            proposed = {subset for subset in elimination(system) if len(subset) <= most}
            proposed |= {*search(system, [best.subset, *proposed], largest), *shorter(best, kept)}
            # Poor weights can lead a good model astray, so the smaller ones are fitted again.
            self.fit((s for s in proposed if s not in self.models or len(s) < size), weights)
            leader = self.leader({best.subset, *proposed})
            if leader.subset == best.subset and (round_ or weights is best.weights):
                return
            best, weights = leader, leader.weights


def _plainest(score: Score, models: Sequence[Model]) -> Model:
    """Of ways to write one law, the simplest, and then that in the terms of the widest library."""

    def order(model: Model) -> tuple[int, float, float]:
        complexity = sum(score.priors.complexity.get(j, 0.0) for j in model.subset)
        return (
            len(model.subset),
            complexity,
            -sum(score.priors.prices.get(j, 0) for j in model.subset),
        )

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
