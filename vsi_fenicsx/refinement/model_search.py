"""The trajectory fit: from a first model to the one with the lowest score, and its intervals."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.posterior import Posterior, limits_of
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.continuation import Continuation
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.gauss_newton import (
    MISFIT,
    Iterate,
    Quadratic,
    predicted_gain,
    price,
    score,
)
from vsi_fenicsx.refinement.intervals import noise_curvature, posterior_of
from vsi_fenicsx.refinement.model_comparison import (
    NEGLIGIBLE,
    Comparison,
    Proposal,
    compared,
    weighed,
)
from vsi_fenicsx.refinement.residual import Residual

_TRIALS = 3  # models of each kind that are fitted in one round
_MOST_ITERATIONS = 48  # no other model is tried after so many
# Each term that a model lacks takes about one iteration to find, which solves for every unknown
# once for each coefficient. This many unknowns take a processor about a minute.
_MOST_WORK = 8e7
_EVEN = 9.0  # models whose deviances differ by less than this fit equally well


@dataclass(frozen=True)
class Start:
    """A model to start from. If it `suffices` and runs, no later one is tried."""

    coefficients: Coefficients
    suffices: bool = True


@dataclass(frozen=True)
class Attempt:
    """Another model, beside the one that was best at the time.

    Attributes:
        excess: Its score less that one's; None if it could not be run.
        verdict: What became of it, in a few words.
    """

    coefficients: Coefficients
    excess: float | None
    verdict: str


@dataclass(frozen=True)
class Fitted:
    """The best model.

    Attributes:
        quadratic: In its own coefficients.
        others: What the linearisation predicts of other terms, if they are open to choice.
        collinear: Models with no more terms that fit about as well.
        faintest: The least that a further term must take off the loss; 0 if none is open.
        settled: Whether the fit converged, and the search found nothing more to try.
    """

    quadratic: Quadratic
    constraints: Constraints
    posterior: Posterior
    attempts: Sequence[Attempt]
    others: Sequence[Proposal]
    collinear: Sequence[Coefficients]
    faintest: float
    settled: bool

    @property
    def trial(self) -> Iterate:
        """The model with its residuals."""
        return self.quadratic.trial


class ModelSearch:
    """Descends the score. All calls are collective.

    Args:
        rivals: Models that deserve a fit, whatever the linearisation says of them.
        explores: Whether a model that misses the data may be too far off to linearise about, as
            it may where no data drives it.
    """

    def __init__(
        self, constraints: Constraints, rivals: Sequence[Coefficients] = (), explores: bool = False
    ) -> None:
        self._rivals, self._explores = rivals, explores
        self._continuation = Continuation(constraints)
        self._attempts: list[Attempt] = []
        self._tried: set[tuple[str, frozenset[Key]]] = set()
        self._is_cut_short = False

    @property
    def _constraints(self) -> Constraints:
        return self._continuation.constraints

    def run(
        self, begin: Callable[[Coefficients], Sequence[Residual]], starts: Iterable[Start]
    ) -> Fitted:
        """The best model that can be reached. `begin` runs one through all the experiments.

        Raises:
            ComputationError: If no start can be simulated, or the search would be too large.
        """
        # A wild candidate may overflow on its way to being caught.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._descended(self._started(begin, starts))

    def _descended(self, trial: Iterate) -> Fitted:
        continuation = self._continuation
        continuation.aim = 0.5
        trial = self._settled(continuation.first(trial))
        continuation.aim = 0.85
        trial, comparison = self._mended(trial)
        for residual in trial.residuals:
            residual.check_well_posed()
        continuation.aim = 1.0
        continuation.report("the intervals")
        constraints = self._constraints
        keys = constraints.adjustable(trial.coefficients)
        pool = comparison.quadratic.keys if comparison else keys
        if comparison and comparison.quadratic.trial is trial:
            parts, quadratic = comparison.parts, comparison.quadratic
        else:
            parts = trial.linearised()
            quadratic = Quadratic.of(trial, parts, pool, NEGLIGIBLE)
            comparison = comparison and compared(quadratic, constraints)
        false, rows = noise_curvature(quadratic, parts), [*map(pool.index, keys)]
        own = quadratic.part(keys)
        return Fitted(
            own,
            constraints,
            posterior_of(own, parts, false[np.ix_(rows, rows)], constraints),
            self._attempts,
            comparison.others if comparison else [],
            self._collinear(comparison, false) if comparison else [],
            self._faintest(comparison.trial) if comparison else 0.0,
            trial.converged and not self._is_cut_short,
        )

    def _started(
        self, begin: Callable[[Coefficients], Sequence[Residual]], starts: Iterable[Start]
    ) -> Iterate:
        found, failures = list[Iterate](), []
        for start in starts:
            self._continuation.report("a first trajectory")
            try:
                found.append(Iterate.of(start.coefficients, begin(start.coefficients)))
            except ComputationError as error:
                failures.append(error)
                self._attempts.append(Attempt(start.coefficients, None, f"skipped: {error}"))
                continue
            if start.suffices:
                return found[-1]
        if not found:
            raise failures[0]
        return min(found, key=lambda trial: (_shots(trial), _variance(trial)))

    def _settled(self, trial: Iterate, *, finish: bool = False) -> Iterate:
        # Fitted starts hide misfit, so there a model that seems whole may yet change.
        finish = finish or not self._constraints.selects
        return self._continuation.settled(trial, finish=finish, eager=not self._explores)

    def _mended(self, trial: Iterate) -> tuple[Iterate, Comparison | None]:
        """Change the terms or the variant while that pays. The comparison is the last one."""
        suggested = [key for model in self._rivals for key in model]
        left = set[tuple[str, frozenset[Key]]]()  # models that lost before any fit was finished
        pool: Sequence[Key] = ()
        while True:
            self._is_new(trial, trial.coefficients)
            comparison, found = None, list[Iterate | None]()
            if self._constraints.selects:
                self._continuation.report("weighing other terms")
                comparison = weighed(trial, self._constraints, suggested, pool)
                found.append(self._with_other_terms(comparison))
            found.append(self._as_other_variant(comparison.trial if comparison else trial))
            if better := [each for each in found if each]:
                self._tried -= {_mark(each, each.coefficients) for each in better}
                if self._explores and not trial.finished:
                    left.add(_mark(trial, trial.coefficients))
                best = min(better, key=lambda each: score(each, self._constraints))
                self._continuation.constraints = self._constraints.after(best.coefficients)
                trial, pool = self._settled(best), ()
                continue
            if trial.finished:
                return trial, comparison
            self._tried -= left
            before, trial = trial, self._settled(trial, finish=True)
            if (
                not trial.finished
                or _shots(before) == _shots(trial)
                and before.misfits.max() > MISFIT
            ):
                return trial, comparison  # nothing has changed that could alter the choice
            is_same = (
                self._explores and _size(before) == _size(trial) and _shots(before) == _shots(trial)
            )
            pool = comparison.quadratic.keys if comparison and is_same else ()

    def _is_new(self, trial: Iterate, model: Coefficients) -> bool:
        """Whether these terms are yet to be tried under the trial's variant. They now have been."""
        is_new = _mark(trial, model) not in self._tried
        self._tried.add(_mark(trial, model))
        return is_new

    def _as_other_variant(self, trial: Iterate) -> Iterate | None:
        """The same terms under the other assumption about the experiments, if that is better."""
        with suppress(ComputationError):
            others = [each.alternative() or each for each in trial.residuals]
            rival, to_beat = replace(trial, residuals=others), score(trial, self._constraints)
            has_hope = rival.penalty - trial.penalty < trial.deviance + NEGLIGIBLE
            if self._is_new(rival, rival.coefficients) and has_hope:
                rival = self._continuation.against(rival, to_beat)
                return rival if score(rival, self._constraints) < to_beat else None
        return None

    def _with_other_terms(self, comparison: Comparison) -> Iterate | None:
        """The first model that proves better than the present one."""
        trial, others = comparison.trial, comparison.others
        present = set(trial.coefficients)

        def is_hopeful(model: Coefficients, merit: float) -> bool:
            # A trade of terms must promise more than chance, as each costs a fit.
            return merit > _EVEN * bool(set(model) - present and present - set(model))

        hopeful = [p for p in others if is_hopeful(p.coefficients, p.merit)]
        if hopeful:
            _require_within_reach(trial, hopeful[0].coefficients)
        groups, guide = [self._ranked(trial, hopeful)], comparison.quadratic
        if is_far := self._explores and trial.misfits.max() > MISFIT:
            # The linearisation can then miss a good model, and starts fitted to a poor one mislead.
            near = [p for p in others if len(set(p.coefficients) - present) == 1 and p.saved > 0]
            near.sort(key=lambda proposal: -proposal.saved)
            # Dropping terms is cheap for a model that misses anyway, so that is tried last.
            closer = self._ranked(trial, [proposal for proposal in hopeful if proposal.saved > 0])
            groups = [
                closer,
                [proposal.coefficients for proposal in near],
                [*self._rivals],
                *groups,
            ]
        for models in groups:
            for model in [m for m in models if _mark(trial, m) not in self._tried][:_TRIALS]:
                if self._continuation.iterations > _MOST_ITERATIONS:
                    self._is_cut_short = True
                    return None
                self._is_new(trial, model)
                if better := self._challenge(model, trial, None if is_far else guide):
                    return better
        return None

    def _ranked(self, trial: Iterate, proposals: Sequence[Proposal]) -> list[Coefficients]:
        """Their models, by merit at the prices that will hold if the first is taken."""
        now = self._constraints
        later = now.after(proposals[0].coefficients) if proposals else now

        def merit(proposal: Proposal) -> float:
            terms, loss = [*proposal.coefficients], trial.loss - proposal.saved
            rise = price(trial, later, terms, loss) - price(trial, now, terms, loss)
            return proposal.merit - rise

        return [proposal.coefficients for proposal in sorted(proposals, key=merit, reverse=True)]

    def _challenge(
        self, model: Coefficients, trial: Iterate, guide: Quadratic | None, may_flip: bool = True
    ) -> Iterate | None:
        """The model, fitted, if it is better than the present one."""
        to_beat = score(trial, self._constraints)
        try:
            rival = self._rival(model, trial, guide, to_beat)
        except ComputationError as error:
            self._attempts.append(Attempt(model, None, f"skipped: {error}"))
            new = [key for key in model if key not in trial.coefficients]
            if guide is not None or len(new) != 1 or not may_flip:
                return None
            # About a start that is fitted to a poor model, even a term's sign can come out wrong.
            limits = limits_of(self._constraints.problem).get(new[0], (-np.inf, np.inf))
            flipped = {**model, new[0]: float(np.clip(-model[new[0]], *limits))}
            return self._challenge(flipped, trial, None, may_flip=False)
        excess = score(rival, self._constraints) - to_beat
        verdict = "taken" if excess < 0 else "rejected"
        self._attempts.append(Attempt(rival.coefficients, excess, verdict))
        return rival if excess < 0 else None

    def _rival(
        self, model: Coefficients, trial: Iterate, guide: Quadratic | None, to_beat: float
    ) -> Iterate:
        """The model, fitted to a trial's samples. Without a guide it starts from the data."""
        unguided = [None] * len(trial.residuals)
        rival = trial.moved(
            model, guide.controls_after(guide.step_to(model)) if guide else unguided
        )
        return self._continuation.against(rival, to_beat)

    def _faintest(self, trial: Iterate) -> float:
        yardstick, prices = trial.yardstick, self._constraints.prices.values()
        cost = min(filter(None, prices)) + yardstick.occam(trial.loss, 1.0)
        return yardstick.left(trial.loss) * float(np.expm1(cost / yardstick.freedom))

    def _collinear(self, comparison: Comparison, false: Array) -> list[Coefficients]:
        """The models with no more terms that fit about as well, but for the `false` curvature."""
        trial, quadratic, constraints = comparison.trial, comparison.quadratic, self._constraints
        n, size = len(quadratic.keys), len(trial.coefficients)

        def curvature(model: Coefficients, matrix: Array) -> float:
            return float(quadratic.step_to(model) @ matrix @ quadratic.step_to(model))

        def is_even(other: Proposal) -> bool:
            # Twice that curvature, as it comes from one sample of noise.
            excused = 2 * max(curvature(other.coefficients, false), 0) / quadratic.trial.slope
            return predicted_gain(trial, (other.saved + excused) * trial.slope) > -_EVEN

        smaller = [other for other in comparison.others if len(other.coefficients) <= size]
        found = [other.coefficients for other in smaller if is_even(other)]
        # Where noise swamps the linearisation, only a fit can tell the given rivals apart.
        unclear = [
            model
            for model in self._rivals
            if len(model) <= size
            and set(model) - set(trial.coefficients)
            and set(constraints.adjustable(model)) <= set(quadratic.keys)
            and curvature(model, 2 * false - quadratic.gram[:n, :n]) > 0
        ]
        # Models that damp short waves differently fit different noise with their starts.
        luck = 4 * np.sqrt(sum(each.scatter.absorbed for each in trial.residuals))
        limit = trial.yardstick.headroom(trial.loss + luck) + _EVEN
        for model in unclear[:_TRIALS]:
            with suppress(ComputationError):
                to_beat = limit + price(trial, constraints, [*model], trial.loss)
                rival = self._rival(model, trial, None, to_beat)
                verdict = "as good" if rival.deviance < limit else "rejected"
                self._attempts.append(Attempt(model, rival.deviance - trial.deviance, verdict))
                found += [model] if rival.deviance < limit else []
        failed = {frozenset(each.coefficients) for each in self._attempts if each.excess is None}
        return [model for model in found if frozenset(model) not in failed]


def _require_within_reach(trial: Iterate, model: Coefficients) -> None:
    lacking = len(set(model) - set(trial.coefficients))
    # One term is worth its fit on any mesh.
    if lacking > 1 and lacking * len(model) * _size(trial) > _MOST_WORK:
        raise ComputationError(
            f"The trajectories call for about {lacking} more terms, which is too many to search "
            "for in so large a simulation. Name the terms that you expect with --terms or "
            "--protect, or fit fewer frames with --window."
        )


def _mark(trial: Iterate, model: Coefficients) -> tuple[str, frozenset[Key]]:
    return trial.residuals[0].variant, frozenset(model)


def _size(trial: Iterate) -> int:
    return sum(residual.scatter.size for residual in trial.residuals)


def _shots(trial: Iterate) -> int:
    return sum(residual.scatter.shots for residual in trial.residuals)


def _variance(trial: Iterate) -> float:
    """The logarithms of the residuals' variances, summed, which needs no common yardstick."""
    return -float(np.log(trial.yardstick.scales).sum())
