"""The default method, from a checked request to a result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.assembly.fixed_sides import fixed_sides
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.discovery.analysis import Analysis
from vsi_fenicsx.discovery.assembling import assemble
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.outcome import wide_result
from vsi_fenicsx.discovery.planning import Plan, make_plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.parallel import on_root, together
from vsi_fenicsx.result import Result

# On a finer grid the two representations agree, and the nodal one costs far more.
_MOST_NODAL_SAMPLES = {1: 20_000, 2: 170_000, 3: 70_000}
_MOST_NODAL_NOISE = 0.15  # nodes keep all the noise, which then hides any difference


def identify_wide(problem: Problem, method: WideMethod) -> Result:
    """Identify with wide test functions, choosing from the data what `method` leaves open."""
    comm = problem.comm
    plans = [make_plan(problem, i, method) for i in range(len(problem.experiments))]
    analyses = _analysed(problem, plans, method)
    unset = method.representation == "auto" and not (method.spline_intervals or method.cells)
    open_choice = unset and all(map(_can_be_nodal, plans))
    if open_choice and on_root(lambda: analyses[0].may_be_nodal(), comm):
        analyses += _analysed(problem, [replace(plan, nodal=True) for plan in plans], method)
    fixed = fixed_sides(plans[0].data, plans[0].survey, comm)

    def conclude() -> Result:
        analysis = analyses[
            -1 if len(analyses) > 1 and analyses[0].is_beaten_by(analyses[1]) else 0
        ]
        return wide_result(problem, method, analysis, fixed)

    return on_root(conclude, comm)


def _analysed(problem: Problem, plans: Sequence[Plan], method: WideMethod) -> list[Analysis]:
    """The analysis on rank 0, and nothing on the other ranks."""
    assembled = [assemble(problem, plan, method, i) for i, plan in enumerate(plans)]
    analyses = []
    with together(problem.comm):
        if problem.comm.rank == 0:
            analyses.append(Analysis(problem, assembled, method))
    return analyses


def _can_be_nodal(plan: Plan) -> bool:
    data, survey = plan.data, plan.survey
    return (
        isinstance(data, GridSnapshots)
        and not survey.gaps
        and all(
            survey.noise[name] <= _MOST_NODAL_NOISE * survey.spread[name] for name in data.names
        )
        and not any(axis.period for axis in survey.axes)
        and np.prod([len(axis) for axis in data.axes]) <= _MOST_NODAL_SAMPLES[data.dim]
    )
