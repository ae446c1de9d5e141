"""Forecast data's later frames from an earlier one, accurately even if it is noisy and coarse."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vsi_fenicsx.core.arguments import check_count, check_positive
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.domain import MAX_DEGREE
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import PointSnapshots, Snapshots
from vsi_fenicsx.library.formulas import value_of
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.library.syntax import parse
from vsi_fenicsx.library.terms import is_rate
from vsi_fenicsx.model.boundaries import Boundaries, either
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.simulation.assimilation import assimilated_start
from vsi_fenicsx.simulation.data_problems import DataConditions
from vsi_fenicsx.simulation.journal import Frame
from vsi_fenicsx.simulation.lookup import ModelLike, as_equations
from vsi_fenicsx.simulation.monitor import Monitor
from vsi_fenicsx.simulation.newton import PetscOptions, StageSolver
from vsi_fenicsx.simulation.output import check_output, write_output
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.recording import frame_of
from vsi_fenicsx.simulation.resolution import cells_for, data_wavenumbers, solution_wavenumbers
from vsi_fenicsx.simulation.stepping import State, tr_bdf2
from vsi_fenicsx.simulation.system import System

_BLOW_UP = 1e3  # times the largest value in the data
_SHARPER = 1.5  # a pattern that gets so much finer than its mesh is forecast again


def forecast(
    result: ModelLike,
    data: Any,
    *,
    start_frame: int = 0,
    library: LibraryLike | None = None,
    parameters: Mapping[str, float] | None = None,
    boundary: Boundaries = None,
    history: int = 6,
    cells: int | Sequence[int] | None = None,
    degree: int | None = None,
    tolerance: float = 1e-4,
    max_steps: int = 500,
    solver: str = "direct",
    petsc_options: PetscOptions | None = None,
    out: PathLike | None = None,
    time_order: int | None = None,
    geometry: str | None = None,
    boundaries: Boundaries = None,
) -> Snapshots:
    """Run equations from one frame of `data` to the time of each later one. Collective.

    Later frames supply only Dirichlet values, input fields and, to an equation of second order that
    has too few earlier ones, its first rate. The other arguments are as for
    `simulate`.

    Args:
        result: A result or its file, or anything else that `simulate` takes as a model.
        data: Snapshots, or a file of them.
        start_frame: Counted from 0, or from the end if negative.
        history: At most this many earlier frames help to denoise the start.
        cells: Along each axis. By default, enough for the pattern.
        degree: Of the elements: 2, or that of the mesh data.
        tolerance: Of the error in one step, relative to each field's spread.
        max_steps: Between two frames. Equations that need more are reported as failing.

    Returns:
        Snapshots like `data`, from `start_frame` on. They are NaN where the mesh does not reach.

    Raises:
        ComputationError: If the equations are ill-posed or blow up, or the solver fails. The
            frames that were finished are in `out`, and in the error's `frames`.
    """
    data = one_experiment(data)
    check_count("The starting frame", start_frame, -len(data.times), len(data.times) - 1)
    check_count("history", history, 0, 1000)
    check_count("max_steps", max_steps, 1, 10**9)
    check_count("degree", degree, 1, MAX_DEGREE)
    check_positive("tolerance", tolerance)
    if out is not None:
        check_output(out, data)
    equations = as_equations(
        result,
        library=library,
        parameters=parameters,
        data=data,
        time_order=time_order,
        geometry=geometry,
    )
    setting = DataConditions(
        equations, data, either(boundary, boundaries), start_frame % len(data.times)
    )

    def run(ivp: InitialValueProblem) -> tuple[Snapshots, list[Frame]]:
        # Fewer points than by default: exact for linear terms, and ample for the rest.
        rule = {"quadrature_degree": 2 * ivp.domain.degree + 2}
        system = System(ivp.domain, equations, ivp.conditions, rule)
        stages = StageSolver(
            system, solver=solver, lattice=ivp.lattice, petsc_options=petsc_options
        )
        names, frames = [*system.names, *system.inputs], list[Frame]()
        try:
            with stages:
                _march(stages, setting, ivp, frames, history, tolerance, max_steps)
        except ComputationError as error:
            error.frames = _like_data(setting, ivp, names, frames) if frames else None
            if frames and out is not None:
                write_output(error.frames, out, ivp.domain.comm)
                error.args = (f"{error} {out} holds the frames up to t = {frames[-1][0]:g}.",)
            raise
        ivp = replace(ivp, notes=(*ivp.notes, *system.unknowns.notes()))
        return _like_data(setting, ivp, names, frames), frames

    if data.domain:
        if cells is not None:
            raise InputError("Data on a mesh is forecast on that mesh: leave out --cells.")
        predicted, _ = run(setting.on_mesh(degree, setting.best_left_raw()))
    elif cells is not None:
        predicted, _ = run(_on_cells(setting, _checked_cells(cells, data.dim), degree or 2))
    else:
        wavenumbers = data_wavenumbers(setting)
        counts, shortfall = cells_for(setting, wavenumbers, degree or 2)
        for _ in range(3):
            ivp = _on_cells(setting, counts, degree or 2)
            predicted, frames = run(ivp)
            assert ivp.lattice is not None
            fields = [field for _, values in frames for field in values.T]
            wavenumbers = np.maximum(wavenumbers, solution_wavenumbers(ivp.lattice, fields))
            used, (counts, shortfall) = counts, cells_for(setting, wavenumbers, degree or 2)
            if (counts < _SHARPER * used).all():
                break
        if (lack := shortfall * (counts / used).max()) >= _SHARPER:
            note = f"The pattern needs a mesh {lack:.1f} times finer than this. Set --cells."
            predicted = replace(predicted, notes=(*predicted.notes, note))
    if isinstance(result, Result) and result.observed:
        predicted = _as_observed(predicted, result.observed, equations)
    if out is not None:
        write_output(predicted, out, setting.observations.comm)
    return predicted


def _as_observed(fields: Snapshots, formulas: Mapping[str, str], equations: Equations) -> Snapshots:
    """With what the instrument makes of them."""
    parameters = {name: own.weights.ravel()[0] for name, own in equations.values.items()}

    def shown(text: str, frame: int) -> Array:
        values = {name: fields.read(name, frame) for name in fields.names}
        return np.asarray(value_of(parse(text, fields.names), {**parameters, **values}))

    return fields.computed({name: partial(shown, text) for name, text in formulas.items()})


def _checked_cells(cells: int | Sequence[int], dim: int) -> list[int]:
    if np.ndim(cells) and np.size(cells) != dim:
        raise InputError(f"The data has {dim} axes. Give cells one entry, or one for each.")
    counts = np.broadcast_to(cells, dim).tolist()
    for count in counts:
        check_count("cells", count, 1, round(1e7 ** (1 / dim)))
    return counts


def _on_cells(
    setting: DataConditions, counts: Sequence[int] | Any, degree: int
) -> InitialValueProblem:
    ends = setting.vertices()
    edges = [np.linspace(x[0], x[-1], n + 1) for x, n in zip(ends, counts, strict=True)]
    ivp = setting.on_grid(edges, degree)
    note = f"The forecast used {' x '.join(map(str, counts))} cells of degree {degree}."
    return replace(ivp, notes=(*ivp.notes, note))


def _march(
    solver: StageSolver,
    setting: DataConditions,
    ivp: InitialValueProblem,
    frames: list[Frame],
    history: int,
    tolerance: float,
    max_steps: int,
) -> None:
    """Append each frame of the forecast to `frames`."""
    system, times = solver.system, setting.data.times[setting.frame :].tolist()
    state = State(times[0], system.pack(ivp.start))
    monitor = Monitor(solver, state, _limits(setting), max_steps)
    state = assimilated_start(solver, monitor, setting, history, tolerance) or state
    frames.append(frame_of(system, state))
    progress = Progress("Forecasting", times[-1] - times[0])
    for end in times[1:]:
        for step in monitor.follow(tr_bdf2(solver, state, end, tolerance), state, end):
            progress.update(step.time - times[0], f"t = {step.time:.4g}")
        state = step
        frames.append(frame_of(system, state))
    monitor.check(state)


def _limits(setting: DataConditions) -> Array:
    """The size of each field that counts as a blow-up. It can stop a forecast, not change one."""
    seen, frames = setting.observations, range(setting.frame, len(setting.data.times))
    sizes = {
        name: max(np.nanmax(np.abs(seen.samples(name, i)), initial=0.0) for i in frames)
        for name in setting.equations.observed
    }
    return _BLOW_UP * np.array([sizes.get(name, np.inf) for name in setting.equations.coefficients])


def _like_data(
    setting: DataConditions, ivp: InitialValueProblem, names: Sequence[str], frames: Sequence[Frame]
) -> Snapshots:
    data = setting.data
    if data.is_scattered:
        assert ivp.lattice is not None
        points = [data.sites(setting.frame + i) for i in range(len(frames))]
        fields = {
            name: [
                ivp.lattice.at_points(f[1][:, i], p) for f, p in zip(frames, points, strict=True)
            ]
            for i, name in enumerate(names)
            if not is_rate(name)
        }
        times = np.array([time for time, _ in frames])
        predicted: Snapshots = PointSnapshots(times=times, points=points, fields=fields)
    else:
        predicted = ivp.snapshots(names, frames)
    return replace(predicted, source="the forecast", notes=ivp.notes)
