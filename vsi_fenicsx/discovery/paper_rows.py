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

_HIGHER_ORDER = 2  # a boundary term with this many derivatives is more than a flux


@dataclass(frozen=True)
class Discretisation:
    """The "lagrange" or the "spline" basis, and whether samples are its `control` variables."""

    basis: str
    control: bool = False

    def __str__(self) -> str:
        if self.basis == "lagrange":
            return "Lagrange elements"
        how = "with the samples as control variables" if self.control else "through the samples"
        return f"quadratic B-splines {how}"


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


def step_rows(problem: Problem, space: Discretisation) -> Iterator[Step]:
    """Each step of each experiment. Collective."""
    _check(problem, space.basis)
    count = len(problem.terms)
    for i, (data, frames) in enumerate(zip(problem.experiments, problem.frames, strict=True)):
        functions, used = _functions(problem, data, space)
        progress = Progress("Assembling", len(frames) - 1)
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
    problem: Problem, data: Snapshots, space: Discretisation
) -> tuple[LagrangeBasis | SplineBasis, Mask]:
    """An experiment's basis, and which of this rank's functions give rows."""
    walls = [name for name in data.boundaries if problem.boundary[name] in ("auto", "natural")]
    given = data, problem.comm, problem.fields, problem.terms_on(data), problem.radial
    # To offer the boundary terms of ∇⁴u is to ask for the conditions that would remove them.
    facts = [problem.facts[name] for name in problem.names]
    free = any(each.on_boundary and each.order >= _HIGHER_ORDER for each in facts)
    functions = (
        SplineBasis(*given, level=() if free else walls, control=space.control)
        if space.basis == "spline"
        else LagrangeBasis(*given)
    )
    with together(problem.comm):
        used = problem.inside(functions.points).copy()
    for name in (name for name in data.boundaries if name not in walls):
        used &= ~functions.touching(name)
    if problem.comm.allreduce(int(used.sum())) == 0:
        raise InputError(f"The region holds no node of {data.source}. Widen it.")
    return functions, used
