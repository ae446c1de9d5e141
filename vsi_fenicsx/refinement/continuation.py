"""Continuation: from a rough fit of a rough simulation to a close fit of a faithful one."""

from dataclasses import replace

from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.gauss_newton import MISFIT, Accuracy, Iterate, fit

_FIRST = Accuracy(8, 0.3, 0.02)  # before the simulation's own error is known
_ROUGH = Accuracy(8, 0.3, 1e-3)
_RIVAL = Accuracy(6, 0.03)
_CLOSE = Accuracy(30, 0.003)
_MOST_IMPROVEMENTS = 10


class Continuation:
    """Fits models, and reports progress. All calls are collective.

    Attributes:
        aim: The share of all the work that is done when the present phase ends.
        iterations: How many there have been.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self._progress = constraints, Progress("Fitting trajectories", 1.0)
        self._done, self.aim, self.iterations = 0.0, 0.1, 0

    def report(self, work: str) -> None:
        """Say what is being done."""
        self._done += (self.aim - self._done) / 4  # how many steps a phase takes is not known
        self._progress.update(self._done, work)

    def first(self, trial: Iterate) -> Iterate:
        """Bring a first guess near the data."""
        return self._fit(trial, _FIRST)

    def against(self, trial: Iterate, score: float) -> Iterate:
        """Fit, unless the model clearly cannot beat this score."""
        return self._fit(trial, _RIVAL, score)

    def settled(self, trial: Iterate, *, finish: bool = False, eager: bool = True) -> Iterate:
        """Fit well enough to see what the model lacks, or else `finish` the fit.

        Args:
            eager: Whether to finish the fit of a model that seems to lack nothing.
        """
        accuracy = None
        for _ in range(_MOST_IMPROVEMENTS):
            seems_whole = eager and bool(trial.misfits.max() < MISFIT)
            thoroughly = accuracy is not None and (finish or seems_whole)
            self.report("checking the simulation")
            better = [each.improved(thoroughly=thoroughly) for each in trial.residuals]
            if any(better):
                residuals = [new or old for new, old in zip(better, trial.residuals, strict=True)]
                trial = replace(trial, residuals=residuals)
                accuracy = _CLOSE if accuracy is _CLOSE else _ROUGH
            elif accuracy is None:
                accuracy = _ROUGH
                if trial.converged and not eager:
                    continue
            elif thoroughly and accuracy is _ROUGH:
                accuracy = _CLOSE
            else:
                break
            trial = self._fit(trial, accuracy)
        return replace(trial.reweighted(), finished=accuracy is _CLOSE)

    def _fit(self, trial: Iterate, accuracy: Accuracy, to_beat: float | None = None) -> Iterate:
        def report() -> None:
            self.iterations += 1
            self.report(f"fitting {len(trial.coefficients)} terms")

        return fit(trial, self.constraints, accuracy, report, to_beat)
