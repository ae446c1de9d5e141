"""The residual of an experiment that shows whole fields: multiple shooting from fitted starts."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.controls import Regularisation
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.gauss_newton import MISFIT, UNSEEN
from vsi_fenicsx.refinement.multiple_shooting import SPACE_DOUBT, Segment, calibrated, shoot
from vsi_fenicsx.refinement.residual import Expansion, Scatter
from vsi_fenicsx.refinement.shooting_intervals import (
    STEP_ERROR,
    first_segments,
    lengthened,
    most_steps,
)
from vsi_fenicsx.refinement.variable_projection import Linearised
from vsi_fenicsx.selection import constants

_NOISE_DOUBT = 1.5  # a residual's variance may be so many times the noise's, and still be noise
# By dimension, the most that a mesh or the steps may err, relative to a trajectory's change. Beyond
# a tenth the defect no longer makes up for it, and in 1-D more accuracy costs next to nothing.
_MESH_ERROR, _STEP_ERROR = (0.01, 0.1, 0.1), (STEP_ERROR, 0.1, 0.1)
_BLOCKS = (8, 4, 3)  # clusters along each axis, by dimension
_PERIODS = 8


@dataclass(frozen=True, eq=False)
class FieldResidual:
    """As `Residual` describes it. Its controls are those of its segments, one after the other."""

    experiment: Experiment
    segments: Sequence[Segment]
    penalty = 0.0
    variant = ""

    @classmethod
    def begin(cls, experiment: Experiment, coefficients: Coefficients) -> Self:
        """Run a model from the smoothed data."""
        return cls(experiment, first_segments(experiment, Regularisation(experiment), coefficients))

    @property
    def names(self) -> Sequence[str]:
        return self.experiment.names

    @property
    def controls(self) -> Array:
        return np.vstack([segment.controls for segment in self.segments])

    def split(self, controls: Array) -> list[Array]:
        """Each segment's rows."""
        return np.split(controls, np.cumsum([len(s.controls) for s in self.segments])[:-1])

    @cached_property
    def squares(self) -> Array:
        return np.sum([segment.misfit for segment in self.segments], axis=0)

    @cached_property
    def scatter(self) -> Scatter:
        experiment, observer = self.experiment, self.experiment.observer
        counts = observer.counts.sum(axis=0)
        firsts = observer.counts[[segment.window.frames[0] for segment in self.segments]]
        absorbed = np.minimum(firsts, experiment.level.exchange.total).sum(axis=0)
        variance = self.squares / np.maximum(counts - absorbed, 1)
        variance = np.maximum(variance, (1e-7 * experiment.spreads) ** 2)
        residuals = [frame for segment in self.segments for frame in segment.residuals]
        shared = observer.shared_variance(range(len(residuals)), residuals)
        shared = np.maximum(shared - _NOISE_DOUBT * experiment.shared_noise, 0)
        excess = np.fmax(shared, variance - _NOISE_DOUBT * experiment.noise**2)
        doubts = [observer.squares(d).sum(axis=0) for s in self.segments for d in s.window.doubts]
        return Scatter(
            counts,
            variance,
            experiment.measured * excess * (counts - absorbed),
            np.sum([segment.change for segment in self.segments], axis=0),
            np.sum([np.zeros(len(counts)), *doubts], axis=0),
            constants.FREEDOM * experiment.measured.sum(),
            experiment.inflation,
            float(absorbed.sum()),
            len(self.segments),
            size=sum(segment.trajectory.size for segment in self.segments),
        )

    def linearised(self, weights: Array, is_close: bool) -> "FieldLinearisation":
        return FieldLinearisation(self, weights, 0.02 if is_close else 0.1)

    def moved(self, coefficients: Coefficients, controls: Array | None) -> Self:
        given = self.split(0 * self.controls if controls is None else controls)
        segments = []
        for segment, own in zip(self.segments, given, strict=True):
            if set(coefficients) == set(segment.trajectory.coefficients):
                segments.append(segment.moved(coefficients, own))
                continue
            responses = {} if controls is None else segment.responses
            start = replace(segment, controls=own, responses=responses)
            segments.append(shoot(segment.window, coefficients, start))
            segments[-1].trajectory.check_well_posed()
        return replace(self, segments=segments)

    def improved(self, *, thoroughly: bool) -> Self | None:
        """A finer mesh, longer segments, or defects that are measured anew."""
        level = self.experiment.level
        # Long steps blur the values at an edge from frame to frame, which biases a close fit.
        tolerance = STEP_ERROR if thoroughly and level.driven else _STEP_ERROR[level.domain.dim - 1]
        if self.segments[0].window.defect is None:
            return self._calibrated(tolerance)
        if thoroughly and (sharper := self._sharper()):
            return self.begin(sharper, self.segments[0].trajectory.coefficients)
        if thoroughly and len(joined := lengthened(self.segments)) < len(self.segments):
            return replace(self, segments=joined)._calibrated(tolerance)
        is_loose = any(segment.window.tolerance > tolerance for segment in self.segments)
        return self._calibrated(tolerance) if is_loose or self._is_stale(thoroughly) else None

    def _calibrated(self, tolerance: float) -> Self:
        segments = []
        for segment in self.segments:
            most = most_steps(self.experiment, len(segment.window.frames))
            segments.append(calibrated(segment, tolerance=tolerance, most_steps=most))
        return replace(self, segments=segments)

    def _is_stale(self, thoroughly: bool) -> bool:
        """Whether measuring the defects again could move the fit by more than its scatter."""
        scatter, drift = self.scatter, np.sum([s.staleness for s in self.segments], axis=0)
        allowed = 0.03 * scatter.excess + 0.001 * scatter.doubt
        if not thoroughly:  # it need only stay far too small to pay for a term
            allowed += 0.03 * scatter.doubt + UNSEEN * scatter.counts * scatter.variance
        return bool(np.sum((drift - allowed) / scatter.variance) > 3)

    def _sharper(self) -> Experiment | None:
        """The experiment on a finer mesh, if a model that follows the data finds its own coarse."""
        experiment, scatter = self.experiment, self.scatter
        if not experiment.can_sharpen or np.any(
            scatter.excess > (3 * MISFIT) ** 2 * scatter.change
        ):
            return None
        error = max(each.distance(each.window.doubts[1]) for each in self.segments) / SPACE_DOUBT
        if (excess := error / _MESH_ERROR[experiment.level.domain.dim - 1]) <= 1:
            return None
        return experiment.sharpened(float(np.clip(np.round(1.25 * excess**0.25, 1), 1.3, 3)))

    def alternative(self) -> None:
        return None

    def check_well_posed(self) -> None:
        for segment in self.segments:
            segment.trajectory.check_well_posed()

    def record(self) -> Mapping[str, Any]:
        experiment = self.experiment
        return {
            "nodes": experiment.level.exchange.total,
            "degree": experiment.level.domain.degree,
            "start_times": [float(experiment.times[s.window.frames[0]]) for s in self.segments],
            "steps": sum(segment.window.steps for segment in self.segments),
        }


class FieldLinearisation:
    """As `Linearisation` describes it, by conjugate gradients on each segment's start."""

    def __init__(self, residual: FieldResidual, weights: Array, accuracy: float) -> None:
        self._residual, self._weights, self._accuracy = residual, weights, accuracy
        self._parts = [Linearised(segment, weights, accuracy) for segment in residual.segments]

    def expansion(self, keys: Sequence[Key], goal: float | None, boost: float = 1.0) -> Expansion:
        found = [part.gram(keys, goal=goal and goal / len(self._parts)) for part in self._parts]
        # Every decision follows from this matrix, so all ranks must hold the very same one.
        gram = self._residual.experiment.comm.bcast(sum(gram for gram, _ in found))
        return Expansion(gram, np.vstack([controls for _, controls in found]), np.ones(len(keys)))

    def clusters(self, keys: Sequence[Key], controls: Array, basis: Array) -> list[Array]:
        """By place, and by period."""
        experiment, n = self._residual.experiment, len(keys)
        blocks, dim = self._blocks(), experiment.level.domain.dim
        members = [np.flatnonzero(blocks == block) for block in range(_BLOCKS[dim - 1] ** dim)]
        places, periods = np.zeros((len(members), n, n + 1)), np.zeros((_PERIODS, n, n + 1))
        for part, own in zip(self._parts, self._residual.split(controls), strict=True):
            frames = part.frames(own[:, :n], keys) @ basis
            for i, frame in enumerate(part.segment.window.frames):
                loads = np.concatenate([part.weighed(frames, i), part.data_loads[i, ..., :1]], -1)
                sums = [np.tensordot(frames[i, m], loads[m], ((0, 1), (0, 1))) for m in members]
                places += sums
                periods[frame * _PERIODS // len(experiment.frames)] += np.sum(sums, axis=0)
        return [experiment.comm.allreduce(table) for table in (places, periods)]

    def _blocks(self) -> Indices:
        """The part of the data's box that each owned node lies in."""
        experiment = self._residual.experiment
        axes, points = experiment.setting.observations.axes, experiment.level.domain.points
        count = _BLOCKS[len(axes) - 1]
        # The small shift keeps a node on a wall in one block, whichever way round-off took it.
        walls = [x[0] + np.ptp(x) * (np.arange(1, count) / count - 1e-7) for x in axes]
        indices = map(np.searchsorted, walls, points[experiment.level.kept].T)
        return np.asarray(np.ravel_multi_index(tuple(indices), (count,) * len(axes)))

    def noise_curvature(self, keys: Sequence[Key], curvature: Array) -> Array:
        """By SIMEX.

        The equations carry along the noise in a fitted start, so the misfit reacts to a coefficient
        even where the pattern does not. Adding as much noise again shows by how much.
        """
        residual, observer = self._residual, self._residual.experiment.observer
        scatter, segments = residual.scatter, []
        level = np.sqrt(np.maximum(scatter.variance - scatter.excess / scatter.counts, 0))
        with suppress(ComputationError):  # a term may have no value for the noisier start
            for part in self._parts:
                segment = part.segment
                noise = [level * observer.noise(frame, 0) for frame in segment.window.frames]
                controls = segment.controls + part.fitted_to(noise)
                moved = segment.moved(segment.trajectory.coefficients, controls)
                segments.append(replace(moved, responses=dict(segment.responses)))
            noisier = replace(residual, segments=segments)
            gram = FieldLinearisation(noisier, self._weights, self._accuracy).expansion(
                keys, np.inf
            )
            return gram.gram[: len(keys), : len(keys)] - curvature
        return np.zeros_like(curvature)
