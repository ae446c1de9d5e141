"""Choose how one experiment is discretised, and assemble it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.coverage import Samples, blind_intervals
from vsi_fenicsx.assembly.fitting import most_gapped_splines
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.grid_survey import MOST_DETAIL, survey_grid
from vsi_fenicsx.assembly.mesh_survey import survey_mesh
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.assembly.point_survey import survey_points
from vsi_fenicsx.assembly.projected import ProjectedFields
from vsi_fenicsx.assembly.series import Series, assemble_series
from vsi_fenicsx.assembly.splines import DEGREE, Splines, extended_splines, fitting_splines
from vsi_fenicsx.assembly.survey import Survey
from vsi_fenicsx.assembly.time_rules import time_tests
from vsi_fenicsx.assembly.wide_tests import Mask, Restriction, box_tests, mesh_tests
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots, PointSnapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.screening import require_finite_columns, usable_frames
from vsi_fenicsx.errors import InputError
from vsi_fenicsx.parallel import together

# These bound rank 0's memory and time, whatever the size of the data.
_MOST_TESTS = {1: 400, 2: 6400, 3: 4100}
_MOST_TESTS_OF_ANY_SHAPE = 1800  # their modes need a dense eigenproblem
_MOST_ROWS = 24_000
_LEAST_TIME_TESTS = 10
_MOST_NODES = 3e7
_LEAST_INTERVALS = {1: 24, 2: 16, 3: 10}
_NOISE_ROWS = 6000  # fewer rows than this get several draws of noise, as one would be erratic
_MOST_DRAWS = 16
_FAINT_NOISE = 3e-3  # below this share of a field's spread, noise biases no column by 1e-5


@dataclass(frozen=True)
class Plan:
    """One experiment's discretisation. The same on every rank."""

    data: Samples
    survey: Survey
    test_intervals: tuple[int, ...]
    spline_intervals: tuple[int, ...]
    cells: tuple[int, ...]
    degree: int
    time_tests: int
    nodal: bool
    blind: Mask

    @property
    def tests(self) -> list[Splines]:
        """The test functions along each axis."""
        return [
            extended_splines(axis.breaks(count), "symmetric" if axis.period is None else "wrap")
            for axis, count in zip(self.survey.axes, self.test_intervals, strict=True)
        ]

    def settings(self) -> dict[str, Any]:
        """The choices, as a result records them."""
        settings = {
            "source": self.data.source,
            "frames": len(self.survey.frames),
            "noise": dict(self.survey.noise),
            "periods": [axis.period and float(axis.period) for axis in self.survey.axes],
            "representation": "nodal" if self.nodal else "spline",
            "test_intervals": list(self.test_intervals),
            "time_tests": self.time_tests,
        }
        mesh = {"spline_intervals": [*self.spline_intervals], "cells": [*self.cells]}
        return settings if self.nodal else {**settings, **mesh, "degree": self.degree}


def make_plan(problem: Problem, index: int, method: WideMethod) -> Plan:
    """Look at one experiment, and make each choice that `method` leaves open. Collective."""
    data, dim = problem.experiments[index], problem.experiments[index].dim
    frames, gaps = usable_frames(data, problem.frames[index], problem.comm)
    survey = _survey(problem, data, frames, gaps, method)
    nodal = isinstance(data, MeshSnapshots) or method.representation == "nodal"
    periodic = any(axis.period for axis in survey.axes)
    if nodal and not isinstance(data, MeshSnapshots) and (survey.gaps or periodic):
        raise InputError("The nodal representation needs a grid with no gaps or periodic axes.")
    if isinstance(data, MeshSnapshots) and method.representation == "spline":
        raise InputError("Data on a mesh stays in its own space: leave the representation at auto.")

    splines = np.maximum(np.ceil(1.15 * np.array(survey.detail)).astype(int), 8)
    samples = np.array([len(axis.samples) for axis in survey.axes])
    if isinstance(data, PointSnapshots):
        splines = np.array(survey.detail)
        samples = 2 * (splines + DEGREE)
    splines = np.minimum(splines, np.minimum(samples - 1, MOST_DETAIL[dim]))
    if survey.gaps and not nodal:
        splines = np.minimum(splines, [max(axis.most_intervals, 1) for axis in survey.axes])
        splines = _within(splines, most_gapped_splines(dim), DEGREE)
    splines = _per_axis("spline_intervals", method.spline_intervals, splines)

    odd_shape = survey.gaps or isinstance(data, MeshSnapshots) or problem.region is not None
    tests = np.maximum(
        np.ceil(1.3 * np.array(survey.pattern)), _LEAST_INTERVALS[dim] * (1 + odd_shape)
    )
    tests = np.maximum(np.minimum(tests, (samples - 1) // 2), 2).astype(int)
    most = min(_MOST_TESTS[dim], _MOST_TESTS_OF_ANY_SHAPE if odd_shape else np.inf)
    tests = _per_axis("test_intervals", method.test_intervals, _within(tests, most, 1))

    # At degree 5 the tests are exact. In 3-D such cells cost too much, to compile and to assemble.
    degree = DEGREE if dim < 3 else 3
    cells = _per_axis("cells", method.cells, np.ceil((1.8 if dim < 3 else 1.5) * splines / degree))
    cells = tests * np.ceil(cells / tests).astype(int)
    if np.prod(tests + 1.0) > 4 * most or np.prod(degree * cells + 1.0) > _MOST_NODES:
        raise InputError(
            f"More than {4 * most:.0f} test functions or {_MOST_NODES:.0e} nodes were asked for. "
            "Ask for fewer intervals or cells."
        )
    if np.any(splines > np.maximum(samples, 4)) or np.prod(splines + 0.0) > _MOST_NODES:
        raise InputError("There are more spline intervals than samples. Ask for fewer.")
    rows = _MOST_ROWS / len(problem.experiments) / np.prod(tests + 1)
    count = min(method.time_tests or max(int(rows), _LEAST_TIME_TESTS), len(frames) - 1, 500)
    sizes = [tuple(numbers.tolist()) for numbers in (tests, splines, cells)]
    plan = Plan(data, survey, *sizes, degree, count, nodal, np.zeros(tests, dtype=bool))  # type: ignore[call-arg, arg-type]
    return _with_blind_spots(plan, problem)


def _survey(
    problem: Problem, data: Samples, frames: Sequence[int], gaps: bool, method: WideMethod
) -> Survey:
    noise = method.noise
    known = dict(noise) if isinstance(noise, Mapping) else {}
    for name in set(known) - set(data.names):
        raise InputError(f"Noise is given for {name!r}, but the data has {', '.join(data.names)}.")
    if noise is not None and not isinstance(noise, Mapping):
        known = dict.fromkeys(data.names, float(noise))
    kinds = [problem.boundary.get(f"{axis}min", "auto") for axis in AXES[: data.dim]]
    periodic = [None if kind == "auto" else kind == "periodic" for kind in kinds]
    if isinstance(data, MeshSnapshots):
        if "periodic" in problem.boundary.values():
            raise InputError("A mesh cannot be periodic here. Call those boundaries unknown.")
        return survey_mesh(NativeFields(data, problem.comm), frames, known, gaps)
    if method.representation == "nodal":
        periodic = [bool(wraps) for wraps in periodic]
    if isinstance(data, PointSnapshots):
        return survey_points(data, frames, periodic, known, problem.comm)
    survey = survey_grid(data, frames, periodic, known, problem.comm)
    return replace(survey, gaps=survey.gaps or gaps)


def _within(counts: Any, most: float, extra: int) -> Any:
    """Shrink the longer axes until the product of (count + extra) is at most `most`."""
    while np.prod(counts + float(extra)) > most:
        counts = np.where(counts >= 0.5 * counts.max(), np.floor(0.97 * counts), counts).astype(int)
    return counts


def _per_axis(name: str, given: int | Sequence[int] | None, default: Any) -> Any:
    if given is not None and np.size(given) not in (1, len(default)):
        raise InputError(f"{name} needs one number, or one for each of the {len(default)} axes.")
    return default if given is None else np.broadcast_to(given, len(default))


def _with_blind_spots(plan: Plan, problem: Problem) -> Plan:
    """Mark the knot intervals in holes or outside the region, and drop frames with many holes."""
    survey, tests = plan.survey, plan.tests
    middles = np.meshgrid(*((b.breaks[1:] + b.breaks[:-1]) / 2 for b in tests), indexing="ij")
    with together(problem.comm):
        inside = problem.inside(np.column_stack([m.ravel() for m in middles]))
    blind = ~inside.reshape(plan.blind.shape)
    if survey.gaps:
        reach = np.array([np.ptp(axis.samples) for axis in survey.axes]) / plan.spline_intervals
        holes = blind_intervals(plan.data, survey.frames, tests, reach, problem.comm)
        # A hole in one frame blinds every frame, so it is cheaper to lose a few odd frames.
        usual = np.mean(holes, axis=0) > 0.25
        odd = np.array([np.mean(hole & ~usual) for hole in holes]) > 0.02
        kept = np.flatnonzero(~odd if odd.mean() < 0.4 and (~odd).sum() > 1 else np.ones_like(odd))
        blind |= np.any([holes[i] for i in kept], axis=0)
        survey = replace(survey, frames=tuple(survey.frames[i] for i in kept))
    count = min(plan.time_tests, len(survey.frames) - 1)
    return replace(plan, survey=survey, blind=blind, time_tests=count)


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
    form = FusedForm(source.domain, problem.fields, problem.terms_on(data), source.quadrature)
    targets = problem.targets(form)
    restriction = Restriction(source.domain, tests, source.lattice)
    if isinstance(data, MeshSnapshots):
        space = mesh_tests(source.domain, tests, restriction, plan.blind)
    else:
        space = box_tests(tests, [axis.period is not None for axis in survey.axes], plan.blind)
    if not space.usable.any():
        raise InputError(
            f"{data.source}: no test function fits between the gaps or inside the region. Widen the "
            "region, or narrow the tests with a larger --test-intervals."
        )
    time = time_tests(np.asarray(data.times)[list(survey.frames)], plan.time_tests)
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
