"""The chosen terms' coefficients by generalised, corrected least squares, with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import column_sizes, triangular
from vsi_fenicsx.selection.uncertainty import clustered_half_widths

Z = float(ndtri(0.975))
_STEPS, _SETTLED = 6, 0.1  # the last is a step's χ²
_ROUND_OFF = 1e-28
_SIGNIFICANT = 15.0  # the least that a misfit must add to the score, to be reported
_MOST_NOISE = 4.0  # times the variance that the samples showed; a larger residual is misfit
_LEAST_FREEDOM = 0.1
_ELSEWHERE = 0.1
# A small misfit can hide so many times itself among the terms, up to this share of the signal.
_RESEMBLANCE, _MOST_HIDDEN = 20.0, 3e-4


@dataclass(frozen=True)
class Weighting:
    """A weight for each row of each experiment, and the noise's variance over that of its draws."""

    weights: Sequence[Array]
    noise_scale: float
    debias: bool = True

    def system(self, experiments: Sequence[Rows], priors: Priors) -> System:
        """The weighted least-squares problem of any columns under the same tests."""
        pairs = list(zip(experiments, self.weights, strict=True))
        signal = _factor([rows.signal for rows in experiments], self.weights)
        noise = triangular(np.vstack([rows.noise_factor(weights) for rows, weights in pairs]))
        return System(signal, np.sqrt(self.noise_scale * self.debias) * noise, priors)


@dataclass(frozen=True)
class Estimated:
    """The fit of all the columns of some rows.

    Attributes:
        root: Of the covariance, which is root · rootᵀ.
        scatter: The part of the 95 % half widths that is not systematic.
        unexplained: The share of the time derivative's square that is neither fitted nor noise.
    """

    fit: Fit
    weighting: Weighting
    root: Array
    scatter: Array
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
    experiments: Sequence[Rows],
    start: Array,
    priors: Priors,
    noise_scale: float,
    debias: bool = True,
) -> Estimated:
    """Fit all columns, from `start`. Without `debias`, the noise only sets the weights."""
    bands, every = Bands.of(experiments), range(len(start))
    vector, scale = np.append(-start, 1.0), noise_scale
    for _ in range(_STEPS):
        variances = _variances(experiments, bands, vector, noise_scale)
        weights = [each.weights for each in variances]
        drawn = Weighting(weights, 1.0).system(experiments, priors)
        scale = min(_borne_out(drawn, variances, vector, noise_scale), _MOST_NOISE * noise_scale)
        system = drawn.with_noise(scale * debias)
        fit, before = system.fit(every), vector
        vector = fit.vector(system.width)
        if np.sum((system.signal @ (system.sizes * (vector - before))) ** 2) < _SETTLED:
            break
    inverse, unexplained = (
        np.linalg.inv(system.curvature(every)),
        _unexplained(bands, vector, scale),
    )
    # The sandwich: the variance of a weighted row is its reliability.
    reliable = [each.weights * np.sqrt(each.reliability) for each in variances]
    root = inverse @ inverse.T @ _factor([r.signal for r in experiments], reliable)[:-1, :-1].T
    modelled = Z * np.linalg.norm(root, axis=1)
    scatter = np.maximum(modelled, clustered_half_widths(experiments, weights, inverse, vector))
    pairs = list(zip(experiments, weights, strict=True))
    change = sum(np.sum((w * rows.change) ** 2) for rows, w in pairs)
    misfit = max(fit.excess - constants.NOISE_DOUBT * fit.noise, 0) * bool(unexplained)
    correction = fit.coefficients - drawn.with_noise(0.0).fit(every).coefficients
    parts = [
        root * np.c_[scatter / np.where(modelled > 0, modelled, 1)],
        np.sqrt(min(_RESEMBLANCE * misfit, _MOST_HIDDEN * change)) / Z * inverse,
        np.c_[correction * bands.misjudged.max() / 3],
        *(inverse @ inverse.T @ _pulls(rows, w) for rows, w in pairs),
    ]
    return Estimated(fit, Weighting(weights, scale, debias), np.hstack(parts), scatter, unexplained)


def _pulls(rows: Rows, weights: Array) -> Array:
    """Of each error of calibration on each term."""
    return np.einsum("twc,twe->ce", rows.signal[..., :-1], weights[..., None] ** 2 * rows.errors)


def _squares(bands: Bands, vector: Array) -> tuple[Array, Array]:
    """Each band's squared residual, and that of its draws of noise."""
    residual, noise = (np.sum((f[..., :-1] @ vector) ** 2, 1) for f in (bands.signal, bands.noise))
    return residual, noise


def _unexplained(bands: Bands, vector: Array, scale: float) -> float:
    """The geometric mean of the bands' relative misfit, less what it would be for noise alone."""
    freedom, (residual, drawn) = bands.freedom(scale), _squares(bands, vector)
    noise = scale * drawn
    excess = np.maximum(residual - (1 + 2 * bands.doubt) * noise - Z**2 * bands.errors, 0)
    used = freedom > 0
    change = (bands.change - scale * bands.change_noise)[used]
    hidden = bands.doubt[used] * noise[used] / change + _ROUND_OFF
    least, whole = (np.log(hidden + e / change) @ freedom[used] for e in (0, excess[used]))
    if whole - least < _SIGNIFICANT:
        return 0.0
    return min(float(np.exp(whole / freedom.sum()) - np.exp(least / freedom.sum())), 1.0)


def _borne_out(
    drawn: System, variances: Sequence[_Variances], vector: Array, given: float
) -> float:
    """The noise's scale that the residual shows, as far as it differs beyond chance."""
    loss, noise = (np.sum((f @ (vector * drawn.sizes)) ** 2) for f in (drawn.signal, drawn.noise))
    parts = np.concatenate([(each.weights**2 * each.noise).ravel() for each in variances])
    ratio, chance = (
        loss / (noise or 1.0),
        1 + np.sqrt(2) * np.linalg.norm(parts / (parts.sum() or 1)),
    )
    return float(np.clip(given, ratio / chance, ratio * chance))


def _variances(
    experiments: Sequence[Rows], bands: Bands, vector: Array, scale: float
) -> list[_Variances]:
    """A band's misfit is as few independent values as the score takes it for."""
    residual, drawn = _squares(bands, vector)
    noise = scale * drawn
    excess = np.maximum(residual - (1 + 2 * (constants.NOISE_DOUBT + bands.chance)) * noise, 0)
    # A law that misses where it can be tested is taken to miss in the other bands too.
    excess = np.maximum(
        excess, _ELSEWHERE * _unexplained(bands, vector, scale) * (bands.change + residual)
    )
    least = _ROUND_OFF * bands.change.sum() + np.finfo(float).tiny ** 0.5
    misfit = (excess + bands.errors + least) / np.maximum(bands.freedom(scale), _LEAST_FREEDOM)
    reliability = _reliability(bands, 1 / (noise / bands.rows + misfit), scale)
    found, first = [], 0
    for rows in experiments:
        own = first + rows.bands
        # Within a band, a misfit is taken to be larger where noise is, as the terms magnify both.
        power = rows.noise_power(vector) + np.finfo(float).tiny ** 0.5
        shape = power / (rows.band_sums(power) / rows.band_sums(1.0))[rows.bands]
        found.append(_Variances(scale * power, shape * misfit[own], reliability[own]))
        first = int(own.max()) + 1
    return found


def _reliability(bands: Bands, weights: Array, scale: float) -> Array:
    """The share of each band's terms that is surely not noise. Noise is large and says nothing."""
    terms = [np.sqrt(weights)[:, None, None] * f[..., :-2] for f in (bands.signal, bands.noise)]
    if not terms[0].any():
        return np.ones(len(weights))
    pooled = terms[0].reshape(-1, terms[0].shape[-1])
    sizes = column_sizes(pooled)
    orthonormal = np.linalg.pinv(triangular(pooled / sizes), rcond=1e-12) / sizes[:, None]
    total, noise = (np.sum((f @ orthonormal) ** 2, axis=(1, 2)) + _ROUND_OFF for f in terms)
    return np.maximum(1 - (1 + 2 * bands.doubt) * scale * noise / total, 1e-3 * total.min() / total)


def _factor(arrays: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The triangular factor of all experiments' weighted rows."""
    pairs = zip(arrays, weights, strict=True)
    return triangular(np.vstack([triangular(a.reshape(w.size, -1), w.ravel()) for a, w in pairs]))
