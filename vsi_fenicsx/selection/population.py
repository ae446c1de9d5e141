"""Random effects: each experiment's value is a draw from a population. docs/studies.md states it.

Value i is normal about (design · β)ᵢ, with variance errorᵢ² + (τ · sizeᵢ)². The relative scatter τ
is integrated out. Where it dominates the errors, the interval is Student's, as Hartung and Knapp's
is. Where experiments agree far more closely than replicates do, it is that of a shared value.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, softmax

from vsi_fenicsx.core.arrays import Array

_SHARED = 0.4  # the prior probability of no scatter at all
_SCATTERS = np.r_[0, np.geomspace(0.01, 3, 60)]  # the rest is even in the logarithm
_PRIOR = np.r_[_SHARED, np.full(60, (1 - _SHARED) / 60)]
_VAGUE = 1e-12
_BISECTIONS = 30


@dataclass(frozen=True)
class _Fits:
    """Generalised least squares, with leading axes for the samples and for the scatters."""

    values: Array
    covariance: Array
    operator: Array
    squares: Array
    likelihood: Array  # the logarithm of the restricted one


@dataclass(frozen=True)
class Population:
    """Several samples at once. Arrays are shaped (samples, experiments).

    Attributes:
        errors: Standard errors. An infinite one marks a value that is missing.
        design: Shaped (experiments, parameters), for all samples.
    """

    values: Array
    errors: Array
    sizes: Array
    design: Array

    @cached_property
    def freedom(self) -> Array:
        """How many independent values show the scatter."""
        seen = np.isfinite(self.errors)
        return seen.sum(axis=1) - np.linalg.matrix_rank(seen[..., None] * self._unit_design)

    @cached_property
    def _scales(self) -> Array:
        return np.linalg.norm(self.design, axis=0) + np.finfo(float).tiny ** 0.5

    @property
    def _unit_design(self) -> Array:
        return self.design / self._scales

    def _fits(self, scatters: Array) -> _Fits:
        variances = self.errors[:, None] ** 2 + (scatters[..., None] * self.sizes[:, None]) ** 2
        weights, design = 1 / variances, self._unit_design
        weighted = design.T * weights[..., None, :]
        normal = weighted @ design
        diagonal = np.einsum("...ii->...i", normal)
        vague = _VAGUE * weights.max(axis=-1, keepdims=True) + np.finfo(float).tiny ** 0.5
        diagonal += np.where(diagonal > 0, _VAGUE * diagonal, vague)
        covariance = np.linalg.inv(normal)
        operator = covariance @ weighted
        values = np.einsum("sgpn,sn->sgp", operator, self.values)
        squares = np.sum(weights * (self.values[:, None] - values @ design.T) ** 2, axis=-1)
        is_seen = diagonal > 2 * vague
        volume = np.linalg.slogdet(normal)[1] - np.log(np.where(is_seen, 1, diagonal)).sum(axis=-1)
        spread = np.log(np.where(weights > 0, variances, 1)).sum(axis=-1)
        return _Fits(
            values / self._scales,
            covariance / np.outer(self._scales, self._scales),
            operator / self._scales[:, None],
            squares,
            -(squares + volume + spread) / 2,
        )

    @cached_property
    def _grid(self) -> _Fits:
        return self._fits(_SCATTERS[None])

    @cached_property
    def _odds(self) -> Array:
        """The posterior of the scatter. Without replicates, none is assumed."""
        odds = softmax(self._grid.likelihood + np.log(_PRIOR), axis=1)
        return np.where(self.freedom[:, None] > 0, odds, _SCATTERS == 0)

    @property
    def agreement(self) -> Array:
        """The probability that there is no scatter."""
        return self._odds[:, 0]

    @cached_property
    def means(self) -> Array:
        """The posterior means of the parameters."""
        return np.einsum("sg,sgp->sp", self._odds, self._grid.values)

    @property
    def operator(self) -> Array:
        """The matrices that take the values to `means`."""
        return np.einsum("sg,sgpn->spn", self._odds, self._grid.operator)

    def half_widths(self, contrasts: Array, *, is_shared: bool = False) -> Array:
        """Of the 95 % intervals of contrasts · β, or of those if there were no scatter."""
        fits, odds = self._grid, self._odds
        deviations = np.sqrt(np.einsum("cp,sgpq,cq->sgc", contrasts, fits.covariance, contrasts))
        shifts = (fits.values - self.means[:, None]) @ contrasts.T
        if is_shared:
            odds, shifts = 0 * odds + (_SCATTERS == 0), 0 * shifts
        low, high = deviations[:, 0], np.max(np.abs(shifts) + 2 * deviations, axis=1)
        for _ in range(_BISECTIONS):
            half = np.sqrt(low * high)
            tails = sum(ndtr((sign * shifts - half[:, None]) / deviations) for sign in (1, -1))
            is_short = np.einsum("sg,sgc->sc", odds, tails) > 0.05
            low, high = np.where(is_short, half, low), np.where(is_short, high, half)
        return high

    @cached_property
    def scatter(self) -> Array:
        """Paule and Mandel's estimate of τ, at which the squares equal their freedom."""
        low, high = np.full(len(self.values), 1e-7), np.full(len(self.values), 1e3)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_small = self.squares(middle) > self.freedom
            low, high = np.where(is_small, middle, low), np.where(is_small, high, middle)
        return np.where((high > 2e-7) & (self.freedom > 0), high, 0.0)

    def p_value(self, contrasts: Array, doubts: Array) -> Array:
        """Knapp and Hartung's F test that contrasts · β is zero. Without replicates it is Wald's.

        Args:
            doubts: For each sample and parameter, a standard error that no replicate averages out.
        """
        fits, has_replicates = self._fits(self.scatter[:, None]), self.freedom > 0
        scale = np.where(has_replicates, fits.squares[:, 0] / np.maximum(self.freedom, 1), 1.0)
        covariance = np.maximum(scale, _VAGUE)[:, None, None] * fits.covariance[:, 0]
        covariance += doubts[..., None] ** 2 * np.eye(doubts.shape[1])
        gaps, count = fits.values[:, 0] @ contrasts.T, len(contrasts)
        solved = np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps[..., None])[..., 0]
        wald = np.sum(gaps * solved, axis=1)
        by_f = fdtrc(count, np.maximum(self.freedom, 1), wald / count)
        return np.where(has_replicates, by_f, chdtrc(count, wald))

    def surprises(self) -> Array:
        """For each value of the first sample, the chance of one as far from what the rest say."""
        count = self.values.shape[1]
        values, sizes = (np.tile(each[0], (count, 1)) for each in (self.values, self.sizes))
        errors = np.where(np.eye(count, dtype=bool), np.inf, self.errors[0])
        others = replace(self, values=values, errors=errors, sizes=sizes)
        fits, design = others._grid, self.design
        gaps = np.einsum("sp,sgp->sg", design, fits.values) - self.values[0, :, None]
        variances = np.einsum("sp,sgpq,sq->sg", design, fits.covariance, design)
        variances += self.errors[0, :, None] ** 2 + np.outer(self.sizes[0], _SCATTERS) ** 2
        chances = np.sum(others._odds * 2 * ndtr(-np.abs(gaps) / np.sqrt(variances)), axis=1)
        return np.where(others.freedom > 0, chances, 1.0)

    def squares(self, scatter: Array) -> Array:
        """The weighted sum of squared residuals, at these scatters."""
        return self._fits(scatter[:, None]).squares[:, 0]


def usual_sizes(values: Array, means: Array) -> Array:
    """What the scatter is relative to: the mean, or one size for all if the sign varies.

    Arrays are shaped (samples, experiments), and a value that is missing is NaN.
    """
    seen = np.where(np.isnan(values), 0, values)
    varies = (seen.min(axis=1) < 0) & (seen.max(axis=1) > 0)
    common = np.sqrt(np.sum(seen**2, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1))
    return np.where(varies[:, None], common[:, None], np.abs(np.nan_to_num(means)))
