"""The default method, weak-form errors-in-variables regression, from a problem to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeTests
from vsi_fenicsx.core.parallel import on_root, together
from vsi_fenicsx.discovery.analysis import Analysis
from vsi_fenicsx.discovery.assembling import Assembled, assemble
from vsi_fenicsx.discovery.boundary_choice import tests_within
from vsi_fenicsx.discovery.calibration import Calibrator, Step
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.modal_system import ModalSystem, TimeRule
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan, make_plan
from vsi_fenicsx.discovery.problem import Assumptions, Problem
from vsi_fenicsx.discovery.results import selected_terms, wide_result
from vsi_fenicsx.library.terms import Term
from vsi_fenicsx.measurement.survey import fixed_sides
from vsi_fenicsx.model.diagnostics import MISFITS
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.selection.criterion import SMALL_ERROR
from vsi_fenicsx.selection.fits import Priors, System
from vsi_fenicsx.selection.rows import Rows

# On a finer grid the two representations agree, and the nodal one costs far more.
_MOST_NODAL_SAMPLES = {1: 20_000, 2: 170_000, 3: 70_000}
_MOST_NODAL_NOISE = 0.15  # nodes keep all the noise, which then hides any difference
_CALIBRATIONS = 4
_LEFT_BY_BLUR = 0.1

type Stage = tuple[list[Assembled], Analysis | None]  # the analysis is on rank 0 alone


@dataclass(frozen=True)
class Regression:
    """A result, with what gave it.

    Attributes:
        problem: With its assumptions, and the instrument's faults undone.
        times: Each experiment's tests in time, and `walls` its boundaries whose rows were used.
        fits: Of each equation, on rank 0 alone. `columns` names the terms that they index.
    """

    result: Result
    problem: Problem
    method: WideMethod
    plans: Sequence[Plan]
    rule: TimeRule
    times: Sequence[TimeTests]
    walls: Sequence[set[str]]
    fits: Mapping[str, EquationFit]
    columns: Sequence[Term]

    def rows(self, other: Problem) -> dict[str, list[Rows]]:
        """Other terms under the same tests, by field, on rank 0. Collective."""
        views = []
        for i, (plan, time, walls) in enumerate(
            zip(self.plans, self.times, self.walls, strict=True)
        ):
            series = assemble(other, plan, self.method, i, time).series
            with together(other.comm):
                if series is not None:
                    chosen = tests_within(series.space, walls)
                    views.append(ModalSystem(series, chosen, other.fields, plan))
            del series
        with together(other.comm):
            found = {t.field: [v.rows(t, self.rule) for v in views] for t in other.targets if views}
        for rows in (rows for each in found.values() for rows in each if not self.method.debias):
            rows.noise[:] = 0.0
        return found

    def system(self, field: str, rows: Sequence[Rows], priors: Priors | None = None) -> System:
        """Such rows under the same weights."""
        return self.fits[field].selection.weighting.system(rows, priors or Priors())


def identify_wide(problem: Problem, method: WideMethod, plans: Sequence[Plan] = ()) -> Regression:
    """Identify with wide test functions, choosing from the data what `method` leaves open.

    Args:
        plans: Those of the experiments, if they are made already.
    """
    comm = problem.comm
    plans = plans or make_plans(problem, method)
    given, (assembled, analysis, step, unblurred) = plans, _calibrated(problem, plans, method)
    plans = [part.plan for part in assembled]
    fixed = fixed_sides(plans[0].data, plans[0].survey)

    fits: dict[str, EquationFit] = {}

    def conclude() -> tuple[
        Result, list[dict[str, str]], TimeRule, list[TimeTests], list[set[str]]
    ]:
        assert analysis is not None
        best, found = analysis, wide_result(problem, method, analysis, fixed, step)
        for wider in _with_reserve(problem, found[0]):
            second = Analysis(wider, assembled, method)
            other = wide_result(wider, method, second, fixed, step)
            doubts = len(other[0].diagnostics) > len(found[0].diagnostics)
            if doubts or not selected_terms(other[0]) & problem.reserve:
                break
            best, found = (best, found) if wider.reserve else (second, other)
        fits.update({fit.target.field: fit for fit in found[2]})
        times = [view.time.only_for(best.rule.name) for view in best.views]
        return found[0], found[1], best.rule, times, best.walls

    result, kinds, rule, times, walls = on_root(conclude, comm)
    # A blur can take up part of any misfit, so it is believed only if it leaves little.
    left = [each.figures["share"] ** 2 for each in result.diagnostics if each.code == "residual"]
    if comm.bcast(max(left, default=0.0) > _LEFT_BY_BLUR * unblurred):
        assembled.clear()
        sharp = replace(method, measurement=replace(method.measurement, blur=0.0))
        return identify_wide(problem, sharp, given)
    lag = np.inf if rule.name == BACKWARD_EULER else rule.step
    assumptions = [
        Assumptions(
            k, lag, p.nodal, p.survey.noise, p.survey.periods, p.test_intervals, p.measurement
        )
        for p, k in zip(plans, kinds, strict=True)
    ]
    frames = [
        [frame for frame in own if frame not in plan.measurement.bad_frames]
        for own, plan in zip(problem.frames, plans, strict=True)
    ]
    corrected = [plan.data for plan in plans]
    reserve = frozenset() if selected_terms(result) & problem.reserve else problem.reserve
    problem = replace(
        problem, experiments=corrected, frames=frames, assumptions=assumptions, reserve=reserve
    )
    return Regression(result, problem, method, plans, rule, times, walls, fits, problem.terms)


def make_plans(problem: Problem, method: WideMethod) -> list[Plan]:
    """The plan of each experiment. Collective."""
    return [make_plan(problem, i, method) for i in range(len(problem.experiments))]


def _with_reserve(problem: Problem, result: Result) -> list[Problem]:
    """Where a boundary may hide a term of the reserve: a quick problem to tell, and the whole."""
    sides = [side for side, kind in result.boundaries.items() if kind == "unknown"]
    inner = {name for name in problem.names if not problem.facts[name].on_boundary}
    leaks = (
        any(problem.boundary[side] == "auto" for side in sides) or selected_terms(result) - inner
    )
    if not (problem.reserve and leaks) or any(d.code in MISFITS for d in result.diagnostics):
        return []
    return [
        replace(problem, reserve=frozenset(rest)) for rest in (inner - selected_terms(result), ())
    ]


def _calibrated(
    problem: Problem, plans: Sequence[Plan], method: WideMethod
) -> tuple[list[Assembled], Analysis | None, Step, float]:
    """With the gain, shift and blur fitted, unless the equations then fit worse.

    Last comes the misfit without them, if a blur is among them, and otherwise infinity.
    """
    assembled, analysis = _represented(problem, plans, method)
    calibrator, first = Calibrator(problem, method, assembled), analysis.misfit if analysis else 0.0
    for _ in range(_CALIBRATIONS):
        step = calibrator.step(assembled, analysis)
        if step.plans is None:
            break
        del assembled, analysis
        assembled, analysis = _analysed(problem, step.plans, method)
    # A fast oscillation of the whole field looks like flicker, but only from frame to frame.
    worse = problem.comm.bcast(analysis is not None and analysis.misfit > 2 * first + SMALL_ERROR)
    if worse and any(plan.measurement.suspects for plan in plans):
        del assembled, analysis
        steady = [replace(p, measurement=replace(p.measurement, suspects=())) for p in plans]
        return _calibrated(problem, steady, method)
    return assembled, analysis, step, first if calibrator.has_blur else np.inf


def _represented(problem: Problem, plans: Sequence[Plan], method: WideMethod) -> Stage:
    """The data as a spline fit, or as the nodes of a simulation if that fits better."""
    comm, first = problem.comm, _analysed(problem, plans, method)
    unset = method.representation == "auto" and not (method.spline_intervals or method.cells)
    if not (unset and all(map(_can_be_nodal, plans))):
        return first
    if not on_root(lambda: first[1] and first[1].may_be_nodal(), comm):
        return first
    times = [part.time for part in first[0]]
    nodal = _analysed(problem, [plan.as_nodes for plan in plans], method, times)
    better = on_root(lambda: first[1] and nodal[1] and first[1].is_beaten_by(nodal[1]), comm)
    return nodal if better else first


def _analysed(
    problem: Problem, plans: Sequence[Plan], method: WideMethod, times: Sequence[TimeTests] = ()
) -> Stage:
    parts, analysis = enumerate(zip_longest(plans, times)), None
    assembled = [assemble(problem, plan, method, i, time) for i, (plan, time) in parts]
    with together(problem.comm):
        if problem.comm.rank == 0:
            analysis = Analysis(problem, assembled, method)
    return assembled, analysis


def _can_be_nodal(plan: Plan) -> bool:
    data, survey, distortion = plan.data, plan.survey, plan.measurement.distortion
    return (
        bool(data.axes)
        and not survey.gaps
        and (distortion is None or distortion.is_none)
        and not any(noise.step for noise in plan.measurement.noise.values())
        and all(
            survey.noise[name] <= _MOST_NODAL_NOISE * survey.spread[name] for name in data.names
        )
        and not any(axis.period for axis in survey.axes)
        and np.prod([len(axis) for axis in data.axes]) <= _MOST_NODAL_SAMPLES[data.dim]
    )
