"""Find the model whose trajectory fits best, starting from the regression's."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.constraints import Beliefs
from vsi_fenicsx.refinement.continuation import ROUGH, Course
from vsi_fenicsx.refinement.discretisation import Coefficients, Key
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.gauss_newton import MISFIT, Quadratic, Trial, expand, linearise
from vsi_fenicsx.refinement.initial_guesses import rival_models, starting_models
from vsi_fenicsx.refinement.intervals import half_widths
from vsi_fenicsx.refinement.model_comparison import Judge, Proposal, proposals, twins
from vsi_fenicsx.refinement.multiple_shooting import shoot
from vsi_fenicsx.refinement.simex import false_curvature

_ROUNDS = 6  # changes of the terms
_TRIALS = 3  # models of each kind that are fitted in one round
_MOST_TRIALS = 14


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
        self._result, self._problem, count = result, problem, len(problem.experiments)
        self._experiments = [Experiment(result, problem, library, i) for i in range(count)]
        targets = problem.targets(self._experiments[0].columns.form)
        self._beliefs = Beliefs.of(targets, problem, result)
        self._course = Course(self._beliefs)
        self._comparisons: list[Comparison] = []
        self._tried: set[frozenset[Key]] = set()

    def run(self) -> Refined:
        """The best model that can be reached from the result.

        Raises:
            ComputationError: If none of the result's models can be simulated.
        """
        course, beliefs, trial = self._course, self._beliefs, self._started()
        course.aim = 0.5
        trial = course.roughly(trial, finish=not beliefs.selects).reweighted()
        judge, pool, ended = None, beliefs.adjustable(trial.coefficients), True
        if beliefs.selects:
            course.aim = 0.85
            trial, judge, pool, ended = self._mended(trial)
        for shot in trial.shots:
            shot.trajectory.check_well_posed()
        course.aim = 1.0
        course.report("the intervals")
        parts, keys = linearise(trial), beliefs.adjustable(trial.coefficients)
        quadratic = expand(trial, parts, pool, trial.negligible)
        course.report("the intervals")
        false, rows = false_curvature(quadratic, parts), [pool.index(key) for key in keys]
        widths = half_widths(quadratic.part(keys), parts, false[np.ix_(rows, rows)])
        even = self._twins(quadratic, false, judge) if judge else []
        return Refined(
            trial,
            beliefs,
            dict(zip(keys, widths.tolist(), strict=True)),
            self._comparisons,
            judge,
            even,
            ended and trial.converged,
        )

    def _started(self) -> Trial:
        """The result's own model if it runs and has terms, and else the best of its others."""
        best, failures = None, []
        for coefficients, suffices in starting_models(self._result, self._problem):
            try:
                trial = self._course.begin(coefficients, self._experiments)
            except ComputationError as error:
                failures.append(error)
                self._comparisons.append(Comparison(coefficients, None, f"skipped: {error}"))
                continue
            if suffices:
                return trial
            if best is None or (len(trial.shots), trial.loss) < (len(best.shots), best.loss):
                best = trial
        if best is None:
            raise failures[0]
        return best

    def _mended(self, trial: Trial) -> tuple[Trial, Judge, list[Key], bool]:
        """Change the terms while that pays.

        Returns:
            The best trial, its judge, the terms that were weighed, and whether the search ended
            for lack of anything better.
        """
        self._tried.add(frozenset(trial.coefficients))
        suggested = [key for model in rival_models(self._result) for key in model]
        changes = 0
        while True:
            self._course.report("weighing other terms")
            others, judge, quadratic = proposals(trial, self._beliefs, suggested)
            may_change = changes < _ROUNDS
            if may_change and (better := self._better(others, judge, quadratic)):
                trial, changes = better.reweighted(), changes + 1
                continue
            if trial.finished:
                break
            before, trial = trial, self._course.finish(trial)
            if len(before.shots) == len(trial.shots) and trial.misfits.max() > MISFIT:
                break  # nothing has changed that could alter the choice
        untried = [p for p in others if frozenset(self._whole(p)) not in self._tried]
        self._comparisons += [
            Comparison(self._whole(p), p.loss - judge.loss, "estimated") for p in untried[:_TRIALS]
        ]
        cut_short = not may_change or len(self._tried) > _MOST_TRIALS
        return (
            trial,
            judge,
            list(quadratic.keys),
            not (cut_short and untried and untried[0].merit > 0),
        )

    def _whole(self, proposal: Proposal) -> Coefficients:
        return {**self._beliefs.fixed, **proposal.coefficients}

    def _better(self, others: list[Proposal], judge: Judge, quadratic: Quadratic) -> Trial | None:
        """The first model that proves better than the present one."""
        hopeful = [self._whole(p) for p in others if p.merit > 0]
        groups: list[tuple[Sequence[Coefficients], Quadratic | None]] = [(hopeful, quadratic)]
        if judge.trial.misfits.max() > MISFIT:
            # Far from the data the linearisation can miss a good model, so some get a trial anyway.
            present = set(judge.trial.coefficients)
            near = [p for p in others if len(set(p.coefficients) - present) == 1]
            near = [p for p in sorted(near, key=lambda p: p.loss) if p.loss < judge.loss]
            groups += [([*map(self._whole, near)], None), ([*rival_models(self._result)], None)]
        for models, guide in groups:
            for model in [m for m in models if frozenset(m) not in self._tried][:_TRIALS]:
                if len(self._tried) > _MOST_TRIALS:
                    return None
                self._tried.add(frozenset(model))
                if better := self._challenge(model, judge, guide):
                    return better
        return None

    def _challenge(
        self, model: Coefficients, judge: Judge, guide: Quadratic | None, reversed_: bool = False
    ) -> Trial | None:
        """The model, fitted, if it is better than the present one."""
        keys = self._beliefs.adjustable(model)

        def wins(loss: float) -> bool:
            return judge.merit(keys, loss) > 0

        try:
            rival = self._rival(model, judge.trial, guide, wins)
            better = self._course.roughly(rival) if wins(rival.loss) else None
        except ComputationError as error:
            self._comparisons.append(Comparison(model, None, f"skipped: {error}"))
            new = [key for key in model if key not in judge.trial.coefficients]
            if guide is not None or len(new) != 1 or reversed_:
                return None
            # About a start that is fitted to a poor model, even a term's sign can come out wrong.
            value = float(np.clip(-model[new[0]], *self._beliefs.limits(new[0])))
            return self._challenge({**model, new[0]: value}, judge, None, reversed_=True)
        verdict = "taken" if better else "rejected"
        self._comparisons.append(Comparison(rival.coefficients, rival.loss - judge.loss, verdict))
        return better

    def _rival(
        self,
        model: Coefficients,
        trial: Trial,
        guide: Quadratic | None,
        wins: Callable[[float], bool],
    ) -> Trial:
        """The model, fitted on a trial's windows. Without a guide it starts from the data."""
        starts = [replace(s, controls=np.zeros_like(s.controls), responses={}) for s in trial.shots]
        if guide is not None:
            pairs = zip(trial.shots, guide.controls_after(guide.step_to(model)), strict=True)
            starts = [replace(shot, controls=controls) for shot, controls in pairs]
        rival = Trial(model, [shoot(s.window, model, s) for s in starts], trial.weights)
        for shot in rival.shots:
            shot.trajectory.check_well_posed()
        return self._course.fit(rival, share=ROUGH / 10, iterations=6, wins=wins)

    def _twins(self, quadratic: Quadratic, false: Array, judge: Judge) -> list[Coefficients]:
        """The models that fit about as well as the quadratic's."""
        trial, n = quadratic.trial, len(quadratic.keys)
        judge = replace(judge, trial=trial, loss=trial.loss)
        failed = {frozenset(c.coefficients) for c in self._comparisons if c.excess is None}
        found = [self._whole(twin) for twin in twins(quadratic, false, self._beliefs)]
        # Where noise swamps the linearisation, only a fit can tell the regression's rivals apart.
        unclear = [
            model
            for model in rival_models(self._result)
            if len(model) <= len(trial.coefficients)
            and set(model) - set(trial.coefficients)
            and set(self._beliefs.adjustable(model)) <= set(quadratic.keys)
            and (step := quadratic.step_to(model)) @ (2 * false - quadratic.gram[:n, :n]) @ step > 0
        ]
        # Models that damp short waves differently fit different noise with their starts.
        luck = 4 * np.sqrt(sum(absorbed.sum() for absorbed in trial.absorbed.values()))
        for model in unclear[:_TRIALS]:

            def is_even(loss: float, model: Coefficients = model) -> bool:
                return judge.is_even(self._beliefs.adjustable(model), loss - luck)

            with suppress(ComputationError):
                rival = self._rival(model, trial, None, is_even)
                verdict = "as good" if (even := is_even(rival.loss)) else "rejected"
                self._comparisons.append(Comparison(model, rival.loss - trial.loss, verdict))
                found += [model] if even else []
        return [model for model in found if frozenset(model) not in failed]
