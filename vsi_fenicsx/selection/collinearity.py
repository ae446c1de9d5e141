"""Collinear terms: the models that may fit as well as the chosen one."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from vsi_fenicsx.selection.criterion import SMALL_ERROR, Criterion
from vsi_fenicsx.selection.fits import Fit, Subset, System
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.subsets import search
from vsi_fenicsx.selection.weighting import Weighting

_MORE_TERMS = 2
_MORE_COMPLEXITY = 2  # over a narrow range of values, higher powers imitate any term
_NOISE_DOUBT = 0.5  # the noise that more terms let in is known only to this share
_RECOVERED = (
    0.01  # a collinear model loses at most this share of what the term that it replaces gained
)


def swaps(system: System, subset: Subset) -> set[Subset]:
    """Every subset with one term that is free to go traded for another."""
    return {
        tuple(sorted({*subset, new} - {old}))
        for old in set(subset) - set(system.priors.kept)
        for new in set(system.live) - set(subset)
    }


def canonical(system: System, fit: Fit) -> Fit:
    """The same equation in the terms that come last in the library."""
    places = system.priors.places
    while places and fit.subset:
        same = [f for f in system.fit_all(swaps(system, fit.subset)) if system.can_express(f, fit)]
        best = max([fit, *same], key=lambda each: sum(places[j] for j in each.subset))
        if best is fit:
            break
        fit = best
    return fit


def collinear_models(
    experiments: Sequence[Rows],
    weighting: Weighting,
    system: System,
    fits: Sequence[Fit],
    chosen: Fit,
    rule: Criterion,
) -> list[Fit]:
    """The collinear models among `fits` and the swaps of `chosen`, plainest first.

    The weights suit the chosen model. They judge one with other derivatives unfairly, by its noise
    in short waves, so such swaps are tried again on the long waves that carry the signal.
    """
    if not chosen.subset:
        return []
    collinear = {
        fit.subset: fit
        for fit in fits
        if len(fit.subset) == len(chosen.subset) and _is_close(fit, chosen, rule)
    }
    smooth = _long_waves(experiments, weighting, chosen).system(experiments, system.priors)
    least, null = smooth.fit(chosen.subset).excess, smooth.fit(()).loss
    gains = {j: smooth.fit(set(chosen.subset) - {j}).excess - least for j in chosen.subset}
    for fit in smooth.fit_all(swaps(system, chosen.subset) - set(collinear)):
        [dropped] = set(chosen.subset) - set(fit.subset)
        one, other = sorted(_noise(system, model) for model in (fit, chosen))
        doubt = SMALL_ERROR * null + 0.5 * _noise(smooth, fit)
        if other > 2 * one and fit.excess - least < min(_RECOVERED * gains[dropped], doubt):
            collinear[fit.subset] = fit
    collinear.pop(chosen.subset, None)
    distinct = [fit for fit in collinear.values() if not system.can_express(fit, chosen)]
    return sorted(distinct, key=lambda fit: (fit.complexity, fit.subset))


def larger_collinear_models(
    experiments: Sequence[Rows], weighting: Weighting, system: System, chosen: Fit, rule: Criterion
) -> list[Fit]:
    """Models with a few more terms that do without one of `chosen`'s, and fit as well.

    A single travelling wave obeys many equations, and the shortest is seldom the true one.
    """
    smooth = _long_waves(experiments, weighting, chosen).system(experiments, system.priors)
    least = smooth.fit(chosen.subset).excess
    rows, collinear = sum(weight.size for weight in weighting.weights), list[Fit]()
    most = len(chosen.subset) + _MORE_TERMS
    for j in sorted(set(chosen.subset) - set(system.priors.kept)):
        rest = tuple(i for i in chosen.subset if i != j)
        bar = least + _RECOVERED * (smooth.fit(rest).excess - least)
        without = copy(smooth)
        without.live = [i for i in smooth.live if i != j]
        if len(collinear) == 2 or without.fit(without.live).excess > bar:
            continue
        # The long waves are quiet enough to search, but too few to judge by.
        found = without.fit_all(s for s in search(without, [rest], rows, most) if len(s) <= most)
        plain = [fit for fit in found if fit.complexity <= chosen.complexity + _MORE_COMPLEXITY]
        fits = system.fit_all(fit.subset for fit in plain if fit.excess < bar)
        close = [fit for fit in fits if _is_close(fit, chosen, rule, _NOISE_DOUBT)]
        collinear += [fit for fit in close if not system.can_express(fit, chosen)][:1]
    return collinear


def _is_close(fit: Fit, chosen: Fit, rule: Criterion, noise_doubt: float = 0.0) -> bool:
    doubt = rule.doubt(abs(fit.noise - chosen.noise)) + noise_doubt * max(
        fit.noise - chosen.noise, 0
    )
    return bool(fit.excess < chosen.excess + rule.threshold + doubt)


def _noise(system: System, fit: Fit) -> float:
    return float(np.sum((system.noise @ (system.sizes * fit.vector(system.width))) ** 2))


def _long_waves(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> Weighting:
    weights = []
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        squares = rows.modes.wavenumber
        fitted = rows.signal[..., list(fit.subset)] @ fit.coefficients
        power = np.sum((weight * fitted) ** 2, axis=0) + np.finfo(float).tiny
        bulk = np.quantile(squares, 0.8, weights=power, method="inverted_cdf")
        cut = 2 * max(bulk, np.sort(squares)[:3].max(), np.finfo(float).tiny)
        weights.append(weight / (1 + (squares / cut) ** 3))
    return replace(weighting, weights=weights)
