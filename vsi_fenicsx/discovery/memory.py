"""Search for a law with memory, over a hidden field's decay rate κ and diffusivity d. On rank 0."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, product
from operator import attrgetter

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.couplings import Couplings, can_couple
from vsi_fenicsx.discovery.filtered import Filtered
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.views import View
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.fits import Subset
from vsi_fenicsx.selection.ranking import ranked
from vsi_fenicsx.selection.score import Model, Score, term_price

_SCAN = 3  # values of κ, and of d above none
_STEPS, _SETTLED = 6, 0.02  # of Gauss-Newton on their logarithms
_STARTS = 3  # there are false minima, where spare terms imitate the law or the memory is short
_DECAY, _SPREADING = range(2)  # the places of the two rates
_NUDGE, _LONGEST = 0.02, 1.0
_COUPLING = 2  # the complexity of a product with the hidden field


@dataclass(frozen=True)
class Memory:
    """The best model with one kind of hidden field.

    Attributes:
        gain: What memory takes off the score of the same rows, less the hidden field's price.
    """

    model: Model
    gain: float


class MemorySearch:
    """Among one equation's terms, and those that a hidden field adds."""

    def __init__(self, view: View, problem: Problem, target: Target, noise_scale: float) -> None:
        names = [problem.names[j] for j in target.free]
        sources = [i for i, name in enumerate(names) if _is_source(problem, name)]
        rows = Filtered(view, problem, target, [names[i] for i in sources], noise_scale)
        prices = [target.priors.prices.get(i, term_price(len(names), 0)) for i in sources]
        self._view = view
        self._linear = _Family(rows, rows.sources, target, prices, noise_scale, at_rest=True)

    def with_steady_source(self) -> Model:
        """The best model with no memory, but any source that never changes."""
        linear = self._linear
        return ranked(Score(linear.rows.steady(), linear.target.priors, linear.noise_scale)).best

    def memories(self, *, couples: bool) -> Iterator[Memory]:
        """For each kind of hidden field, the cheapest first.

        Args:
            couples: Whether to go on to fields that multiply the measured one.
        """
        free = replace(self._linear, at_rest=False)
        yield from self._linear.candidates(_STARTS, _DECAY)
        yield from free.candidates(1, _DECAY)
        if couples and can_couple(self._view):
            couplings = Couplings(self._view, free.target.field)
            prices = [term_price(len(free.target.free), _COUPLING)]
            for kind in (couplings.fed, couplings.consumed):
                columns = partial(_tested, free.rows, kind)
                family = replace(free, columns=columns, prices=prices)
                yield from family.candidates(_STARTS, _SPREADING)


def _tested(rows: Filtered, kind: Callable[[float, float], Array], *rates: float) -> Array:
    return rows.tested(kind(*rates))


def _is_source(problem: Problem, name: str) -> bool:
    """A reaction of low order, or diffusion, by which a bound part shows in a sum."""
    facts = problem.facts[name]
    return bool(facts.fields) and (facts.order, facts.complexity) in ((0, 0), (0, 1), (2, 0))


@dataclass(frozen=True)
class _Point:
    """A model at the logarithms of κ and of d k²."""

    place: Array
    memory: Array
    score: Score
    model: Model

    @property
    def height(self) -> float:
        """Low where the rows can test a law, and this one passes. Round-off breaks no tie."""
        return round(self.model.misfit + self.model.headroom, 1)

    def is_above(self, other: "_Point | None") -> bool:
        return other is not None and other.height < self.height


@dataclass(frozen=True)
class _Family:
    """One kind of hidden field. `columns` are its own for κ and d, and `prices` repeat for them."""

    rows: Filtered
    columns: Callable[[float, float], Array]
    target: Target
    prices: Sequence[float]
    noise_scale: float
    at_rest: bool

    def candidates(self, starts: int, distinct: int) -> Iterator[Memory]:
        """From the best points of a scan, no two of which share the `distinct` rate."""
        slowest, fastest = np.log(self.rows.rates[[0, -1]])
        rates, best = np.linspace(slowest, fastest, _SCAN + 3), dict[float, _Point]()
        scan = map(self._point, product(rates[2:-1], [slowest, *rates[3:]]))
        for point in sorted(filter(None, scan), key=attrgetter("height")):
            best.setdefault(point.place[distinct], point)
        return map(self._fitted, [*best.values()][:starts])

    def _fitted(self, point: _Point) -> Memory:
        # Terms that nearly cancel pay their price only very near the right rates, so those are
        # first found with all terms. But spare terms blur them, so they are then found again.
        point = self._descended(point)
        model = ranked(point.score, [point.model.subset]).best
        if max(model.subset, default=0) >= len(self.target.free):
            point = self._descended(replace(point, model=model))
            model = ranked(point.score, [model.subset]).best
        # With no terms at all, the time derivative's own past scores about zero.
        without = min(ranked(point.score.of_first(len(self.target.free))).best.score, 0.0)
        gain = without - model.score - constants.HIDDEN_FIELD
        return Memory(model, gain)

    def _descended(self, point: _Point) -> _Point:
        slowest, fastest = np.log(self.rows.rates[[0, -1]])
        for _ in range(_STEPS):
            step = self._step(point)
            places = (np.clip(point.place + step / n, slowest, fastest + 1) for n in (1, 3))
            tried = map(partial(self._point, subset=point.model.subset), places)
            lower = filter(point.is_above, tried)
            if np.abs(step).max() < _SETTLED or (better := next(lower, None)) is None:
                break
            point = better
        return point

    def _rates(self, place: Array) -> tuple[float, float]:
        return float(np.exp(place[0])), float(np.exp(place[1]) / (self.rows.wavenumber or 1.0))

    def _score(self, place: Array, memory: Array) -> Score:
        bands = self.rows.bands(memory, *self._rates(place), at_rest=self.at_rest)
        priors, first = self.target.priors, len(self.target.free)
        own = zip(range(first, first + memory.shape[-1]), cycle(self.prices))
        return Score(
            bands, replace(priors, prices={**priors.prices, **dict(own)}), self.noise_scale
        )

    def _point(self, place: Sequence[float] | Array, subset: Subset = ()) -> _Point | None:
        """With these terms, or by default with all."""
        place = np.round(place, 3)
        memory = self.columns(*self._rates(place))
        if (score := self._score(place, memory)).is_empty:
            return None
        subsets = [subset or tuple(range(score.candidates))]
        starts = score.first_weights, score.cautious_weights
        models = [model for weights in starts for model in score.models(subsets, weights)]
        return _Point(place, memory, score, min(models, key=lambda model: round(model.misfit, 1)))

    def _step(self, point: _Point) -> Array:
        """The memory's slopes with the rates are two more columns, whose coefficients it is."""
        count, subset = point.score.candidates, point.model.subset
        coefficients = np.zeros(count)
        coefficients[list(subset)] = point.model.coefficients
        weights = coefficients[len(self.target.free) :]
        nudged = [self.columns(*self._rates(point.place + _NUDGE * unit)) for unit in np.eye(2)]
        slopes = np.stack([(each - point.memory) @ weights / _NUDGE for each in nudged], axis=-1)
        score = self._score(point.place, np.concatenate([point.memory, slopes], axis=-1))
        [model] = score.models([(*subset, count, count + 1)], point.model.weights)
        step = model.coefficients[-2:]
        return np.clip(step, -_LONGEST, _LONGEST)
