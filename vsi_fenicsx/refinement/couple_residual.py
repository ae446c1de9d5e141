"""The residual of a diffusion couple: its start is a known step, and only its place is fitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.couples import Couple
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.line import Line
from vsi_fenicsx.refinement.residual import FewControls, Scatter, shared_squares
from vsi_fenicsx.refinement.schedule import make_schedule, shares
from vsi_fenicsx.refinement.trajectory import Derivatives, Trajectory
from vsi_fenicsx.refinement.variable_projection import DOUBTS
from vsi_fenicsx.selection import constants

WALLS, OPEN = "walls", "open"
_CELLS = 240
_FIRST_TIME, _GROWTH = 1e-4, 1.25  # the first step's share of the anneal; each step over the last
_SHARPNESS = 1.5  # the simulated step's half width, in cells
_FAR = 12.0  # diffusion lengths; an open end is simulated as a wall that far away
_NO_EDGE = np.zeros(0)


class Anneal:
    """One couple on a mesh, and with steps, that are graded towards the joint. Rank-local.

    Args:
        ends: With `WALLS` the sample ends where the data does. Otherwise it goes on for ever.

    Attributes:
        samples: Of all the profiles, with a column for each field. NaN is not fitted.
        width: Half that of the simulated step.
    """

    def __init__(self, couple: Couple, problem: Problem, ends: str) -> None:
        self.couple, self.ends, (plane, length) = couple, ends, couple.moments()
        low, high = (corner[0] for corner in couple.data.box)
        if ends == OPEN:
            low, high = min(low, plane - _FAR * length), max(high, plane + _FAR * length)
        reach = np.arcsinh((np.array([low, high]) - plane) / length)
        edges = plane + length * np.sinh(np.linspace(reach[0], reach[1], _CELLS + 1))
        self.width = _SHARPNESS * np.diff(edges).min()
        self.line = Line(problem, couple.data, edges, 2)
        times = _graded_times(couple.times)
        count = int(shares(times).sum())
        self.schedule = make_schedule(couple.origin + times, count, 10 * count)
        self._frames = np.searchsorted(times, couple.times)
        self._designs = [*map(self.line.design, couple.points)]
        inside = problem.inside(np.concatenate(couple.points)[:, None])
        self.samples = np.where(inside[:, None], np.vstack(couple.profiles), np.nan)

    def step(self, joint: float, width: float) -> Array:
        """At the nodes."""
        left, right = self.couple.levels
        return left + (right - left) * (1 + np.tanh((self.line.x[:, None] - joint) / width)) / 2

    def sampled(self, frames: Array) -> Array:
        """A run's frames, or their derivatives, at the samples."""
        pairs = zip(self._designs, self._frames, strict=True)
        return np.concatenate([np.tensordot(design, frames[i], 1) for design, i in pairs])


def _graded_times(profiles: Array) -> Array:
    count = np.log(profiles[-1] / profiles[0] / _FIRST_TIME) / np.log(_GROWTH)
    graded = profiles[-1] * _GROWTH ** -np.arange(count)
    apart = np.abs(np.log(graded[:, None] / profiles)).min(axis=1) > np.log(_GROWTH) / 2
    return np.sort(np.r_[0, graded[apart], profiles])


@dataclass(frozen=True, eq=False)
class CoupleResidual:
    """As `Residual` describes it. Its one control is the joint's place.

    Attributes:
        anneals: Gives the couple with either kind of ends.
        choices: The kinds that are open.
    """

    anneals: Callable[[str], Anneal]
    choices: Sequence[str]
    variant: str
    controls: Array
    trajectory: Trajectory
    penalty = 0.0

    @classmethod
    def begin(
        cls, anneals: Callable[[str], Anneal], choices: Sequence[str], coefficients: Coefficients
    ) -> Self:
        """Run a model from a step at the Matano plane."""
        joint = np.full((1, 1), anneals(choices[0]).couple.moments()[0])
        trajectory = _annealed(anneals(choices[0]), coefficients, joint)
        return cls(anneals, choices, choices[0], joint, trajectory)

    @property
    def anneal(self) -> Anneal:
        """The present one."""
        return self.anneals(self.variant)

    @property
    def names(self) -> Sequence[str]:
        return self.anneal.line.level.names

    @cached_property
    def errors(self) -> Array:
        """The simulation less the samples."""
        return self.anneal.sampled(self.trajectory.frames) - self.anneal.samples

    @property
    def squares(self) -> Array:
        return np.nansum(self.errors**2, axis=0)

    @cached_property
    def scatter(self) -> Scatter:
        samples = self.anneal.samples
        counts = np.isfinite(samples).sum(axis=0)
        change = counts * np.nanvar(samples, axis=0)
        variance = (self.squares + 1e-14 * change.sum()) / counts
        excess = shared_squares(self.errors[:, None], 1)
        return Scatter(
            counts, variance, excess, change, 0 * change, constants.FREEDOM * len(counts)
        )

    def linearised(self, weights: Array, is_close: bool) -> FewControls:
        return FewControls(partial(self._rows, weights), self.controls, np.zeros(1))

    def _rows(self, weights: Array, keys: Sequence[Key]) -> Array:
        anneal, joint, nudge = self.anneal, self.controls.item(), 1e-3 * self.anneal.width
        right, left = (anneal.step(joint + side, anneal.width) for side in (nudge, -nudge))
        start = np.zeros((*right.shape, len(keys) + 1))
        start[..., -1] = (right - left) / (2 * nudge)
        frames = Derivatives(self.trajectory, anneal.line.columns).tangent(start, _NO_EDGE, keys)
        doubts = np.zeros((*self.errors.shape, DOUBTS))
        columns = np.dstack([np.roll(anneal.sampled(frames), 1, axis=-1), self.errors, doubts])
        return (columns * np.sqrt(weights)[:, None])[np.isfinite(self.errors)]

    def moved(self, coefficients: Coefficients, controls: Array | None) -> Self:
        joint = self.controls if controls is None else controls
        return replace(self, controls=joint, trajectory=_annealed(self.anneal, coefficients, joint))

    def improved(self, *, thoroughly: bool) -> None:
        return None

    def alternative(self) -> Self | None:
        for other in set(self.choices) - {self.variant}:
            return replace(self, variant=other).moved(self.trajectory.coefficients, None)
        return None

    def check_well_posed(self) -> None:
        self.trajectory.check_well_posed()

    def record(self) -> Mapping[str, Any]:
        return {"joint": self.controls.item(), "ends": self.variant}


def anneals_of(couple: Couple, problem: Problem) -> Callable[[str], Anneal]:
    """Gives the couple with either kind of ends, each made when it is first asked for."""
    return cache(partial(Anneal, couple, problem))


def _annealed(anneal: Anneal, coefficients: Coefficients, joint: Array) -> Trajectory:
    start = anneal.step(joint.item(), anneal.width)
    return anneal.line.run(coefficients, anneal.schedule, start, _NO_EDGE)
