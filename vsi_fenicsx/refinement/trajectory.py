"""Run a model through a schedule, and differentiate the run exactly, forwards and backwards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.sparse import sparray

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.algebra import Factors
from vsi_fenicsx.refinement.discretisation import Coefficients, Columns, StageEquation
from vsi_fenicsx.refinement.schedule import Schedule, Update
from vsi_fenicsx.simulation.nodes import largest
from vsi_fenicsx.simulation.stepping import BlowUpError

_MOST_NUMBERS = 4e8  # on a rank, in the frames of all directions


@dataclass(frozen=True)
class Trajectory:
    """A finished run.

    Attributes:
        frames: Shaped (frames, nodes, fields).
        guesses: Where each stage evaluated the equations. Empty unless the run was kept.
        factors: The factors that each stage solved with, likewise.
    """

    model: StageEquation
    coefficients: Coefficients
    schedule: Schedule
    frames: Array
    guesses: Array
    factors: Sequence[Factors]

    @property
    def size(self) -> int:
        """The unknowns of all stages, on all ranks."""
        return self.model.level.exchange.total * self.model.width * len(self.schedule.stages)

    def check_well_posed(self) -> None:
        """Raise `IllPosedError` if the equations are ill-posed along the way. Collective."""
        self.model.set(self.coefficients)
        for i in (len(self.guesses) // 2, -1):
            self.model.check_well_posed(self.guesses[i], self.schedule.stages[i].time)


def run(
    model: StageEquation,
    coefficients: Coefficients,
    schedule: Schedule,
    start: Array,
    edge: Array,
    limits: Array,
    *,
    factors: Sequence[Factors] = (),
    keep: bool = True,
) -> Trajectory:
    """Simulate. Collective.

    Args:
        edge: What is added to the data at the level's edge, shaped (frames, rows, components):
            to each field's value, and for an auxiliary field, to its field's outward slope.
        limits: The magnitude at which each field has blown up.
        factors: Those of an earlier run. With them, the run is a smooth function of the rest.
        keep: Whether to keep what `Derivatives` needs.

    Raises:
        ComputationError: If the run blows up.
    """
    level, fields, tape = model.level, start.shape[1], schedule.tape
    model.set(coefficients)
    values, frames = _opened(schedule, start, model.width)
    rows, shape = values.reshape(len(values), -1), (2, *values.shape[1:])
    guesses = np.empty((len(schedule.stages) if keep else 0, *values.shape[1:]))
    used: list[Factors] = []
    matrices = _Matrices(model)
    if level.driven:
        corrections = _along_time(schedule.sampling, edge)
        held = np.array([level.prescribed(stage.time) for stage in schedule.stages])
        held[:, np.searchsorted(level.held, level.edge)] += corrections[:, :, :fields]
    for i, stage in enumerate(schedule.stages):
        mixed = tape.mixtures[i].dot(rows).reshape(shape)
        guess = mixed[0]
        if level.driven:
            guess[level.held, :fields] = held[i]
        solver = factors[i] if factors else matrices.factors(stage, guess)
        rate = model.rate(guess, stage.time)
        if model.has_slopes:
            rate[:, fields:] -= model.slope_loads(corrections[i, :, fields:])
        update = solver.solve(_imbalance(model, rate, stage.weight, mixed))
        new = np.add(guess, update, out=values[tape.slots[i + 1]])[:, :fields]
        if level.exchange.anywhere(np.count_nonzero(np.abs(new) <= limits) < new.size):
            raise _failure(model, new, limits, stage.time)
        _record(frames, schedule.outputs[i + 1], new)
        if keep:
            guesses[i] = guess
            used.append(solver)
    return Trajectory(model, coefficients, schedule, frames, guesses, used)


class _Matrices:
    """The factors of a run's present period. A linear model's serve all periods."""

    def __init__(self, model: StageEquation) -> None:
        self._model, self._period = model, 0
        self._by_weight: dict[float, Factors] = {}

    def factors(self, stage: Update, guess: Array) -> Factors:
        if stage.period != self._period and not self._model.is_linear:
            self._period, self._by_weight = stage.period, {}
        weight = stage.factored * (1.0 if self._model.is_linear else stage.margin)
        if weight not in self._by_weight:
            self._by_weight[weight] = self._model.factors(guess, stage.time, weight)
        return self._by_weight[weight]


def _failure(model: StageEquation, values: Array, limits: Array, time: float) -> ComputationError:
    sizes = largest(model.level.domain.comm, values)
    first = int(np.argmin(sizes <= limits))
    if np.isnan(sizes[first]):
        return ComputationError(f"A term has no value at t = {time:.6g}.")
    return BlowUpError(f"{model.level.names[first]} blows up near t = {time:.6g}.")


class Derivatives:
    """The tangent-linear model of a run, and its adjoint. All calls are collective.

    Arrays are shaped as for `run`, with one more axis for the directions.
    """

    def __init__(self, trajectory: Trajectory, columns: Columns) -> None:
        self._run, self._columns, model = trajectory, columns, trajectory.model
        model.set(trajectory.coefficients)
        self._times = [stage.time for stage in trajectory.schedule.stages]
        self._jacobians = [*map(model.jacobian, trajectory.guesses, self._times)]

    def tangent(self, start: Array, edge: Array, keys: Sequence[Key] = ()) -> Array:
        """How the frames change. The first directions also raise the coefficients `keys` by 1."""
        run, model, schedule = self._run, self._run.model, self._run.schedule
        level, fields, tape = model.level, start.shape[1], schedule.tape
        size = len(schedule.times) * level.exchange.total * fields * start.shape[2]
        if size > _MOST_NUMBERS * level.domain.comm.size:
            raise ComputationError(
                f"The trajectory's derivatives need {8e-9 * size:.0f} GB. Use more ranks, fewer "
                "frames (--window) or fewer candidates (--terms)."
            )
        values, frames = _opened(schedule, start, model.width)
        rows, shape = values.reshape(len(values), -1), (2, *values.shape[1:])
        forcings = self._columns.forcings(model, run.coefficients, keys, run.guesses, self._times)
        if level.driven:
            corrections = _along_time(schedule.sampling, edge)
            values[0, np.setdiff1d(level.held, level.edge)] = 0
        for i, stage in enumerate(schedule.stages):
            mixed = tape.mixtures[i].dot(rows).reshape(shape)
            guess = mixed[0]
            if level.driven:
                guess[level.edge, :fields] = corrections[i, :, :fields]
            rate = level.exchange.apply(self._jacobians[i], guess)
            if model.has_slopes:
                rate[:, fields:] -= model.slope_loads(corrections[i, :, fields:])
            if keys:
                rate[:, :fields, : len(keys)] += next(forcings)
            update = run.factors[i].solve(_imbalance(model, rate, stage.weight, mixed))
            new = np.add(guess, update, out=values[tape.slots[i + 1]])
            _record(frames, schedule.outputs[i + 1], new[:, :fields])
        return frames

    def adjoint(self, loads: Array) -> tuple[Array, Array]:
        """The transpose of `tangent`: what loads on the frames do to the start and the edge."""
        model, schedule = self._run.model, self._run.schedule
        level, tape, (_, nodes, fields, directions) = model.level, schedule.tape, loads.shape
        owed = np.zeros((tape.mixtures.shape[2], nodes, model.width, directions))
        mixed = np.zeros((2, *owed.shape[1:]))
        corrections = np.zeros((len(schedule.stages), len(level.edge), *owed.shape[2:]))
        guess, history = mixed[0], mixed[1, :, :fields]
        for i, stage in reversed(list(enumerate(schedule.stages))):
            guess[:] = owed[tape.slots[i + 1]]
            owed[tape.slots[i + 1]] = 0
            _gather(guess[:, :fields], schedule.outputs[i + 1], loads)
            multiplier = self._run.factors[i].solve(guess, transposed=True)
            history[:] = level.exchange.apply(model.mass, multiplier[:, :fields])
            guess[:, :fields] -= history
            multiplier[:, :fields] *= stage.weight
            guess += level.exchange.apply(self._jacobians[i].T, multiplier)
            if model.has_slopes:
                corrections[i, :, fields:] = -model.on_boundary(multiplier[:, fields:])[level.edge]
            if level.driven:
                corrections[i, :, :fields] = guess[level.edge, :fields]
                guess[level.held, :fields] = 0
            owed += np.tensordot(tape.mixtures[i], mixed, (0, 0))
        start = owed[0, :, :fields]
        _gather(start, schedule.outputs[0], loads)
        return start, _along_time(schedule.sampling.T, corrections)


def _opened(schedule: Schedule, start: Array, width: int) -> tuple[Array, Array]:
    """The rows of the tape and the frames, with nothing in them but the start."""
    values = np.zeros((schedule.tape.mixtures.shape[2], len(start), width, *start.shape[2:]))
    values[0, :, : start.shape[1]] = start
    frames = np.zeros((len(schedule.times), *start.shape))
    _record(frames, schedule.outputs[0], start)
    return values, frames


def _imbalance(model: StageEquation, rate: Array, weight: float, mixed: Array) -> Array:
    """By how much a guess and its history miss the stage equation. It overwrites `rate`."""
    fields = len(model.level.names)
    of_fields = rate[:, :fields]
    of_fields *= weight
    of_fields += model.level.exchange.apply(model.mass, (mixed[1] - mixed[0])[:, :fields])
    return rate


def _along_time(matrix: sparray, series: Array) -> Array:
    flat = series.reshape(len(series), prod(series.shape[1:]))
    return (matrix @ flat).reshape(matrix.shape[0], *series.shape[1:])


def _record(frames: Array, weights: Mapping[int, float], values: Array) -> None:
    for frame, weight in weights.items():
        target = frames[frame]
        target += weight * values


def _gather(total: Array, weights: Mapping[int, float], frames: Array) -> None:
    for frame, weight in weights.items():
        total += weight * frames[frame]
