"""The chosen terms' coefficients by generalised, corrected least squares, with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import column_sizes, triangular
from vsi_fenicsx.selection.uncertainty import clustered_half_widths

Z = float(ndtri(0.975))
_STEPS = 3
_LEAST_FREEDOM = 0.1
_MOST_NOISE = 1.5  # times the variance that the samples showed; a larger residual is misfit
# A small misfit can hide so many times itself among the terms, up to this share of the signal.
_RESEMBLANCE, _MOST_HIDDEN = 20.0, 3e-4


@dataclass(frozen=True)
class Weighting:
    """A weight for each row of each experiment, and the noise's variance over that of its draws."""

    weights: Sequence[Array]
    noise_scale: float

    def system(self, experiments: Sequence[Rows], priors: Priors) -> System:
        """The weighted least-squares problem of any columns under the same tests."""
        pairs = list(zip(experiments, self.weights, strict=True))
        signal = _factor([rows.signal for rows in experiments], self.weights)
        noise = triangular(np.vstack([rows.noise_factor(weights) for rows, weights in pairs]))
        return System(signal, np.sqrt(self.noise_scale) * noise, priors)


@dataclass(frozen=True)
class Estimated:
    """The fit of all the columns of some rows.

    Attributes:
        root: Of the covariance, which is root · rootᵀ.
        scatter: The part of the 95 % half widths that is not systematic.
        signal: The weighted square of the time derivative, less its noise.
        unexplained: The share of that which is neither fitted nor noise.
    """

    fit: Fit
    weighting: Weighting
    root: Array
    scatter: Array
    signal: float
    unexplained: float


@dataclass(frozen=True)
class _Variances:
    """Of each row of one experiment, with the share of its terms that is not noise."""

    noise: Array
    misfit: Array
    reliability: Array

    @property
    def weights(self) -> Array:
        return np.sqrt(self.reliability / (self.noise + self.misfit))


def estimate(
    experiments: Sequence[Rows], start: Array, priors: Priors, noise_scale: float
) -> Estimated:
    """Fit all columns, from the coefficients `start`."""
    bands, every = Bands.of(experiments), range(len(start))
    vector, scale = np.append(-start, 1.0), noise_scale
    for _ in range(_STEPS):
        variances = _variances(experiments, bands, vector, scale)
        weights = [each.weights for each in variances]
        system = Weighting(weights, 1.0).system(experiments, priors)
        loss, noise = (np.sum((f @ (vector * system.sizes)) ** 2) for f in (system.signal, system.noise))
        scale = _borne_out(loss / (noise or 1.0), experiments, variances, vector, noise_scale)
        system = System(system.signal * system.sizes, np.sqrt(scale) * system.noise * system.sizes, priors)
        fit = system.fit(every)
        vector = fit.vector(system.width)
    pairs = list(zip(experiments, weights, strict=True))
    inverse = np.linalg.inv(system.curvature(every))
    reliable = [w * np.sqrt(each.reliability) for w, each in zip(weights, variances, strict=True)]
    root = inverse @ inverse.T @ _factor([r.signal for r in experiments], reliable)[:-1, :-1].T
    modelled = Z * np.linalg.norm(root, axis=1)
    scatter = np.maximum(modelled, clustered_half_widths(experiments, weights, inverse, vector))
    signal, unexplained = _shares(experiments, bands, vector, scale)
    total = sum(np.sum((w * rows.change) ** 2) for rows, w in pairs)
    hidden = np.sqrt(min(_RESEMBLANCE * unexplained, _MOST_HIDDEN) * total) / Z * inverse
    pulls = [np.einsum("twc,twe->ce", r.signal[..., :-1], w[..., None] ** 2 * r.errors) for r, w in pairs]
    parts = [root * np.c_[scatter / np.where(modelled > 0, modelled, 1)], hidden]
    parts += [inverse @ inverse.T @ pull for pull in pulls]
    return Estimated(fit, Weighting(weights, scale), np.hstack(parts), scatter, total, unexplained)


def _shares(experiments: Sequence[Rows], bands: Bands, vector: Array, scale: float) -> tuple[float, float]:
    freedom = bands.freedom(scale)
    weights = freedom / np.maximum(bands.change, np.finfo(float).tiny ** 0.5)
    residual, noise = (np.sum((f[..., :-1] @ vector) ** 2, axis=1) for f in (bands.signal, bands.noise))
    excess = residual - (1 + 2 * bands.doubt) * scale * noise
    signal = weights @ (bands.change - scale * bands.change_noise)
    return signal, float(min(weights @ np.maximum(excess, 0) / (signal or 1.0), 1.0))


def _borne_out(
    ratio: float, experiments: Sequence[Rows], variances: Sequence[_Variances], vector: Array, given: float
) -> float:
    """The noise's scale that the residual shows, as far as it differs beyond chance."""
    parts = np.concatenate([(each.weights**2 * each.noise).ravel() for each in variances])
    chance = 1 + np.sqrt(2) * np.linalg.norm(parts / (parts.sum() or 1.0))
    return float(min(np.clip(given, ratio / chance, ratio * chance), _MOST_NOISE * given))


def _variances(
    experiments: Sequence[Rows], bands: Bands, vector: Array, scale: float
) -> list[_Variances]:
    """A band's misfit is as few independent values as the score takes it for."""
    residual, noise = (np.sum((f[..., :-1] @ vector) ** 2, axis=1) for f in (bands.signal, bands.noise))
    excess = np.maximum(residual - (1 + 2 * bands.doubt) * scale * noise, 0)
    freedom = np.maximum(bands.freedom(scale), _LEAST_FREEDOM)
    misfit = (excess + bands.errors + 1e-28 * bands.change.sum()) / freedom + np.finfo(float).tiny ** 0.5
    # In a band that is mostly noise, the terms are large and say nothing.
    weights = 1 / (scale * noise / bands.rows + misfit)
    terms = [np.sqrt(weights)[:, None, None] * f[..., :-2] for f in (bands.signal, bands.noise)]
    reliability = np.ones(len(weights))
    if terms[0].size:
        pooled = terms[0].reshape(-1, len(vector) - 1)
        sizes = column_sizes(pooled)
        turn = np.linalg.pinv(triangular(pooled / sizes), rcond=1e-12) / sizes[:, None]
        total, own = (np.sum((f @ turn) ** 2, axis=(1, 2)) + 1e-300 for f in terms)
        reliability = 1 - (1 + 2 * bands.doubt) * scale * own / total
        reliability = np.maximum(reliability, 1e-3 * total.min() / total)
    found, first = [], 0
    for rows in experiments:
        own_bands = first + rows.bands
        found.append(_Variances(scale * rows.noise_power(vector), misfit[own_bands], reliability[own_bands]))
        first = own_bands.max() + 1
    return found


def _factor(arrays: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The triangular factor of all experiments' weighted rows."""
    pairs = zip(arrays, weights, strict=True)
    return triangular(np.vstack([triangular(a.reshape(w.size, -1), w.ravel()) for a, w in pairs]))
