"""A line on one rank, on which the problem's models run. Sensors and couples lie on one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI  # isort: skip
import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import grid_domain, stiffness_form
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.unknowns import linearised, weight_keys, weights_of
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.refinement.algebra import Assembler
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients, Columns, Discretisation
from vsi_fenicsx.refinement.schedule import Schedule
from vsi_fenicsx.refinement.trajectory import Trajectory, run
from vsi_fenicsx.simulation.data_problems import nodes_on
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.system import Conditions, KnownValues

_BLOW_UP = 100  # times the largest sample


class Line:
    """Rank-local.

    Args:
        driven: The ends whose values are given to each run. The others are walls.
        known: The source of the input fields.

    Attributes:
        x: The place of each node.
    """

    def __init__(
        self,
        problem: Problem,
        data: Snapshots,
        edges: Array,
        degree: int,
        driven: Sequence[str] = (),
        known: KnownValues | None = None,
    ) -> None:
        self._lattice = lattice = Lattice(grid_domain([edges], degree, MPI.COMM_SELF), [edges])
        equations = Equations(
            {name: {} for name in problem.equations},
            problem.fields,
            problem.library + Library(problem.terms_on(data)),
            geometry=GEOMETRIES[problem.radial],
            values={name: each.spline for name, each in problem.unknowns.items()},
        )
        conditions = Conditions((), nodes_on(lattice.domain, driven), known)
        ivp = InitialValueProblem(lattice.domain, conditions, {}, lattice)
        self.level = level = Discretisation(ivp, equations, lambda x: np.ones(len(x), bool))
        self.columns = Columns(level, linearised(problem).terms_on(data))
        self.x = level.domain.points[level.kept, 0]

    def design(self, x: Array) -> Array:
        """The matrix from the nodes to these places."""
        return self._lattice.design(0, x).toarray()[:, self._lattice.indices[0][self.level.kept]]

    def run(
        self, coefficients: Coefficients, schedule: Schedule, start: Array, edge: Array
    ) -> Trajectory:
        """A model's trajectory, as `trajectory.run` gives it."""
        model = self.level.model(tuple(sorted(coefficients)))
        size = max(np.abs(start).max(), np.abs(edge).max(initial=0.0))
        limits = np.full(start.shape[1], _BLOW_UP * size)
        return run(model, coefficients, schedule, start, edge, limits)

    def diffusivities(
        self, coefficients: Coefficients, profile: Array, time: float
    ) -> Coefficients:
        """For each term, the constant D that would smooth this profile as fast."""
        level, keys = self.level, [*coefficients]
        model = level.model(tuple(sorted(keys)))
        model.set(coefficients)
        values = np.pad(profile, ((0, 0), (0, model.width - profile.shape[1])))
        [forcing] = self.columns.forcings(model, coefficients, keys, values[None], [time])
        stiffness = Assembler(stiffness_form(level.space, 0, level.domain.weight))()
        bumps = profile - profile.mean(axis=0)
        slope = np.sum(bumps * (stiffness @ bumps), axis=0) + np.finfo(float).tiny ** 0.5
        return dict(zip(keys, -np.einsum("nf,nfk->k", bumps / slope, forcing), strict=True))


@dataclass(frozen=True)
class Diffusion:
    """A first model, in which each field only diffuses.

    Attributes:
        shares: For the coefficients and weights that make it diffuse, their values for D = 1.
        alone: Those of them that are a field's only way to diffuse.
    """

    others: Coefficients
    shares: Mapping[Key, float]
    alone: frozenset[Key]

    def at(self, diffusivity: float, constraints: Constraints) -> dict[Key, float]:
        """The model with this diffusivity, as far as the bounds allow."""
        values = {**self.others, **{key: diffusivity * each for key, each in self.shares.items()}}
        keys = constraints.adjustable(values)
        limits = constraints.priors(keys).limits(range(len(keys)))
        within = np.clip([values[key] for key in keys], *limits).tolist()
        return {**constraints.fixed, **dict(zip(keys, within, strict=True))}


def diffusion_keys(problem: Problem, keys: Sequence[Key]) -> list[Key]:
    """Those whose term is of second order in the field of its own equation."""
    facts = problem.facts
    return [
        (u, term)
        for u, term in keys
        if term in facts and facts[term].order == 2 and u in facts[term].differentiated
    ]


def plain_diffusion(line: Line, constraints: Constraints, profile: Array, time: float) -> Diffusion:
    """Each field's diffusive terms share one diffusivity, and its other terms start at 0.

    A field that is given no diffusive term gets its likeliest.
    """
    problem, fixed = constraints.problem, constraints.fixed
    values = dict.fromkeys(constraints.kept, 0.0) | weights_of(problem)
    for key in sorted(
        diffusion_keys(problem, [*constraints.prices]), key=constraints.prices.__getitem__
    ):
        if all(key[0] != u for u, _ in diffusion_keys(problem, [*values, *fixed])):
            values[key] = 0.0
    own, movers = diffusion_keys(problem, [*values, *fixed]), dict[Key, list[Key]]()
    for key in own:
        for name, use in problem.facts[key[1]].unknowns.items():
            if key in fixed and use.linear and not problem.unknowns[name].held:
                movers[key] = weight_keys(name, problem.unknowns[name])
        if key not in fixed:
            movers[key] = [key]
    ones = dict.fromkeys([*own, *(key for keys in movers.values() for key in keys)], 1.0)
    rates = line.diffusivities({**values, **fixed, **ones}, profile, time)
    moving = [key for key in movers if rates[key] > 0]
    shares, alone = dict[Key, float](), set[Key]()
    for key in moving:
        count = sum(other[0] == key[0] for other in moving)
        shares |= dict.fromkeys(movers[key], 1 / count / rates[key])
        alone |= set(movers[key] * (count == 1))
    return Diffusion(values, shares, frozenset(alone))
