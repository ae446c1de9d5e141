"""Hausman's specification test, of wide test functions against narrow ones.

Error that the noise model lacks is relatively largest in short waves. There it adds little
information, but shrinks the coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.weighting import Weighting

INFORMATION = 0.6  # the share that wide tests keep
_CUTS = 10


def low_passed(experiments: Sequence[Rows], weighting: Weighting, cutoff: float) -> Weighting:
    """The weighting without the waves whose squared wavenumber is above `cutoff`."""
    pairs = zip(experiments, weighting.weights, strict=True)
    return replace(
        weighting, weights=[w / (1 + (r.modes.wavenumber / cutoff) ** 4) for r, w in pairs]
    )


def widest_tests(
    experiments: Sequence[Rows], weighting: Weighting, fit: Fit, share: float
) -> float:
    """The lowest cutoff that keeps this share of the information about every coefficient."""
    if not fit.subset:
        return np.inf
    own = [rows.of_terms(fit.subset) for rows in experiments]
    squares = np.concatenate([rows.modes.wavenumber for rows in experiments])
    low, high = np.sort(squares)[:3].max(), squares.max()
    whole, found = _estimate(own, weighting)[1], np.inf
    for _ in range(_CUTS if high > low > 0 else 0):
        middle = np.sqrt(low * high)
        if np.all(share * _estimate(own, low_passed(own, weighting, middle))[1] <= whole):
            found = high = middle
        else:
            low = middle
    return float(found)


def disagreement(
    experiments: Sequence[Rows], weighting: Weighting, fit: Fit, cutoff: float
) -> tuple[Array, Array]:
    """Hausman's test: how far wide tests move each coefficient, and the variance of that move."""
    if not fit.subset:
        return np.zeros(0), np.zeros(0)
    own = [rows.of_terms(fit.subset) for rows in experiments]
    (narrow, least), (wide, more) = (
        _estimate(own, w) for w in (weighting, low_passed(own, weighting, cutoff))
    )
    return np.abs(wide - narrow), np.abs(more - least)


def _estimate(experiments: Sequence[Rows], weighting: Weighting) -> tuple[Array, Array]:
    """The coefficients of all columns, and their variances."""
    system = weighting.system(experiments, Priors())
    terms = range(system.width - 1)
    return system.fit(terms).coefficients, np.sum(np.linalg.inv(system.curvature(terms)) ** 2, 1)
