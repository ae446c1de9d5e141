"""Give each boundary the kind with the lower score: a wall with its fluxes, or unknown. On rank 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from vsi_fenicsx.discovery.trials import Selected, Trial
from vsi_fenicsx.discovery.views import View, chosen_tests
from vsi_fenicsx.selection.estimate import Estimated, estimate
from vsi_fenicsx.selection.influx import BoundaryLaw, boundary_law, unknown_score
from vsi_fenicsx.discovery.descent import log


@dataclass(frozen=True)
class Boundaries:
    """The outcome.

    Attributes:
        walls: For each experiment, the boundaries whose rows obey the equations.
        fluxes: By field, the places among the problem's terms of what crosses those.
        doubtful: By boundary, fluxes that would fit, but no better than some unknown influx.
    """

    walls: Sequence[set[str]]
    fluxes: Mapping[str, set[int]]
    doubtful: Mapping[str, Sequence[str]]


def boundaries_of(trial: Trial) -> Boundaries:
    """Judge each open boundary by the rows that touch it, under the equations found inside."""
    evidence, problem = trial.evidence, trial.evidence.problem
    walls = [set(each) for each in evidence.walls]
    fluxes = {target.field: set[int]() for target in problem.targets}
    doubtful: dict[str, Sequence[str]] = {}
    edges = [(view, side) for view in evidence.views for side in view.series.space.touching]
    edges = [(v, side) for v, side in edges if problem.boundary[side] == "auto"]
    inside = [_inside(trial, each) for each in trial.equations] if edges else []
    verdicts: dict[tuple[int, str], bool] = {}
    found: dict[tuple[int, str], list[tuple[str, int]]] = {}
    for view, side in edges:
        key = view.experiment, side
        chosen = chosen_tests(view.series, view.span, {*evidence.walls[key[0]], side}) & ~view.chosen
        if not chosen.any():
            continue
        edge = View(view.series, view.experiment, view.span, chosen)
        laws = [_law(trial, *pair, edge) for pair in zip(trial.equations, inside, strict=True)]
        score, unknown = sum(law.score for law in laws), unknown_score(laws)
        log(side, [(round(l.score,1), round(l.bare,1), [problem.names[j] for j in l.fluxes]) for l in laws], round(unknown,1))
        verdicts[key] = verdicts.get(key, True) and score < unknown
        own = [(t.field, j) for t, law in zip(problem.targets, laws, strict=True) for j in law.fluxes]
        found.setdefault(key, []).extend(own)
        if own and unknown <= score < sum(law.bare for law in laws) / 2:
            doubtful[side] = [problem.names[j] for _, j in own]
    for (experiment, side), is_wall in verdicts.items():
        if is_wall:
            walls[experiment].add(side)
            for field, j in found[experiment, side]:
                fluxes[field].add(j)
    return Boundaries(walls, fluxes, doubtful)


def _inside(trial: Trial, found: Selected) -> Estimated:
    target, evidence = found.target.restricted(found.columns), trial.evidence
    rows = [v.rows(evidence.problem, target, trial.rule, found.noise_scale) for v in evidence.views]
    return estimate(rows, found.ranking.best.coefficients, target.priors, found.noise_scale)


def _law(trial: Trial, found: Selected, inside: Estimated, edge: View) -> BoundaryLaw:
    """With its fluxes as places among the problem's terms."""
    problem = trial.evidence.problem
    whole = next(target for target in problem.targets if target.field == found.target.field)
    names = {j: problem.names[j] for j in whole.free if j not in found.columns}
    offered = [j for j, name in names.items() if problem.facts[name].on_boundary and edge.has(name)]
    rows = edge.rows(problem, replace(whole, free=(*found.columns, *offered)), trial.rule, found.noise_scale)
    priors = whole.priors.of(tuple(map(whole.free.index, offered)))
    law = boundary_law(rows, inside, [priors.prices.get(i, 0.0) for i in range(len(offered))], priors)
    return replace(law, fluxes=tuple(offered[i] for i in law.fluxes))
