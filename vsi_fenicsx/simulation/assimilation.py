"""Denoise a forecast's start in time, by carrying frames forward with the equations."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.library.terms import is_rate, rate_name
from vsi_fenicsx.simulation.data_problems import DataConditions
from vsi_fenicsx.simulation.monitor import Monitor
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.nodal_data import NodalData
from vsi_fenicsx.simulation.nodes import total
from vsi_fenicsx.simulation.stepping import State, tr_bdf2

_SHOTS = 3


def assimilated_start(
    solver: StageSolver, monitor: Monitor, setting: DataConditions, history: int, tolerance: float
) -> State | None:
    """The state at the starting frame, or None if earlier frames cannot help. Collective.

    This is a Kalman filter with one gain for each field. A smoothed frame has a known error
    variance, and whatever more separates it from the prediction is the prediction's own error.
    So equations that predict badly get no weight, and the start is then the smoothed frame.
    """
    system, seen = solver.system, setting.observations
    known, comm, n = system.conditions.known, system.domain.comm, len(system.names)
    assert isinstance(known, NodalData)
    frames = [
        i
        for i in range(max(setting.frame - history, 0), setting.frame + 1)
        if all(seen.has(name, i) for name in system.names)
    ]

    def observed(frame: int) -> Array:
        return system.pack({name: known.frame(name, frame) for name in system.names})

    def mean(values: Array) -> Array:
        return total(comm, values[:, :n]) / comm.allreduce(len(values))

    rates = [system.names.index(name) for name in system.names if is_rate(name)]
    if len(frames) < 2 and not rates:
        return None
    variances = np.array([known.variance(name) for name in system.names])
    last = observed(frames[-1])
    spreads = mean((last[:, :n] - mean(last)) ** 2)
    noisiness = np.sqrt(np.divide(variances, spreads, out=np.zeros(n), where=spreads > 0))
    if (noisiness <= tolerance).all():
        return None
    # Here a step's error need only be small against the noise.
    tolerance = float(np.clip(noisiness.min() / 5, tolerance, 1e-2))
    progress = Progress("Denoising the start", len(frames) - 1)
    state = State(float(setting.data.times[frames[0]]), observed(frames[0]))
    with suppress(ComputationError):  # the forecast itself will say what is wrong
        if rates:
            later = range(frames[0] + 1, min(frames[0] + 1 + history, len(setting.data.times)))
            targets = {float(setting.data.times[i]): observed(i) for i in later}
            state = _with_fitted_rates(solver, monitor, state, targets, tolerance)
        for count, frame in enumerate(frames[1:], 1):
            end = float(setting.data.times[frame])
            *_, state = monitor.follow(tr_bdf2(solver, state, end, tolerance), state, end)
            surprise = (observed(frame) - state.values)[:, :n]
            explained = variances / np.maximum(mean(surprise**2), np.finfo(float).tiny)
            values = state.values.copy()
            surprise[:, rates] = 0  # differences of noisy frames know less than the equations do
            values[:, :n] += np.maximum(1 - explained, 1 / (count + 1)) * surprise
            state = State(end, values, state.rate, state.step)
            progress.update(count)
        return state
    return None


def _with_fitted_rates(
    solver: StageSolver,
    monitor: Monitor,
    start: State,
    targets: Mapping[float, Array],
    tolerance: float,
) -> State:
    """By shooting: change the first rates until the fields no longer drift from the targets."""
    names, elapsed = solver.system.names, np.array([*targets]) - start.time
    fields = [i for i, name in enumerate(names) if rate_name(name) in names]
    rates = [names.index(rate_name(names[i])) for i in fields]
    for _shot in range(_SHOTS * bool(targets)):
        state, misses = start, []
        for end, target in targets.items():
            *_, state = monitor.follow(tr_bdf2(solver, state, end, tolerance), state, end)
            misses.append((target - state.values)[:, fields])
        values = start.values.copy()
        values[:, rates] += np.tensordot(elapsed / (elapsed @ elapsed), misses, 1)
        start = State(start.time, values)
    return start
