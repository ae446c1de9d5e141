"""Run equations in a problem and keep the frames: in memory, or in a journal and the output."""

import time as clock
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.loading import installed_names
from vsi_fenicsx.simulation.journal import Frame, Journal, JournalError
from vsi_fenicsx.simulation.monitor import Monitor
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.output import write_output
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.stepping import State, backward_euler, tr_bdf2
from vsi_fenicsx.simulation.system import System
from vsi_fenicsx.simulation.written import from_output

_CHECKPOINT_SECONDS = 10.0


@dataclass(frozen=True)
class Schedule:
    """The problem's start is at `origin`. TR-BDF2 leads to the first of `times`, `scheme` on."""

    origin: float
    times: tuple[float, ...]
    scheme: str
    tolerance: float


def frame_of(system: System, state: State) -> Frame:
    """The time, and at the domain's nodes a column for each field, then each input. Collective."""
    system.move_to(state.time)
    fields = system.unpack(state.values[:, : len(system.names)])
    columns = np.column_stack([fields, *(f.x.array for f in system.inputs.values())])
    system.unknowns.watch(
        state.time, dict(zip([*system.names, *system.inputs], columns.T, strict=True))
    )
    return state.time, columns


def record(
    solver: StageSolver,
    ivp: InitialValueProblem,
    schedule: Schedule,
    out: PathLike | None,
    resume: bool,
) -> Snapshots:
    """The frames of a run, which stay on disk if there is an `out`. Collective.

    Raises:
        ComputationError: With the frames that were finished in `out`, and in its `frames`.
    """
    system = solver.system
    state, frames = State(schedule.origin, system.pack(ivp.start)), list[Frame]()
    monitor = Monitor(solver, state)
    with ExitStack() as stack:
        journal = None
        if out is not None:
            journal = Journal(out, solver, *_identity(system, state, schedule))
            stack.callback(journal.close)
            if reached := journal.open(resume=resume):
                state = reached
                note = f"Resumed from t = {state.time:g}."
                ivp = replace(ivp, notes=(*ivp.notes, note))

        def finish() -> Snapshots | None:
            noted = replace(ivp, notes=(*ivp.notes, *system.unknowns.notes()))
            names = [*system.names, *system.inputs]
            if journal is None or out is None:
                return noted.snapshots(names, frames) if frames else None
            data = None
            if journal.times:
                data = noted.stored_snapshots(names, journal.times, journal.frame)
                write_output(data, out, system.domain.comm)
                data = from_output(data, Path(out))
            journal.remove()
            return data

        progress = Progress("Simulating", schedule.times[-1] - schedule.origin)
        saved, has_frames = clock.monotonic(), bool(journal and journal.times)
        keep = journal.add if journal else frames.append
        try:
            for step, is_frame in _steps(solver, monitor, state, schedule, has_frames):
                if is_frame:
                    keep(frame_of(system, step))
                overdue = system.domain.comm.bcast(clock.monotonic() - saved > _CHECKPOINT_SECONDS)
                if journal and (is_frame or overdue):
                    journal.write(step)
                    saved = clock.monotonic()
                progress.update(step.time - schedule.origin, f"t = {step.time:.4g}")
        except JournalError:
            raise
        except ComputationError as error:
            kept = finish()
            if kept and out is not None:
                error.args = (f"{error} {out} holds the frames up to t = {kept.times[-1]:g}.",)
            error.frames = kept
            raise
        data = finish()
        assert data is not None
        return data


def _steps(
    solver: StageSolver, monitor: Monitor, state: State, schedule: Schedule, has_frames: bool
) -> Iterator[tuple[State, bool]]:
    """Each step that is left, and whether it is a frame."""
    times = schedule.times
    if state.time == times[0] and not has_frames:
        yield state, True
    for i, end in enumerate(times):
        if end <= state.time:
            continue
        euler = i > 0 and schedule.scheme == "euler"
        if euler:
            steps = backward_euler(solver, state, times[i - 1], end)
        else:
            steps = tr_bdf2(solver, state, end, schedule.tolerance)
        for state in monitor.follow(steps, state, end):  # noqa: B020
            yield state, euler or state.time == end
    monitor.check(state)


def _identity(system: System, state: State, schedule: Schedule) -> tuple[dict[str, object], Array]:
    """Settings and nodal values that tell this run from any other."""
    settings = {
        **vars(schedule),
        "coefficients": {
            name: {term: float(constant.value) for term, constant in terms.items()}
            for name, terms in system.coefficients.items()
        },
        "periodic": system.conditions.periodic,
    }
    if splines := system.unknowns.splines:
        settings["unknowns"] = {n: [s.ranges, s.weights.tolist()] for n, s in splines.items()}
    if system.domain.radial:
        settings["geometry"] = system.equations.geometry
    if set(system.equations.library.names) - set(installed_names()):
        # A user's file can change a term and keep its name.
        settings["forms"] = [f.signature() for c in system.columns.values() for f in c.values()]
    columns = [system.unpack(state.values)]
    fixed, known = system.conditions.fixed, system.conditions.known
    if known is not None:
        columns += [known(name, schedule.times[-1]) for name in system.inputs]
        if fixed is not None:
            columns += [fixed * known(name, schedule.times[-1]) for name in system.names]
    return settings, np.column_stack(columns)
