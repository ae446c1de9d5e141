"""Denoise one frame in space, and fill its gaps, with a filter chosen from the frame itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import cholesky, solve_triangular, svd
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from vsi_fenicsx.core.arrays import Array, along_axes, row_products
from vsi_fenicsx.measurement.splines import DEGREE, Splines

_MAX_MODES = (1024, 320, 64)  # along an axis, by dimension
_POWER = 8  # of the wavenumber, in the filter 1 / (1 + (k / cutoff)^power)
_HELD_OUT = 0.1


class SplineModes:
    """Quintic splines along one axis, as combinations that are orthonormal over `samples`.

    They also diagonalise ∫ (third derivative)², which gives each a wavenumber. Unlike cosines,
    they assume nothing about the ends.

    Attributes:
        matrix: Its columns are the modes' B-spline coefficients.
    """

    def __init__(self, samples: Array, count: int, period: float | None) -> None:
        if period is not None:  # a repeated end point is no new site
            samples = samples[samples < samples[0] + period * (1 - 1e-9)]
        count = min(count, len(samples))
        k = min(DEGREE, count - 1 - count % 2)
        self._period, self._low = period, samples[0]
        if period is None:
            sites = np.interp(np.linspace(0, len(samples) - 1, count), range(len(samples)), samples)
            inner = sites[(k + 1) // 2 : -((k + 1) // 2)]
            self._splines = Splines(
                np.r_[[sites[0]] * (k + 1), inner, [sites[-1]] * (k + 1)], None, k
            )
        else:
            sites = samples[np.arange(count) * len(samples) // count]
            knots = np.r_[sites[-k:] - period, sites, sites[: k + 1] + period]
            self._splines = Splines(knots, np.arange(count + k) % count, k)
        design = self.design(samples)
        root = cholesky((design.T @ design).toarray() / len(samples))
        orthonormal = solve_triangular(root, np.eye(count))
        # Singular values, as eigenvalues would lose the smooth modes in round-off.
        order, breaks = min(3, k), np.unique(self._splines.breaks)
        nodes, weights = np.polynomial.legendre.leggauss(3)
        widths = np.diff(breaks)[:, None] / 2
        rough = self.design((breaks[:-1, None] + widths * (nodes + 1)).ravel(), order) @ orthonormal
        rough *= np.sqrt((widths * weights).reshape(-1, 1) / np.ptp(breaks))
        _, roughness, directions = svd(np.linalg.qr(np.pad(rough, ((0, count), (0, 0))), "r"))
        self.matrix = orthonormal @ directions.T
        self.wavenumbers = roughness ** (1 / order)

    def design(self, x: Array, derivative: int = 0) -> csr_array:
        """Each B-spline, or a derivative of it, at `x`."""
        wrapped = x if self._period is None else self._low + (x - self._low) % self._period
        return self._splines.design(wrapped, derivative)


class Sampling:
    """Takes the modes' amplitudes to values on a grid (a tuple of axes) or at (n, dim) points."""

    def __init__(
        self,
        modes: Sequence[SplineModes],
        where: tuple[Array, ...] | Array,
        derivative: Sequence[int] = (0, 0, 0),
    ) -> None:
        self._matrices = [m.matrix for m in modes]
        self._shape = tuple(len(matrix) for matrix in self._matrices)
        self.on_grid = isinstance(where, tuple)
        self._designs = [
            m.design(x, n)
            for m, x, n in zip(
                modes, where if isinstance(where, tuple) else where.T, derivative, strict=False
            )
        ]
        if not self.on_grid:
            self._designs = [row_products(self._designs)]

    def __call__(self, amplitudes: Array) -> Array:
        """The values."""
        coefficients = along_axes(self._matrices, amplitudes)
        return along_axes(self._designs, coefficients if self.on_grid else coefficients.ravel())

    def transposed(self, values: Array) -> Array:
        """The sum over the samples of `values` times each mode."""
        sums = along_axes([design.T for design in self._designs], values).reshape(self._shape)
        return along_axes([matrix.T for matrix in self._matrices], sums)


@dataclass(frozen=True)
class Filter:
    """A cutoff wavenumber, the noise in the samples, and the variance left after filtering."""

    cutoff: float
    noise: float
    variance: float


class Smoother:
    """Penalised splines on a box. Rank-local.

    Args:
        axes: The data's grid. For scattered points, an even grid that is about as fine.
        periods: Along each axis, or None.
    """

    def __init__(self, axes: Sequence[Array], periods: Sequence[float | None]) -> None:
        most = _MAX_MODES[len(axes) - 1]
        self.modes = [SplineModes(x, most, period) for x, period in zip(axes, periods, strict=True)]
        self._wavenumbers = np.sqrt(reduce(np.add.outer, [m.wavenumbers**2 for m in self.modes]))
        self._lowest = np.pi / max(np.ptp(axis) for axis in axes)
        self._repeats = any(
            period is not None and np.ptp(x) >= period * (1 - 1e-9)
            for x, period in zip(axes, periods, strict=True)
        )

    def choose(self, sampling: Sampling, values: Array, noise: float | None) -> Filter:
        """The filter with the least expected error. `noise` is its standard deviation, if known."""
        if self._is_projection(sampling, values):
            return self._by_risk(sampling, values, noise)
        return self._by_holding_out(sampling, values)

    def fit(self, sampling: Sampling, values: Array, cutoff: float) -> Array:
        """The amplitude of each mode."""
        if self._is_projection(sampling, values):
            return sampling.transposed(values) / values.size * self._gains(cutoff)
        # From smooth to rough, so that a gap is filled smoothly although no solve is exact.
        amplitudes = np.zeros(self._wavenumbers.shape)
        for rung in (cutoff / 8, cutoff / 4, cutoff / 2, cutoff):
            amplitudes = self._solve(sampling, values, rung, amplitudes)
        return amplitudes

    def _is_projection(self, sampling: Sampling, values: Array) -> bool:
        return sampling.on_grid and not self._repeats and not np.isnan(values).any()

    def _gains(self, cutoff: float) -> Array:
        return 1 / (1 + (self._wavenumbers / cutoff) ** _POWER)

    def _ladder(self, ratio: float, top: float) -> Array:
        highest = max(self._wavenumbers.max(), self._lowest) * top
        return self._lowest * ratio ** np.arange(np.log(highest / self._lowest) / np.log(ratio) + 1)

    def _by_risk(self, sampling: Sampling, values: Array, noise: float | None) -> Filter:
        """On a full grid the modes are orthonormal, and every filter's error has a closed form."""
        n = values.size
        amplitudes = sampling.transposed(values) / n
        beyond = np.mean((values - sampling(amplitudes)) ** 2)
        cutoffs = self._ladder(1.07, 4)
        misfit, freedom, passed = np.transpose(
            [
                (beyond + np.sum(((1 - g) * amplitudes) ** 2), g.sum(), np.sum(g**2))
                for g in map(self._gains, cutoffs)
            ]
        )
        left = np.maximum(1 - freedom / n, 1e-9)
        best = np.argmin(misfit / left**2)  # generalised cross-validation
        seen = float(np.sqrt(misfit[best] / left[best]))
        # A result may be run on other data than it was found from, with other noise.
        if noise is not None and seen / 2 < noise < 2 * seen:
            seen = max(noise, np.sqrt(beyond))
            best = np.argmin(misfit + 2 * seen**2 * freedom / n)  # Mallows' Cp
        return Filter(cutoffs[best], seen, seen**2 * passed[best] / n)

    def _by_holding_out(self, sampling: Sampling, values: Array) -> Filter:
        held = ~np.isnan(values) & (np.random.default_rng(0).random(values.shape) < _HELD_OUT)
        if held.sum() < 3:
            return Filter(max(self._wavenumbers.max() / 2, self._lowest), 0.0, 0.0)
        rest = np.where(held, np.nan, values)
        amplitudes, errors = np.zeros(self._wavenumbers.shape), []
        cutoffs = self._ladder(1.2, 1)
        for cutoff in cutoffs:
            amplitudes = self._solve(sampling, rest, cutoff, amplitudes)
            errors.append(np.mean((sampling(amplitudes) - values)[held] ** 2))
            best = int(np.argmin(errors))
            # Below a pattern's own wavenumber the error is flat, which is no minimum yet.
            if len(errors) - best > 3 and errors[best] < 0.5 * errors[0]:
                break
        share = np.sum(self._gains(cutoffs[best]) ** 2) / values.size
        variance = errors[best] / (1 + share)
        return Filter(cutoffs[best], np.sqrt(variance), variance * share)

    def _solve(self, sampling: Sampling, values: Array, cutoff: float, guess: Array) -> Array:
        """Penalised least squares with gaps, preconditioned by the filter of a full grid."""
        shape, weights = guess.shape, ~np.isnan(values) / values.size
        gains = self._gains(cutoff).ravel()

        def normal(amplitudes: Array) -> Array:
            fitted = weights * sampling(amplitudes.reshape(shape))
            return sampling.transposed(fitted).ravel() + (1 / gains - 1) * amplitudes

        guess = (guess.ravel() * (gains > 1e-6)).reshape(shape)
        load = sampling.transposed(weights * np.nan_to_num(values)).ravel() - normal(guess.ravel())
        change, _ = cg(
            LinearOperator((guess.size,) * 2, normal, dtype=float),
            load,
            M=LinearOperator((guess.size,) * 2, gains.__mul__, dtype=float),
            rtol=1e-5,
            maxiter=int(np.clip(1e8 / values.size, 15, 200)),
        )
        return guess + change.reshape(shape)
