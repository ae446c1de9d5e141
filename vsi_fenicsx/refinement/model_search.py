"""Find the model whose trajectory fits best, starting from the regression's."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.posterior import Posterior
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.continuation import ROUGH, Continuation
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.gauss_newton import MISFIT, Iterate, Quadratic, expand, linearise
from vsi_fenicsx.refinement.initial_guesses import rival_models, starting_models
from vsi_fenicsx.refinement.intervals import false_curvature, half_widths, joint_posterior
from vsi_fenicsx.refinement.model_comparison import ModelComparison, Proposal, collinear, proposals
from vsi_fenicsx.refinement.multiple_shooting import shoot

_ROUNDS = 6  # changes of the terms
_TRIALS = 3  # models of each kind that are fitted in one round
_MOST_TRIALS = 14


@dataclass(frozen=True)
class Attempt:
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
        comparison: What weighed it last, if the terms were open to choice.
        collinear: Models that fit about as well.
        settled: Whether the fit converged, and the search found nothing more to try.
        posterior: Of a fit with unknowns or equalities, in place of the half widths.
    """

    trial: Iterate
    constraints: Constraints
    half_widths: Mapping[Key, float]
    attempts: Sequence[Attempt]
    comparison: ModelComparison | None
    collinear: Sequence[Coefficients]
    settled: bool
    posterior: Posterior | None = None


class ModelSearch:
    """Refines one result. All calls are collective."""

    def __init__(self, result: Result, problem: Problem) -> None:
        self._result, self._problem = result, problem
        self._experiments = [Experiment(problem, i) for i in range(len(problem.experiments))]
        self._constraints = Constraints.of(problem, result)
        self._continuation = Continuation(self._constraints)
        self._attempts: list[Attempt] = []
        self._tried: set[frozenset[Key]] = set()

    def run(self) -> Refined:
        """The best model that can be reached from the result.

        Raises:
            ComputationError: If none of the result's models can be simulated.
        """
        continuation, constraints, trial = self._continuation, self._constraints, self._started()
        continuation.aim = 0.5
        trial = continuation.roughly(trial, finish=not constraints.selects).reweighted()
        comparison, pool, ended = None, constraints.adjustable(trial.coefficients), True
        if constraints.selects:
            continuation.aim = 0.85
            trial, comparison, pool, ended = self._mended(trial)
        for segment in trial.segments:
            segment.trajectory.check_well_posed()
        continuation.aim = 1.0
        continuation.report("the intervals")
        parts, keys = linearise(trial), constraints.adjustable(trial.coefficients)
        quadratic = expand(trial, parts, pool, trial.negligible)
        continuation.report("the intervals")
        false, rows = false_curvature(quadratic, parts), [pool.index(key) for key in keys]
        if constraints.joint:
            posterior = joint_posterior(quadratic, parts, false, self._problem, constraints)
            return Refined(trial, constraints, {}, [], None, [], trial.converged, posterior)
        widths = half_widths(quadratic.part(keys), parts, false[np.ix_(rows, rows)])
        even = self._collinear(quadratic, false, comparison) if comparison else []
        return Refined(
            trial,
            constraints,
            dict(zip(keys, widths.tolist(), strict=True)),
            self._attempts,
            comparison,
            even,
            ended and trial.converged,
        )

    def _started(self) -> Iterate:
        """The result's own model if it runs and has terms, and else the best of its others."""
        best, failures = None, []
        for coefficients, suffices in starting_models(self._result, self._problem):
            try:
                trial = self._continuation.begin(coefficients, self._experiments)
            except ComputationError as error:
                failures.append(error)
                self._attempts.append(Attempt(coefficients, None, f"skipped: {error}"))
                continue
            if suffices:
                return trial
            if best is None or (len(trial.segments), trial.loss) < (len(best.segments), best.loss):
                best = trial
        if best is None:
            raise failures[0]
        return best

    def _mended(self, trial: Iterate) -> tuple[Iterate, ModelComparison, list[Key], bool]:
        """Change the terms while that pays.

        Returns:
            The best trial, its comparison, the terms that were weighed, and whether the search
            ended for lack of anything better.
        """
        self._tried.add(frozenset(trial.coefficients))
        suggested = [key for model in rival_models(self._result) for key in model]
        changes = 0
        while True:
            self._continuation.report("weighing other terms")
            others, comparison, quadratic = proposals(trial, self._constraints, suggested)
            may_change = changes < _ROUNDS
            if may_change and (better := self._better(others, comparison, quadratic)):
                trial, changes = better.reweighted(), changes + 1
                continue
            if trial.finished:
                break
            before, trial = trial, self._continuation.finish(trial)
            if len(before.segments) == len(trial.segments) and trial.misfits.max() > MISFIT:
                break  # nothing has changed that could alter the choice
        untried = [p for p in others if frozenset(self._whole(p)) not in self._tried]
        self._attempts += [
            Attempt(self._whole(p), p.loss - comparison.loss, "estimated")
            for p in untried[:_TRIALS]
        ]
        cut_short = not may_change or len(self._tried) > _MOST_TRIALS
        return (
            trial,
            comparison,
            list(quadratic.keys),
            not (cut_short and untried and untried[0].merit > 0),
        )

    def _whole(self, proposal: Proposal) -> Coefficients:
        return {**self._constraints.fixed, **proposal.coefficients}

    def _better(
        self, others: list[Proposal], comparison: ModelComparison, quadratic: Quadratic
    ) -> Iterate | None:
        """The first model that proves better than the present one."""
        hopeful = [self._whole(p) for p in others if p.merit > 0]
        groups: list[tuple[Sequence[Coefficients], Quadratic | None]] = [(hopeful, quadratic)]
        if comparison.trial.misfits.max() > MISFIT:
            # Far from the data the linearisation can miss a good model, so some get a trial anyway.
            present = set(comparison.trial.coefficients)
            near = [p for p in others if len(set(p.coefficients) - present) == 1]
            near = [p for p in sorted(near, key=lambda p: p.loss) if p.loss < comparison.loss]
            groups += [([*map(self._whole, near)], None), ([*rival_models(self._result)], None)]
        for models, guide in groups:
            for model in [m for m in models if frozenset(m) not in self._tried][:_TRIALS]:
                if len(self._tried) > _MOST_TRIALS:
                    return None
                self._tried.add(frozenset(model))
                if better := self._challenge(model, comparison, guide):
                    return better
        return None

    def _challenge(
        self,
        model: Coefficients,
        comparison: ModelComparison,
        guide: Quadratic | None,
        reversed_: bool = False,
    ) -> Iterate | None:
        """The model, fitted, if it is better than the present one."""
        keys = self._constraints.adjustable(model)

        def wins(loss: float) -> bool:
            return comparison.merit(keys, loss) > 0

        try:
            rival = self._rival(model, comparison.trial, guide, wins)
            better = self._continuation.roughly(rival) if wins(rival.loss) else None
        except ComputationError as error:
            self._attempts.append(Attempt(model, None, f"skipped: {error}"))
            new = [key for key in model if key not in comparison.trial.coefficients]
            if guide is not None or len(new) != 1 or reversed_:
                return None
            # About a start that is fitted to a poor model, even a term's sign can come out wrong.
            value = float(np.clip(-model[new[0]], *self._constraints.limits(new[0])))
            return self._challenge({**model, new[0]: value}, comparison, None, reversed_=True)
        verdict = "taken" if better else "rejected"
        self._attempts.append(Attempt(rival.coefficients, rival.loss - comparison.loss, verdict))
        return better

    def _rival(
        self,
        model: Coefficients,
        trial: Iterate,
        guide: Quadratic | None,
        wins: Callable[[float], bool],
    ) -> Iterate:
        """The model, fitted on a trial's windows. Without a guide it starts from the data."""
        starts = [
            replace(s, controls=np.zeros_like(s.controls), responses={}) for s in trial.segments
        ]
        if guide is not None:
            pairs = zip(trial.segments, guide.controls_after(guide.step_to(model)), strict=True)
            starts = [replace(segment, controls=controls) for segment, controls in pairs]
        rival = Iterate(model, [shoot(s.window, model, s) for s in starts], trial.weights)
        for segment in rival.segments:
            segment.trajectory.check_well_posed()
        return self._continuation.fit(rival, share=ROUGH / 10, iterations=6, wins=wins)

    def _collinear(
        self, quadratic: Quadratic, false: Array, comparison: ModelComparison
    ) -> list[Coefficients]:
        """The models that fit about as well as the quadratic's."""
        trial, n = quadratic.trial, len(quadratic.keys)
        comparison = replace(comparison, trial=trial, loss=trial.loss)
        failed = {frozenset(c.coefficients) for c in self._attempts if c.excess is None}
        found = [self._whole(other) for other in collinear(quadratic, false, self._constraints)]
        # Where noise swamps the linearisation, only a fit can tell the regression's rivals apart.
        unclear = [
            model
            for model in rival_models(self._result)
            if len(model) <= len(trial.coefficients)
            and set(model) - set(trial.coefficients)
            and set(self._constraints.adjustable(model)) <= set(quadratic.keys)
            and (step := quadratic.step_to(model)) @ (2 * false - quadratic.gram[:n, :n]) @ step > 0
        ]
        # Models that damp short waves differently fit different noise with their starts.
        luck = 4 * np.sqrt(sum(absorbed.sum() for absorbed in trial.absorbed.values()))
        for model in unclear[:_TRIALS]:

            def is_even(loss: float, model: Coefficients = model) -> bool:
                return comparison.is_even(self._constraints.adjustable(model), loss - luck)

            with suppress(ComputationError):
                rival = self._rival(model, trial, None, is_even)
                verdict = "as good" if (even := is_even(rival.loss)) else "rejected"
                self._attempts.append(Attempt(model, rival.loss - trial.loss, verdict))
                found += [model] if even else []
        return [model for model in found if frozenset(model) not in failed]
