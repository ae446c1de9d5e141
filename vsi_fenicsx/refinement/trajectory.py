"""Run a model through a schedule, and differentiate the run exactly, forwards and backwards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.algebra import Factors
from vsi_fenicsx.refinement.discretisation import Coefficients, Columns, StageEquation
from vsi_fenicsx.refinement.schedule import Combination, Schedule, interpolation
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
    guesses: Sequence[Array]
    factors: Sequence[Factors]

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
    level, fields = model.level, start.shape[1]
    model.set(coefficients)
    values = {0: np.pad(start, ((0, 0), (0, model.width - fields)))}
    frames = np.zeros((len(schedule.times), *start.shape))
    _record(frames, schedule.outputs[0], start)
    guesses, used, last_use = [], [], _last_uses(schedule)
    for i, stage in enumerate(schedule.stages):
        guess = _combined(stage.guess, values)
        if level.driven:
            correction = _combined(interpolation(schedule.times, stage.time), edge)
            guess[model.held, :fields] = model.prescribed(stage.time)
            guess[level.edge, :fields] += correction[:, :fields]
        model.place(guess, stage.weight, stage.time)
        if factors:
            solver = factors[i]
        elif stage.fresh:
            solver = Factors(model.jacobian(), level.exchange, model.width, model.fixed)
        residual = model.residual(_combined(stage.history, values))
        if model.has_slopes:
            residual[:, fields:] += model.slope_loads(correction[:, fields:])
        new = guess - solver.solve(residual)
        sizes = largest(level.domain.comm, new[:, :fields])
        for name, size, limit in zip(level.names, sizes, limits, strict=True):
            if np.isnan(size):
                raise ComputationError(f"A term has no value at t = {stage.time:.6g}.")
            if size > limit:
                raise BlowUpError(f"{name} blows up near t = {stage.time:.6g}.")
        values = {j: v for j, v in values.items() if last_use[j] > i} | {i + 1: new}
        _record(frames, schedule.outputs[i + 1], new[:, :fields])
        if keep:
            guesses.append(guess)
            used.append(solver)
    return Trajectory(model, coefficients, schedule, frames, guesses, used)


class Derivatives:
    """The tangent-linear model of a run, and its adjoint. All calls are collective.

    Arrays are shaped as for `run`, with one more axis for the directions.
    """

    def __init__(self, trajectory: Trajectory, columns: Columns) -> None:
        self._run, self._columns, model = trajectory, columns, trajectory.model
        model.set(trajectory.coefficients)
        self._jacobians = []
        for stage, guess in zip(trajectory.schedule.stages, trajectory.guesses, strict=True):
            model.place(guess, stage.weight, stage.time)
            self._jacobians.append(model.jacobian())

    def tangent(self, start: Array, edge: Array, keys: Sequence[Key] = ()) -> Array:
        """How the frames change. The first directions also raise the coefficients `keys` by 1."""
        model, schedule = self._run.model, self._run.schedule
        level, fields, last_use = model.level, start.shape[1], _last_uses(schedule)
        size = len(schedule.times) * level.exchange.total * fields * start.shape[2]
        if size > _MOST_NUMBERS * level.domain.comm.size:
            raise ComputationError(
                f"The trajectory's derivatives need {8e-9 * size:.0f} GB. Use more ranks, fewer "
                "frames (--window) or fewer candidates (--terms)."
            )
        values = {0: np.pad(start, ((0, 0), (0, model.width - fields), (0, 0)))}
        frames = np.zeros((len(schedule.times), *start.shape))
        _record(frames, schedule.outputs[0], start)
        mixing = self._columns.mixing(keys, self._run.coefficients)
        model.set(self._run.coefficients)
        every = any(key not in self._run.coefficients for key in keys)
        for i, stage in enumerate(schedule.stages):
            guess = _combined(stage.guess, values)
            if level.driven:
                correction = _combined(interpolation(schedule.times, stage.time), edge)
                guess[model.held, :fields] = 0
                guess[level.edge, :fields] = correction[:, :fields]
            change = level.exchange.apply(self._jacobians[i], guess)
            if model.has_slopes:
                change[:, fields:] += model.slope_loads(correction[:, fields:])
            history = _combined(stage.history, {j: v[:, :fields] for j, v in values.items()})
            change[:, :fields] -= level.exchange.apply(level.volume_mass, history)
            if keys:
                columns = self._columns(model, self._run.guesses[i], stage.time, every=every)
                forcing = (columns @ mixing).reshape(len(columns), fields, len(keys))
                change[:, :fields, : len(keys)] -= stage.weight * forcing
            guess -= self._run.factors[i].solve(change)
            values = {j: v for j, v in values.items() if last_use[j] > i} | {i + 1: guess}
            _record(frames, schedule.outputs[i + 1], guess[:, :fields])
        return frames

    def adjoint(self, loads: Array) -> tuple[Array, Array]:
        """The transpose of `tangent`: what loads on the frames do to the start and the edge."""
        model, schedule = self._run.model, self._run.schedule
        level, (count, nodes, fields, directions) = model.level, loads.shape
        edge = np.zeros((count, len(level.edge), model.width, directions))
        pending: dict[int, Array] = {}

        def owed(value: int) -> Array:
            if value not in pending:
                pending[value] = np.zeros((nodes, model.width, directions))
                for frame, weight in schedule.outputs[value].items():
                    pending[value][:, :fields] += weight * loads[frame]
            return pending[value]

        for i, stage in reversed(list(enumerate(schedule.stages))):
            guess = owed(i + 1)
            del pending[i + 1]
            multiplier = self._run.factors[i].solve(guess, transposed=True)
            guess -= level.exchange.apply(self._jacobians[i].T, multiplier)
            history = level.exchange.apply(level.volume_mass, multiplier[:, :fields])
            if level.driven:
                correction = guess[level.edge]
                if model.has_slopes:
                    correction[:, fields:] = -model.on_boundary(multiplier[:, fields:])[level.edge]
                _record(edge, interpolation(schedule.times, stage.time), correction)
                guess[model.held, :fields] = 0
            for j, weight in stage.history.items():
                owed(j)[:, :fields] += weight * history
            for j, weight in stage.guess.items():
                owed(j)[:] += weight * guess
        return owed(0)[:, :fields], edge


def _combined(weights: Combination, values: Array | dict[int, Array]) -> Array:
    first, *others = (weight * values[i] for i, weight in weights.items())
    for other in others:
        first += other
    return first


def _record(frames: Array, weights: Combination, values: Array) -> None:
    for frame, weight in weights.items():
        frames[frame] += weight * values


def _last_uses(schedule: Schedule) -> list[int]:
    """For each value, the last stage that needs it."""
    last = [0] * len(schedule.outputs)
    for i, stage in enumerate(schedule.stages):
        for j in (*stage.guess, *stage.history):
            last[j] = i
    return last
