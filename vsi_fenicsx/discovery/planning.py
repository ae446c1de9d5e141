"""Choose how one experiment is discretised."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.wide_tests import clear_of
from vsi_fenicsx.core.arrays import Array, Indices, Mask, grid_points, midpoints
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.measuring import examined
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.measurement.coverage import blind_intervals
from vsi_fenicsx.measurement.grid_survey import MOST_DETAIL
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.pilot import SHORT_AXIS
from vsi_fenicsx.measurement.spline_fit import most_gapped_splines
from vsi_fenicsx.measurement.splines import DEGREE, Splines, extended_splines, fitting_splines
from vsi_fenicsx.measurement.survey import Survey
from vsi_fenicsx.model.diagnostics import COARSE_TESTS, Diagnostic, diagnostic

type Counts = tuple[int, ...]

# These bound rank 0's memory and time, whatever the size of the data.
_MOST_TESTS = {1: 400, 2: 6400, 3: 4100}
_MOST_TESTS_OF_ANY_SHAPE = 1800  # their modes need a dense eigenproblem
_MOST_ROWS = 24_000
_LEAST_TIME_TESTS = 10
_MOST_TIME_TESTS = 256
_MOST_NODES = 3e7
_NODES_A_SPLINE, _NODES_A_TEST = 1.5, 2.5
_SPANS, _SPAN_FRAMES = (1, 2, 4, 8), 5
_WORTH_A_CUT = 1.25  # times as many usable tests
_FEW_SENSORS = 12
_LOW_DEGREE = 3
_HEAVY_NOISE = 0.25
_SAMPLES_AN_INTERVAL = 1.7
_LEAST_INTERVALS = {1: 24, 2: 16, 3: 10}


@dataclass(frozen=True)
class Span:
    """A run of the survey's frames, with the knot intervals that are in a hole during it."""

    frames: slice
    blind: Mask


@dataclass(frozen=True)
class Plan:
    """One experiment's discretisation and measurement model. The same on every rank.

    Attributes:
        fitted: By field, the size of each fault that was fitted with the equations.
    """

    readings: Snapshots
    measurement: MeasurementModel
    survey: Survey
    test_intervals: Counts
    spline_intervals: Counts
    cells: Counts
    degree: int
    time_tests: int
    nodal: bool
    spans: tuple[Span, ...]
    fitted: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)

    @cached_property
    def data(self) -> Snapshots:
        """The readings, with the instrument's faults undone."""
        return self.measurement.corrected(self.readings)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """What one assembly has worked out, and a wider search would work out again."""
        return {}

    @property
    def times(self) -> Array:
        """Of the frames that are used."""
        return np.asarray(self.data.times)[list(self.survey.frames)]

    @property
    def blind(self) -> Mask:
        """The knot intervals that no span can use."""
        return np.all([span.blind for span in self.spans], axis=0)

    @property
    def is_coarse(self) -> bool:
        """Whether the fit needs about as many splines as there are samples, along every axis."""
        pairs = zip(self.survey.detail, self.survey.axes, strict=True)
        return all(needed > axis.most_intervals for needed, axis in pairs)

    @property
    def is_noisy(self) -> bool:
        """Whether any field's noise is a fair share of the field."""
        return any(self.survey.noise[n] > _HEAVY_NOISE * s for n, s in self.survey.spread.items())

    @property
    def pixels(self) -> Array:
        """The mean distance between neighbouring samples along each axis."""
        return np.array([np.diff(axis.samples).mean() for axis in self.survey.axes])

    @property
    def spacing(self) -> float:
        """The root mean square of those."""
        return float(np.sqrt(np.mean(self.pixels**2)))

    @property
    def tests(self) -> list[Splines]:
        """The test functions along each axis."""
        return [
            extended_splines(axis.breaks(count), "symmetric" if axis.period is None else "wrap")
            for axis, count in zip(self.survey.axes, self.test_intervals, strict=True)
        ]

    @property
    def bases(self) -> list[Splines]:
        """The splines along each axis that the samples are fitted with."""
        return [*map(fitting_splines, self.survey.axes, self.spline_intervals)]

    def roughly(self) -> "Plan":
        """The same on cheaper elements, which will do for derivatives of the rows."""
        cells = _cells(self.spline_intervals, self.test_intervals, _LOW_DEGREE, WideMethod())
        return replace(self, degree=_LOW_DEGREE, cells=cells)

    def diagnostics(self) -> Iterator[Diagnostic]:
        """Where the samples or the tests are too coarse for the pattern."""
        rows = zip(AXES, self.survey.axes, self.survey.pattern, self.test_intervals, strict=False)
        for name, axis, needed, tests in rows:
            if len(axis.samples) < SHORT_AXIS:
                continue  # so few samples cannot show the pattern's size; the residual must tell
            if self.data.axes and needed * _SAMPLES_AN_INTERVAL > len(axis.samples):
                sentence = (
                    f"The pattern is under-resolved in space: it changes within a sample or two "
                    f"along {name}, so its derivatives are unreliable. Sample it more finely."
                )
                yield diagnostic("coarse-samples", None, sentence, intervals=needed)
            elif needed > 3 * tests:
                sentence = (
                    f"The pattern is under-resolved in space by the test functions along {name}: "
                    "it has more features than they can follow. Fit a crop of the data instead."
                )
                yield diagnostic(COARSE_TESTS, None, sentence, intervals=needed)

    def settings(self) -> dict[str, Any]:
        """The choices, as a result records them."""
        settings = {"source": self.data.source, "frames": len(self.survey.frames)}
        settings |= {"noise": dict(self.survey.noise), "periods": list(self.survey.periods)}
        settings |= {"representation": "nodal" if self.nodal else "spline"}
        names = [
            "test_intervals",
            "time_tests",
            *["spline_intervals", "cells", "degree"] * (not self.nodal),
        ]
        return settings | {name: json_value(getattr(self, name)) for name in names}


def make_plan(problem: Problem, index: int, method: WideMethod) -> Plan:
    """Look at one experiment, and make each choice that `method` leaves open. Collective."""
    data, dim = problem.experiments[index], problem.experiments[index].dim
    measurement, survey = examined(problem, index, method)
    nodal = bool(data.domain) or method.representation == "nodal"
    periodic = any(axis.period for axis in survey.axes)
    if nodal and not data.domain and (survey.gaps or periodic):
        raise InputError("The nodal representation needs a grid with no gaps or periodic axes.")
    if data.domain and method.representation == "spline":
        raise InputError("Data on a mesh stays in its own space: leave the representation at auto.")

    # Scattered points have no grid; what they can resolve is known only from the fit to them.
    samples = np.array([len(axis.samples) for axis in survey.axes])
    samples = 2 * (np.array(survey.detail) + DEGREE) if data.is_scattered else samples
    odd_shape = bool(survey.gaps or data.domain) or problem.region is not None
    tests = _test_intervals(survey, samples, odd_shape, method)
    # A test that is finer than the fit sees only its knots. Few points cannot afford to heed that.
    wanted = (
        survey.detail if data.is_scattered else np.maximum(1.3 * np.array(survey.detail), tests)
    )
    splines = _spline_intervals(survey, samples, wanted, method)
    # At degree 5 the tests are exact. In 3-D such cells cost too much, to compile and to assemble.
    degree = DEGREE if dim < 3 else _LOW_DEGREE
    # An unknown function is a field of any degree, which too few nodes would alias.
    cells = _cells(np.multiply(splines, 1 + problem.has_unknowns), tests, degree, method)
    rows = _MOST_ROWS / len(problem.experiments) / np.prod(np.add(tests, 1))
    count = min(method.time_tests or max(int(rows), _LEAST_TIME_TESTS), _MOST_TIME_TESTS)
    count = min(count, len(survey.frames) - 1)
    plan = Plan(data, measurement, survey, tests, splines, cells, degree, count, nodal, ())
    return _with_blind_spots(plan, problem)


def _spline_intervals(survey: Survey, samples: Any, wanted: Any, method: WideMethod) -> Counts:
    dim = len(samples)
    counts = np.maximum(np.ceil(wanted), 8)
    counts = np.minimum(counts, np.minimum(samples - 1, MOST_DETAIL[dim])).astype(int)
    if survey.gaps:
        counts = np.minimum(counts, [max(axis.most_intervals, 1) for axis in survey.axes])
        counts = _within(counts, most_gapped_splines(dim), DEGREE)
    chosen = _per_axis("spline_intervals", method.spline_intervals, counts)
    most = 2 * most_gapped_splines(dim) if survey.gaps else _MOST_NODES
    if np.any(chosen > np.maximum(samples, 4)) or np.prod(chosen, dtype=float) > most:
        raise InputError(
            f"There can be one spline interval a sample, and {most:.0e} in all. Ask for fewer."
        )
    return chosen


def _test_intervals(survey: Survey, samples: Any, odd_shape: bool, method: WideMethod) -> Counts:
    """A little finer than the pattern, as the weights can widen the tests but not narrow them."""
    dim = len(samples)
    least = _LEAST_INTERVALS[dim] * (2 if odd_shape else 1)  # narrow tests fit between holes
    counts = np.maximum(np.ceil(1.3 * np.array(survey.pattern)), least)
    # A test spans six intervals, so a few sensors need an interval each, for any to fit inside.
    affordable = np.maximum((samples - 1) // 2, np.clip(samples - 1, DEGREE + 1, _FEW_SENSORS))
    counts = np.minimum(counts, affordable).astype(int)
    most = min(_MOST_TESTS[dim], _MOST_TESTS_OF_ANY_SHAPE if odd_shape else np.inf)
    chosen = _per_axis("test_intervals", method.test_intervals, _within(counts, most, 1))
    if np.prod(np.add(chosen, 1.0)) > 4 * most:
        raise InputError(
            f"The limit here is {4 * most:.0f} test functions. Ask for fewer intervals."
        )
    return chosen


def _cells(splines: Any, tests: Counts, degree: int, method: WideMethod) -> Counts:
    """Enough for more nodes than there are splines, in the fit or among the tests."""
    nodes = np.maximum(_NODES_A_SPLINE * np.array(splines), _NODES_A_TEST * np.array(tests))
    cells = np.array(_per_axis("cells", method.cells, np.ceil(nodes / degree)))
    # Whole cells in each interval of the tests make them exact, which a line can afford.
    if method.cells or len(tests) == 1:
        cells = np.array(tests) * np.ceil(cells / tests)
    if np.prod(degree * cells + 1) > _MOST_NODES:
        raise InputError(f"The limit is {_MOST_NODES:.0e} nodes. Ask for fewer cells.")
    return tuple(map(int, cells))


def _within(counts: Any, most: float, extra: int) -> Any:
    """Shrink the longer axes until the product of (count + extra) is at most `most`."""
    while np.prod(counts + float(extra)) > most:
        counts = np.where(counts >= 0.5 * counts.max(), np.floor(0.97 * counts), counts).astype(int)
    return counts


def _per_axis(name: str, given: int | Sequence[int] | None, default: Any) -> Counts:
    if given is not None and np.size(given) not in (1, len(default)):
        raise InputError(f"{name} needs one number, or one for each of the {len(default)} axes.")
    return tuple(map(int, default if given is None else np.broadcast_to(given, len(default))))


def _with_blind_spots(plan: Plan, problem: Problem) -> Plan:
    """Mark the knot intervals in holes or outside the region, and drop frames with odd holes."""
    survey, breaks = plan.survey, [basis.breaks for basis in plan.tests]
    with together(problem.comm):
        inside = problem.inside(grid_points([*map(midpoints, breaks)]))
    outside = ~inside.reshape(plan.test_intervals)
    spans = (Span(slice(0, len(survey.frames)), outside),)
    if survey.gaps:
        reach = np.array([np.ptp(axis.samples) for axis in survey.axes]) / plan.spline_intervals
        holes = blind_intervals(plan.data, survey.frames, breaks, reach)
        kept = _without_odd_frames(holes)
        survey = replace(survey, frames=tuple(survey.frames[i] for i in kept))
        return replace(plan, survey=survey, spans=_spans(holes[kept] | outside, plan.tests))
    return replace(plan, spans=spans)


def _without_odd_frames(holes: Mask) -> Indices:
    """A hole in one frame blinds its whole span, so it is cheaper to lose a few such frames."""
    padded = np.concatenate([holes[1:2], holes, holes[-2:-1]])
    usual = (np.mean(holes, axis=0) > 0.25) | (padded[:-2] & padded[2:])
    odd = np.mean(holes & ~usual, axis=tuple(range(1, holes.ndim))) > 0.02
    return np.flatnonzero(~odd if odd.mean() < 0.4 and (~odd).sum() > 1 else np.ones_like(odd))


def _spans(holes: Mask, tests: Sequence[Splines]) -> tuple[Span, ...]:
    """Cut the time into spans, where holes move so that each then has clearly more tests."""

    def cut(count: int) -> tuple[Span, ...]:
        ends = np.linspace(0, len(holes) - 1, count + 1).round().astype(int).tolist()
        runs = [slice(first, last + 1) for first, last in pairwise(ends)]
        return tuple(Span(run, holes[run].any(axis=0)) for run in runs)

    def worth(spans: tuple[Span, ...]) -> float:
        usable = np.mean([clear_of(tests, span.blind).sum() for span in spans])
        return float(usable / _WORTH_A_CUT ** np.log2(len(spans)))

    return max((cut(n) for n in _SPANS if n == 1 or n * _SPAN_FRAMES <= len(holes)), key=worth)
