"""Fit one model to all segments by the Gauss-Newton method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.multiple_shooting import Segment
from vsi_fenicsx.refinement.variable_projection import Linearised
from vsi_fenicsx.selection.fits import System
from vsi_fenicsx.selection.joint import joint_fit, safe_share, squares
from vsi_fenicsx.selection.triangular import gram_root

MISFIT = 0.03  # a trajectory fits if it misses less than this share of a field's change
_HALVINGS = 5
_NOISE_DOUBT = 1.5  # a residual's variance may be so many times the noise's, and still be noise


@dataclass(frozen=True, eq=False)
class Iterate:
    """A model with its segments. Its properties are collective.

    Attributes:
        weights: For each experiment, one over the variance of each field's samples.
        converged: Whether its last fit did.
        finished: Whether that fit was as accurate as is worth while.
    """

    coefficients: Coefficients
    segments: Sequence[Segment]
    weights: Mapping[Experiment, Array]
    converged: bool = False
    finished: bool = False

    def of(self, experiment: Experiment) -> list[Segment]:
        """The segments of one experiment."""
        return [segment for segment in self.segments if segment.window.experiment is experiment]

    @property
    def samples(self) -> int:
        """How many samples are fitted."""
        return int(sum(experiment.observer.counts.sum() for experiment in self.weights))

    @cached_property
    def loss(self) -> float:
        """The weighted misfit: χ², if it is noise."""
        return float(sum(self.weights[s.window.experiment] @ s.misfit for s in self.segments))

    @cached_property
    def absorbed(self) -> dict[Experiment, Array]:
        """About how many of each field's samples the fitted starts use up."""
        return {
            e: np.minimum(
                e.observer.counts[[segment.window.frames[0] for segment in self.of(e)]],
                e.level.exchange.total,
            ).sum(axis=0)
            for e in self.weights
        }

    @cached_property
    def variances(self) -> dict[Experiment, Array]:
        """The variance of each field's residuals, allowing for what the fitted starts absorb."""
        variances = {}
        for experiment, absorbed in self.absorbed.items():
            freedom = np.maximum(experiment.observer.counts.sum(axis=0) - absorbed, 1)
            variance = sum(segment.misfit for segment in self.of(experiment)) / freedom
            variances[experiment] = np.maximum(variance, (1e-7 * experiment.spreads) ** 2)
        return variances

    @cached_property
    def structure(self) -> dict[Experiment, Array]:
        """For each field, the residuals' sum of squares that is not noise."""
        sums = {}
        for experiment, variance in self.variances.items():
            residuals = [r for segment in self.of(experiment) for r in segment.residuals]
            shared = experiment.observer.shared_variance(range(len(residuals)), residuals)
            shared = np.maximum(shared - _NOISE_DOUBT * experiment.shared_noise, 0)
            excess = np.fmax(shared, variance - _NOISE_DOUBT * experiment.noise**2)
            sums[experiment] = experiment.measured * excess * experiment.observer.counts.sum(axis=0)
        return sums

    @property
    def unexplained(self) -> float:
        """The part of `loss` that is not noise."""
        return min(float(self.excess.sum()), self.loss)

    @cached_property
    def imprecision(self) -> float:
        """What no fit can remove, besides noise: `unexplained`, and the simulation's own error."""
        doubts = sum(
            self.weights[w.experiment] @ w.experiment.observer.squares(doubt).sum(axis=0)
            for w in (segment.window for segment in self.segments)
            for doubt in w.doubts
        )
        return self.unexplained + float(doubts)

    @property
    def negligible(self) -> float:
        """A decrease of the loss that no conclusion depends on."""
        return 0.5 + 1e-3 * self.imprecision

    @cached_property
    def change(self) -> Array:
        """For each field, the weighted squares of all that happens in the data, without noise."""
        moved = sum(
            self.weights[segment.window.experiment] * segment.change for segment in self.segments
        )
        return np.maximum(moved + self.excess, np.finfo(float).tiny)

    @property
    def misfits(self) -> Array:
        """For each field, the misfit that is not noise, as a share of its change."""
        return np.sqrt(self.excess / self.change)

    @property
    def excess(self) -> Array:
        """For each field, the weighted misfit that is not noise."""
        return np.sum([w * self.structure[e] for e, w in self.weights.items()], axis=0)

    def reweighted(self) -> "Iterate":
        """The trial with the weights that its residuals give."""
        return replace(self, weights={e: 1 / variance for e, variance in self.variances.items()})


@dataclass(frozen=True)
class Quadratic:
    """A trial's loss near its coefficients, with the starts fitted for each value of them.

    Attributes:
        gram: The sum of the segments' Gram matrices.
        controls: For each segment, the change of its controls that goes with each row.
    """

    trial: Iterate
    keys: Sequence[Key]
    gram: Array
    controls: Sequence[Array]

    @property
    def values(self) -> Array:
        """The present coefficients, zero for absent terms."""
        return np.array([self.trial.coefficients.get(key, 0.0) for key in self.keys])

    def part(self, keys: Sequence[Key]) -> "Quadratic":
        """The same in fewer of the coefficients."""
        rows = [*map(self.keys.index, keys), *range(len(self.keys), len(self.gram))]
        controls = [columns[:, rows] for columns in self.controls]
        return Quadratic(self.trial, keys, self.gram[np.ix_(rows, rows)], controls)

    @cached_property
    def rows(self) -> Array:
        """The same loss as ‖Ax − b‖² in the coefficients themselves: the rows [A | b]."""
        n = len(self.keys)
        sizes = np.sqrt(np.maximum(np.diag(self.gram)[: n + 1], 0))
        scaled = self.gram[: n + 1, : n + 1] / np.outer(*[np.where(sizes, sizes, 1)] * 2)
        root = gram_root(scaled) * sizes
        root[:, n] = root[:, :n] @ self.values - root[:, n]
        return root

    def system(self, constraints: Constraints) -> System:
        """The rows as a regression."""
        return System(self.rows, np.zeros_like(self.rows), constraints.priors(self.keys))

    def minimum(self, constraints: Constraints) -> tuple[Array, Array]:
        """The best coefficients, and the rows [P | p] of the penalty that was added to the loss."""
        if constraints.joint is None:
            best = self.system(constraints).fit(range(len(self.keys)))
            return best.coefficients, self.rows[:0]
        spread = np.sqrt(max(experiment.inflation for experiment in self.trial.weights))
        found = joint_fit(self.rows / spread, constraints.joint(self.keys))
        return found.values, spread * found.penalty

    def penalised(self, penalty: Array) -> "Quadratic":
        """With the curvature of a penalty."""
        matrix = np.pad(penalty[:, :-1], ((0, 0), (0, len(self.gram) - len(self.keys))))
        return replace(self, gram=self.gram + matrix.T @ matrix)

    def step_to(self, model: Coefficients) -> Array:
        """The change of the coefficients that leads to another model."""
        return np.array([model.get(key, 0.0) for key in self.keys]) - self.values

    def controls_after(self, step: Array, share: float = 1.0) -> list[Array]:
        """Each segment's best controls after a step, or a share of the way to them."""
        whole = share * np.r_[step, 1.0]
        pairs = zip(self.trial.segments, self.controls, strict=True)
        return [segment.controls + c[:, : len(whole)] @ whole[:, None] for segment, c in pairs]


def linearise(trial: Iterate, like: Iterate | None = None) -> list[Linearised]:
    """The derivatives of each segment, as accurate as the fit of `like` deserves. Collective."""
    accuracy = 0.02 if (like or trial).misfits.max() < 3 * MISFIT else 0.1
    return [
        Linearised(segment, trial.weights[segment.window.experiment], accuracy)
        for segment in trial.segments
    ]


def expand(
    trial: Iterate, parts: Sequence[Linearised], keys: Sequence[Key], goal: float | None
) -> Quadratic:
    """The loss as a quadratic in `keys`, with `goal` as for `Linearised.gram`. Collective."""
    grams, controls = zip(
        *(p.gram(keys, goal=goal and goal / len(parts)) for p in parts), strict=True
    )
    # Every decision follows from this matrix, so all ranks must hold the very same one.
    gram = trial.segments[0].window.experiment.comm.bcast(sum(grams))
    return Quadratic(trial, keys, gram, controls)


def fit(
    trial: Iterate,
    constraints: Constraints,
    report: Callable[[], None],
    *,
    iterations: int,
    tolerance: float = 2e-5,
    share: float = 0.003,
    wins: Callable[[float], bool] | None = None,
) -> Iterate:
    """Improve the coefficients and the starts. Collective.

    Args:
        report: Is called after each iteration.
        tolerance: Stop after a step that was to gain less than this for each sample, plus
            `share` of the trial's imprecision.
        wins: Tells whether a loss would beat another model's. The weights then stay as they are,
            and the fit ends as soon as the answer is clear.
    """
    keys = constraints.adjustable(trial.coefficients)
    for _ in range(iterations):
        trial = trial.reweighted() if wins is None else trial
        enough = 0.05 + tolerance * trial.samples + share * trial.imprecision
        quadratic = expand(trial, linearise(trial), keys, 0.03 * enough)
        best, penalty = quadratic.minimum(constraints)
        rows, before = np.vstack([quadratic.rows, penalty]), trial
        promised = squares(rows, quadratic.values) - squares(rows, best)
        slow = np.isin(range(len(keys)), [*map(keys.index, constraints.nonlinear)])
        first = safe_share(quadratic.values[slow], best[slow])
        trial = _line_search(quadratic, best, penalty, first) or trial
        report()
        if promised < enough:
            return replace(trial, converged=True)
        decided = wins is not None and wins(trial.loss) == wins(trial.loss - 3 * promised)
        if trial is before or decided:
            break
    return replace(trial, converged=promised < 10 * enough)


def _line_search(
    quadratic: Quadratic, values: Array, penalty: Array, first: float
) -> Iterate | None:
    trial, step = quadratic.trial, values - quadratic.values
    for share in first * 0.5 ** np.arange(_HALVINGS + 1):
        reached, controls = values - (1 - share) * step, quadratic.controls_after(step, share)
        coefficients = {
            **trial.coefficients,
            **dict(zip(quadratic.keys, reached.tolist(), strict=True)),
        }
        try:
            segments = [
                s.moved(coefficients, c) for s, c in zip(trial.segments, controls, strict=True)
            ]
        except ComputationError:
            continue
        moved = replace(trial, coefficients=coefficients, segments=segments)
        if moved.loss + squares(penalty, reached) < trial.loss + squares(penalty, quadratic.values):
            return moved
    return None
