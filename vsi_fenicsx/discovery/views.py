"""Rows from an assembled experiment, for any terms, rule and order in time. On rank 0."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from vsi_fenicsx.assembly.series import CHANGING, GRAIN
from vsi_fenicsx.assembly.time_rules import DIFFERENCE, INTEGRAL, SLOPE, TimeRule, TimeTests
from vsi_fenicsx.assembly.wide_tests import clear_of
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.discovery.assembling import ONE, Series, mass_name, slope_name, tests_in_time
from vsi_fenicsx.discovery.planning import Span
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.library.terms import rate_name
from vsi_fenicsx.measurement.rates import slope_matrix
from vsi_fenicsx.selection.modes import Modes
from vsi_fenicsx.selection.rows import NoiseSource, Rows

_SMOOTHNESS = 2  # the waves have the least of this derivative, so that they taper


class View:
    """The waves that the `chosen` tests of one experiment make, during one span."""

    def __init__(self, series: Series, experiment: int, span: Span, chosen: Mask) -> None:
        assert series.columns is not None
        self.series, self.experiment, self.span, self.chosen = series, experiment, span, chosen
        self.plan, self._schedule, space = series.plan, series.schedule, series.space
        if (key := chosen.tobytes()) not in self.plan.kept:
            centres = space.centres.reshape(*chosen.shape, -1)
            self.plan.kept[key] = Modes(space.gram_factors(chosen, _SMOOTHNESS), centres)
        self.modes: Modes = self.plan.kept[key]
        self._waves = self.modes.of_tests(series.columns)
        # A term that lives on a boundary these tests avoid leaves only round-off.
        drawn = series.columns[self._schedule.slices["drawn"]]
        sizes = np.einsum("twc,twc->wc", drawn, drawn)
        self._waves[..., sizes[chosen.ravel()].sum(axis=0) < 1e-24 * sizes.sum(axis=0)] = 0.0
        frames = self._schedule.probes[self._schedule.kept]
        self._drawn = (span.frames.start <= frames) & (frames < span.frames.stop)
        self._in_time = cache(self._covariance)

    def blended(self, other: "View", share: float) -> "View":
        """This share of the way to the same view of the data under another calibration."""
        view = copy(other)
        own = self._waves.take([*map(self.series.names.index, other.series.names)], axis=-1)
        view._waves = own + share * (other._waves - own)
        return view

    def time(self, order: int, count: int | None = None) -> TimeTests:
        """The tests in time."""
        return tests_in_time(self.plan, self.span, order, count)

    def frames(self, names: Sequence[str], noise_scale: float = 0.0) -> Array:
        """Some columns less their bias, as (summaries, waves, columns)."""
        places, slices = [*map(self.series.names.index, names)], self._schedule.slices
        columns = self._waves[slices["columns"]].take(places, axis=-1)
        if noise_scale and self._schedule.debias:
            columns -= noise_scale * self._waves[slices["bias"]].take(places, axis=-1)
        return columns

    def draws(self, kind: str, names: Sequence[str]) -> Array:
        """What one kind of noise adds to some columns of a frame, as (draws, waves, columns)."""
        places = [*map(self.series.names.index, names)]
        return self._waves[self._schedule.slices[kind]].take(places, axis=-1)[self._drawn]

    @property
    def summary(self) -> Array:
        """The matrix from the span's frames to the summaries of them that are kept."""
        return self._schedule.summary[:, self.span.frames]

    def has(self, name: str) -> bool:
        """Whether a term acts where these tests are."""
        return name not in self.series.names or bool(self.frames([name]).any())

    def states(self, fields: Sequence[str]) -> Array:
        """Local means of the fields, as (places and frames, fields)."""
        assert self.series.columns is not None
        places = [*map(self.series.names.index, [*map(mass_name, fields), ONE])]
        drawn = self.series.columns[self._schedule.slices["drawn"]][..., places]
        sums = drawn[self._drawn][:, self.chosen.ravel()].reshape(-1, len(places))
        return sums[:, :-1] / sums[:, -1:]

    def rows(
        self,
        problem: Problem,
        target: Target,
        rule: TimeRule,
        noise_scale: float,
        time_tests: int | None = None,
    ) -> Rows:
        """[Ξ | y] of one equation."""
        rates = {rate_name(field): mass_name(field) for field in problem.fields}
        terms = [problem.names[j] for j in (*target.free, *target.fixed)]
        names = [*(rates.get(term, term) for term in terms), mass_name(target.field)]
        kinds = np.array([*(SLOPE if term in rates else INTEGRAL for term in terms), DIFFERENCE])
        time = self.time(problem.time_order, time_tests)
        operators = time.operators(rule) @ self.summary.T
        frames = self.frames(names, noise_scale)
        raw = np.tensordot(operators[INTEGRAL], frames, 1)
        for j in np.flatnonzero(kinds != INTEGRAL):
            raw[..., j] = operators[kinds[j]] @ frames[..., j]
        free, mixing = len(target.free), np.eye(len(names), len(target.free) + 2)
        mixing[free:] = 0.0
        mixing[free:, -2], mixing[-1, -1] = [*(-value for value in target.fixed.values()), 1], 1
        sources = []
        for kind in self._schedule.sources:
            draws = self.draws(kind, names)
            key = problem.time_order, time_tests, rule, kind
            sources.append(NoiseSource(draws, self._in_time(*key, target.field)))
        noise = self.plan.measurement.noise[target.field]
        return Rows(
            raw @ mixing[:, :-1] if target.fixed else raw,
            raw[..., -1],
            sources,
            kinds,
            mixing,
            self.modes,
            time.frequency,
            time.local,
            self.plan.spacing,
            float(np.median(np.diff(time.times))),
            bool(noise.memory or noise.grain.variance),
            np.tensordot(operators[INTEGRAL], self._calibration_errors(target.field, time), 1),
        )

    def with_held(
        self, rows: Rows, name: str, field: str, rule: TimeRule, noise_scale: float
    ) -> Rows:
        """Rows of first order with one more term: a column that keeps its first frame's value."""
        time, summary = self.time(1), self.summary
        operators = time.operators(rule)
        held = np.outer(operators[INTEGRAL].sum(axis=1), summary[:, 0] @ summary)
        operators = np.array([*operators, held])
        column = held @ summary.T @ self.frames([name], noise_scale)[..., 0]
        sources = [
            NoiseSource(
                np.dstack([source.draws, self.draws(kind, [name])]),
                self._covariance_of(operators, time, kind, field),
            )
            for kind, source in zip(self._schedule.sources, rows.sources, strict=True)
        ]
        mixing = np.insert(np.pad(rows.mixing, [(0, 1), (0, 0)]), -2, 0.0, axis=1)
        mixing[-1, -3] = 1.0
        return replace(
            rows,
            signal=np.insert(rows.signal, -1, column, axis=-1),
            sources=sources,
            operators=np.append(rows.operators, len(operators) - 1),
            mixing=mixing,
        )

    def responses(self, field: str) -> dict[str, Array]:
        """What a frame's gain, offset and shift add to a field's mass column, for each unit."""
        survey, suspects = self.plan.survey, self.plan.measurement.suspects
        found = {}
        if "gain" in suspects:
            mass, one = np.moveaxis(self.frames([mass_name(field), ONE]), -1, 0)
            found["gain"] = np.dstack([mass - survey.mean[field] * one, survey.spread[field] * one])
        if "shift" in suspects:
            slopes = self.frames([slope_name(field, i) for i in range(self.plan.data.dim)])
            found["shift"] = -self.plan.pixels * slopes
        return found

    def _calibration_errors(self, field: str, time: TimeTests) -> Array:
        """The mean and the trend of fitted effects are as uncertain as of any random values."""
        sizes, count = self.plan.fitted.get(field, {}), len(time.times)
        trend = np.sqrt(12 / count) / np.ptp(time.times) ** time.order
        errors = [trend * sizes[p] * x for p, x in self.responses(field).items() if p in sizes]
        if "gain" in sizes and field in self.series.offsets:
            offsets = [self.plan.fitted[name]["gain"][1] for name in self.plan.readings.names]
            errors.append(
                self.modes.of_tests(self.series.offsets[field]) * offsets / np.sqrt(count)
            )
        return np.dstack([self.frames([]), *errors])

    def _covariance(
        self, order: int, count: int | None, rule: TimeRule, kind: str, field: str
    ) -> Array:
        """Of the operators in time, when they act on one source of noise."""
        time = self.time(order, count)
        return self._covariance_of(time.operators(rule), time, kind, field)

    def _covariance_of(self, operators: Array, time: TimeTests, kind: str, field: str) -> Array:
        operators = self.on_innovations(operators, time, kind, field)
        return np.einsum("atf,btf->tab", operators, operators)

    def on_innovations(self, operators: Array, time: TimeTests, kind: str, field: str) -> Array:
        """Operators on frames, as they act on the independent values behind one kind of noise."""
        if kind == GRAIN:
            operators = operators.sum(axis=-1, keepdims=True)
        elif kind != CHANGING:
            operators = operators @ slope_matrix(time.times) / self._schedule.rate_noise
        if kind != GRAIN and (memory := self.plan.measurement.noise[field].memory):
            operators = _through_memory(operators, memory)
        return operators


def _through_memory(operators: Array, memory: float) -> Array:
    """The same operators on the independent innovations of an AR(1) process."""
    count = operators.shape[-1]
    recursion = np.array([[-memory] * count, [1.0] * count])
    acting = linalg.solve_banded((0, 1), recursion, operators.reshape(-1, count).T).T
    acting[:, 1:] *= np.sqrt(1 - memory**2)
    return acting.reshape(operators.shape)


def chosen_tests(series: Series, span: Span, walls: Collection[str]) -> Mask:
    """Those clear of the span's holes, and of every boundary but `walls`."""
    return series.space.within(walls) & clear_of(series.space.bases, span.blind)


def views_of(experiments: Sequence[Series], walls: Sequence[Collection[str]]) -> list[View]:
    """A view of each span that has tests."""
    views = []
    for i, (series, own) in enumerate(zip(experiments, walls, strict=True)):
        masks = [(span, chosen_tests(series, span, own)) for span in series.plan.spans]
        if not any(chosen.any() for _, chosen in masks):
            raise InputError(
                "No test function fits inside the boundaries. Call them natural if they are "
                "walls, or narrow the tests with a larger --test-intervals."
            )
        views += [View(series, i, span, chosen) for span, chosen in masks if chosen.any()]
    return views
