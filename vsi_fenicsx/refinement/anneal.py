"""Simulate a diffusion couple from its step, with the derivatives that a fit needs."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI  # isort: skip
import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import grid_domain, stiffness_form
from vsi_fenicsx.discovery.couples import Couple
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.unknowns import linearised
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.refinement.algebra import Assembler
from vsi_fenicsx.refinement.discretisation import Coefficients, Columns, Discretisation
from vsi_fenicsx.refinement.schedule import make_schedule, shares
from vsi_fenicsx.refinement.trajectory import Derivatives, Trajectory, run
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.system import Conditions

_CELLS = 240
_FIRST_TIME, _GROWTH = 1e-4, 1.25  # the first step's share of the anneal; each step over the last
_SHARPNESS = 1.5  # the simulated step's half width, in cells
_FAR = 12.0  # diffusion lengths; an open end is simulated as a wall that far away


class Anneal:
    """Simulates one couple, on a mesh and with steps that are graded towards the joint. Rank-local.

    Args:
        walls: Whether the sample ends where the data does. Otherwise it goes on for ever.

    Attributes:
        seen: The samples that lie in the region, as `predicted` orders them.
        owners: The field of each.
    """

    def __init__(self, couple: Couple, problem: Problem, keys: Sequence[Key], walls: bool) -> None:
        self.couple, (plane, length) = couple, couple.moments()
        ends = np.array([corner[0] for corner in couple.data.box])
        if not walls:
            ends = np.array(
                [min(ends[0], plane - _FAR * length), max(ends[1], plane + _FAR * length)]
            )
        reach = np.arcsinh((ends - plane) / length)
        edges = plane + length * np.sinh(np.linspace(reach[0], reach[1], _CELLS + 1))
        self._width = _SHARPNESS * np.diff(edges).min()
        self._lattice = lattice = Lattice(grid_domain([edges], 2, MPI.COMM_SELF), [edges])
        terms = linearised(problem).terms_on(couple.data)
        equations = Equations(
            {name: {} for name in problem.equations},
            problem.fields,
            problem.library + Library(problem.terms_on(couple.data)),
            geometry=GEOMETRIES[problem.radial],
            values={name: each.spline for name, each in problem.unknowns.items()},
        )
        ivp = InitialValueProblem(lattice.domain, Conditions(), {}, lattice)
        self._level = level = Discretisation(ivp, equations, lambda x: np.ones(len(x), bool))
        self._model, self._columns = level.model(tuple(sorted(keys))), Columns(level, terms)
        self._stiffness = Assembler(stiffness_form(level.space, 0, level.domain.weight))()
        self._x = level.domain.points[level.kept, :1]
        last = couple.times[-1]
        graded = last * _GROWTH ** -np.arange(
            np.log(last / couple.times[0] / _FIRST_TIME) / np.log(_GROWTH)
        )
        apart = np.abs(np.log(graded[:, None] / couple.times)).min(axis=1) > np.log(_GROWTH) / 2
        times = np.sort(np.r_[0, graded[apart], couple.times])
        count = int(shares(times).sum())
        self._schedule = make_schedule(couple.origin + times, count, 10 * count)
        self._frames = np.searchsorted(times, couple.times)
        self._designs = [
            lattice.design(0, x)[:, lattice.indices[0][level.kept]] for x in couple.points
        ]
        samples, x = np.vstack(couple.profiles), np.concatenate(couple.points)
        self._kept = np.isfinite(samples) & problem.inside(x[:, None])[:, None]
        self.seen, self.owners = samples[self._kept], np.nonzero(self._kept)[1]

    def _step(self, joint: float, width: float) -> Array:
        left, right = self.couple.levels
        return left + (right - left) * (1 + np.tanh((self._x - joint) / width)) / 2

    def run(self, coefficients: Coefficients, joint: float) -> Trajectory:
        """The anneal from a step at `joint`."""
        limits = np.full(len(self._level.names), 100 * np.abs(self.couple.levels).max())
        start = self._step(joint, self._width)
        return run(self._model, coefficients, self._schedule, start, np.zeros(0), limits)

    def predicted(self, frames: Array) -> Array:
        """A run's frames, or their derivatives, at the samples."""
        parts = [
            d @ frames[i].reshape(d.shape[1], -1)
            for d, i in zip(self._designs, self._frames, strict=True)
        ]
        return np.vstack(parts).reshape(-1, *frames.shape[2:])[self._kept]

    def derivatives(self, trajectory: Trajectory, joint: float, keys: Sequence[Key]) -> Array:
        """Of the predicted samples, by each of `keys` and then by the joint's place."""
        start, shift = np.zeros((*trajectory.frames.shape[1:], len(keys) + 1)), 1e-3 * self._width
        start[..., -1] = self._step(joint + shift, self._width) - self._step(
            joint - shift, self._width
        )
        tangent = Derivatives(trajectory, self._columns).tangent(
            start / (2 * shift), np.zeros(0), keys
        )
        return self.predicted(tangent)

    def diffusivities(self, coefficients: Coefficients) -> Mapping[Key, float]:
        """For each term, the constant D that would smooth a profile like the last as fast."""
        profile, keys = self._step(*self.couple.moments()), [*coefficients]
        values = np.pad(profile, ((0, 0), (0, self._model.width - profile.shape[1])))
        self._model.set(coefficients)
        columns = self._columns(self._model, values, self._schedule.times[-1], every=True)
        forcing = (columns @ self._columns.mixing(keys, coefficients)).reshape(*profile.shape, -1)
        slope = np.sum(profile * (self._stiffness @ profile), axis=0) + np.finfo(float).tiny ** 0.5
        return dict(zip(keys, -np.einsum("nf,nfk->k", profile / slope, forcing), strict=True))
