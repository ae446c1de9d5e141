"""Time stepping: backward Euler with step cutting, and TR-BDF2 with error control."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.simulation.newton import ROUND_OFF, StageSolver
from vsi_fenicsx.simulation.nodes import largest, total

# TR-BDF2 as a Runge-Kutta scheme (Hosea and Shampine): both stages have the weight DIAGONAL.
DIAGONAL = 1 - np.sqrt(0.5)
OUTER = np.sqrt(0.125)
_ERROR = ((4 * OUTER - 1) / 3, -1 / 3, 2 * DIAGONAL / 3)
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
        values = solver.solve(state.values, time - state.time, time, state.values)
        if values is not None:
            state = State(time, values)
            yield state
            done += share
            share = done & -done
        elif share > 1:
            share //= 2
        else:
            raise _stalled(solver, first, state, time - state.time)


def tr_bdf2_step(
    solver: StageSolver, state: State, time: float, tolerance: float = ROUND_OFF
) -> tuple[State, Array] | None:
    """One second-order, L-stable step and its error estimate; None if Newton fails. Collective.

    A state without a rate takes two backward Euler half steps instead, which find one. They also
    damp whatever in a start does not suit the equations or the boundary values.
    """
    h, u, k1 = time - state.time, state.values, state.rate
    solver.forget()  # unlike Euler's, these stages stop short of round-off
    if k1 is None:
        middle = solver.solve(u, h / 2, state.time + h / 2, u, tolerance)
        new = None if middle is None else solver.solve(middle, h / 2, time, middle, tolerance)
        if middle is None or new is None:
            return None
        return State(time, new, (new - middle) / (h / 2)), new - 2 * middle + u
    weight = DIAGONAL * h
    history = u + weight * k1
    middle = solver.solve(history, weight, state.time + 2 * weight, u + 2 * weight * k1, tolerance)
    if middle is None:
        return None
    k2 = (middle - history) / weight
    history = u + OUTER * h * (k1 + k2)
    guess = u + h * k1 + h**2 / 2 * (k2 - k1) / (2 * weight)
    new = solver.solve(history, weight, time, guess, tolerance)
    if new is None:
        return None
    k3 = (new - history) / weight
    return State(time, new, k3), h * (_ERROR[0] * k1 + _ERROR[1] * k2 + _ERROR[2] * k3)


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
        attempt = tr_bdf2_step(solver, state, time, accuracy)
        if attempt is None:
            step = h / 4
            continue
        new, error = attempt
        scale = tolerance * np.maximum(spread, _spread(solver, new.values)[0])
        excess = float(np.max(_rms(solver, error) / np.where(scale, scale, 1)))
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
