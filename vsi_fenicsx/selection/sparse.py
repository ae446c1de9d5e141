"""The default selection of one equation: weigh the rows, search, and judge the answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.selection.blocks import block_factors
from vsi_fenicsx.selection.criterion import SMALL_ERROR, Criterion, criterion, unexplained
from vsi_fenicsx.selection.fits import Fit, System
from vsi_fenicsx.selection.lack_of_fit import local_misfit
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.subsets import MOST_TERMS, search
from vsi_fenicsx.selection.triangular import Array
from vsi_fenicsx.selection.twins import find_larger_twins, find_twins, swaps
from vsi_fenicsx.selection.uncertainty import half_widths_over_time, selection_frequencies, spread
from vsi_fenicsx.selection.weighting import Weighting, first_weighting, settled_weighting

_RESAMPLED_MODELS = 24
_QUICK_TERMS = 20
_NOTICEABLE = 1e-4  # as a share of the time derivative's square
_WIDTHS = (1.5, 4.0, 10.0)


@dataclass(frozen=True)
class Selection:
    """The chosen model and the evidence around it.

    Attributes:
        ranked: The models tried, best first, each with how far its score is above the chosen one's.
        path: The best model of each size, smallest first.
        null: The model with no terms.
        unexplained: The part of the chosen model's loss that is not noise.
        twins: Other models that the data likes as well.
    """

    fit: Fit
    half_widths: Array
    frequencies: Array
    ranked: list[tuple[Fit, float]]
    path: list[Fit]
    null: Fit
    criterion: Criterion
    weighting: Weighting
    system: System
    unexplained: float
    twins: list[Fit]

    @property
    def gains(self) -> dict[int, float]:
        """For each selected term that was free to go, what the loss would rise by without it."""
        chosen = set(self.fit.subset)
        free = sorted(chosen - set(self.system.priors.kept))
        return {j: self.system.fit(chosen - {j}).excess - self.fit.excess for j in free}

    @property
    def systematic(self) -> Array:
        """How far discretisation could move each coefficient.

        Its error does not average out. The part that looks like a term is unseen, and is taken to
        be as large as the part that is left in the residual.
        """
        error = min(self.unexplained, SMALL_ERROR * self.criterion.null_loss)
        inverse = np.linalg.inv(self.system.curvature(self.fit.subset))
        return np.sqrt(error * np.sum(inverse**2, axis=1))

    @property
    def is_improvable(self) -> bool:
        """Whether a few more terms would remove most of an error too large for discretisation."""
        size, least = len(self.fit.subset), self.fit.excess
        gain = max(
            (least - f.excess for f in self.path if size < len(f.subset) <= size + 4), default=0
        )
        return gain > max(3 * self.criterion.threshold, _NOTICEABLE * self.criterion.null_loss)


def row_count(experiments: Sequence[Rows]) -> int:
    """How many rows there are."""
    return sum(rows.signal[..., 0].size for rows in experiments)


def quick_selection(experiments: Sequence[Rows], priors: Priors) -> tuple[float, list[Fit]]:
    """The share that a provisional model leaves unexplained, and that model with its twins.

    Heavy noise in short waves can shrink a fit to nothing, and the weights that follow keep it
    there. A fit that explains little is therefore tried again from longer waves.
    """
    rows, tried = row_count(experiments), []
    for width in _WIDTHS:
        system = (weighting := first_weighting(experiments, width)).system(experiments, priors)
        null, fits = system.fit(()), _candidates(system, rows, [], _QUICK_TERMS)
        rule = criterion(
            fits, _change(experiments, weighting, null), rows, None, weighting.noise_scale
        )
        fit = rule.choose(fits)
        models = [fit, *find_twins(experiments, weighting, system, fits, fit, rule)[:3]]
        tried.append((fit.excess / null.excess if null.excess > 0 else 1.0, models))
        if tried[-1][0] < 0.3:
            break
    return min(tried, key=lambda attempt: attempt[0])


def select(experiments: Sequence[Rows], start: Fit, priors: Priors, seed: int) -> Selection:
    """Select terms, starting from the weights that the model `start` gives."""
    rows, width, fit = row_count(experiments), experiments[0].signal.shape[-1], start
    for _ in range(3):
        weighting, previous = settled_weighting(experiments, fit, priors)
        blocks = block_factors(experiments, weighting, previous.vector(width))
        system = blocks.system(priors)
        null, fits = system.fit(()), _candidates(system, rows, [fit], MOST_TERMS)
        variance = spread(blocks, system, system.fit(fit.subset), rows).row_variance
        rule = criterion(
            fits, _change(experiments, weighting, null), rows, variance, weighting.noise_scale
        )
        allowed = [f for f in fits if len(f.subset) <= max(len(priors.kept), rows // 3)]
        allowed = _with_neighbours(system, allowed, rule)
        fit = rule.choose(allowed)
        if fit.subset == previous.subset:
            break
    scores = np.array(rule.scores(allowed))
    scores -= scores[[f.subset for f in allowed].index(fit.subset)]
    ranked = [
        (allowed[i], float(scores[i])) for i in np.argsort(np.round(scores, 7), kind="stable")
    ]
    contenders = [f.subset for f, _ in ranked[:_RESAMPLED_MODELS]]
    path: dict[int, Fit] = {}
    for candidate in sorted(fits, key=lambda f: (len(f.subset), f.excess)):
        path.setdefault(len(candidate.subset), candidate)
    path[len(fit.subset)] = fit
    left = local_misfit(experiments, weighting, fit) * fit.loss
    left = max(left, unexplained(fit, rows, weighting.noise_scale))
    lenient = replace(rule, unexplained=left)
    twins = find_twins(experiments, weighting, system, allowed, fit, lenient)
    if fit.subset and not twins:
        twins = find_larger_twins(experiments, weighting, system, fit, lenient)
    return Selection(
        fit,
        np.maximum(
            spread(blocks, system, fit, rows).half_widths,
            half_widths_over_time(experiments, weighting, fit),
        ),
        selection_frequencies(blocks, system, contenders, rule.choose, seed),
        ranked,
        list(path.values()),
        null,
        rule,
        weighting,
        system,
        left,
        twins,
    )


def _change(experiments: Sequence[Rows], weighting: Weighting, null: Fit) -> float:
    """The square of the time derivative, with the part that fixed terms took put back."""
    pairs = zip(experiments, weighting.weights, strict=True)
    return null.loss + sum(float(np.sum((weight * rows.known) ** 2)) for rows, weight in pairs)


def _candidates(system: System, rows: int, starts: Sequence[Fit], largest: int) -> list[Fit]:
    subsets = search(system, [fit.subset for fit in starts], rows, min(largest, max(rows // 3, 1)))
    return system.fit_all(subsets)


def _with_neighbours(system: System, fits: list[Fit], rule: Criterion) -> list[Fit]:
    """Add every model with one term of the best dropped or swapped, until the best stays.

    The search ranks by loss alone, and so can miss a plainer model that fits almost as well.
    """
    known = {fit.subset for fit in fits}
    while True:
        best = rule.choose(fits).subset
        smaller = {
            tuple(j for j in best if j != old) for old in set(best) - set(system.priors.kept)
        }
        near = (smaller | swaps(system, best)) - known
        if not near:
            return fits
        known |= near
        fits = fits + system.fit_all(near)
