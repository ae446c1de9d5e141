"""Take one model from a first guess to an accurate fit: shots, defects and meshes."""

from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.refinement.constraints import Beliefs
from vsi_fenicsx.refinement.controls import Metric
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.gauss_newton import MISFIT, Trial, fit
from vsi_fenicsx.refinement.multiple_shooting import SPACE_DOUBT, Shot, calibrated
from vsi_fenicsx.refinement.shooting_intervals import (
    STEP_ERROR,
    first_shots,
    lengthened,
    most_steps,
)

ROUGH = 0.3  # a rough fit ends with a step that gains this share of what is not noise
# By dimension, the most that a mesh may err, relative to a trajectory's change. Beyond a tenth
# the defect no longer makes up for it, and in 1-D a finer mesh costs next to nothing.
_MESH_ERROR = (0.01, 0.1, 0.1)


class Course:
    """Fits models, and reports progress. All calls are collective.

    Attributes:
        aim: The share of all the work that is done when the present phase ends.
    """

    def __init__(self, beliefs: Beliefs) -> None:
        self._beliefs, self._progress = beliefs, Progress("Refining", 1.0)
        self._done, self.aim = 0.0, 0.1

    def report(self, work: str) -> None:
        """Say what is being done."""
        self._done += (self.aim - self._done) / 4  # how many steps a phase takes is not known
        self._progress.update(self._done, work)

    def begin(self, coefficients: Coefficients, experiments: list[Experiment]) -> Trial:
        """Run a model from the smoothed data."""
        self.report("a first trajectory")
        shots = [s for e in experiments for s in first_shots(e, Metric(e), coefficients)]
        return Trial(coefficients, shots, {e: e.spreads**-2 for e in experiments})

    def fit(self, trial: Trial, **options: Any) -> Trial:
        """As `fitting.fit`."""
        work = f"fitting {len(trial.coefficients)} terms"
        return fit(trial, self._beliefs, lambda: self.report(work), **options)

    def roughly(self, trial: Trial, *, finish: bool = False) -> Trial:
        """Fit well enough to see what the model lacks, and finish the fit if it lacks nothing."""
        if trial.shots[0].window.defect is None:
            trial = self.fit(trial, share=ROUGH, tolerance=0.02, iterations=8)
        trial = self.fit(self._calibrated(trial), share=ROUGH, iterations=8)
        return self.finish(trial) if finish or trial.misfits.max() < MISFIT else trial

    def finish(self, trial: Trial) -> Trial:
        """Fit on the longest shots that follow the data, until their defects stop changing."""
        if trial.misfits.max() < 3 * MISFIT:
            experiments = [_sharp_enough(e, trial.of(e)) for e in trial.weights]
            if experiments != list(trial.weights):
                return self.roughly(self.begin(trial.coefficients, experiments), finish=True)
        while len(shots := _lengthened(trial)) < len(trial.shots):
            trial = self._calibrated(replace(trial, shots=shots))
            trial = self.fit(trial, share=ROUGH, iterations=6)
        for _ in range(3):
            trial = self.fit(self._calibrated(trial), iterations=15)
            if not _is_stale(trial):
                break
        return replace(trial.reweighted(), finished=True)

    def _calibrated(self, trial: Trial) -> Trial:
        if not _is_stale(trial):
            return trial
        shots = []
        for shot in trial.shots:
            self.report("measuring the simulation's error")
            most = most_steps(shot.window.experiment, len(shot.window.frames))
            shots.append(calibrated(shot, tolerance=STEP_ERROR, most_steps=most))
        return replace(trial, shots=shots)


def _is_stale(trial: Trial) -> bool:
    """Whether measuring the defects again could move the fit by more than its scatter."""
    drift = sum(trial.weights[shot.window.experiment] @ shot.staleness for shot in trial.shots)
    return bool(drift > 3 + 0.03 * trial.unexplained + 0.001 * trial.imprecision)


def _lengthened(trial: Trial) -> list[Shot]:
    return [shot for experiment in trial.weights for shot in lengthened(trial.of(experiment))]


def _sharp_enough(experiment: Experiment, shots: list[Shot]) -> Experiment:
    """The experiment, on a finer mesh if its shots prove its own too coarse."""
    error = max(shot.distance(shot.window.doubts[1]) for shot in shots) / SPACE_DOUBT
    excess = error / _MESH_ERROR[experiment.level.domain.dim - 1]
    if excess <= 1 or not experiment.can_sharpen:
        return experiment
    return experiment.sharpened(float(np.clip(np.round(1.25 * excess**0.25, 1), 1.3, 3)))
