"""The course of a refinement: start, fit, try other terms, and fit accurately."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.errors import ComputationError
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.progress import Progress
from vsi_fenicsx.refinement.beliefs import Beliefs
from vsi_fenicsx.refinement.choice import Judge, Proposal, proposals
from vsi_fenicsx.refinement.controls import Metric
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.fitting import MISFIT, Quadratic, Trial, fit
from vsi_fenicsx.refinement.intervals import half_widths
from vsi_fenicsx.refinement.level import Coefficients, Key
from vsi_fenicsx.refinement.shots import SPACE_DOUBT, Shot, calibrated, shoot
from vsi_fenicsx.refinement.starts import flattened, starting_models
from vsi_fenicsx.refinement.windows import STEP_ERROR, first_shots, lengthened, most_steps
from vsi_fenicsx.result import Result

_ROUNDS = 6  # changes of the terms
_TRIALS = 3  # proposals that are fitted in one round
_ROUGH = 0.3  # a rough fit ends with a step that gains this share of what is not noise
_MESH_ERROR = 0.1  # relative to a trajectory's change; the defect cannot make up for more


@dataclass(frozen=True)
class Comparison:
    """Another model, beside the one that was best at the time.

    Attributes:
        excess: Its loss less that one's; None if it could not be run.
        verdict: What became of it, in a few words.
    """

    coefficients: Coefficients
    excess: float | None
    verdict: str


@dataclass(frozen=True)
class Refined:
    """The best model.

    Attributes:
        judge: What weighed it last, if the terms were open to choice.
        twins: Models that fit about as well.
        settled: Whether the fit converged, and the search found nothing more to try.
    """

    trial: Trial
    beliefs: Beliefs
    half_widths: Mapping[Key, float]
    comparisons: Sequence[Comparison]
    judge: Judge | None
    twins: Sequence[Coefficients]
    settled: bool


class Search:
    """Refines one result. All calls are collective."""

    def __init__(self, result: Result, problem: Problem, library: Library) -> None:
        self._inputs, self._result = (result, problem, library), result
        self._progress, self._done, self._aim = Progress("Refining", 1.0), 0.0, 0.1
        count = len(problem.experiments)
        self._experiments = [Experiment(*self._inputs, i) for i in range(count)]
        form = self._experiments[0].columns.form
        self._beliefs = Beliefs.of(problem.targets(form), problem.names, result)
        self._comparisons: list[Comparison] = []
        self._converged = self._finished = False

    def run(self) -> Refined:
        """The best model that can be reached from the result.

        Raises:
            ComputationError: If none of the result's models can be simulated.
        """
        trial = self._started()
        self._aim = 0.5
        trial = self._roughly(trial).reweighted()
        judge, twins, finished = None, list[Coefficients](), True
        if self._beliefs.selects:
            self._aim = 0.9
            trial, judge, twins, finished = self._mended(trial)
        self._aim = 1.0
        self._report("the intervals")
        keys = self._beliefs.adjustable(trial.coefficients)
        widths = dict(zip(keys, half_widths(trial, keys).tolist(), strict=True))
        settled = finished and self._converged
        return Refined(trial, self._beliefs, widths, self._comparisons, judge, twins, settled)

    def _report(self, work: str) -> None:
        self._done += (self._aim - self._done) / 4  # how many steps a phase takes is not known
        self._progress.update(self._done, work)

    def _fit(self, trial: Trial, **options: float) -> Trial:
        def report(trial: Trial) -> None:
            self._report(f"fitting {len(trial.coefficients)} terms")

        trial, self._converged = fit(trial, self._beliefs, report, **options)  # type: ignore[arg-type]
        return trial

    def _shot(self, coefficients: Coefficients) -> Trial:
        shots = [s for e in self._experiments for s in first_shots(e, Metric(e), coefficients)]
        return Trial(coefficients, shots, {e: e.spreads**-2 for e in self._experiments})

    def _started(self) -> Trial:
        """The result's own model if it runs and has terms, and else the best of its others."""
        best, failure = None, None
        for coefficients, suffices in starting_models(self._result, self._beliefs):
            self._report("a first trajectory")
            try:
                trial = self._shot(coefficients)
            except ComputationError as error:
                failure = failure or error
                self._comparisons.append(Comparison(coefficients, None, f"skipped: {error}"))
                continue
            if suffices:
                return trial
            if best is None or (len(trial.shots), trial.loss) < (len(best.shots), best.loss):
                best = trial
        if best is None:
            assert failure is not None
            raise failure
        return best

    def _roughly(self, trial: Trial) -> Trial:
        """Fit well enough to see what the model lacks, and finish the fit if it lacks nothing."""
        if trial.shots[0].window.defect is None:
            trial = self._fit(trial, share=_ROUGH, tolerance=0.02, iterations=8)
        if _is_stale(trial):
            trial = self._calibrated(trial)
            if self._sharpened(trial):
                return self._roughly(self._shot(trial.coefficients))
        trial, self._finished = self._fit(trial, share=_ROUGH, iterations=8), False
        fits = trial.misfits.max() < MISFIT
        return self._finish(trial) if fits or not self._beliefs.selects else trial

    def _finish(self, trial: Trial) -> Trial:
        """Fit on the longest shots that follow the data, until their defects stop changing."""
        while len(shots := self._lengthened(trial)) < len(trial.shots):
            trial = self._calibrated(replace(trial, shots=shots))
            trial = self._fit(trial, share=_ROUGH, iterations=6)
        for _ in range(3):
            trial = self._fit(self._calibrated(trial) if _is_stale(trial) else trial, iterations=15)
            if not _is_stale(trial):
                break
        self._finished = True
        return trial

    def _lengthened(self, trial: Trial) -> list[Shot]:
        return [shot for experiment in trial.weights for shot in lengthened(trial.of(experiment))]

    def _calibrated(self, trial: Trial) -> Trial:
        self._report("measuring the simulation's error")
        shots = []
        for shot in trial.shots:
            most = most_steps(shot.window.experiment, len(shot.window.frames))
            shots.append(calibrated(shot, tolerance=STEP_ERROR, most_steps=most))
            shots[-1].trajectory.check_well_posed()
        return replace(trial, shots=shots)

    def _sharpened(self, trial: Trial) -> bool:
        """Replace each experiment whose mesh proves too coarse. Returns whether any was."""
        before = list(self._experiments)
        for i, experiment in enumerate(before):
            doubt = max(shot.distance(shot.window.doubts[1]) for shot in trial.of(experiment))
            excess = (
                doubt / SPACE_DOUBT / _MESH_ERROR * (10 if experiment.level.domain.dim == 1 else 1)
            )
            if excess > 1 and experiment.can_sharpen and experiment.sharpness == 1:
                factor = np.clip(np.round(1.25 * excess**0.25, 1), 1.3, 3)
                self._experiments[i] = Experiment(*self._inputs, i, factor)
        return self._experiments != before

    def _mended(self, trial: Trial) -> tuple[Trial, Judge, list[Coefficients], bool]:
        """Change the terms while that pays. Also the last judge, twins, and whether it ended."""
        tried, changes = {frozenset(trial.coefficients)}, 0
        while True:
            self._report("weighing other terms")
            others, judge, quadratic = proposals(trial, self._beliefs, self._suggested())
            hopeful = [p for p in others if p.merit > 0 and self._terms(p) not in tried]
            for proposal in hopeful[: _TRIALS if changes < _ROUNDS else 0]:
                tried.add(self._terms(proposal))
                if better := self._challenge(proposal, judge, quadratic):
                    trial, changes = better.reweighted(), changes + 1
                    break
            else:
                if self._finished:
                    break
                trial = self._finish(trial).reweighted()
        untried = [p for p in others if self._terms(p) not in tried]
        self._comparisons += [
            Comparison(p.coefficients, p.loss - judge.loss, "estimated") for p in untried[:_TRIALS]
        ]
        failed = {frozenset(c.coefficients) for c in self._comparisons if c.excess is None}
        twins: list[Coefficients] = [
            {**self._beliefs.fixed, **p.coefficients}
            for p in others
            if judge.is_even(p.coefficients, p.loss) and self._terms(p) not in failed
        ]
        return trial, judge, twins, changes < _ROUNDS or not hopeful

    def _terms(self, proposal: Proposal) -> frozenset[Key]:
        return frozenset([*proposal.coefficients, *self._beliefs.fixed])

    def _challenge(self, proposal: Proposal, judge: Judge, quadratic: Quadratic) -> Trial | None:
        """The proposal, fitted, if it is better than the present model."""
        trial, coefficients = judge.trial, {**self._beliefs.fixed, **proposal.coefficients}
        before = self._converged, self._finished, list(self._experiments)
        values = np.array([coefficients.get(key, 0.0) for key in quadratic.keys])
        pairs = zip(trial.shots, quadratic.towards(values, 1.0)[1], strict=True)
        try:
            shots = [shoot(s.window, coefficients, replace(s, controls=c)) for s, c in pairs]
            for shot in shots:
                shot.trajectory.check_well_posed()
            rival = Trial(coefficients, shots, trial.weights)
            to_beat = proposal.loss + proposal.merit
            rival = self._fit(rival, share=_ROUGH, iterations=6, to_beat=to_beat)
            excess, wins = (
                rival.loss - judge.loss,
                judge.merit(proposal.coefficients, rival.loss) > 0,
            )
            rival = self._roughly(rival) if wins else rival
        except ComputationError as error:
            self._comparisons.append(Comparison(coefficients, None, f"skipped: {error}"))
            wins = False
        else:
            self._comparisons.append(
                Comparison(rival.coefficients, excess, "taken" if wins else "rejected")
            )
        if wins:
            return rival
        self._converged, self._finished, self._experiments = before
        return None

    def _suggested(self) -> Iterator[Key]:
        """The terms of the regression's rivals, best first."""
        for rank in range(_TRIALS):
            for name, equation in self._result.equations.items():
                for rival in equation.rivals[rank : rank + 1]:
                    yield from flattened({name: rival.coefficients})


def _is_stale(trial: Trial) -> bool:
    """Whether measuring the defects again could move the fit by more than its scatter."""
    drift = sum(trial.weights[shot.window.experiment] @ shot.staleness for shot in trial.shots)
    return bool(drift > 3 + 0.03 * trial.imprecision)
