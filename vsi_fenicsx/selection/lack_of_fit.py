"""A lack-of-fit test for error too small to show against all the noise: look at the signal."""

from collections.abc import Sequence

import numpy as np

from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.spectrum import band_means, bands
from vsi_fenicsx.selection.weighting import Weighting

_TOLERANCE = 0.25  # real noise is not quite the white noise that it is compared with
_SIGNIFICANT = 4.0


def local_misfit(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> float:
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
