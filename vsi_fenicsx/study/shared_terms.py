"""One set of terms for experiments that each have coefficients of their own.

Each experiment proposes its best model. A model's score is then the sum of its scores on all, each
with its own coefficients and their Occam factors, plus its terms' prices once.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.fitting import Fit, Job
from vsi_fenicsx.model.diagnostics import COLLINEAR, Diagnostic, diagnostic
from vsi_fenicsx.refinement.trajectory_checks import difference
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.score import size_price
from vsi_fenicsx.study.alone import each_alone
from vsi_fenicsx.study.scoring import has_trajectory, trajectory_scores, weak_scores

type Model = frozenset[Key]

_MOST_TRAJECTORIES = 4  # each costs a fit of every experiment


@dataclass(frozen=True)
class Choice:
    """The terms, and the doubts that the experiments together leave about them.

    Attributes:
        fits: By experiment, this rank's free fits.
    """

    model: Model
    time_order: int
    doubts: Sequence[Diagnostic]
    fits: Mapping[int, Fit]


@dataclass(frozen=True)
class _Proposal:
    """One experiment's best model. It has a price for each of its terms that was open to choice."""

    model: Model
    time_order: int
    prices: Mapping[Key, float]
    is_weak: bool


def model_of(fit: Fit) -> Model:
    """A fit's terms."""
    return frozenset((u, term) for u, own in fit.result.equations.items() for term in own.terms)


def naming(job: Job, model: Model, time_order: int) -> Job:
    """The job of fitting exactly these terms."""
    terms = by_field(model)
    return job.asking(terms=terms, equations=[*terms], time_order=time_order)


def by_field(model: Model) -> dict[str, list[str]]:
    """Each equation's terms."""
    return {u: sorted(t for v, t in model if v == u) for u in sorted({u for u, _ in model})}


def shared_terms(job: Job, experiments: Sequence[Snapshots]) -> Choice:
    """Collective. It raises the first experiment's error if none can be fitted."""
    fits = dict[int, Fit]()

    def propose(number: int, data: Snapshots) -> _Proposal:
        fits[number] = job.first([data])
        return _proposal(fits[number])

    outcomes = each_alone(experiments, propose, "Choosing each experiment's terms")
    if not (proposals := [each for each in outcomes if isinstance(each, _Proposal)]):
        raise next(each for each in outcomes if isinstance(each, VsiError))
    [(order, _)] = Counter(each.time_order for each in proposals).most_common(1)
    proposals = [each for each in proposals if each.time_order == order]
    if len(candidates := _candidates(proposals)) == 1:
        return Choice(candidates[0], order, [], fits)

    def score(number: int, data: Snapshots) -> list[dict[str, float]]:
        return _scores(job, data, fits[number], candidates, order) if number in fits else []

    outcomes_ = each_alone(experiments, score, "Scoring the models on each experiment")
    scores = [each for each in outcomes_ if each and not isinstance(each, VsiError)]
    prices = {key: price for each in proposals for key, price in each.prices.items()}
    chosen, doubts = set[Key](), list[Diagnostic]()
    for field in by_field(frozenset[Key]().union(*candidates)):
        totals = dict[Model, float]()
        for i, candidate in enumerate(candidates):
            own = frozenset(key for key in candidate if key[0] == field)
            paid = [prices[key] for key in own if key in prices]
            total = sum(each[i][field] for each in scores) + sum(paid) + size_price(len(paid))
            totals[own] = min(round(total, 3), totals.get(own, np.inf))
        best = min(totals, key=totals.__getitem__)
        chosen |= best
        doubts += _rivals(field, best, totals)
    return Choice(frozenset(chosen), order, doubts, fits)


def _proposal(fit: Fit) -> _Proposal:
    problem, model = fit.problem, model_of(fit)
    prices = {
        (target.field, problem.names[target.free[i]]): price
        for target in problem.targets
        for i, price in target.priors.prices.items()
    }
    own = {key: prices[key] for key in model if key in prices}
    return _Proposal(model, problem.time_order, own, fit.regression is not None)


def _candidates(proposals: Sequence[_Proposal]) -> list[Model]:
    """Those proposed, and if they are cheap to score, what most agree on with a term changed."""
    models = [model for model, _ in Counter(each.model for each in proposals).most_common()]
    if not all(each.is_weak for each in proposals):
        return models[:_MOST_TRAJECTORIES]
    votes = Counter(key for each in proposals for key in each.model)
    usual = frozenset(key for key, count in votes.items() if 2 * count > len(proposals))
    changed = [usual ^ {key} for key in sorted(votes) if votes[key] < len(proposals)]
    return [*dict.fromkeys([*models, usual, *changed])]


def _scores(
    job: Job, data: Snapshots, fit: Fit, candidates: Sequence[Model], order: int
) -> list[dict[str, float]]:
    union = frozenset[Key]().union(*candidates)
    fields = [*by_field(union)]
    if fit.regression is not None:
        whole = naming(job, union, order).problem([data])
        whole = replace(whole, unknowns=fit.problem.unknowns)
        models = [{u: by_field(model).get(u, []) for u in fields} for model in candidates]
        return weak_scores(fit.regression, whole, models)
    fitted = {
        i: (fit if model == model_of(fit) else naming(job, model, order).first([data])).result
        for i, model in enumerate(candidates)
        if model
    }
    fitted = {i: result for i, result in fitted.items() if has_trajectory(result)}
    totals = dict(zip(fitted, trajectory_scores([*fitted.values()]) if fitted else [], strict=True))
    shares = [totals.get(i, np.inf) / len(fields) for i in range(len(candidates))]
    return [dict.fromkeys(fields, share) for share in shares]


def _rivals(field: str, best: Model, totals: Mapping[Model, float]) -> Iterator[Diagnostic]:
    close = [m for m in totals if m != best and totals[m] < totals[best] + constants.RIVALRY]
    if close:
        own = {term for _, term in best}
        swaps = "; or ".join(difference(own, {term for _, term in each}) for each in close)
        sentence = f"the experiments together fit about as well {swaps}. Try `vsi compare`."
        yield diagnostic(
            COLLINEAR, field, sentence, sorted({t for m in close for _, t in m ^ best})
        )
