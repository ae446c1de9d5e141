"""Best-subset selection of one equation: weigh the rows, search, and assess the answer."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.collinearity import (
    canonical,
    collinear_models,
    larger_collinear_models,
    swaps,
)
from vsi_fenicsx.selection.criterion import FREEDOM, SMALL_ERROR, UNEXPLAINED, Criterion, criterion
from vsi_fenicsx.selection.fits import Fit, Priors, Subset, System
from vsi_fenicsx.selection.reweighting import (
    candidates,
    fits_as_well,
    is_nested,
    prevails,
    signal_of,
)
from vsi_fenicsx.selection.rows import Rows, row_count
from vsi_fenicsx.selection.specification import (
    INFORMATION,
    disagreement,
    low_passed,
    misfit_of,
    widest_tests,
)
from vsi_fenicsx.selection.subsets import MOST_TERMS, search
from vsi_fenicsx.selection.truncation import shock_error, truncation_error
from vsi_fenicsx.selection.uncertainty import (
    block_factors,
    half_widths_over_time,
    selection_frequencies,
    spread,
)
from vsi_fenicsx.selection.weighting import Weighting, settled_weighting

_RESAMPLED_MODELS = 24
_NOTICEABLE = 1e-4  # as a share of the time derivative's square
_LEADERS, _LEAD = 3, 0.75  # how many models lead, within this share of a term's cost
_COLLINEAR_TRIED = 6
_SIGNIFICANT = 2.5


@dataclass(frozen=True)
class Selection:
    """The chosen model and the evidence around it.

    Attributes:
        ranked: The models tried, best first, each with how far its score is above the chosen one's.
        path: The best model of each size, smallest first.
        null: The model with no terms.
        unexplained: The part of the chosen model's loss that is not noise.
        collinear: Other models that the data likes as well.
        imitated: The loss that is put down to errors of calibration.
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
    collinear: list[Fit]
    imitated: float

    @property
    def gains(self) -> dict[int, float]:
        """For each selected term that was free to go, what the loss would rise by without it."""
        chosen = set(self.fit.subset)
        free = sorted(chosen - set(self.system.priors.kept))
        return {j: self.system.fit(chosen - {j}).excess - self.fit.excess for j in free}

    @property
    def systematic(self) -> Array:
        """How far discrepancy could move each coefficient.

        It does not average out. A small one is discretisation, which resembles the terms, so the
        part that is unseen is taken to be as large as the part that is left in the residual.
        """
        error = max(
            min(self.unexplained, SMALL_ERROR * self.criterion.signal),
            ndtri(0.975) ** 2 * (self.unexplained + self.criterion.grain) / FREEDOM,
        )
        inverse = np.linalg.inv(self.system.curvature(self.fit.subset))
        return np.sqrt(error * np.sum(inverse**2, axis=1))

    @property
    def correction(self) -> Array:
        """How far allowing for the noise in the terms has moved each coefficient."""
        signal = self.system.signal * self.system.sizes
        plain = System(signal, 0 * signal, self.system.priors).fit(self.fit.subset)
        return np.abs(self.fit.coefficients - plain.coefficients)

    @property
    def is_improvable(self) -> bool:
        """Whether a few more terms would remove most of an error too large for discretisation."""
        size, least = len(self.fit.subset), self.fit.excess
        gain = max(
            (least - f.excess for f in self.path if size < len(f.subset) <= size + 4), default=0
        )
        return gain > max(3 * self.criterion.threshold, _NOTICEABLE * self.criterion.signal)


def select(experiments: Sequence[Rows], start: Fit, priors: Priors, seed: int) -> Selection:
    """Select terms, starting from the weights that the model `start` gives.

    If the best model is only approximate, the selection is made again with wide tests alone.
    """
    first = _select(experiments, start, priors, seed, np.inf)
    if first.unexplained <= UNEXPLAINED * first.criterion.signal:
        return first
    cutoff = widest_tests(experiments, first.weighting, first.fit, INFORMATION)
    shift, variance = disagreement(experiments, first.weighting, first.fit, cutoff)
    biased = np.any(shift**2 > _SIGNIFICANT**2 * variance)
    return _select(experiments, first.fit, priors, seed, cutoff) if biased else first


def _select(
    experiments: Sequence[Rows], start: Fit, priors: Priors, seed: int, cutoff: float
) -> Selection:
    rows, width, fit = row_count(experiments), experiments[0].signal.shape[-1], start
    for _ in range(3):
        weighting, previous = settled_weighting(experiments, fit, priors)
        weighting = low_passed(experiments, weighting, cutoff)
        blocks = block_factors(experiments, weighting, previous.vector(width))
        plain = blocks.system(priors)
        system = plain.marginal()
        null, fits = system.fit(()), candidates(system, rows, [fit], MOST_TERMS)
        start = system.fit(fit.subset)
        variance = spread(blocks, plain, plain.fit(fit.subset), rows).row_variance
        signal = signal_of(experiments, weighting, null)
        rule = criterion(fits, signal, rows, weighting.noise_scale, start, variance)
        rule = replace(rule, grain=_grain_loss(experiments, weighting, start))
        allowed = [start] + [
            f
            for f in fits
            if f.subset != start.subset and len(f.subset) <= max(len(priors.kept), rows // 3)
        ]
        allowed = _with_neighbours(system, _with_plainer(system, allowed, rule, rows), rule)
        truncation = truncation_error(experiments, weighting, rule.choose(allowed), priors)
        rule = replace(rule, truncation=truncation + shock_error(experiments, weighting))
        allowed = _with_neighbours(system, allowed, rule)
        fit = rule.choose(allowed)
        if not is_nested(fit, previous):
            challenger = settled_weighting(experiments, fit, priors)
            if not prevails(experiments, challenger, (weighting, previous), rule):
                fit = rule.choose([start, *(f for f in allowed if is_nested(f, previous))])
        if fit.subset == previous.subset:
            break
    fit = canonical(system, fit)
    allowed = [
        fit,
        *(f for f in allowed if f.subset != fit.subset and not system.can_express(f, fit)),
    ]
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
    mended = plain.with_imitation(fit)
    left = misfit_of(experiments, weighting, mended)
    lenient = replace(rule, misfit=left)
    collinear = [
        alike
        for alike in collinear_models(experiments, weighting, system, allowed, fit, lenient)[
            :_COLLINEAR_TRIED
        ]
        if fits_as_well(
            experiments, settled_weighting(experiments, alike, priors), (weighting, fit), lenient
        )
    ]
    if fit.subset and not collinear:
        collinear = larger_collinear_models(experiments, weighting, system, fit, lenient)
    scatter = np.maximum(
        spread(blocks, plain, plain.fit(fit.subset), rows).half_widths,
        half_widths_over_time(experiments, weighting, fit),
    )
    shift, chance = disagreement(
        experiments, weighting, fit, widest_tests(experiments, weighting, fit, INFORMATION / 2)
    )
    return Selection(
        fit,
        np.hypot(scatter, shift * (shift**2 > _SIGNIFICANT**2 * rule.variance * chance)),
        selection_frequencies(blocks, system, contenders, rule.choose, seed),
        ranked,
        list(path.values()),
        null,
        rule,
        weighting,
        system,
        left,
        collinear,
        max(plain.fit(fit.subset).excess - mended.excess, 0.0)
        if priors.imitated is not None
        else 0.0,
    )


def _grain_loss(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> float:
    """The loss in the rows that a fixed grain reaches."""
    return sum(
        float(np.sum((weight[0] * (rows.signal[0] @ fit.vector(rows.signal.shape[-1]))) ** 2))
        for rows, weight in zip(experiments, weighting.weights, strict=True)
        if rows.colour.grain is not None
    )


def _with_plainer(system: System, fits: list[Fit], rule: Criterion, rows: int) -> list[Fit]:
    """Add what a search finds without the best model's most complex kind of term.

    Over a narrow range of values, high powers can stand in for several low ones at once.
    """
    best, levels, kept = rule.choose(fits).subset, system.priors.complexity, system.priors.kept
    top, plainer = max((levels.get(j, 0) for j in best if j not in kept), default=0), copy(system)
    if top < 2:
        return fits
    plainer.live = [j for j in system.live if j in kept or levels.get(j, 0) < top]
    return fits + system.fit_all(
        search(plainer, [], rows, len(best) + 1) - {f.subset for f in fits}
    )


def _with_neighbours(system: System, fits: list[Fit], rule: Criterion) -> list[Fit]:
    """Add every model with one term of the leaders dropped or swapped, until they stay the same.

    The search ranks by loss alone, and so can miss a plainer model that fits almost as well.
    """
    known = {fit.subset for fit in fits}
    while True:
        scores, near = np.round(rule.scores(fits), 6), set[Subset]()
        for i in np.argsort(scores, kind="stable")[:_LEADERS]:
            if scores[i] < scores.min() + rule.cost * _LEAD:
                best = fits[i].subset
                free = set(best) - set(system.priors.kept)
                near |= {tuple(j for j in best if j != old) for old in free} | swaps(system, best)
        if near <= known:
            return fits
        fits = fits + system.fit_all(near - known)
        known |= near
