"""Time stepping: backward Euler with step cutting, and TR-BDF2 with error control."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.nodes import largest, total
from vsi_fenicsx.simulation.schemes import Stage, Step, euler_stage, opening_step, tr_bdf2_step

_MAX_CUTS = 20


class BlowUpError(ComputationError):
    """The solution grows without bound."""

    @classmethod
    def at(cls, time: float, name: str, size: float) -> "BlowUpError":
        """The error for a field that has reached `size`."""
        return cls(
            f"The solution blows up near t = {time:.6g}: {name} has reached {size:.3g}. Check the "
            "signs of the coefficients, or stop earlier."
        )


@dataclass(frozen=True)
class State:
    """All that a scheme needs to go on.

    Attributes:
        values: A row for each owned node, and a column for each of the system's components.
        rate: Their time derivative, if the scheme has found it.
        step: The size of step to try next.
    """

    time: float
    values: Array
    rate: Array | None = None
    step: float = np.inf


def backward_euler(solver: StageSolver, state: State, begin: float, end: float) -> Iterator[State]:
    """One step from `begin` to `end`, or, where Newton fails, each of its halves. Collective.

    `state` is at `begin`, or is a substep that an earlier call yielded.
    """
    first, whole = state, 2**_MAX_CUTS
    done = round((state.time - begin) / (end - begin) * whole)
    share = done & -done or whole  # the largest half that starts here
    while done < whole:
        time = end if done + share == whole else begin + (done + share) / whole * (end - begin)
        values = solver.solve(euler_stage(state.values, state.time, time))
        if values is not None:
            state = State(time, values)
            yield state
            done += share
            share = done & -done
        elif share > 1:
            share //= 2
        else:
            raise _stalled(solver, first, state, time - state.time)


class _UnsolvedError(Exception):
    """Newton's method did not converge in a stage."""


def _attempt(
    solver: StageSolver, state: State, time: float, tolerance: float
) -> Step[Array] | None:
    """One step of TR-BDF2, or its opening if the state has no rate; None if Newton fails."""

    def solve(stage: Stage[Array]) -> Array:
        if (values := solver.solve(stage, tolerance)) is None:
            raise _UnsolvedError
        return values

    solver.forget()  # unlike Euler's, these stages stop short of round-off
    try:
        if state.rate is None:
            return opening_step(solve, state.values, state.time, time)
        return tr_bdf2_step(solve, state.values, state.rate, state.time, time)
    except _UnsolvedError:
        return None


def tr_bdf2(solver: StageSolver, state: State, end: float, tolerance: float) -> Iterator[State]:
    """Each accepted step on the way to `end`. Collective.

    A step's error, as a root mean square, stays under `tolerance` times each field's spread.
    """
    first, span = state, end - state.time
    step = state.step if np.isfinite(state.step) else span / 64
    while state.time < end:
        # Equal steps to the end, so that no sliver is left and the preconditioner stays good.
        count = max(np.ceil((end - state.time) / step - 0.05), 1)
        h = (end - state.time) / count
        time = end if count == 1 else state.time + h
        if h < 1e-10 * span or time == state.time:
            raise _stalled(solver, first, state, h)
        spread, size = _spread(solver, state.values)
        accuracy = 0.1 * tolerance * np.min(spread[size > 0] / size[size > 0], initial=1.0)
        new = _attempt(solver, state, time, accuracy)
        if new is None:
            step = h / 4
            continue
        scale = tolerance * np.maximum(spread, _spread(solver, new.values)[0])
        excess = float(np.max(_rms(solver, new.error()) / np.where(scale, scale, 1)))
        factor = np.clip(0.9 * max(excess, 1e-9) ** (-1 / (2 if state.rate is None else 3)), 0.1, 4)
        # A field that starts from exactly zero has no size yet to hold an error against.
        if excess > 1 and not (h < 1e-6 * span and not size.all()):
            step = h * factor
            continue
        step = h * factor if excess <= 1 else 2 * h
        state = State(time, new.values, new.rate, step)
        yield state


def _rms(solver: StageSolver, values: Array) -> Array:
    comm, fields = solver.system.domain.comm, values[:, : len(solver.system.names)]
    return np.sqrt(total(comm, fields**2) / comm.allreduce(len(fields)))


def _spread(solver: StageSolver, values: Array) -> tuple[Array, Array]:
    """Each field's standard deviation, with a floor for a uniform one, and its largest value."""
    comm = solver.system.domain.comm
    size = largest(comm, values[:, : len(solver.system.names)])
    mean = total(comm, values) / comm.allreduce(len(values))
    return np.maximum(_rms(solver, values - mean), 1e-2 * size), size


def _stalled(solver: StageSolver, first: State, last: State, step: float) -> ComputationError:
    comm, names = solver.system.domain.comm, solver.system.names
    before, now = (largest(comm, state.values[:, : len(names)]) for state in (first, last))
    for name, old, new in zip(names, before, now, strict=True):
        if new > 10 * old > 0 or new > 1e100:
            return BlowUpError.at(last.time, name, new)
    return ComputationError(
        f"The solver does not converge at t = {last.time:.6g}, even with a step of {step:.2g}. "
        "Check the coefficients, the start and any PETSc options."
    )
