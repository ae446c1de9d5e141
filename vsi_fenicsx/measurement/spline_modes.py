"""Tensor-product splines, in a basis of modes that are ordered from smooth to rough."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular, svd
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, along_axes, row_products
from vsi_fenicsx.measurement.splines import DEGREE, Splines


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
