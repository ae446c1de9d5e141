"""Specification tests: Hausman's, of wide tests against narrow ones, and one for lack of fit.

Error that the noise model lacks is relatively largest in short waves. There it adds little
information, but shrinks the coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.criterion import unexplained
from vsi_fenicsx.selection.fits import Fit, Priors
from vsi_fenicsx.selection.rows import Rows, row_count
from vsi_fenicsx.selection.spectrum import band_means, bands
from vsi_fenicsx.selection.weighting import Weighting

INFORMATION = 0.6  # the share that wide tests keep
_CUTS = 10
_TOLERANCE = 0.25  # real noise is not quite the white noise that it is compared with
_SIGNIFICANT = 4.0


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
    pairs = zip(experiments, weighting.weights, strict=True)
    own = [_over_time(rows.of_terms(fit.subset), weight) for rows, weight in pairs]
    weighting = replace(weighting, weights=[np.ones(rows.signal.shape[:2]) for rows in own])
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


def _over_time(rows: Rows, weight: Array) -> Rows:
    """For each space wave, as few rows as give the same weighted sums over the time waves."""

    def reduced(part: Array) -> Array:
        weighted = np.moveaxis(part * weight[..., None], -2, 0)
        tall = weighted.reshape(len(weighted), -1, part.shape[-1])
        return np.linalg.qr(tall, mode="r").swapaxes(0, 1)

    signal = reduced(rows.signal)
    noise = reduced(rows.noise)
    noise = np.pad(noise, ((0, -len(noise) % len(signal)), (0, 0), (0, 0)))
    return replace(rows, signal=signal, noise=noise.reshape(-1, *signal.shape))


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


def misfit_of(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> float:
    """The part of a fit's loss that is not noise, over all rows or where the signal is."""
    overall = unexplained(fit, row_count(experiments), weighting.noise_scale)
    return max(_local_misfit(experiments, weighting, fit) * fit.loss, overall)


def _local_misfit(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> float:
    """The share of the loss that is clearly more than noise in the waves with the most signal.

    Those waves are compared with the others, so a misjudged level of noise does not matter.
    """
    vector, parts = fit.vector(experiments[0].signal.shape[-1]), []
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        labels = bands(rows)
        noise = band_means(weight**2 * rows.noise_power(vector), labels)
        change = band_means((weight * rows.signal[..., -1]) ** 2, labels)
        parts.append([a.ravel() for a in ((weight * (rows.signal @ vector)) ** 2, noise, change)])
    squares, noise, change = np.concatenate(parts, axis=1)
    if noise.min() <= 0 or squares.sum() <= 0:
        return 0.0
    strength, found = change / noise, 0.0
    for count in np.unique(np.geomspace(32, max(len(noise) / 3, 32), 6).astype(int)):
        strong = strength >= np.sort(strength)[-min(count, len(noise))] * (1 - 1e-9)
        if strong.mean() > 0.5:
            break
        expected = noise[strong] * max(np.mean(squares[~strong] / noise[~strong]), 1e-300)
        ratio = np.mean(squares[strong] / expected)
        if ratio > 1 + _TOLERANCE + _SIGNIFICANT * np.sqrt(4 / strong.sum()):
            found = max(found, np.sum(squares[strong] - expected) / squares.sum())
    return float(found)
