"""Assemble one experiment as planned."""

from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.assembly.projected import ProjectedFields
from vsi_fenicsx.assembly.series import Series, assemble_series
from vsi_fenicsx.assembly.time_rules import time_tests
from vsi_fenicsx.assembly.wide_tests import Restriction, box_tests, mesh_tests
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots, side_names
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.screening import require_finite_columns
from vsi_fenicsx.errors import InputError
from vsi_fenicsx.measurement.splines import fitting_splines
from vsi_fenicsx.parallel import together

_MOST_KEPT = 2_500_000  # numbers; up to this, each frame's rows are kept apart
_NOISE_ROWS = 6000  # fewer rows than this get several draws of noise, as one would be erratic
_MOST_DRAWS = 16
_FAINT_NOISE = 1e-2  # below this share of a field's spread, noise biases columns by under 1e-4


@dataclass(frozen=True)
class Assembled:
    """An assembled experiment. `series` is on rank 0 alone."""

    plan: Plan
    series: Series | None
    targets: list[Target]
    on_boundary: list[bool]


def assemble(problem: Problem, plan: Plan, method: WideMethod, index: int) -> Assembled:
    """Assemble the experiment at `index` as planned. Collective."""
    data, survey, tests, comm = plan.data, plan.survey, plan.tests, problem.comm
    source: NativeFields | ProjectedFields
    noise = max(survey.noise[name] / (survey.spread[name] or 1) for name in data.names)
    if isinstance(data, MeshSnapshots) or (plan.nodal and isinstance(data, GridSnapshots)):
        source = NativeFields(data, comm)
    else:
        axes = survey.axes
        bases = [fitting_splines(a, n) for a, n in zip(axes, plan.spline_intervals, strict=True)]
        vertices = [axis.breaks(n) for axis, n in zip(axes, plan.cells, strict=True)]
        source = ProjectedFields(data, bases, vertices, plan.degree, comm)
        if isinstance(data, GridSnapshots):
            noise *= np.sqrt(
                np.prod([b.size / len(a.samples) for b, a in zip(bases, axes, strict=True)])
            )
    seams = [side for j, side in enumerate(side_names(data.dim)) if survey.axes[j // 2].period]
    form = FusedForm(
        source.domain, problem.fields, problem.terms_on(data, seams), source.quadrature
    )
    targets = problem.targets(form)
    restriction = Restriction(source.domain, tests, source.lattice)
    if isinstance(data, MeshSnapshots):
        space = mesh_tests(source.domain, tests, restriction, plan.blind)
    else:
        space = box_tests(tests, [axis.period is not None for axis in survey.axes], plan.blind)
    if not space.usable.any():
        spans = zip(AXES, (axis.samples for axis in survey.axes), strict=False)
        extent = ", ".join(f"{name} = {x.min():g}:{x.max():g}" for name, x in spans)
        raise InputError(
            f"{data.source}: no test function fits between the gaps or inside the region. The data "
            f"spans {extent}. Widen the region, or narrow the tests with a larger --test-intervals."
        )
    time = time_tests(
        np.asarray(data.times)[list(survey.frames)],
        plan.time_tests,
        min(_MOST_KEPT // (space.usable.size * form.width), 500),
    )
    debias = method.debias and noise > _FAINT_NOISE
    rows = len(problem.experiments) * space.usable.sum() * len(time.frequency)
    draws = int(np.clip(_NOISE_ROWS // rows, 1, _MOST_DRAWS)) if debias else 1
    first = _MOST_DRAWS * (method.seed * len(problem.experiments) + index)
    sums = assemble_series(
        source,
        form,
        restriction,
        survey,
        data.times,
        time,
        debias=debias,
        seeds=range(first, first + draws),
    )
    series = None
    with together(comm):
        if sums is not None:
            sums[:, :, ~space.usable.ravel()] = 0.0
            require_finite_columns(sums[0], problem.names, data.source)
            series = Series(sums, space, time)
    return Assembled(plan, series, targets, form.on_boundary)
