"""The best terms for given columns, and the rule between frames that suits them. On rank 0."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.assembling import Series
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Key, Problem, Target
from vsi_fenicsx.discovery.views import View, views_of
from vsi_fenicsx.library.posedness import Symbols
from vsi_fenicsx.measurement.noise import TRACE
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Estimated, estimate
from vsi_fenicsx.selection.fits import Subset
from vsi_fenicsx.selection.ranking import Ranking, ranked, shorter
from vsi_fenicsx.selection.score import Model, Score

_ROUNDS = 3
_SAMPLES_AN_ORDER = 4  # a derivative above the second needs so many samples for each order
_EXTREME = 0.005  # the share of the data beyond the states at which an equation must be well-posed
_SUBSTEP = 2
_CLOSER = 8
_LESS_NOISE = 0.7


@dataclass(frozen=True)
class Selected:
    """One equation's models. `noise_scale` is the noise's variance over that of its draws."""

    target: Target
    score: Score
    ranking: Ranking
    noise_scale: float

    @property
    def columns(self) -> list[int]:
        """The best model's places among the problem's terms."""
        return [self.target.free[i] for i in self.ranking.best.subset]


@dataclass(frozen=True)
class Evidence:
    """A problem's columns under the tests that need no assumption about the boundaries."""

    problem: Problem
    method: WideMethod
    series: Sequence[Series]

    @cached_property
    def walls(self) -> list[set[str]]:
        """Each experiment's boundaries that are said to be natural."""
        natural = {side for side, kind in self.problem.boundary.items() if kind == "natural"}
        return [natural & set(series.space.touching) for series in self.series]

    @cached_property
    def views(self) -> list[View]:
        """Of every experiment."""
        return views_of(self.series, self.walls)

    @cached_property
    def symbols(self) -> Symbols:
        """About the data's middle, and about each field's extremes."""
        problem = self.problem
        seen = np.vstack([view.states(problem.fields) for view in self.views])
        places = (np.array([_EXTREME, 0.5, 1 - _EXTREME]) * (len(seen) - 1)).round().astype(int)
        chosen = seen[np.unique(np.argsort(seen, axis=0)[places])]
        states = dict(zip(problem.fields, chosen.T, strict=True))
        return Symbols(
            problem.terms, problem.facts, states, self.series[0].plan.data.dim, problem.tags
        )

    @cached_property
    def targets(self) -> list[Target]:
        """With the terms that these tests see, and whose order the samples can carry."""
        problem = self.problem
        samples = min(len(axis.samples) for each in self.series for axis in each.plan.survey.axes)
        orders = [problem.facts[name].order for name in problem.names]
        offered = {
            j
            for j, (name, order) in enumerate(zip(problem.names, orders, strict=True))
            if (order <= 2 or samples > _SAMPLES_AN_ORDER * order)
            and (not problem.facts[name].on_boundary or any(v.has(name) for v in self.views))
        }
        return [target.restricted(offered) for target in problem.targets]

    @property
    def price(self) -> float:
        """Of all that was assumed in assembling it, and was not given."""
        plans = [series.plan for series in self.series]
        faults = {part for plan in plans for parts in plan.fitted.values() for part in parts}
        second = self.problem.time_order == 2 and bool(self.problem.library_sizes)
        return constants.FAULT * np.sqrt(len(faults)) + constants.SECOND_ORDER * second

    def simulator_price(self, rule: TimeRule) -> float:
        """That of taking the data for a simulator's, by its steps or its elements, unless given."""
        plan, method = self.series[0].plan, self.method
        nodal = method.representation == "auto" and plan.nodal and bool(plan.data.axes)
        stepping = rule.is_stepping and method.time_rule == "auto"
        # Elements with a backward Euler step a frame are one guess, and a substep is a coefficient.
        guesses = nodal + stepping - (nodal and stepping and rule.name == BACKWARD_EULER)
        return constants.SIMULATOR * (guesses + _SUBSTEP * bool(rule.step))

    def score(
        self, target: Target, rule: TimeRule, noise_scale: float, views: Sequence[View] = ()
    ) -> Score:
        """That of one equation's models, by default in its own views."""
        rows = [view.rows(self.problem, target, rule, noise_scale) for view in views or self.views]

        def is_ill_posed(subset: Subset, values: Array) -> bool:
            coefficients = target.coefficients(self.problem.names, subset, values)
            return self.symbols.amplifying(target.field, coefficients) is not None

        return Score.of(rows, replace(target.priors, is_ill_posed=is_ill_posed), noise_scale)


@dataclass(frozen=True)
class Trial:
    """A model of all the equations.

    Attributes:
        blur_shifts: How far binning, which the score cannot rule out, would move coefficients.
    """

    evidence: Evidence
    rule: TimeRule
    equations: Sequence[Selected]
    blur_shifts: dict[Key, float] = dataclasses.field(default_factory=dict)

    @property
    def score(self) -> float:
        """The sum of the equations' scores, and the prices of all else."""
        own = sum(each.ranking.best.score for each in self.equations)
        return own + self.evidence.price + self.evidence.simulator_price(self.rule)

    @property
    def terms(self) -> set[str]:
        """Those of all its equations."""
        places = {j for each in self.equations for j in (*each.columns, *each.target.fixed)}
        return {self.evidence.problem.names[j] for j in places}

    @cached_property
    def estimates(self) -> list[Estimated]:
        """Of each equation, from these rows alone."""
        found, problem = [], self.evidence.problem
        for each in self.equations:
            target, scale = each.target.restricted(each.columns), each.noise_scale
            rows = [view.rows(problem, target, self.rule, scale) for view in self.evidence.views]
            found.append(
                estimate(
                    rows,
                    each.ranking.best.coefficients,
                    target.priors,
                    scale,
                    self.evidence.method.debias,
                )
            )
        return found

    @property
    def headroom(self) -> float:
        """What a model that left only noise would take off the score."""
        return sum(each.ranking.best.headroom for each in self.equations)


def best_trial(evidence: Evidence, before: Trial | None = None) -> Trial:
    """Descend the score by turns in the terms and in the rule, from an earlier trial's."""
    given = evidence.method.time_rule
    rule = before.rule if before and evidence.problem.time_order == 1 else TimeRule()
    trial = searched(evidence, rule if given == "auto" else TimeRule(given), before)
    # No simulator of a second-order equation leaves a mark that is known.
    for _ in range(_ROUNDS if given == "auto" and evidence.problem.time_order == 1 else 0):
        if (rule := _best_rule(trial)) == trial.rule:
            break
        if (other := searched(evidence, rule, trial)).score >= trial.score:
            break
        trial = other
    return trial


def searched(evidence: Evidence, rule: TimeRule, before: Trial | None = None) -> Trial:
    """The best terms under one rule."""
    starts: list[set[str]] = [set() for _ in evidence.targets]
    if before is not None:
        starts = [{before.evidence.problem.names[j] for j in e.columns} for e in before.equations]
    pairs = zip(evidence.targets, starts, strict=True)
    return Trial(evidence, rule, [_selected(evidence, target, rule, s) for target, s in pairs])


def _selected(evidence: Evidence, target: Target, rule: TimeRule, terms: set[str]) -> Selected:
    """Search, and search again with less noise if the residual does not bear it out."""
    own, names = target.priors.kept, evidence.problem.names
    start = tuple(i for i, j in enumerate(target.free) if names[j] in terms or i in own)

    def search(scale: float, start: Subset) -> Selected:
        score = evidence.score(target, rule, scale)
        return Selected(target, score, ranked(score, [start]), scale)

    found = search(1.0, start)
    for _ in range(_ROUNDS):
        if (scale := _borne_out(evidence, rule, found)) == found.noise_scale:
            break
        found = search(scale, found.ranking.best.subset)
    return found


def _borne_out(evidence: Evidence, rule: TimeRule, found: Selected) -> float:
    """The scale of the noise. What a pattern's own roughness passed for is not in the residual."""
    field, model, scale = found.target.field, found.ranking.best, found.noise_scale
    surveys = [series.plan.survey for series in evidence.series]
    least = max((TRACE * s.spread[field] / (s.noise[field] or 1.0)) ** 2 for s in surveys)
    target = found.target.restricted(found.columns)
    for _ in range(2 * _ROUNDS):
        if not model.weights.any() or model.noise_share > _LESS_NOISE or scale <= least:
            break
        scale = max(scale * model.noise_share, least)
        every = tuple(range(len(target.free)))
        [model] = evidence.score(target, rule, scale).models([every], model.weights)
    return scale


@dataclass(frozen=True)
class _Neighbourhood:
    """One equation's best model and those with a term less, which may have imitated a setting."""

    target: Target
    subsets: Sequence[Subset]
    best: Model
    noise_scale: float

    @classmethod
    def of(cls, found: Selected) -> "_Neighbourhood":
        target = found.target.restricted(found.columns)
        best = replace(found.ranking.best, subset=tuple(range(len(target.free))))
        return cls(
            target, [best.subset, *shorter(best, target.priors.kept)], best, found.noise_scale
        )

    def score(self, evidence: Evidence, rule: TimeRule, views: Sequence[View]) -> Score:
        return evidence.score(self.target, rule, self.noise_scale, views)

    def losses(self, score: Score) -> list[float]:
        """Each subset's score, up to a constant, in its quadratic approximation."""
        fits, prices = (
            score.system(self.best.weights).fit_all(self.subsets),
            self.target.priors.prices,
        )
        return [fit.excess + sum(prices.get(j, 0.0) for j in fit.subset) for fit in fits]


type Setting = tuple[TimeRule, Sequence[View]]


def rescored(trial: Trial, setting: Setting) -> float:
    """The equations' least scores under another setting, among models near the present ones."""
    total = 0.0
    for near in map(_Neighbourhood.of, trial.equations):
        score = near.score(trial.evidence, *setting)
        total += min(score.charged(m).score for m in score.models(near.subsets, near.best.weights))
    return total


def line_search(
    trial: Trial, setting: Callable[[float], Setting], centre: float, reach: float
) -> float:
    """The best value near `centre`, by parabolas through three, and then through closer ones."""

    @cache
    def score(value: float) -> float:
        return round(rescored(trial, setting(value)), 2)

    best = centre
    for width in (reach, reach / _CLOSER):
        settings = [setting(best + step * width) for step in (-1, 0, 1)]
        vertices = sorted(best + width * step for step in _vertices(trial, settings))
        best = min([0.0, *vertices], key=score)
        if score(best) > score(0.0) - 1 and trial.headroom < constants.SIMULATOR:
            break  # it is as good as none, and a closer look has nothing to find
    return best


def _vertices(trial: Trial, settings: Sequence[Setting]) -> list[float]:
    """Where the present terms fit best, and where the best of the shorter models do too."""
    steps = np.linspace(-4, 4, 1601)
    present, shortened = np.zeros((2, len(steps)))
    for near in map(_Neighbourhood.of, trial.equations):
        losses = [near.losses(near.score(trial.evidence, *each)) for each in settings]
        parabolas = np.polyfit([-1, 0, 1], losses, 2)
        # Only one that opens upwards says anything beyond its three points.
        is_known = (parabolas[0] > 0) | (np.abs(steps) <= 1)[:, None]
        curves = np.where(is_known, np.vander(steps, 3) @ parabolas, np.inf)
        present, shortened = present + curves[:, -1], shortened + curves.min(axis=1)
    return [
        float(steps[np.argmin(c.round(6) + 1e-7 * np.abs(steps))]) for c in (present, shortened)
    ]


def _best_rule(trial: Trial) -> TimeRule:
    """A smooth field, one step of a simulator a frame, or many Euler steps of some length."""
    views = trial.evidence.views
    interval = float(np.median(np.concatenate([np.diff(v.plan.times) for v in views])))

    def stepped(step: float) -> Setting:
        return TimeRule(step=step), views

    def score(rule: TimeRule) -> float:
        return rescored(trial, (rule, views)) + trial.evidence.simulator_price(rule)

    rules = [trial.rule, TimeRule(), TimeRule("trapezoid"), TimeRule(BACKWARD_EULER)]
    step = line_search(trial, stepped, 0.0, interval / 4)
    rules.append(TimeRule(step=float(np.clip(step, -interval, interval))))
    return min(dict.fromkeys(rules), key=lambda rule: round(score(rule), 1))
