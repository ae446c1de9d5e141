"""The default method, weak-form errors-in-variables regression, from a problem to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule
from vsi_fenicsx.core.parallel import on_root, together
from vsi_fenicsx.discovery.assembling import Series, extended
from vsi_fenicsx.discovery.boundary_choice import boundaries_of, is_leaking
from vsi_fenicsx.discovery.descent import Descent
from vsi_fenicsx.discovery.equation_fit import EquationFit, fit_equations
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan, make_plan
from vsi_fenicsx.discovery.problem import Assumptions, Problem
from vsi_fenicsx.discovery.results import boundary_kinds, selected_terms, wide_result
from vsi_fenicsx.discovery.trials import Evidence
from vsi_fenicsx.discovery.views import views_of
from vsi_fenicsx.discovery.widening import Widening
from vsi_fenicsx.library.loading import load_library
from vsi_fenicsx.measurement.survey import fixed_sides
from vsi_fenicsx.model.diagnostics import joined
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.selection.fits import System


@dataclass(frozen=True)
class Regression:
    """A result, with what gave it.

    Attributes:
        problem: With its assumptions, and the instrument's faults undone.
        evidence: Its problem has the terms that `fits` index.
        walls: Each experiment's boundaries whose rows were used.
        fits: Of each equation, on rank 0 alone.
    """

    result: Result
    problem: Problem
    evidence: Evidence
    rule: TimeRule
    walls: Sequence[set[str]]
    fits: Mapping[str, EquationFit]

    def with_columns(self, other: Problem, fresh: bool = False) -> list[Series]:
        """The series with another problem's columns appended, or with those alone. Collective."""
        series = self.evidence.series
        return [extended(replace(s, names=(), columns=None) if fresh else s, other) for s in series]

    def systems(self, other: Problem) -> dict[str, System]:
        """Other terms under the same tests and weights, by field, on rank 0. Collective."""
        series, found = self.with_columns(other, fresh=True), {}
        with together(other.comm):
            views = views_of(series, self.walls) if self.fits else []
            for target in other.targets if views else ():
                fit = self.fits[target.field]
                rows = [v.rows(other, target, self.rule, fit.selected.noise_scale) for v in views]
                found[target.field] = fit.estimated.weighting.system(
                    rows, replace(target.priors, bounds={})
                )
        return found


def make_plans(problem: Problem, method: WideMethod) -> list[Plan]:
    """The plan of each experiment. Collective."""
    return [make_plan(problem, i, method) for i in range(len(problem.experiments))]


def identify_wide(
    problem: Problem,
    method: WideMethod,
    plans: Sequence[Plan] = (),
    widening: Widening | None = None,
) -> Regression:
    """Identify with wide test functions, choosing from the data what `method` leaves open.

    Args:
        plans: Those of the experiments, if they are made already.
        widening: The wider problems that may be tried.
    """
    descent, first = Descent(problem, method, plans or make_plans(problem, method)), problem
    descent.run(widening)
    evidence, fits = descent.evidence, dict[str, EquationFit]()
    plans = [series.plan for series in evidence.series]
    fixed = fixed_sides(plans[0].data, plans[0].survey)

    def conclude() -> tuple[Result, TimeRule, Sequence[set[str]]]:
        trial, boundaries = descent.trial, boundaries_of(descent.trial)
        fits.update(fit_equations(trial, boundaries))
        if is_leaking(trial, boundaries, [fit.estimated for fit in fits.values()]):
            fits.update(
                fit_equations(trial, boundaries := replace(boundaries, walls=evidence.walls))
            )
        hidden = first.reserve
        return (
            wide_result(trial, boundaries, [*fits.values()], fixed, hidden),
            trial.rule,
            boundaries.walls,
        )

    result, rule, walls = on_root(conclude, problem.comm)
    lag = np.inf if rule.name == BACKWARD_EULER else rule.step
    assumptions = [
        Assumptions(
            boundary_kinds(problem, plan, own, fixed),
            lag,
            plan.nodal,
            plan.survey.noise,
            plan.survey.periods,
            plan.test_intervals,
            plan.measurement,
        )
        for plan, own in zip(plans, walls, strict=True)
    ]
    frames = [
        [frame for frame in own if frame not in plan.measurement.bad_frames]
        for own, plan in zip(problem.frames, plans, strict=True)
    ]
    settled = replace(
        evidence.problem,
        experiments=[plan.data for plan in plans],
        frames=frames,
        assumptions=assumptions,
        reserve=frozenset() if selected_terms(result) & first.reserve else first.reserve,
    )
    found = Regression(result, settled, evidence, rule, walls, fits)
    return _noted(found, first, descent.tried) if widening else found


def _noted(found: Regression, first: Problem, tried: Sequence[str]) -> Regression:
    """With a word on the wider searches, and the library that holds the terms."""
    result, problem = found.result, found.problem
    new = sorted(selected_terms(result) - (set(first.names) - first.reserve))
    if set(new) & first.reserve:
        problem = replace(problem, library=load_library("general"))
    if problem.time_order > first.time_order:
        note = "No equation of first order in time explains the data, so these are of second order."
    elif new:
        library = problem.library.names[0]
        note = f"The default library lacks {joined(new)}, so the search was widened to {library}."
    elif tried:
        note = f"Wider searches found nothing better: {', '.join(tried)}."
    else:
        return found
    settings = {**result.settings, "decisions": [note, *result.settings["decisions"]]}
    return replace(found, result=replace(result, settings=settings), problem=problem)
