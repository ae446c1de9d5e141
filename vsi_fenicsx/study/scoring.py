"""The one score of several models of one experiment, on identical rows or samples."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.time_rules import TimeRule
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.discovery.trials import Evidence
from vsi_fenicsx.discovery.views import views_of
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.yardstick import Yardstick

type Terms = Mapping[str, Collection[str]]  # by field

_WEIGHTS_AN_ARGUMENT = 3  # a learnt function counts as a polynomial of about this length


def weak_scores(
    reference: Regression, whole: Problem, models: Sequence[Terms]
) -> list[dict[str, float]]:
    """By field, for models made of a problem's terms, on a regression's rows. Collective.

    Each coefficient pays Occam's factor, and no term its price.
    """
    series = reference.with_columns(whole, fresh=whole.has_unknowns)

    def scores() -> list[dict[str, float]]:
        views, found = views_of(series, reference.walls), []
        for terms in models:
            problem = _only(whole, terms)
            evidence = Evidence(problem, reference.evidence.method, series)
            rule = reference.rule if problem.time_order == 1 else TimeRule()
            found.append(dict[str, float]())
            for target in problem.targets:
                scale = reference.fits[target.field].selected.noise_scale
                score = evidence.score(target, rule, scale, views)
                [model] = score.models([tuple(range(len(target.free)))], score.first_weights)
                [model] = score.models([model.subset], model.weights)
                count = len(target.free) + _unknown_count(problem, target)
                found[-1][target.field] = score.charged(model).score + count * model.occam
        return found

    return on_root(scores, whole.comm)


def _only(whole: Problem, terms: Terms) -> Problem:
    """With these terms, and the bounds that they have."""
    problem, bounds = whole.only(terms), {}
    for target in whole.targets:
        for i, ends in target.priors.bounds.items():
            if (name := whole.names[target.free[i]]) in terms.get(target.field, ()):
                bounds[f"{target.field}:{name}"] = ends
    return replace(problem, prior=replace(problem.prior, bounds=bounds))


def _unknown_count(problem: Problem, target: Target) -> float:
    """How many numbers its unknowns amount to. One that several equations hold is shared out."""

    def names(own: Target) -> set[str]:
        places = (*own.free, *own.fixed)
        return {name for j in places for name in problem.facts[problem.names[j]].unknowns}

    count = 0.0
    for name in names(target):
        unknown, holders = problem.unknowns[name], sum(name in names(t) for t in problem.targets)
        count += (_WEIGHTS_AN_ARGUMENT ** len(unknown.use.of) - unknown.held) / holders
    return count


def has_trajectory(result: Result) -> bool:
    """Whether `trajectory_scores` can score it."""
    return "score" in result.settings.get("refinement", {})


def trajectory_scores(results: Sequence[Result]) -> list[float]:
    """Of fitted trajectories, under the yardstick of the one that fits closest. Rank-local."""
    records: list[Any] = [result.settings["refinement"]["score"] for result in results]
    closest = max(records, key=lambda record: np.log(record["yardstick"]["scales"]).sum())
    yardstick, scores = Yardstick(**closest["yardstick"]), []
    for record in records:
        # A further start fits one more sample's noise with each of its values.
        loss = np.sum(np.multiply(record["squares"], yardstick.scales))
        loss = float(loss + record["absorbed"] - closest["absorbed"])
        occam = sum(yardstick.occam(loss, share) for share in record["shares"])
        scores.append(yardstick.headroom(loss) + record["penalty"] + occam)
    return scores
