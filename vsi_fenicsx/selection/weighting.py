"""Feasible generalised least squares: weights that make the rows equally reliable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.rows import Rows, weighted_factor
from vsi_fenicsx.selection.spectrum import (
    Bands,
    Spectrum,
    band_means,
    band_sizes,
    bands,
    fit_spectrum,
    typical_waves,
)
from vsi_fenicsx.selection.triangular import column_sizes

# Differences underrate noise that neighbouring samples share, so the residual may raise the
# estimate, up to this factor.
_MOST_HIDDEN = 2.0
_SECOND_ORDER = 1.15
_CLEAR = 4.0  # standard errors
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


def plain_weighting(experiments: Sequence[Rows], width: float) -> Weighting:
    """Plain wide tests: waves about `width` times longer than the median count alike."""
    k, omega = typical_waves(experiments)
    # In a thin strip most waves run across it, and the median says nothing of the long ones.
    squares = np.concatenate([rows.modes.wavenumber for rows in experiments])
    longest = np.sort(squares)[: max(len(squares) // 40, 6)].max()
    k = max(min(k, 100 * longest) / width**2, np.sort(squares)[:2].max(), np.finfo(float).tiny)
    weights = [
        1 / (1 + (rows.modes.wavenumber / k) ** 4 + (width * rows.frequency[:, None] / omega) ** 2)
        for rows in experiments
    ]
    return Weighting(Spectrum.flat(len(experiments)), weights, 1.0)


def first_weighting(experiments: Sequence[Rows]) -> Weighting:
    """Weights from the residual of all terms together, before any is selected."""
    weighting = plain_weighting(experiments, 1.5)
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
    if not fit.subset:
        # Its residual is all of the signal, which must not pass for noise.
        return first_weighting(experiments), fit
    own, places = [rows.of_terms(fit.subset) for rows in experiments], range(len(fit.subset))
    local = replace(fit, subset=tuple(places))
    for _ in range(_MOST_ROUNDS):
        weighting = model_weighting(own, local)
        before, local = local, weighting.system(own, priors.of(fit.subset)).fit(places)
        if np.allclose(local.coefficients, before.coefficients, rtol=_SETTLED, atol=0):
            break
    return weighting, replace(local, subset=fit.subset)


def rival_losses(
    experiments: Sequence[Rows], weightings: Sequence[Weighting], vectors: Array
) -> tuple[Array, Array, Array]:
    """Two models' losses, the noise in those, and their noise under common weights.

    The columns of `vectors` give the residuals.

    Each is weighed by its own noise, but only by the misfit that both leave. A row counts as
    far as the terms of both are more than noise or, as in the J-test, their difference is.
    """
    scale = min(w.noise_scale for w in weightings)
    pairs = [rows.times(vectors) for rows in experiments]
    powers = [scale**2 * np.sum(rows.noise**2, axis=0) for rows in pairs]
    spectra = [fit_spectrum(experiments, [power[..., j] for power in powers]) for j in range(2)]
    loss, noise, common = np.zeros((3, 2))
    for i, (rows, power) in enumerate(zip(pairs, powers, strict=True)):
        own, whole = (
            np.dstack([s.variance(rows, i) for s in both])
            for both in (spectra, [w.spectrum for w in weightings])
        )
        variance = own + np.maximum(whole - own, 0).min(axis=-1, keepdims=True)
        difference, weight = rows.times(np.array([[1], [-1]])), variance.min(axis=-1) ** -0.5
        both = np.min([w.weights[i] ** 2 for w in weightings] * whole.transpose(2, 0, 1), axis=0)
        share = np.maximum(_reliability(difference, weight, scale, 1.0), both)[..., None]
        loss += np.sum(share * rows.signal**2 / variance, axis=(0, 1))
        noise += np.sum(share * power / variance, axis=(0, 1))
        common += np.sum(share * power / variance.mean(axis=-1, keepdims=True), axis=(0, 1))
    return loss, noise, common


def model_weighting(experiments: Sequence[Rows], fit: Fit) -> Weighting:
    """Weights from one model's residual, less for waves in which its terms are mostly noise."""
    if fit.subset:
        experiments = [rows.of_terms(fit.subset) for rows in experiments]
        fit = replace(fit, subset=tuple(range(len(fit.subset))))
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
        hidden = _hidden_noise(rows, weight, bands(rows), fit, plain.noise_scale)
        share = _reliability(rows.times(orthonormal), weight, plain.noise_scale, hidden)
        weights.append(weight * np.sqrt(share))
    scale, doubt = _noise_scale(experiments, weights, fit.vector(width), len(fit.subset))
    # The rows that count may be few, so they move the scale only beyond what chance would.
    scale = float(np.clip(plain.noise_scale, scale / (1 + doubt), scale * (1 + doubt)))
    # Heavy noise is a little larger in these rows, through nonlinear terms. More is misfit.
    return Weighting(plain.spectrum, weights, min(scale, max(plain.noise_scale, _SECOND_ORDER)))


def _reliability(columns: Rows, weight: Array, scale: float, hidden: Array | float) -> Array:
    """In each band, the share of these columns that is surely not noise."""
    labels = bands(columns)
    total, noise = (
        band_means(weight**2 * np.einsum("dtwc,dtwc->tw", part, part), labels)
        + np.finfo(float).tiny
        for part in (columns.signal[None], scale * columns.noise)
    )
    # A band of pure noise has huge columns, so even a chance share of it would swamp the rest.
    share = 1 - hidden * noise / total * (1.1 + 3 / np.sqrt(band_sizes(labels)))
    # So a faint band counts only if it adjoins a clear one, as in hysteresis thresholding.
    clear = total > hidden * noise * np.exp(_CLEAR * 2 / np.sqrt(band_sizes(labels)))
    firsts, members = zip(*(np.unique(label, True, True)[1:] for label in labels), strict=True)
    faint = (share > 0)[np.ix_(*firsts)]
    kept = ndimage.binary_propagation(clear[np.ix_(*firsts)] & faint, mask=faint)
    share = share * kept[np.ix_(*members)] if kept.any() else share
    return np.maximum(share, 0.01 * total.min() / total)


def _hidden_noise(rows: Rows, weight: Array, labels: Bands, fit: Fit, scale: float) -> Array:
    """In each band, how many times the modelled noise the terms hold, if it is clearly more.

    Noise in the terms is also in the residual, so their covariance shows it, whatever its cause.
    """
    vector = fit.vector(rows.signal.shape[-1])
    residual, terms = rows.signal @ vector, np.r_[vector[:-1], 0.0]
    shared, modelled = (
        band_means(weight**2 * part, labels)
        for part in (residual * (rows.signal @ terms), scale**2 * rows.noise_power(terms))
    )
    power = [band_means((weight * part) ** 2, labels) for part in (residual, rows.signal @ terms)]
    chance = 2 * np.sqrt(2 * power[0] * power[1] / band_sizes(labels))
    return np.maximum((shared - chance) / (modelled + np.finfo(float).tiny ** 0.5), 1.0)


def _whitening(experiments: Sequence[Rows], vector: Array, terms: int) -> Weighting:
    residuals = [(rows.signal @ vector) ** 2 for rows in experiments]
    noises = [rows.noise_power(vector) for rows in experiments]
    count = sum(square.size for square in residuals)
    # With few rows, the fit has eaten much of the residual, and the noise is a steadier guide.
    eaten = min(1.0, 2 * terms / count)
    eaten = eaten if any(square.any() for square in residuals) else 1.0
    squares = [r + eaten * e for r, e in zip(residuals, noises, strict=True)]
    spectrum = fit_spectrum(experiments, squares)
    weights = [spectrum.variance(rows, i) ** -0.5 for i, rows in enumerate(experiments)]
    return Weighting(spectrum, weights, _noise_scale(experiments, weights, vector, terms)[0])


def _noise_scale(
    experiments: Sequence[Rows], weights: Sequence[Array], vector: Array, terms: int
) -> tuple[float, float]:
    """The size of the residual over that of its modelled noise, and the relative error of that."""
    pairs = list(zip(experiments, weights, strict=True))
    residual = sum(np.sum((weight * (rows.signal @ vector)) ** 2) for rows, weight in pairs)
    noise = np.concatenate([(w**2 * rows.noise_power(vector)).ravel() for rows, w in pairs])
    if noise.sum() <= 0:
        return 1.0, 0.0
    ratio = residual / noise.sum() * len(noise) / max(len(noise) - terms, 1)
    return min(float(np.sqrt(ratio)), _MOST_HIDDEN), float(np.linalg.norm(noise / noise.sum()))
