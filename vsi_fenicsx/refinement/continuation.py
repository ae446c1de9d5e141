"""Continuation: from short segments on a coarse mesh to long ones with their defects corrected."""

from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.controls import Regularisation
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.gauss_newton import MISFIT, Iterate, fit
from vsi_fenicsx.refinement.multiple_shooting import SPACE_DOUBT, Segment, calibrated
from vsi_fenicsx.refinement.shooting_intervals import (
    STEP_ERROR,
    first_segments,
    lengthened,
    most_steps,
)

ROUGH = 0.3  # a rough fit ends with a step that gains this share of what is not noise
# By dimension, the most that a mesh may err, relative to a trajectory's change. Beyond a tenth
# the defect no longer makes up for it, and in 1-D a finer mesh costs next to nothing.
_MESH_ERROR = (0.01, 0.1, 0.1)


class Continuation:
    """Fits models, and reports progress. All calls are collective.

    Attributes:
        aim: The share of all the work that is done when the present phase ends.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._progress = constraints, Progress("Refining", 1.0)
        self._done, self.aim = 0.0, 0.1

    def report(self, work: str) -> None:
        """Say what is being done."""
        self._done += (self.aim - self._done) / 4  # how many steps a phase takes is not known
        self._progress.update(self._done, work)

    def begin(self, coefficients: Coefficients, experiments: list[Experiment]) -> Iterate:
        """Run a model from the smoothed data."""
        self.report("a first trajectory")
        segments = [
            s for e in experiments for s in first_segments(e, Regularisation(e), coefficients)
        ]
        return Iterate(coefficients, segments, {e: e.spreads**-2 for e in experiments})

    def fit(self, trial: Iterate, **options: Any) -> Iterate:
        """As `fitting.fit`."""
        work = f"fitting {len(trial.coefficients)} terms"
        return fit(trial, self._constraints, lambda: self.report(work), **options)

    def roughly(self, trial: Iterate, *, finish: bool = False) -> Iterate:
        """Fit well enough to see what the model lacks, and finish the fit if it lacks nothing."""
        if trial.segments[0].window.defect is None:
            trial = self.fit(trial, share=ROUGH, tolerance=0.02, iterations=8)
        trial = self.fit(self._calibrated(trial), share=ROUGH, iterations=8)
        return self.finish(trial) if finish or trial.misfits.max() < MISFIT else trial

    def finish(self, trial: Iterate) -> Iterate:
        """Fit on the longest segments that follow the data, until their defects stop changing."""
        if trial.misfits.max() < 3 * MISFIT:
            experiments = [_sharp_enough(e, trial.of(e)) for e in trial.weights]
            if experiments != list(trial.weights):
                return self.roughly(self.begin(trial.coefficients, experiments), finish=True)
        trial = self._longest(trial)
        for _ in range(3):
            trial = self.fit(self._calibrated(trial), iterations=15)
            before, trial = trial, self._longest(trial)  # a better fit can follow the data further
            if trial is before and not _is_stale(trial):
                break
        return replace(trial.reweighted(), finished=True)

    def _longest(self, trial: Iterate) -> Iterate:
        while len(segments := _lengthened(trial)) < len(trial.segments):
            trial = self._calibrated(replace(trial, segments=segments))
            trial = self.fit(trial, share=ROUGH, iterations=6)
        return trial

    def _calibrated(self, trial: Iterate) -> Iterate:
        if not _is_stale(trial):
            return trial
        segments = []
        for segment in trial.segments:
            self.report("measuring the simulation's error")
            most = most_steps(segment.window.experiment, len(segment.window.frames))
            segments.append(calibrated(segment, tolerance=STEP_ERROR, most_steps=most))
        return replace(trial, segments=segments)


def _is_stale(trial: Iterate) -> bool:
    """Whether measuring the defects again could move the fit by more than its scatter."""
    drift = sum(
        trial.weights[segment.window.experiment] @ segment.staleness for segment in trial.segments
    )
    return bool(drift > 3 + 0.03 * trial.unexplained + 0.001 * trial.imprecision)


def _lengthened(trial: Iterate) -> list[Segment]:
    return [segment for experiment in trial.weights for segment in lengthened(trial.of(experiment))]


def _sharp_enough(experiment: Experiment, segments: list[Segment]) -> Experiment:
    """The experiment, on a finer mesh if its segments prove its own too coarse."""
    error = max(segment.distance(segment.window.doubts[1]) for segment in segments) / SPACE_DOUBT
    excess = error / _MESH_ERROR[experiment.level.domain.dim - 1]
    if excess <= 1 or not experiment.can_sharpen:
        return experiment
    return experiment.sharpened(float(np.clip(np.round(1.25 * excess**0.25, 1), 1.3, 3)))
