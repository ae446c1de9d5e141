"""The residual of an experiment with hidden fields, which the measured ones drive.

The hidden fields are simulated, the other equations are held against the data, and their imbalance
is turned into the error of a trajectory. docs/hidden.md states it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import expm

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.hidden.course import Course, Outcome
from vsi_fenicsx.hidden.driven_linearisation import DrivenLinearisation
from vsi_fenicsx.hidden.driving import Symbols
from vsi_fenicsx.hidden.error_filter import ErrorFilter
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.residual import Scatter
from vsi_fenicsx.selection import constants

_STEP = 1e-6  # of a finite difference
_NOISE_DOUBT = 1.5  # a residual's variance may be so many times the noise's, and still be noise
_FAINT = 0.03  # a start's wave that shows less than this, beside the clearest, is fitted slowly
_STEP_ERROR, _MOST_PACE = 0.003, 8
_MOST_TILT = 0.1


@dataclass(frozen=True)
class Inverses:
    """For each wave: one that is nearly exact, and one that is damped if the wave is faint."""

    exact: Array
    damped: Array


@dataclass(frozen=True)
class Tilt:
    """How the noise in the errors still grows with each coefficient, as the window mixes waves.

    Left in, it would draw a fit to the coefficients that let least noise through.

    Attributes:
        slopes: For each watched field, that of the logarithm of the noise's size, at `model`.
    """

    model: Coefficients
    slopes: Mapping[Key, Array]

    def factors(self, model: Coefficients) -> Array:
        """That undo it, for errors of a model nearby."""
        moves = [s * (model.get(key, 0.0) - self.model[key]) for key, s in self.slopes.items()]
        return np.exp(-_MOST_TILT * np.tanh(np.sum(moves, axis=0) / _MOST_TILT))[:, None, None]


@dataclass(frozen=True, eq=False)
class DrivenResidual:
    """As `Residual` describes it. Its errors are shaped (watched fields, frames, waves).

    Attributes:
        controls: The amplitudes of the free fields' starts. What they still lack is projected out.
        pace: How many times more stages are taken than the fewest that are stable.
        noise: For each field, the squares that noise causes, once they are measured.
        doubts: The errors of the resolution in time and in space, likewise.
        is_rough: Whether the trajectory is damped alike for all models, as a first guess needs.
        earlier: An outcome that is used again if it has the same free fields.
        is_at_rest: Whether the free fields start in balance with the first frame, and not anyhow.
    """

    course: Course
    coefficients: Coefficients
    controls: Array
    symbols: Symbols
    pace: int = 1
    noise: Array | None = None
    doubts: Sequence[Array] = ()
    is_rough: bool = True
    earlier: Outcome | None = None
    is_at_rest: bool = False
    tilt: Tilt | None = None

    @classmethod
    def begin(cls, course: Course, coefficients: Coefficients) -> Self:
        """With no knowledge of the free fields."""
        stage = course.stage
        free = np.zeros((len(stage.times), len(course.roles.free), len(stage.waves.squares)))
        symbols = course.driver.symbols(coefficients, free)
        return cls(course, coefficients, free[0].reshape(-1, 1), symbols)

    @property
    def names(self) -> Sequence[str]:
        return self.course.roles.watched

    @property
    def variant(self) -> str:
        return "at rest" * self.is_at_rest

    @property
    def _unknown_starts(self) -> int:
        """How many free fields have a start to be fitted."""
        return 0 if self.is_at_rest else len(self.course.roles.free)

    @property
    def penalty(self) -> float:
        return constants.FAULT * self._unknown_starts

    def outcomes(self, models: Sequence[Coefficients], controls: Array) -> list[Outcome]:
        """Run several models from one start."""
        driver = self.course.driver
        start = controls.reshape(-1, len(driver.stage.waves.squares))
        runs = driver.run(models, None if self.is_at_rest else start, self.symbols, self.pace)
        pairs = zip(models, runs, strict=True)
        return [Outcome(driver, m, free, self._cause(m, controls)) for m, free in pairs]

    def _cause(self, model: Coefficients, controls: Array) -> Hashable:
        inner = sorted(item for item in model.items() if item[0][0] not in self.names)
        return tuple(inner), self.pace, self.variant, controls.tobytes()

    @cached_property
    def outcome(self) -> Outcome:
        """Its own."""
        if self.earlier and self.earlier.cause == self._cause(self.coefficients, self.controls):
            return self.earlier
        return self.outcomes([self.coefficients], self.controls)[0]

    def _linear_part(
        self, model: Coefficients, rows: Sequence[str], columns: Sequence[str]
    ) -> Array:
        """Shaped (waves, rows, columns)."""
        clear = self.course.stage.clear
        entries = [self.symbols.of(model, u, v)[:clear] for u in rows for v in columns]
        return np.reshape(entries, (len(rows), len(columns), clear)).transpose(2, 0, 1)

    @cached_property
    def ties(self) -> Array:
        """How each watched field moves with each free one."""
        free = self.course.roles.free
        return np.reshape(
            [self.symbols.ties[u, v] for u in self.names for v in free],
            (len(self.names), len(free)),
        )

    def _filter(self, model: Coefficients) -> ErrorFilter:
        course, count = self.course, len(self.names)
        if self.is_rough:
            return course.rough_filter
        names = [*self.names, *course.roles.free]
        matrices = self._linear_part(model, names, names)
        # The data shows a tied field together with the free ones.
        matrices[:, :count] -= self.ties @ matrices[:, count:]
        return course.filter(matrices)

    def misses(self, model: Coefficients, outcome: Outcome, rule: str = "quintic") -> Array:
        """The errors before the starts are fitted."""
        # The free fields' own imbalance corrects for the steps by which they were simulated.
        names, count = [*self.names, *self.course.roles.free * (not self.is_rough)], len(self.names)
        rates = np.array([outcome.rates(model, name) for name in names])
        imbalance = self.course.imbalance(np.array([*map(outcome.mass, names)]), rates, rule)
        if len(names) > count:
            imbalance[:count] -= np.tensordot(self.ties, imbalance[count:], 1)
        gains = outcome.gains * (self.tilt.factors(model) if self.tilt else 1.0)
        return gains * self._filter(model)(imbalance[None])[0]

    @cached_property
    def responses(self) -> Array:
        """Of the errors to each wave of each field's start: (starts, fields, frames, waves)."""
        course, model, free = self.course, self.coefficients, self.course.roles.free
        matrices = self._linear_part(model, free, free)
        advance = cache(lambda step: (expm if len(free) > 1 else np.exp)(step * matrices))
        states = [np.tile(np.eye(len(free)), (len(matrices), 1, 1))]
        for step in course.steps:
            states.append(advance(float(f"{step:.9g}")) @ states[-1])
        pulls = self._linear_part(model, self.names, free)
        masses, rates = (
            (each @ np.array(states)).transpose(3, 2, 0, 1) for each in (self.ties, pulls)
        )
        imbalances = np.pad(course.imbalance(masses, rates), [(0, len(self.names)), *[(0, 0)] * 3])
        starts = np.eye(len(imbalances), len(self.names), -len(free))
        found = self.outcome.gains * self._filter(model)(imbalances, starts)
        if self.is_at_rest:
            follows = -np.linalg.pinv(matrices) @ self._linear_part(model, free, self.names)
            found = found[len(free) :] + np.einsum("wvu,vftw->uftw", follows, found[: len(free)])
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    @cached_property
    def inverses(self) -> Inverses:
        """Of the responses' Gram matrices."""
        grams = np.einsum("sftw,rftw->wsr", self.responses, self.responses)
        largest = np.einsum("wss->ws", grams).max(axis=0) + np.finfo(float).tiny ** 0.5
        is_free = np.arange(len(largest)) < self._unknown_starts
        exact, damped = (np.diag(largest * ridge) for ridge in (1e-12, 1e-12 + _FAINT**2 * is_free))
        return Inverses(np.linalg.inv(grams + exact), np.linalg.inv(grams + damped))

    def projected(self, misses: Array) -> tuple[Array, Array]:
        """What no start explains of some errors on a leading axis, and the controls' change."""
        pulls = np.einsum("sftw,kftw->wsk", self.responses, misses)
        exact, damped = self.inverses.exact @ pulls, self.inverses.damped @ pulls
        rest = misses - np.einsum("sftw,skw->kftw", self.responses, exact.transpose(1, 2, 0).copy())
        count, waves = self._unknown_starts, len(self.course.stage.waves.squares)
        change = np.zeros((len(self.course.roles.free), waves, len(misses)))
        change[:count, : len(damped)] = -damped[:, :count].swapaxes(0, 1)
        # Akaike's final prediction error, so that a model gains nothing by fitting noise.
        share = len(self.responses) / rest[0, ..., 0].size
        return np.sqrt((1 + share) / (1 - share)) * rest, change.reshape(-1, len(misses))

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        return self.projected(self.misses(self.coefficients, self.outcome)[None])

    @property
    def errors(self) -> Array:
        """The trajectory less the data, in the data's units."""
        return self._own[0][0]

    @cached_property
    def restarted(self) -> Self:
        """From better starts, if that lessens the errors that no start explains."""
        return self.restarted_by(lambda each: each.squares)

    def restarted_by(self, loss: Callable[[Self], Array]) -> Self:
        """From the starts that its errors point to, as far as that lessens each field's loss.

        In a strong pattern a wave's mean response is a poor guide, and a whole step may overshoot.
        """
        for share in (1.0, 0.3) if self._unknown_starts and not self.is_rough else ():
            other = replace(self, controls=self.controls + share * self._own[1], earlier=None)
            with suppress(ComputationError):
                if np.mean(loss(other) / loss(self)) < 1:
                    return other
        return self

    @cached_property
    def squares(self) -> Array:
        return np.sum(self.errors**2, axis=(1, 2))

    @property
    def _white_noise(self) -> Array:
        course = self.course
        levels = [course.stage.plan.survey.noise[course.roles.measurement(u)] for u in self.names]
        return self.errors[0].size * np.square(levels)

    @cached_property
    def scatter(self) -> Scatter:
        change = self.course.change
        fields = len(self.names)
        counts = np.full(fields, self.errors[0].size)
        noise = self._white_noise if self.noise is None else self.noise
        excess = np.maximum(self.squares - _NOISE_DOUBT * noise, 0)
        return Scatter(
            counts,
            (self.squares + 1e-14 * change) / counts,
            excess,
            np.maximum(change - excess, 0),
            sum((np.sum(each**2, axis=(1, 2)) for each in self.doubts), np.zeros(fields)),
            constants.FREEDOM * fields,
        )

    def linearised(self, weights: Array, is_close: bool) -> DrivenLinearisation:
        return DrivenLinearisation(self, weights)

    def moved(self, coefficients: Coefficients, controls: Array | None) -> Self:
        controls = self.restarted.controls if controls is None else controls
        moved = replace(self, coefficients=coefficients, controls=controls, earlier=None)
        moved.check_well_posed()
        if not np.isfinite(moved.squares).all():
            raise ComputationError("A term has no value for these hidden fields.")
        return moved

    def about_itself(self) -> Self:
        """The same with the symbols of its own fields, and no longer rough."""
        symbols = self.course.driver.symbols(self.coefficients, self.outcome.free)
        return replace(self, symbols=symbols, is_rough=False, earlier=self.outcome)

    def improved(self, *, thoroughly: bool) -> Self | None:
        """With the present fields' symbols, and then with the noise and the steps measured."""
        course, model = self.course, self.coefficients
        if self.noise is not None and (self.doubts or not thoroughly):
            return None
        new = self.restarted.about_itself()
        if not thoroughly:
            return new._with_noise()
        finer = replace(new, pace=2 * new.pace)
        steps = finer.errors - new.errors
        change = course.change
        if (
            np.any(np.sum(steps**2, axis=(1, 2)) > _STEP_ERROR**2 * change)
            and new.pace < _MOST_PACE
        ):
            return finer.improved(thoroughly=True)
        rule = new.projected(new.misses(model, new.outcome, "cubic")[None])[0][0] - new.errors
        doubts = 4 / 3 * steps + rule / 2, new._blunting()
        return replace(new._with_noise()._with_tilt(), doubts=doubts)

    def _blunting(self) -> Array:
        """What the finest waves do to the errors in the others. The lost ones may do as much."""
        try:
            change = replace(self, course=self.course.blunter(), earlier=None).errors - self.errors
        except ComputationError:
            return 0 * self.errors
        return change * ~self.course.stage.is_fine[: self.course.stage.clear]

    @property
    def noisier(self) -> Self:
        """The same with a draw of noise added to the data."""
        return replace(self, course=self.course.noisier, earlier=None)

    def _with_noise(self) -> Self:
        try:
            drawn = self.noisier.errors - self.errors
        except ComputationError:  # a formula may have no inverse for the noisier data
            return replace(self, noise=self._white_noise)
        return replace(self, noise=np.sum(drawn**2, axis=(1, 2)), earlier=self.outcome)

    def _with_tilt(self) -> Self:
        """From the derivatives with and without a draw of noise, unless misfit swamps the noise."""
        is_swamped = self.noise is None or np.all(self.squares > _NOISE_DOUBT * self.noise)
        if is_swamped or self.course.stage.window.min() == 1:
            return self
        keys, weights = [*self.coefficients], np.ones(len(self.names))
        try:
            own, other = (
                each.linearised(weights, True).table(keys) for each in (self, self.noisier)
            )
        except ComputationError:
            return self
        drawn = other.projected[: len(keys) + 1] - own.projected[: len(keys) + 1]
        products = np.einsum("kftw,ftw->kf", drawn, drawn[-1])
        slopes = products[:-1] / (products[-1] + np.finfo(float).tiny)
        return replace(self, tilt=Tilt(self.coefficients, dict(zip(keys, slopes, strict=True))))

    def alternative(self) -> Self | None:
        """At rest, if every free field comes to rest within the record."""
        free, duration = self.course.roles.free, np.ptp(self.course.stage.times)
        slowest = max((self.symbols.of(self.coefficients, v, v).max() for v in free), default=0.0)
        if self.is_at_rest or slowest * duration > -1:
            return None
        return replace(self, is_at_rest=True, controls=0 * self.controls)

    def check_well_posed(self) -> None:
        duration = np.ptp(self.course.stage.times)
        for name in self.course.roles.free:
            growth = self.symbols.of(self.coefficients, name, name)
            if (growth[-1] - max(growth[0], 0)) * duration > 1:
                raise ComputationError(f"The equation of {name} is ill-posed.")

    def record(self) -> Mapping[str, Any]:
        stage, driver = self.course.stage, self.course.driver
        pace = self.pace * driver.stable_pace(self.coefficients, self.symbols)
        return {
            "nodes": len(stage.window),
            "nodes_by_axis": [*map(len, stage.lattice.axes)],
            "waves": stage.clear,
            "at_rest": self.is_at_rest,
            "start_times": [float(stage.times[0])],
            "steps": len(driver.schedule(pace).stages),
        }

    def step(self, key: Key) -> float:
        """A small change of a coefficient, or of an unknown's weight."""
        (field, term), symbols = key, self.symbols
        size = abs(self.coefficients.get(key, 0.0))
        if field and symbols.units[term] > 0:
            size = max(size, self.course.stage.rate * symbols.sizes[field] / symbols.units[term])
        return _STEP * (size or 1.0)
