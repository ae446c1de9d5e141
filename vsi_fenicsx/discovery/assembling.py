"""Assemble one experiment as planned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.assembly.projected import DenoisedFields, ProjectedFields
from vsi_fenicsx.assembly.series import FieldSource, KeptFields, Series, assemble_series
from vsi_fenicsx.assembly.stacks import SHORT_LINE, AllAtOnce, OneByOne
from vsi_fenicsx.assembly.time_rules import TimeTests, time_tests
from vsi_fenicsx.assembly.wide_tests import Restriction, SpaceTests, box_tests, mesh_tests
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import AXES, side_names
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.request import require_finite_columns
from vsi_fenicsx.library.terms import Term, nesting

_MOST_KEPT = 2_500_000  # numbers; up to this, each frame's rows are kept apart
_FOR_FRAME_EFFECTS = 8  # times as many, where a gain or a shift must be fitted to each frame
_NOISE_ROWS = 6000  # fewer rows than this get several draws of noise, as one would be erratic
_MOST_DRAWS = 16
_LINE_DRAWS = 4
_NODES_A_FRAME = 4  # with fewer frames, setting up copies of a line costs more than it saves
_STEADY = 0.1  # with this share of the noise in grain, the mean over time gets a row of its own
_FAINT_NOISE = 1e-2  # below this share of a field's spread, noise biases columns by under 1e-4
_STEEPER = 30  # the slope of fitted noise, over that of a pattern as large, is at most about this


@dataclass(frozen=True)
class Assembled:
    """An assembled experiment. `series` is on rank 0 alone."""

    plan: Plan
    series: Series | None
    time: TimeTests
    terms: Sequence[Term]


def projected_fields(plan: Plan, problem: Problem, comm: MPI.Comm | None = None) -> ProjectedFields:
    """The spline fit of a grid or of points, on the planned mesh. Collective."""
    vertices = [axis.breaks(n) for axis, n in zip(plan.survey.axes, plan.cells, strict=True)]
    singular = problem.radial or any(facts.uses_position for facts in problem.facts.values())
    mesh = vertices, plan.degree, comm or problem.comm, problem.radial
    depth = max((nesting(key) for f in problem.facts.values() for key in f.auxiliaries), default=0)
    return ProjectedFields(plan.data, plan.bases, *mesh, at_nodes=not singular, depth=depth)


@dataclass(frozen=True)
class Tested:
    """An experiment's fields on their mesh, with the tests. `seams` are its periodic sides."""

    source: NativeFields | ProjectedFields
    restriction: Restriction
    space: SpaceTests
    seams: Sequence[str]

    def form(self, problem: Problem) -> FusedForm:
        """The form of a problem's terms. Collective."""
        terms = problem.terms_on(self.source.data, self.seams)
        return FusedForm(self.source.domain, problem.fields, terms, self.source.quadrature)


def tested(problem: Problem, plan: Plan, comm: MPI.Comm | None = None) -> Tested:
    """Make the planned mesh and tests, by default on all ranks. Collective."""
    data, survey, tests = plan.data, plan.survey, plan.tests
    source: NativeFields | ProjectedFields
    if plan.nodal and not data.is_scattered:
        source = NativeFields(data, comm or problem.comm, problem.radial)
    else:
        source = projected_fields(plan, problem, comm)
    seams = [side for j, side in enumerate(side_names(data.dim)) if survey.axes[j // 2].period]
    restriction = Restriction(source.domain, tests, source.lattice)
    if data.domain:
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
    return Tested(source, restriction, space, seams)


def assemble(
    problem: Problem, plan: Plan, method: WideMethod, index: int, time: TimeTests | None = None
) -> Assembled:
    """Assemble the experiment at `index` as planned, or with given tests in time. Collective."""
    data, survey, comm, is_short = plan.data, plan.survey, problem.comm, _is_short_line(plan)
    parts = tested(problem, plan, MPI.COMM_SELF if is_short else None)
    source, space, terms = parts.source, parts.space, problem.terms_on(data, parts.seams)
    noise = max(survey.noise[name] / (survey.spread[name] or 1) for name in data.names)
    if not plan.nodal and data.axes and all(n.is_white for n in plan.measurement.noise.values()):
        sizes = zip(plan.bases, data.axes, strict=True)
        noise *= np.sqrt(np.prod([basis.size / len(axis) for basis, axis in sizes]))
    room = _MOST_KEPT * (_FOR_FRAME_EFFECTS if plan.measurement.suspects else 1)
    most_kept = min(room // (space.usable.size * (len(terms) + len(problem.fields))), 500)
    time = time or _time_tests(plan, most_kept, problem.time_order)
    # In a divergence, the mean square of noise's slope cancels. In |∇u|² it is a false source.
    inner = [f for f in problem.facts.values() if not (f.conservative or f.on_boundary)]
    noise *= _STEEPER if any(f.order and f.complexity for f in inner) else 1
    debias = method.debias and noise > _FAINT_NOISE
    rows = len(problem.experiments) * space.usable.sum() * len(time.frequency)
    draws = int(np.clip(_NOISE_ROWS // rows, 1, _MOST_DRAWS)) if debias else 1
    # A line costs little to assemble, and under heavy noise one draw would be erratic there too.
    draws = max(draws, _LINE_DRAWS) if plan.denoisers else draws
    first = _MOST_DRAWS * (method.seed * len(problem.experiments) + index)

    def summed() -> Array | None:
        denoised, own = None, (source, parts.form(problem), parts.restriction)
        if plan.denoisers and isinstance(source, ProjectedFields):
            denoised = DenoisedFields(source, plan.denoisers, survey.frames)
        fields: FieldSource = denoised or source
        if is_short and draws * len(survey.frames) * len(source.domain.points) < _MOST_KEPT:
            fields = KeptFields(fields, plan.kept)
        return assemble_series(
            fields,
            AllAtOnce(*own, problem.fields, len(survey.frames)) if is_short else OneByOne(*own),
            plan.measurement,
            survey.frames,
            data.times,
            time,
            debias=debias,
            seeds=range(first, first + draws),
            smooth=denoised.calm() if denoised else None,
        )

    series, sums = None, None if is_short else summed()
    with together(comm):
        if is_short and comm.rank == 0:
            sums = summed()
        if sums is not None:
            sums[:, :, ~space.usable.ravel()] = 0.0
            if problem.radial:
                sums /= space.volumes(problem.radial)[:, None]
            require_finite_columns(sums[0], problem.names, data.source)
            series = Series(sums, space, time)
    return Assembled(plan, series, time, terms)


def _time_tests(plan: Plan, most_kept: int, order: int) -> TimeTests:
    times = np.asarray(plan.data.times)[list(plan.survey.frames)]
    steady = any(n.grain.variance > _STEADY * n.size**2 for n in plan.measurement.noise.values())
    if (key := ("time", len(times) <= most_kept, order)) not in plan.kept:
        plan.kept[key] = time_tests(times, plan.time_tests, most_kept, steady=steady, order=order)
    return plan.kept[key]


def _is_short_line(plan: Plan) -> bool:
    """Whether one rank does better with many frames at a time, than all with a slab of each."""
    if plan.data.dim > 1 or plan.data.domain:
        return False
    nodes = len(plan.survey.axes[0].samples) if plan.nodal else plan.degree * plan.cells[0]
    return nodes < min(SHORT_LINE, _NODES_A_FRAME * len(plan.survey.frames))
