"""`simulate`: check the request, set the problem and record the run."""

from collections.abc import Mapping, Sequence
from math import isfinite, prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arguments import check_count, check_positive
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import MAX_DEGREE
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.model.boundaries import Boundaries, either
from vsi_fenicsx.simulation.lookup import ModelLike, as_equations
from vsi_fenicsx.simulation.newton import PetscOptions, StageSolver
from vsi_fenicsx.simulation.output import check_output
from vsi_fenicsx.simulation.recording import Schedule, record
from vsi_fenicsx.simulation.starts import seeded_problem
from vsi_fenicsx.simulation.system import System

SCHEMES = ("euler", "tr-bdf2")
MAX_NODES, MAX_VALUES, MAX_STEPS = 10**8, 2 * 10**9, 10**6
_SIZE, _START, _DT, _STEPS = 40.0, 10.0, 0.25, 20
_CELLS = (400, 64, 24)  # by dimension


def simulate(
    model: ModelLike,
    *,
    cells: int | Sequence[int] | None = None,
    size: float | Sequence[float] | None = None,
    start: float | None = None,
    dt: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    seeding: str = "smooth",
    initial: Any = None,
    parameters: Mapping[str, float] | None = None,
    library: LibraryLike | None = None,
    boundary: Boundaries = None,
    degree: int | None = None,
    scheme: str = "euler",
    tolerance: float | None = None,
    solver: str = "direct",
    petsc_options: PetscOptions | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    time_order: int | None = None,
    geometry: str | None = None,
    boundaries: Boundaries = None,
) -> Snapshots:
    """Run to `start` without recording, then record that frame and `steps` more. Collective.

    Args:
        model: "model1" to "model4", a result or its file, or {field: {term: coefficient}}.
        cells: Cells a side, or along each axis. The output has one more point than that.
        size: The box's side, or its length along each axis: 40 by default. The box is a square
            unless `cells` or `size` has one or three entries.
        start: The time of the first frame: 10, or that of the first frame of `initial`.
        dt: The time between frames: 0.25, or as in `initial`.
        steps: How many frames follow the first: 20, or as in `initial`.
        seed: Of the random start.
        seeding: "smooth", or "paper" for rough noise that Model 1 has run on briefly.
        initial: Snapshots or a file, to start from its first frame, on its grid or mesh.
        parameters: Of a benchmark model or inside terms, or coefficients as {"u:lap(u)": 2.0}.
        library: Holds the model's terms that no installed library has.
        boundary: natural, periodic or dirichlet, for all or by boundary or axis. By default as
            the result says, or natural.
        degree: Of the elements: 1, or that of the mesh data.
        scheme: With "euler" each frame is one backward Euler step from the one before, so the
            substeps of a step that had to be cut are frames too. "tr-bdf2" is of second order,
            and chooses its own steps between frames.
        tolerance: Of TR-BDF2's error in one step, relative to each field's spread. TR-BDF2 also
            makes the run to `start`. By default 1e-4, or 1e-2 for "euler" from a random start.
        solver: "direct" preconditions by fast diagonalisation on a box, and by LU factors
            elsewhere. "lu" always takes the factors, and "iterative" suits large 3-D meshes.
        petsc_options: Passed to SNES, as "-ksp_type bcgs" or {"ksp_type": "bcgs"}.
        out: A file to write. Until then, frames go to a journal beside it, from which the same
            call goes on if this one is killed.
        resume: Refuse, rather than replace, the journal of a different call.
        time_order: 1 or 2, and `geometry` "cartesian", "cylindrical" or "spherical". By default
            as the result says, or the first of each. Second order always takes "tr-bdf2".

    Returns:
        Grid snapshots, whole on every rank, or mesh snapshots if `initial` is on a mesh. With
        `out`, frames of over 8 MB in all stay on disk until they are read.

    Raises:
        ComputationError: If the equations are ill-posed or blow up, or the solver fails. The
            frames that were finished are in `out`, and in the error's `frames`.
    """
    if scheme not in SCHEMES:
        raise InputError(f"There is no scheme {scheme!r}. Choose {' or '.join(SCHEMES)}.")
    if resume and out is None:
        raise InputError("Only a run with an output file can resume. Give out.")
    check_count("seed", seed, 0, 2**128)
    check_count("degree", degree, 1, MAX_DEGREE)
    check_count("steps", steps, 0, MAX_STEPS)
    check_positive("dt", dt)
    check_positive("tolerance", tolerance)
    data, kinds = None, either(boundary, boundaries)
    if initial is not None:
        if cells is not None or size is not None or seeding != "smooth":
            raise InputError(
                "--initial sets the grid and the start: leave out --cells, --size and --seeding."
            )
        data = one_experiment(initial)
    equations = as_equations(
        model,
        library=library,
        parameters=parameters,
        data=data,
        time_order=time_order,
        geometry=geometry,
    )
    if equations.observed != tuple(equations.coefficients):
        scheme = "tr-bdf2"  # backward Euler would damp every wave
    if out is not None:
        check_output(out, data if data and data.domain else None)
    origin, times = _times(data, start, dt, steps)
    if data is None:
        axes = _axes(cells, size, degree or 1, len(times) * len(equations.fields))
        ivp = seeded_problem(
            equations,
            axes,
            degree=degree or 1,
            seed=seed,
            seeding=seeding,
            boundaries=kinds,
            solver=solver,
        )
    else:
        # Imported here, as it brings much of SciPy that a random start does not need.
        from vsi_fenicsx.simulation.data_problems import native_problem

        ivp = native_problem(equations, data, degree, kinds, times[-1])
    system = System(ivp.domain, equations, ivp.conditions)
    # A run from a random start to the first frame has only to make a pattern.
    tolerance = tolerance or (1e-2 if data is None and scheme == "euler" else 1e-4)
    schedule = Schedule(origin, tuple(times.tolist()), scheme, tolerance)
    with StageSolver(
        system, solver=solver, lattice=ivp.lattice, petsc_options=petsc_options
    ) as stages:
        return record(stages, ivp, schedule, out, resume)


def _times(
    data: Snapshots | None, start: float | None, dt: float | None, steps: int | None
) -> tuple[float, Array]:
    """The time of the start, and of each frame."""
    origin = 0.0 if data is None else float(data.times[0])
    if start is None:
        start = _START if data is None else origin
    elif start == 0:
        start = max(origin, 0.0)  # no run before the first frame, whatever the data's clock says
    if not (isfinite(start) and start >= origin):
        raise InputError(f"start is {start:g}, but the run begins at t = {origin:g}. Start later.")
    if dt is None and data is not None and len(data.times) > 1:
        if start == origin and (steps or 0) < len(data.times):
            return origin, np.array(data.times[: None if steps is None else steps + 1], float)
        dt = float(np.median(np.diff(data.times)))
    times = start + (dt or _DT) * np.arange((_STEPS if steps is None else steps) + 1.0)
    if not (np.isfinite(times[-1]) and (np.diff(times) > 0).all()):
        raise InputError(f"Steps of {dt or _DT:g} cannot be counted from {start:g}. Change dt.")
    return origin, times


def _axes(
    cells: int | Sequence[int] | None, size: float | Sequence[float] | None, degree: int, kept: int
) -> tuple[Array, ...]:
    dims = {np.size(value) for value in (cells, size) if np.ndim(value)} or {2}  # type: ignore[arg-type]
    if len(dims) > 1 or not dims <= {1, 2, 3}:
        raise InputError("Give cells and size one entry for each of one to three axes.")
    (dim,) = dims
    counts = np.broadcast_to(_CELLS[dim - 1] if cells is None else cells, dim).tolist()
    sizes = np.broadcast_to(_SIZE if size is None else size, dim).tolist()
    for count, length in zip(counts, sizes, strict=True):
        check_count("cells", count, 1, MAX_NODES)
        check_positive("size", length)
    nodes = prod(count * degree + 1 for count in counts)
    if nodes > MAX_NODES or nodes * kept > MAX_VALUES:
        raise InputError(
            f"That is {nodes:.3g} nodes and {nodes * kept:.3g} recorded values; the limits are "
            f"{MAX_NODES:.0e} and {MAX_VALUES:.0e}. Use fewer cells or steps."
        )
    return tuple(np.linspace(0, length, n + 1) for n, length in zip(counts, sizes, strict=True))
