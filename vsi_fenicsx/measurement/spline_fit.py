"""Least-squares fits of tensor-product splines to one frame's samples. All rank-local."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.core.arrays import Array, Indices, Mask, along_axes, row_products
from vsi_fenicsx.measurement.splines import Splines

# Weight of the roughness penalty that decides what the samples leave open. It is too small to
# smooth what they do determine.
_PENALTY = 1e-5


class GridFit:
    """Fits frames on one grid. Complete frames need only a product along each axis."""

    def __init__(self, bases: Sequence[Splines], axes: Sequence[Array]) -> None:
        self._bases, self._axes = bases, axes
        self._designs = [basis.dense(axis) for basis, axis in zip(bases, axes, strict=True)]
        self._roots = [np.linalg.inv(np.linalg.qr(d, mode="r")) for d in self._designs]
        self._inverses = [r @ (d @ r).T for r, d in zip(self._roots, self._designs, strict=True)]
        self._missing = np.zeros(0, dtype=bool)
        self._equations = _NormalEquations(bases)

    def __call__(self, values: Array) -> Array:
        """Coefficients of the fit. NaN is a gap."""
        missing = np.isnan(values)
        if not missing.any():
            return along_axes(self._inverses, values)
        if not np.array_equal(missing, self._missing):
            self._equations.factorise(self._gram(missing))
            self._missing = missing
        level = _level(values[~missing])
        transposes = [design.T for design in self._designs]
        moments = along_axes(transposes, np.where(missing, 0.0, values - level))
        return level + self._equations.solve(moments)

    def smoothed(self, values: Array) -> Array:
        """The fit at the samples."""
        return self.at_samples(self(values))

    def at_samples(self, coefficients: Array) -> Array:
        """The splines with these coefficients, on the grid."""
        return along_axes(self._designs, coefficients)

    def of_white_noise(self, rng: np.random.Generator) -> Array:
        """Coefficients of a fit to a whole frame of unit white noise, without drawing the frame."""
        return along_axes(self._roots, rng.standard_normal([basis.size for basis in self._bases]))

    def _gram(self, missing: Mask) -> sparse.coo_array:
        """By a product along each axis, as in a generalised linear array model."""
        return self._equations.matrix(along_axes(self._products, np.where(missing, 0.0, 1.0)))

    @cached_property
    def _products(self) -> list[sparse.csr_array]:
        """For each axis, the product of each two overlapping splines at the samples."""
        rows = [sparse.csr_array(design.T) for design in self._designs]
        return [r[a] * r[b] for r, (a, b) in zip(rows, self._equations.overlaps, strict=True)]


class PointFit:
    """Fits values at scattered points. It factorises again only when the points change."""

    def __init__(self, bases: Sequence[Splines]) -> None:
        self._bases = bases
        self._points = np.empty(0)
        self._equations = _NormalEquations(bases)

    def __call__(self, points: Array, values: Array) -> Array:
        """Coefficients of the fit to finite `values`."""
        if not np.array_equal(points, self._points):
            self._points = points
            self._design = design_at(self._bases, points)
            self._equations.factorise((self._design.T @ self._design).tocoo())
        level = _level(values)
        return level + self._equations.solve(self._design.T @ (values - level))


def most_gapped_splines(dim: int) -> int:
    """How many splines a fit with gaps may have. Its banded factor then stays under 1 GB."""
    return {1: 1200, 2: 200**2, 3: 26**3}[dim]


def design_at(bases: Sequence[Splines], points: Array) -> sparse.csr_array:
    """Every tensor-product spline at every point."""
    return row_products([basis.design(points[:, i]) for i, basis in enumerate(bases)])


def _level(values: Array) -> float:
    """What is taken off before a penalised fit, so that a constant passes through it exactly."""
    return float(values.mean()) if values.size else 0.0


class _NormalEquations:
    """A banded Cholesky factor of the penalised Gram matrix."""

    def __init__(self, bases: Sequence[Splines]) -> None:
        self._bases, self._sizes = bases, [basis.size for basis in bases]

    @cached_property
    def overlaps(self) -> list[tuple[Indices, ...]]:
        """For each axis, the pairs of splines that overlap."""
        return [np.nonzero(basis.gram()) for basis in self._bases]

    @cached_property
    def _pattern(self) -> tuple[Indices, ...]:
        numbers = np.arange(np.prod(self._sizes)).reshape(self._sizes)
        return tuple(numbers[np.ix_(*ends)].ravel() for ends in zip(*self.overlaps, strict=True))

    def matrix(self, entries: Array) -> sparse.coo_array:
        """The matrix with these entries, which have an axis for each of `overlaps`."""
        return sparse.coo_array((entries.ravel(), self._pattern))

    @cached_property
    def _places(self) -> Indices:
        """A numbering with a narrow band: the longest axis outermost, and rings folded flat."""
        order = np.arange(np.prod(self._sizes)).reshape(self._sizes)
        for axis, basis in enumerate(self._bases):
            if basis.fold is not None:
                ring = np.arange(basis.size)
                order = order.take(np.argsort(np.minimum(ring, basis.size - ring - 0.5)), axis)
        return np.argsort(order.transpose(np.argsort(self._sizes)[::-1]).ravel())

    def _in_bands(self, matrix: sparse.coo_array) -> tuple[tuple[Indices, Indices], Array]:
        """Where LAPACK keeps each entry of the lower triangle, and those entries."""
        rows, columns = self._places[matrix.row], self._places[matrix.col]
        lower = rows >= columns
        return ((rows - columns)[lower], columns[lower]), matrix.data[lower]

    @cached_property
    def _roughness(self) -> tuple[tuple[Indices, Indices], Array]:
        """Σ ∫ (∂³u)² over the axes, with lengths in knot intervals."""
        masses, bends = [], []
        for basis, pairs in zip(self._bases, self.overlaps, strict=True):
            step = np.diff(basis.breaks).mean()
            masses.append(basis.gram()[pairs] / step)
            bends.append(basis.gram(3)[pairs] * step**5)
        terms = [[*masses[:i], bend, *masses[i + 1 :]] for i, bend in enumerate(bends)]
        return self._in_bands(self.matrix(np.sum([reduce(np.multiply.outer, t) for t in terms], 0)))

    def factorise(self, gram: sparse.coo_array) -> None:
        self._factor = None  # a large one should not wait beside its successor
        overlapping, roughness = self._roughness
        bands = np.zeros((overlapping[0].max() + 1, len(self._places)), order="F")
        places, entries = self._in_bands(gram)
        bands[places] = entries
        # Splines in a hole have no samples, and must not set the scale.
        usual = np.quantile(bands[0, bands[0] > 0], 0.9) if bands[0].any() else 1.0
        bands[overlapping] += _PENALTY * usual * roughness
        bands[0] += 1e-12 * bands[0].max()
        self._factor = linalg.cholesky_banded(bands, True, lower=True, check_finite=False)

    def solve(self, moments: Array) -> Array:
        ordered = np.empty(moments.size)
        ordered[self._places] = moments.ravel()
        solution = linalg.cho_solve_banded((self._factor, True), ordered, check_finite=False)
        return solution[self._places].reshape(self._sizes)
