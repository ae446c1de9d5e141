"""Measure the truncation error of whatever solver made the data.

By its modified equation, a second-order scheme multiplies each term by about 1 − (kh)²/12, and the
time derivative by about 1 − (ωΔt)²/12. Those errors imitate terms of the library.
"""

from collections.abc import Sequence

import numpy as np

from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.rows import Rows, weighted_factor
from vsi_fenicsx.selection.weighting import Weighting

BOUND = 0.25  # on each error's coefficient: three times that of central differences
_EXPLAINED = 0.8  # these leading errors are taken to be at least this share of all of it
_LARGEST = 0.01  # of the time derivative's square; these expansions hold only for small errors
MARGIN = 4.0  # with an allowance of this many times a gain, the criterion never pays for that gain


def truncation_error(
    experiments: Sequence[Rows], weighting: Weighting, fit: Fit, priors: Priors
) -> float:
    """An allowance for the loss that `fit`'s terms remove only by imitating truncation error."""
    count = len(fit.subset)

    def columns(rows: Rows, values: np.ndarray) -> np.ndarray:
        terms, change = values[..., list(fit.subset)], values[..., -1:]
        in_space = terms * fit.coefficients * (rows.spacing**2 * rows.modes.wavenumber)[:, None]
        in_time = change * (rows.step**2 * rows.frequency)[:, None, None]
        return np.concatenate([terms, in_space, in_time, change], axis=-1)

    signal = weighted_factor([columns(r, r.signal) for r in experiments], weighting.weights)
    noise = weighted_factor([columns(r, r.noise) for r in experiments], weighting.weights)
    errors = range(count, 2 * count + 1)
    system = System(
        signal, weighting.noise_scale * noise, Priors(bounds=dict.fromkeys(errors, (-BOUND, BOUND)))
    )

    def with_errors(terms: set[int]) -> list[int]:
        return sorted([*terms, *(count + i for i in terms), 2 * count])

    terms, found = set(range(count)), 0.0
    least = system.fit(with_errors(terms)).excess
    while droppable := [i for i in terms if fit.subset[i] not in priors.kept]:
        smaller = system.fit_all(tuple(with_errors(terms - {i})) for i in droppable)
        best = min(smaller, key=lambda other: other.excess)
        terms &= set(best.subset)
        lost = system.fit(terms).excess - least
        if best.excess - least > (1 - _EXPLAINED) * lost or lost > _LARGEST * system.fit(()).loss:
            break
        found = lost
    return MARGIN * max(found, 0.0)


def shock_error(experiments: Sequence[Rows], weighting: Weighting) -> float:
    """An allowance for shocks, at which sampling is only of first order: it acts as a viscosity."""
    squares = 0.0
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        change = rows.signal[..., -1] ** 2 - np.sum(rows.noise[..., -1] ** 2, axis=0)
        squares += rows.jumps * rows.spacing**2 * np.sum(weight**2 * rows.modes.wavenumber * change)
    return MARGIN * max(float(squares), 0.0)
