"""Iteratively reweighted selection: a model and its weights are found together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.selection.collinearity import collinear_models
from vsi_fenicsx.selection.criterion import SMALL_ERROR, Criterion, criterion
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.rows import Rows, row_count
from vsi_fenicsx.selection.specification import misfit_of
from vsi_fenicsx.selection.subsets import search
from vsi_fenicsx.selection.truncation import shock_error
from vsi_fenicsx.selection.weighting import (
    Weighting,
    first_weighting,
    plain_weighting,
    rival_losses,
    settled_weighting,
)

type Weighted = tuple[Weighting, Fit]

_QUICK_TERMS = 20
_REACH = 8  # the search is thorough up to so many terms more than a known model has
_SAME = 0.2  # coefficients that differ by less than this share lead to the same weights
_MOST_RIVALS = 7
_WIDTHS = (1.5, 3.0, 6.0, 12.0)


@dataclass(frozen=True)
class Provisional:
    """A model with the weights that suit it.

    Attributes:
        collinear: Models that fit about as well.
        misfit: The share of the time derivative's square that neither it nor noise explains.
    """

    fit: Fit
    weighting: Weighting
    rule: Criterion
    collinear: list[Fit]
    misfit: float

    @property
    def is_clear(self) -> bool:
        """Whether it has no collinear model, and leaves nothing but noise or a trace."""
        return not self.rule.signal or (not self.collinear and self.misfit < SMALL_ERROR)


def quick_selection(
    experiments: Sequence[Rows], priors: Priors, start: Fit | None = None
) -> Provisional:
    """A model that is best under its own weights, and holds its own under those of its rivals.

    Weights favour the model that they were made for, so several can each confirm themselves. A
    model in doubt therefore meets its collinear models, and those that plain wide tests select.
    """

    def selected(weighting: Weighting) -> Fit:
        return choose_from(weighting.system(experiments, priors), experiments, weighting)[0]

    best = _provisional(experiments, start or selected(first_weighting(experiments)), priors)
    if best.is_clear:
        return best
    waiting = [selected(plain_weighting(experiments, width)) for width in _WIDTHS]
    waiting += [selected(first_weighting(experiments))] if start else []
    waiting, met = list({fit.subset: fit for fit in waiting}.values()), {best.fit.subset}
    for _ in range(_MOST_RIVALS):
        waiting = waiting or [fit for fit in best.collinear if fit.subset not in met][:1]
        if best.is_clear or not waiting:
            break
        rival = waiting.pop()
        same = rival.subset == best.fit.subset
        if same and np.allclose(rival.coefficients, best.fit.coefficients, rtol=_SAME, atol=0):
            continue
        met.add(rival.subset)
        other = _provisional(experiments, rival, priors)
        met.add(other.fit.subset)
        if prevails(
            experiments, (other.weighting, other.fit), (best.weighting, best.fit), best.rule
        ):
            best = other
    return best


def is_nested(one: Fit, other: Fit) -> bool:
    """Whether one model has all the terms of the other."""
    return not (set(one.subset) - set(other.subset) and set(other.subset) - set(one.subset))


def prevails(
    experiments: Sequence[Rows], challenger: Weighted, holder: Weighted, rule: Criterion
) -> bool:
    """Whether a model scores better than another, each under its own weights."""
    width = experiments[0].signal.shape[-1]
    if np.allclose(challenger[1].vector(width), holder[1].vector(width), rtol=_SAME, atol=0):
        return False
    rule, fits, noisier = _compared(experiments, challenger, holder, rule)
    # A field almost at rest has an equation that is nearly zero, and can be added to any other.
    # That costs only noise, so of two equally plain models that fit alike the quieter wins.
    theirs, ours = fits
    alike = (len(theirs.subset), theirs.complexity) == (len(ours.subset), ours.complexity)
    if alike and abs(theirs.excess - ours.excess) < rule.doubt(abs(noisier)):
        return noisier < 0
    return bool(np.diff(rule.scores(fits))[0] > 1e-6)


def fits_as_well(
    experiments: Sequence[Rows], rival: Weighted, holder: Weighted, rule: Criterion
) -> bool:
    """Whether a model's likelihood under its own weights is within one term's cost of another's."""
    rule, (theirs, ours), _ = _compared(experiments, rival, holder, rule)
    return bool(theirs.excess - ours.excess < rule.threshold)


def _compared(
    experiments: Sequence[Rows], one: Weighted, other: Weighted, rule: Criterion
) -> tuple[Criterion, list[Fit], float]:
    """The criterion and the fits of a contest, and how much more noise `one` lets in."""
    weightings, models = (one[0], other[0]), (one[1], other[1])
    vectors = np.column_stack([fit.vector(experiments[0].signal.shape[-1]) for fit in models])
    losses, noises, common = rival_losses(experiments, weightings, vectors)
    fits = [
        replace(m, loss=a, excess=a - b) for m, a, b in zip(models, losses, noises, strict=True)
    ]
    least = min(fits, key=lambda fit: fit.excess)
    misfit = max(least.excess - float(rule.doubt(least.noise)), rule.misfit)
    return (
        replace(rule, variance=1.0, misfit=misfit, anchor=None),
        fits,
        float(common[0] - common[1]),
    )


def _provisional(experiments: Sequence[Rows], start: Fit, priors: Priors) -> Provisional:
    weighting, fit = settled_weighting(experiments, start, priors)
    system = weighting.system(experiments, priors)
    better, rule, fits = choose_from(system, experiments, weighting, fit)
    if better.subset != fit.subset:
        other = settled_weighting(experiments, better, priors)
        if is_nested(better, fit) or prevails(experiments, other, (weighting, fit), rule):
            weighting, fit = other
            system = weighting.system(experiments, priors)
            _, rule, fits = choose_from(system, experiments, weighting, fit)
    left = misfit_of(experiments, weighting, fit)
    collinear = collinear_models(experiments, weighting, system, fits, fit, rule)[:3]
    share = (left if fit.subset else max(fit.excess, left)) / (rule.signal or 1.0)
    return Provisional(fit, weighting, rule, collinear, share)


def choose_from(
    system: System, experiments: Sequence[Rows], weighting: Weighting, start: Fit | None = None
) -> tuple[Fit, Criterion, list[Fit]]:
    """The best model of a system that stands for these rows, its criterion, and all it tried.

    Args:
        start: The model that the weights were made for.
    """
    rows, signal = row_count(experiments), signal_of(experiments, weighting, system.fit(()))
    own = [system.fit(start.subset)] if start else []
    fits = candidates(system, rows, own, _QUICK_TERMS) + own
    rule = criterion(fits, signal, rows, weighting.noise_scale, own[0] if own else None)
    rule = replace(rule, truncation=shock_error(experiments, weighting))
    return rule.choose(fits), rule, fits


def signal_of(experiments: Sequence[Rows], weighting: Weighting, null: Fit) -> float:
    """The square of the time derivative, with the part that fixed terms took put back."""
    pairs = zip(experiments, weighting.weights, strict=True)
    return null.loss + sum(float(np.sum((weight * rows.known) ** 2)) for rows, weight in pairs)


def candidates(system: System, rows: int, starts: Sequence[Fit], largest: int) -> list[Fit]:
    """Good fits of every size."""
    known = max((len(fit.subset) for fit in starts), default=0)
    thorough = known + _REACH if known else _QUICK_TERMS
    subsets = search(
        system, [fit.subset for fit in starts], rows, min(largest, max(rows // 3, 1)), thorough
    )
    return system.fit_all(subsets)
