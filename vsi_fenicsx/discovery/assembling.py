"""Assemble one experiment as planned. Further terms append their columns to those at hand."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from mpi4py import MPI

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.assembly.projected import ProjectedFields
from vsi_fenicsx.assembly.series import (
    CHANGING,
    GRAIN,
    RATES,
    FieldSource,
    KeptFields,
    Relevelled,
    Schedule,
    assemble_series,
)
from vsi_fenicsx.assembly.stacks import SHORT_LINE, AllAtOnce, OneByOne
from vsi_fenicsx.assembly.time_rules import TimeTests, summary_for, time_tests
from vsi_fenicsx.assembly.wide_tests import Restriction, SpaceTests, box_tests, mesh_tests
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import AXES, side_names
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan, Span
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.request import require_finite_columns
from vsi_fenicsx.library.terms import Form, Term, Variables, nesting, rate_name

ONE = "#1"  # the column ∫ w. Like `mass_name` and `slope_name`, it is no name that a term can have

_MOST_KEPT = 12_000_000  # numbers; up to this, each frame's rows or splines are kept apart
_MOST_FRAMES = 500
_NUDGE = 1e-4
_DRAWS = {1: 48, 2: 6, 3: 4}  # by dimension; the longest waves of a line are few
_MORE_DRAWS = 12  # are kept where so many are made
_MOST_PROBES = {1: 4, 2: 1, 3: 1}  # for each frame
_NODES_A_FRAME = 4  # with fewer frames, setting up copies of a line costs more than it saves
_STEADY = 0.1  # with this share of the noise in grain, the mean over time gets a row of its own
# As shares of a field's spread: noise that biases columns by under 1e-4, and noise whose bias must
# be measured at every frame.
_FAINT_NOISE, _STRONG_NOISE = 1e-2, 4e-2
_STEEPER = 30  # the slope of fitted noise, over that of a pattern as large, is at most about this


def mass_name(field: str) -> str:
    """That of the column ∫ w u."""
    return f"#{field}"


def slope_name(field: str, axis: int) -> str:
    """That of the column ∫ w ∂u/∂x, which shows a shift."""
    return f"#{field}#{axis}"


@dataclass(frozen=True)
class Series:
    """An assembled experiment.

    Attributes:
        columns: As (the schedule's slices, tests, `names`), on rank 0 alone.
        offsets: There too, where offsets were fitted: how each equation's terms respond to them.
    """

    plan: Plan
    space: SpaceTests
    schedule: Schedule
    names: tuple[str, ...]
    columns: Array | None
    offsets: Mapping[str, Array] = dataclasses.field(default_factory=dict)


def projected_fields(plan: Plan, problem: Problem, comm: MPI.Comm) -> ProjectedFields:
    """The spline fit of a grid or of points, on the planned mesh. Collective."""
    vertices = [axis.breaks(n) for axis, n in zip(plan.survey.axes, plan.cells, strict=True)]
    mesh = vertices, plan.degree, comm, problem.radial
    return ProjectedFields(plan.data, plan.bases, *mesh, *_needs(problem))


def _needs(problem: Problem) -> tuple[bool, int]:
    """Whether the terms can be integrated at the nodes, and how deep their auxiliary fields go."""
    singular = problem.radial or any(facts.uses_position for facts in problem.facts.values())
    depths = [nesting(key) for facts in problem.facts.values() for key in facts.auxiliaries]
    return not singular, max([2, *depths])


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
        source = projected_fields(plan, problem, comm or problem.comm)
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


def tests_in_time(plan: Plan, span: Span, order: int, count: int | None = None) -> TimeTests:
    """The tests of one span, for an equation of this order."""
    steady = any(n.grain.variance > _STEADY * n.size**2 for n in plan.measurement.noise.values())
    if (key := (span.frames.start, order, count)) not in plan.kept:
        plan.kept[key] = time_tests(
            plan.times[span.frames], count or plan.time_tests, order, steady
        )
    return plan.kept[key]


def assemble(problem: Problem, plan: Plan, method: WideMethod, index: int) -> Series:
    """All the problem's columns of the experiment at `index`. Collective."""
    space = _tested_once(problem, plan).space
    schedule = _schedule(
        problem, plan, method, space, method.seed * len(problem.experiments) + index
    )
    return extended(Series(plan, space, schedule, (), None), problem)


def extended(series: Series, problem: Problem) -> Series:
    """With those of the problem's columns that it lacks. Collective."""
    plan, seams = series.plan, _tested_once(problem, series.plan).seams
    # The rate of a field is its mass column under another test in time.
    known = {*series.names, *map(rate_name, problem.fields)}
    wanted = [*problem.terms_on(plan.data, seams), *_own_terms(problem, plan)]
    if not (terms := [term for term in wanted if term.name not in known]):
        return series
    [new] = _passes(series, problem, terms, [lambda source: source])
    with together(problem.comm):
        if new.columns is not None:
            own = new.columns[series.schedule.slices["columns"]]
            require_finite_columns(own, [term.name for term in terms], plan.data.source)
    if not series.names:
        return new
    names = (*series.names, *new.names[: len(terms)])
    if series.columns is None or new.columns is None:
        return replace(series, names=names)
    columns = np.concatenate([series.columns, new.columns[..., : len(terms)]], axis=-1)
    return replace(series, names=names, columns=columns)


def level_responses(series: Series, problem: Problem, names: Collection[str]) -> list[Series]:
    """How some terms change with each field's gain about its mean, and then with its offset."""
    survey, seams = series.plan.survey, _tested_once(problem, series.plan).seams
    fields = series.plan.readings.names
    changes = [(u, 1 + _NUDGE, -_NUDGE * survey.mean[u]) for u in fields]
    changes += [(u, 1.0, _NUDGE * survey.spread[u]) for u in fields]
    terms = [term for term in problem.terms_on(series.plan.data, seams) if term.name in names]
    bare = replace(series.schedule, probes=np.zeros(0, np.intp), draws=0, sources=(), debias=False)
    base, *others = _passes(
        replace(series, schedule=bare),
        problem,
        terms,
        [
            partial(Relevelled, field=u, gain=g, offset=o)
            for u, g, o in [(fields[0], 1, 0), *changes]
        ],
    )
    if (columns := base.columns) is None:
        return others
    return [
        replace(each, columns=np.nan_to_num(np.asarray(each.columns) - columns) / _NUDGE)
        for each in others
    ]


def _tested_once(problem: Problem, plan: Plan) -> Tested:
    if (key := _needs(problem)) not in plan.kept:
        plan.kept[key] = tested(problem, plan, MPI.COMM_SELF if _is_short_line(plan) else None), {}
    return plan.kept[key][0]


def _passes(
    series: Series,
    problem: Problem,
    terms: Sequence[Term],
    versions: Sequence[Callable[[FieldSource], FieldSource]],
) -> list[Series]:
    """These terms and the masses alone, for each version of the fields. Collective."""
    plan, schedule, parts = series.plan, series.schedule, _tested_once(problem, series.plan)
    frames, is_short = len(schedule.frames), _is_short_line(plan)
    source: FieldSource = parts.source
    numbers = len(problem.fields) * (frames + len(schedule.probes)) * np.prod(plan.spline_intervals)
    if not plan.nodal and numbers < _MOST_KEPT:
        source = KeptFields(source, plan.kept[_needs(problem)][1])

    def assembled() -> list[Array | None]:
        form = FusedForm(parts.source.domain, problem.fields, terms, parts.source.quadrature)
        own = parts.source, form, parts.restriction
        tester = AllAtOnce(*own, problem.fields, frames) if is_short else OneByOne(*own)
        return [assemble_series(v(source), tester, plan.measurement, schedule) for v in versions]

    found = [None] * len(versions) if is_short else assembled()
    with together(problem.comm):
        if is_short and problem.comm.rank == 0:
            found = assembled()
        for columns in (each for each in found if each is not None):
            columns[:, ~parts.space.usable.ravel()] = 0.0
            if problem.radial:
                columns /= parts.space.volumes(problem.radial)[:, None]
    names = (*(term.name for term in terms), *map(mass_name, problem.fields))
    return [replace(series, names=names, columns=columns) for columns in found]


def _own_terms(problem: Problem, plan: Plan) -> list[Term]:
    """The columns that are no candidates, but for the masses."""
    axes = range(plan.data.dim if "shift" in plan.measurement.suspects else 0)
    slopes = [Term(slope_name(u, i), partial(_slope, u, i)) for u in problem.fields for i in axes]
    return [Term(ONE, lambda v: v.w * ufl.dx), *slopes]


def _slope(field: str, axis: int, v: Variables) -> Form:
    return v[field].dx(axis) * v.w * ufl.dx


def _schedule(
    problem: Problem, plan: Plan, method: WideMethod, space: SpaceTests, seed: int
) -> Schedule:
    frames, dim, noise = len(plan.times), plan.data.dim, _fitted_noise(plan)
    # In a divergence, the mean square of noise's slope cancels. In |∇u|² it is a false source.
    debias = method.debias and noise * _STEEPER > _FAINT_NOISE
    draws = _DRAWS[dim] * len(plan.spans)
    share = min((noise / _STRONG_NOISE) ** 2, _MOST_PROBES[dim]) * debias
    # What holds in one span may lie in a hole in the next, so no bias is interpolated there.
    count = max(draws, round(share * frames), frames * (len(plan.spans) > 1))
    draws = max(draws, min(count, _MORE_DRAWS))
    probes = np.linspace(0, frames - 1, count).round().astype(np.intp)
    sources = [CHANGING]
    if any(noise.grain.variance for noise in plan.measurement.noise.values()):
        sources.append(GRAIN)
    if any(f.rates and name not in f.rates for name, f in problem.facts.items()):
        sources.append(RATES)
    summary = np.eye(frames) if _keeps_frames(problem, plan, space) else _summary(plan)
    return Schedule(
        plan.survey.frames, plan.times, summary, probes, draws, tuple(sources), debias, seed
    )


def _fitted_noise(plan: Plan) -> float:
    """The most noise that any field keeps in its elements, as a share of its spread."""
    data, survey = plan.data, plan.survey
    share = max(survey.noise[name] / (survey.spread[name] or 1) for name in data.names)
    if plan.nodal or not data.axes:
        return share
    length = max(t.length for n in plan.measurement.noise.values() for t in (n.changing, n.grain))
    alike = max(1, 2 * np.sqrt(np.pi) * length)  # samples that share their noise
    sizes = zip(plan.bases, data.axes, strict=True)
    return share * np.sqrt(np.prod([min(alike * basis.size / len(x), 1) for basis, x in sizes]))


def _keeps_frames(problem: Problem, plan: Plan, space: SpaceTests) -> bool:
    frames, numbers = len(plan.times), space.usable.size * len(problem.terms)
    room = _MOST_KEPT * (2 if plan.measurement.suspects else 0.5)
    return frames <= max(min(room // numbers, _MOST_FRAMES), 3 * plan.time_tests * len(plan.spans))


def _summary(plan: Plan) -> Array:
    blocks = []
    for span in plan.spans:
        own = summary_for([tests_in_time(plan, span, order) for order in (1, 2)])
        blocks.append(
            np.pad(own, [(0, 0), (span.frames.start, len(plan.times) - span.frames.stop)])
        )
    return np.linalg.qr(np.vstack(blocks).T)[0].T


def _is_short_line(plan: Plan) -> bool:
    """Whether one rank does better with many frames at a time, than all with a slab of each."""
    if plan.data.dim > 1 or plan.data.domain:
        return False
    nodes = len(plan.survey.axes[0].samples) if plan.nodal else plan.degree * plan.cells[0]
    return nodes < min(SHORT_LINE, _NODES_A_FRAME * len(plan.survey.frames))
