"""Give each boundary the kind that scores lower: a wall with its fluxes, or unknown. On rank 0."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from vsi_fenicsx.discovery.trials import Selected, Trial
from vsi_fenicsx.discovery.views import View, chosen_tests
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Estimated, Z
from vsi_fenicsx.selection.influx import BoundaryLaw, boundary_law, unknown_score, wall_credit

_GIVEN_WALL = 5.0  # the credit of a wall that the user vouches for
_SLIGHT = 0.005  # of a coefficient
_NEAR = 12.0  # fluxes that lose by less than this are worth a note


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
    credits = [_GIVEN_WALL * len(each) for each in walls]
    # Bare walls come first, as each shows that the view is no crop.
    for (experiment, side), laws in sorted(_laws(trial).items(), key=lambda item: _count(item[1])):
        score, unknown = sum(law.score for law in laws), unknown_score(laws)
        own = [(t.field, j) for t, law in zip(cycle(problem.targets), laws) for j in law.fluxes]
        score -= credits[experiment] * bool(own)
        if unknown and score < unknown:
            walls[experiment].add(side)
            credits[experiment] += wall_credit(laws) * (not own)
            for field, j in own:
                fluxes[field].add(j)
        elif own and score < unknown + _NEAR:
            doubtful[side] = [problem.names[j] for _, j in own]
    return Boundaries(walls, fluxes, doubtful)


def is_leaking(trial: Trial, boundaries: Boundaries, whole: Sequence[Estimated]) -> bool:
    """Whether bare walls, each of which passed alone, together misfit or move the coefficients."""

    def leaks(both: Estimated, inside: Estimated) -> bool:
        values = inside.fit.coefficients
        allowed = Z * np.linalg.norm(inside.root, axis=1) + _SLIGHT * np.abs(values)
        misfits = both.unexplained > 2 * inside.unexplained + constants.WALL_ERROR**2
        return misfits or bool(np.any(np.abs(both.fit.coefficients - values) > allowed))

    return not any(boundaries.fluxes.values()) and any(map(leaks, whole, trial.estimates))


def _count(laws: Sequence[BoundaryLaw]) -> int:
    return sum(len(law.fluxes) for law in laws)


def _laws(trial: Trial) -> dict[tuple[int, str], list[BoundaryLaw]]:
    """By experiment and open boundary: the law of each equation, in each span."""
    evidence, found = trial.evidence, defaultdict[tuple[int, str], list[BoundaryLaw]](list)
    edges = [(view, side) for view in evidence.views for side in view.series.space.touching]
    edges = [(view, side) for view, side in edges if evidence.problem.boundary[side] == "auto"]
    inside = trial.estimates if edges else []
    for view, side in edges:
        trusted = {*evidence.walls[view.experiment], side}
        if (chosen := chosen_tests(view.series, view.span, trusted) & ~view.chosen).any():
            edge = View(view.series, view.experiment, view.span, chosen)
            pairs = zip(trial.equations, inside, strict=True)
            found[view.experiment, side] += [_law(trial, *pair, edge) for pair in pairs]
    return found


def _law(trial: Trial, found: Selected, inside: Estimated, edge: View) -> BoundaryLaw:
    """With its fluxes as places among the problem's terms."""
    problem = trial.evidence.problem
    whole = next(target for target in problem.targets if target.field == found.target.field)
    names = {j: problem.names[j] for j in whole.free if j not in found.columns}
    offered = [j for j, name in names.items() if problem.facts[name].on_boundary and edge.has(name)]
    rows = edge.rows(
        problem, replace(whole, free=(*found.columns, *offered)), trial.rule, found.noise_scale
    )
    priors = whole.priors.of(tuple(map(whole.free.index, offered)))
    law = boundary_law(rows, inside, priors)
    return replace(law, fluxes=tuple(offered[i] for i in law.fluxes))
