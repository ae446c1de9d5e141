"""Seeded random starts that are the same function of x on any mesh and any number of ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array, along_axes
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.domain import RIM, grid_domain
from vsi_fenicsx.data.snapshots import side_names
from vsi_fenicsx.model.boundaries import from_data, periodic_axes
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.simulation.benchmark_models import FIELDS
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.lookup import as_equations
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.problem import InitialValueProblem, boundary_kinds
from vsi_fenicsx.simulation.stepping import State, backward_euler
from vsi_fenicsx.simulation.system import Conditions, System

# Standard deviation and correlation length of the perturbation of 0.5.
SEEDINGS = {"smooth": (0.05, 1.0), "paper": (0.05, 0.25)}
_PAPER_STEPS, _PAPER_DT = 5, 0.01
# Bounds the number of modes, by dimension.
_MAX_LENGTHS_A_SIDE = (1000, 400, 160)


def seeded_problem(
    equations: Equations,
    axes: tuple[Array, ...],
    *,
    degree: int,
    seed: int,
    seeding: str,
    boundaries: str | Mapping[str, str],
    solver: str,
) -> InitialValueProblem:
    """A box with the vertices `axes`, in which each field is 0.5 plus a random field. Collective.

    With the paper's seeding the field is rougher, and Model 1 then runs for a short time.
    """
    if seeding not in SEEDINGS:
        raise InputError(f"There is no seeding {seeding!r}. Choose {' or '.join(SEEDINGS)}.")
    if seeding == "paper" and set(equations.fields) != set(FIELDS):
        raise InputError("The paper's start is for the fields C1 and C2. Use the smooth seeding.")
    kinds = boundary_kinds(side_names(len(axes)), equations.boundaries, boundaries)
    if needy := [*equations.inputs, *(name for name in from_data(kinds) if name != RIM)]:
        raise InputError(
            f"The values of {', '.join(needy)} come from data: give it with --initial."
            + ("" if equations.inputs else " Or run without, with --boundary natural.")
        )
    conditions = Conditions(periodic_axes(kinds))
    lattice = Lattice(grid_domain(axes, degree, WORLD), axes)
    deviation, length = SEEDINGS[seeding]
    longest = max(axis[-1] for axis in axes)
    length = max(min(length, longest / 8), longest / _MAX_LENGTHS_A_SIDE[len(axes) - 1])
    rng = np.random.default_rng(seed)
    start = {
        name: 0.5
        + deviation * random_field(lattice.axes, length, rng, conditions.periodic)[lattice.indices]
        for name in equations.observed
    }
    ivp = InitialValueProblem(lattice.domain, conditions, start, lattice, axes, equations.notes)
    return _after_model1(ivp, solver) if seeding == "paper" else ivp


def _after_model1(ivp: InitialValueProblem, solver: str) -> InitialValueProblem:
    system = System(ivp.domain, as_equations("model1"), ivp.conditions)
    state = State(0.0, system.pack(ivp.start))
    with StageSolver(system, solver=solver, lattice=ivp.lattice) as stages:
        for _ in range(_PAPER_STEPS):
            *_, state = backward_euler(stages, state, state.time, state.time + _PAPER_DT)
    return replace(ivp, start=dict(zip(FIELDS, system.unpack(state.values).T, strict=True)))


def random_field(
    axes: Sequence[Array], length: float, rng: np.random.Generator, periodic: Sequence[int] = ()
) -> Array:
    """A Gaussian field on axes that start at 0: unit variance, correlation exp(−r² / 4 length²).

    It is a sum of cosines, which have no slope at the sides, and of sines too on a periodic axis.
    """
    bases = []
    for i, x in enumerate(axes):
        k = np.arange(0, 4.5 / length, (2 if i in periodic else 1) * np.pi / x[-1])
        amplitude = np.exp(-((k * length) ** 2) / 2) * np.where(k, 1, np.sqrt(0.5))
        amplitude /= np.linalg.norm(amplitude)
        phase = np.outer(x, k)
        if i in periodic:
            bases.append(np.hstack([amplitude * np.cos(phase), amplitude * np.sin(phase)]))
        else:
            bases.append(amplitude * np.cos(phase) * np.where(k, np.sqrt(2), 1))
    return along_axes(bases, rng.standard_normal([basis.shape[1] for basis in bases]))
