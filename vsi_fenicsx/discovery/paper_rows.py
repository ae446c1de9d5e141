"""The published method's rows: one for each basis function and backward Euler step."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from vsi_fenicsx.assembly.native import LagrangeBasis
from vsi_fenicsx.assembly.spline_basis import SplineBasis
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Problem


@dataclass(frozen=True)
class Step:
    """This rank's rows of [Ξ | y of each field], and the place of each, for one step.

    Attributes:
        number: Counted from 0 in each experiment.
        time: Of the step's end.
    """

    experiment: int
    number: int
    time: float
    points: Array
    rows: Array


def step_rows(problem: Problem, basis: str) -> Iterator[Step]:
    """Each step of each experiment, in the "spline" or the "lagrange" basis. Collective."""
    _check(problem, basis)
    count = len(problem.terms)
    for i, (data, frames) in enumerate(zip(problem.experiments, problem.frames, strict=True)):
        functions, used = _functions(problem, data, basis)
        progress = Progress(f"Assembling in the {basis} basis", len(frames) - 1)
        before = functions.columns(frames[0])[used, count:]
        for number, (earlier, frame) in enumerate(pairwise(frames)):
            rows = functions.columns(frame)[used]
            masses = rows[:, count:].copy()
            rows[:, count:] = (masses - before) / (data.times[frame] - data.times[earlier])
            yield Step(i, number, data.times[frame], functions.points[used], rows)
            before = masses
            progress.update(number + 1)


def on_grids(problem: Problem) -> bool:
    """Whether splines can be used."""
    return all(data.axes and not data.domain for data in problem.experiments)


def second_derivative_term(problem: Problem) -> str | None:
    """A term that only splines can assemble."""
    return next((name for name in problem.names if problem.facts[name].needs_splines), None)


def _check(problem: Problem, basis: str) -> None:
    if problem.time_order == 2:
        raise InputError("The published method is of first order in time. Use the default one.")
    for data in (data for data in problem.experiments if data.is_scattered):
        raise InputError(f"{data.source} has scattered points and no mesh. Use the default method.")
    if basis == "spline" and not on_grids(problem):
        raise InputError("Splines need data on a grid, and this is on a mesh. Leave out --basis.")
    if basis != "spline" and (name := second_derivative_term(problem)):
        raise InputError(
            f"The term {name!r} takes a second derivative, which Lagrange elements lack. Use "
            "--basis spline on a grid, or write it with auxiliary(u)."
        )


def _functions(
    problem: Problem, data: Snapshots, basis: str
) -> tuple[LagrangeBasis | SplineBasis, Mask]:
    """An experiment's basis, and which of this rank's functions give rows."""
    walls = [name for name in data.boundaries if problem.boundary[name] in ("auto", "natural")]
    given = data, problem.comm, problem.fields, problem.terms_on(data)
    functions = (
        SplineBasis(*given, walls, problem.radial)
        if basis == "spline"
        else LagrangeBasis(*given, problem.radial)
    )
    with together(problem.comm):
        used = problem.inside(functions.points).copy()
    for name in (name for name in data.boundaries if name not in walls):
        used &= ~functions.touching(name)
    if problem.comm.allreduce(int(used.sum())) == 0:
        raise InputError(f"The region holds no node of {data.source}. Widen it.")
    return functions, used
