"""Splines and their curvatures at the nodes of the elements along one axis."""

from collections.abc import Sequence

import basix
import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.splines import DEGREE, Splines


class Line:
    """Elements of one degree between `vertices`, with their nodes at the Gauss-Lobatto points."""

    def __init__(self, basis: Splines, vertices: Array, degree: int) -> None:
        self._basis, self._widths, self._degree = basis, np.diff(vertices), degree
        unit, weights = basix.make_quadrature(
            basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll
        )
        order = np.argsort(np.ravel(unit))
        self._unit, self._weights = np.ravel(unit)[order], np.ravel(weights)[order]
        inner = vertices[:-1, None] + self._widths[:, None] * self._unit[:-1]
        self.nodes = np.append(inner, vertices[-1])

    def curved(self, powers: Sequence[int]) -> Array:
        """Each spline at the nodes, after −r⁻ᵖ ∂(rᵖ ∂·) for each of the `powers` p in turn."""
        basis, x = self._basis, self.nodes
        if not powers:
            return basis.dense(x)
        values = -basis.dense(x, 2)
        on_axis = (x <= 0) & bool(powers[0])
        if powers[0]:  # on the axis, u′/r tends to u″
            slopes = basis.dense(x, 1) / np.where(on_axis, 1, x)[:, None]
            values -= powers[0] * np.where(on_axis[:, None], -values, slopes)
        if basis.fold is None and self._degree >= DEGREE:
            # The weak form of μ at a closed wall. It spares the wall's rows the noisy slope.
            walls = np.c_[np.where(on_axis[[0, -1]], 0, [-1, 1])] / self._widths[[0, -1], None]
            values[[0, -1]] += walls * basis.dense(x[[0, -1]], 1) / self._weights.min()
        for power in powers[1:]:
            values = self._weakly_curved(values, power)
        return values

    def _weakly_curved(self, values: Array, power: int) -> Array:
        """M⁻¹K values. Smooth tests then take all the derivatives, which the splines lack."""
        gaps = self._unit[:, None] - self._unit + np.eye(len(self._unit))
        slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
        slopes -= np.diag(slopes.sum(axis=1))
        loads, masses = np.zeros_like(values), np.zeros(len(values))
        for cell, width in enumerate(self._widths):
            nodes = slice(cell * self._degree, (cell + 1) * self._degree + 1)
            weights = width * self._weights * self.nodes[nodes] ** power
            loads[nodes] += slopes.T @ (weights[:, None] * slopes) @ values[nodes] / width**2
            masses[nodes] += weights
        if self._basis.fold is not None:
            loads[[0, -1]], masses[[0, -1]] = loads[0] + loads[-1], masses[0] + masses[-1]
        if masses[0] == 0:  # the axis has no mass of its own
            loads[0], masses[0] = loads[1], masses[1]
        return loads / masses[:, None]
