"""Weights that make the rows equally reliable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.selection.fits import Fit, System
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.rows import Rows, weighted_factor
from vsi_fenicsx.selection.spectrum import (
    Spectrum,
    band_means,
    band_sizes,
    bands,
    fit_spectrum,
    typical_waves,
)
from vsi_fenicsx.selection.triangular import Array, column_sizes

# Differences underrate noise that neighbouring samples share, so the residual may raise the
# estimate, up to this factor.
_MOST_HIDDEN = 2.0
_SECOND_ORDER = 1.15
_MOST_ROUNDS = 4
_SETTLED = 3e-3


@dataclass(frozen=True)
class Weighting:
    """Weights for each experiment's rows.

    Attributes:
        noise_scale: Scales the draws of noise to the size that the residual shows.
    """

    spectrum: Spectrum
    weights: list[Array]
    noise_scale: float

    def system(self, experiments: Sequence[Rows], priors: Priors) -> System:
        """The weighted system."""
        signal = weighted_factor([rows.signal for rows in experiments], self.weights)
        noise = weighted_factor([rows.noise for rows in experiments], self.weights)
        return System(signal, self.noise_scale * noise, priors)


def first_weighting(experiments: Sequence[Rows], width: float) -> Weighting:
    """Weights from the residual of all terms together, before any is selected.

    The iteration starts from waves about `width` times longer than the median.
    """
    k, omega = typical_waves(experiments)
    # In a thin strip most waves run across it, and the median says nothing of the long ones.
    squares = np.concatenate([rows.modes.wavenumber for rows in experiments])
    k = min(k, 100 * np.sort(squares)[: max(len(squares) // 40, 6)].max())
    weights = [
        (1 + (width**2 * rows.modes.wavenumber / k) ** 2 + rows.frequency[:, None] / omega) ** -1.0
        for rows in experiments
    ]
    weighting = Weighting(Spectrum.flat(len(experiments)), weights, 1.0)
    for _ in range(2):
        system = weighting.system(experiments, Priors())
        weighting = model_weighting(experiments, system.fit(system.live))
    return weighting


def settled_weighting(
    experiments: Sequence[Rows], fit: Fit, priors: Priors
) -> tuple[Weighting, Fit]:
    """Weights and coefficients for `fit`'s terms that agree with each other.

    The misfit of rough coefficients passes for noise, and correcting for it makes them too large.
    """
    for _ in range(_MOST_ROUNDS):
        weighting = model_weighting(experiments, fit)
        before, fit = fit, weighting.system(experiments, priors).fit(fit.subset)
        if np.allclose(fit.coefficients, before.coefficients, rtol=_SETTLED, atol=0):
            break
    return weighting, fit


def model_weighting(experiments: Sequence[Rows], fit: Fit) -> Weighting:
    """Weights from one model's residual, less for waves in which its terms are mostly noise."""
    width = experiments[0].signal.shape[-1]
    plain = _whitening(experiments, fit.vector(width), len(fit.subset))
    columns = list(fit.subset or range(width - 1))
    if not columns:
        return plain
    factor = weighted_factor([rows.signal[..., columns] for rows in experiments], plain.weights)
    sizes = column_sizes(factor)
    orthonormal = np.zeros((width, len(columns)))
    orthonormal[columns] = np.linalg.pinv(factor / sizes, rcond=1e-10) / sizes[:, None]
    weights = []
    for rows, weight in zip(experiments, plain.weights, strict=True):
        terms, labels = rows.times(orthonormal), bands(rows)
        total, noise = (
            band_means(weight**2 * np.einsum("dtwc,dtwc->tw", part, part), labels)
            + np.finfo(float).tiny
            for part in (terms.signal[None], plain.noise_scale * terms.noise)
        )
        # A band of pure noise has huge columns, so even a chance share of it would swamp the rest.
        share = 1 - noise / total * (1.1 + 3 / np.sqrt(band_sizes(labels)))
        weights.append(weight * np.sqrt(np.maximum(share, 0.01 * total.min() / total)))
    scale = _noise_scale(experiments, weights, fit.vector(width), len(fit.subset))
    # Heavy noise is a little larger in these rows, through nonlinear terms. More is misfit.
    return Weighting(plain.spectrum, weights, min(scale, max(plain.noise_scale, _SECOND_ORDER)))


def _whitening(experiments: Sequence[Rows], vector: Array, terms: int) -> Weighting:
    residuals = [(rows.signal @ vector) ** 2 for rows in experiments]
    noises = [rows.noise_power(vector) for rows in experiments]
    count = sum(square.size for square in residuals)
    # With few rows, the fit has eaten much of the residual, and the noise is a steadier guide.
    eaten = min(1.0, 2 * terms / count)
    squares = [r + eaten * e for r, e in zip(residuals, noises, strict=True)]
    spectrum = fit_spectrum(experiments, squares)
    weights = [spectrum.variance(rows, i) ** -0.5 for i, rows in enumerate(experiments)]
    return Weighting(spectrum, weights, _noise_scale(experiments, weights, vector, terms))


def _noise_scale(
    experiments: Sequence[Rows], weights: Sequence[Array], vector: Array, terms: int
) -> float:
    pairs = list(zip(experiments, weights, strict=True))
    residual = sum(np.sum((weight * (rows.signal @ vector)) ** 2) for rows, weight in pairs)
    noise = sum(np.sum(weight**2 * rows.noise_power(vector)) for rows, weight in pairs)
    count = sum(weight.size for weight in weights)
    ratio = residual / noise * count / max(count - terms, 1) if noise > 0 else 1.0
    return min(float(np.sqrt(ratio)), _MOST_HIDDEN)
