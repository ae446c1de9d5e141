"""Least-squares fits of tensor-product splines to one frame's samples. All rank-local."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.core.arrays import Array, Indices, Mask, along_axes, kron, row_products
from vsi_fenicsx.measurement.model import Distortion
from vsi_fenicsx.measurement.splines import Splines

# Weight of the roughness penalty that decides what the samples leave open. It is too small to
# smooth what they do determine.
_PENALTY = 1e-5
_CHUNK = 20_000


class GridFit:
    """Fits frames on one grid. Complete frames need only a product along each axis."""

    def __init__(self, bases: Sequence[Splines], axes: Sequence[Array]) -> None:
        self._bases, self._axes = bases, axes
        self._designs = [basis.dense(axis) for basis, axis in zip(bases, axes, strict=True)]
        self._roots = [np.linalg.inv(np.linalg.qr(d, mode="r")) for d in self._designs]
        self._inverses = [r @ (d @ r).T for r, d in zip(self._roots, self._designs, strict=True)]
        self._last: tuple[Mask, _NormalEquations] | None = None
        self._refocusing = lru_cache(8)(self._after_refocusing)

    def __call__(self, values: Array) -> Array:
        """Coefficients of the fit. NaN is a gap."""
        missing = np.isnan(values)
        if not missing.any():
            return along_axes(self._inverses, values)
        if self._last is None or not np.array_equal(missing, self._last[0]):
            self._last = missing, _NormalEquations(self._gram(missing), self._bases)
        transposes = [design.T for design in self._designs]
        return self._last[1].solve(along_axes(transposes, np.where(missing, 0.0, values)))

    def restored(self, values: Array, distortion: Distortion, frame: int, field: int) -> Array:
        """Coefficients of the fit to `distortion.undone(values, frame, field)`.

        Refocusing acts along each axis, as the fit does. On a large frame it is therefore cheaper
        to apply it to the fit's matrices than to the samples.
        """
        if values.size <= sum(m.size for m in self._inverses) or np.isnan(values).any():
            return self(distortion.undone(values, frame, field))
        matrices = self._refocusing(distortion, frame if distortion.shift.any() else 0)
        return along_axes(matrices, distortion.levelled(values, frame, field))

    def _after_refocusing(self, distortion: Distortion, frame: int) -> list[Array]:
        return [distortion.after_refocusing(m, i, frame) for i, m in enumerate(self._inverses)]

    def smoothed(self, values: Array) -> Array:
        """The fit at the samples."""
        return along_axes(self._designs, self(values))

    def of_white_noise(self, rng: np.random.Generator) -> Array:
        """Coefficients of a fit to a whole frame of unit white noise, without drawing the frame."""
        return along_axes(self._roots, rng.standard_normal([basis.size for basis in self._bases]))

    def _gram(self, missing: Mask) -> sparse.csr_array:
        few_missing = missing.mean() < 0.5
        indices = np.nonzero(missing if few_missing else ~missing)
        points = np.column_stack([axis[i] for axis, i in zip(self._axes, indices, strict=True)])
        part = _point_gram(self._bases, points)
        return kron([d.T @ d for d in self._designs]) - part if few_missing else part


class PointFit:
    """Fits values at scattered points. It factorises again only when the points change."""

    def __init__(self, bases: Sequence[Splines]) -> None:
        self._bases = bases
        self._points = np.empty(0)

    def __call__(self, points: Array, values: Array) -> Array:
        """Coefficients of the fit to finite `values`."""
        if not np.array_equal(points, self._points):
            self._points = points
            self._design = design_at(self._bases, points)
            self._equations = _NormalEquations(self._design.T @ self._design, self._bases)
        moments = self._design.T @ values
        return self._equations.solve(moments.reshape([basis.size for basis in self._bases]))


def most_gapped_splines(dim: int) -> int:
    """How many splines a fit with gaps may have. Its banded factor then stays under 1 GB."""
    return {1: 1200, 2: 200**2, 3: 26**3}[dim]


def design_at(bases: Sequence[Splines], points: Array) -> sparse.csr_array:
    """Every tensor-product spline at every point."""
    return row_products([basis.design(points[:, i]) for i, basis in enumerate(bases)])


def _point_gram(bases: Sequence[Splines], points: Array) -> sparse.csr_array:
    size = int(np.prod([basis.size for basis in bases]))
    gram = sparse.csr_array((size, size))
    for start in range(0, len(points), _CHUNK):
        design = design_at(bases, points[start : start + _CHUNK])
        gram += design.T @ design
    return gram


class _NormalEquations:
    """A banded Cholesky factor of the penalised Gram matrix."""

    def __init__(self, gram: sparse.csr_array, bases: Sequence[Splines]) -> None:
        self._bases = bases
        roughness = _roughness(bases)
        matrix = gram + _PENALTY * np.quantile(gram.diagonal(), 0.9) * roughness
        matrix += 1e-12 * matrix.diagonal().max() * sparse.eye_array(matrix.shape[0])
        upper = sparse.triu(matrix[self._order][:, self._order], format="coo")
        width = int((upper.col - upper.row).max())
        bands = np.zeros((width + 1, matrix.shape[0]), order="F")
        bands[width + upper.row - upper.col, upper.col] = upper.data
        self._factor = linalg.cholesky_banded(bands, overwrite_ab=True, check_finite=False)

    @cached_property
    def _order(self) -> Indices:
        """A numbering with a narrow band: the longest axis outermost, and rings folded flat."""
        sizes = [basis.size for basis in self._bases]
        order = np.arange(np.prod(sizes)).reshape(sizes)
        for axis, basis in enumerate(self._bases):
            if basis.fold is not None:
                ring = np.arange(basis.size)
                order = order.take(np.argsort(np.minimum(ring, basis.size - ring - 0.5)), axis)
        return order.transpose(np.argsort(sizes)[::-1]).ravel()

    def solve(self, moments: Array) -> Array:
        solution = np.empty(moments.size)
        solution[self._order] = linalg.cho_solve_banded(
            (self._factor, False), moments.ravel()[self._order], check_finite=False
        )
        return solution.reshape(moments.shape)


def _roughness(bases: Sequence[Splines]) -> sparse.csr_array:
    """Σ ∫ (∂³u)² over the axes, with lengths in knot intervals."""
    steps = [np.diff(basis.breaks).mean() for basis in bases]
    masses = [basis.gram() / step for basis, step in zip(bases, steps, strict=True)]
    return sum(
        kron([*masses[:i], basis.gram(3) * step**5, *masses[i + 1 :]])
        for i, (basis, step) in enumerate(zip(bases, steps, strict=True))
    )
