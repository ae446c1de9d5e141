"""Evaluate fields of a grid's elements at other grids, or at scattered points."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, Indices, along_axes, lagrange_weights
from vsi_fenicsx.data.domain import Domain


class Lattice:
    """The tensor grid of the nodes of a `grid_domain`, or of a part of one.

    Attributes:
        edges: The vertices along each axis.
        axes: The nodes along each axis.
        indices: Where this rank's nodes are in `axes`.
    """

    def __init__(self, domain: Domain, edges: Sequence[Array]) -> None:
        self.domain, self.edges = domain, tuple(edges)
        # DOLFINx puts Lagrange nodes at the Gauss-Lobatto points.
        inner = np.real(legendre.Legendre.basis(domain.degree).deriv().roots())
        self._unit = np.r_[0, (inner + 1) / 2, 1]
        self.axes = tuple(
            np.r_[(e[:-1, None] + np.outer(np.diff(e), self._unit[:-1])).ravel(), e[-1]]
            for e in edges
        )
        self.indices = domain.lattice_indices(self.axes)

    def gather(self, nodal: Array) -> Array:
        """One field on the whole lattice, on every rank. NaN outside the domain. Collective."""
        owned = self.domain.owned
        whole = np.full([len(axis) for axis in self.axes], np.nan)
        mine = np.ravel_multi_index(self.indices, whole.shape)[:owned]
        for places, values in self.domain.comm.allgather((mine, nodal[:owned])):
            whole.flat[places] = values
        return whole

    def on_grid(self, nodal: Array, axes: Sequence[Array]) -> Array:
        """One field on a grid, on every rank. Collective."""
        matrices = []
        for i, x in enumerate(axes):
            columns, weights = self._weights(i, x)
            rows = np.arange(len(x)).repeat(columns.shape[1])
            matrix = csr_array(
                (weights.ravel(), (rows, columns.ravel())), (len(x), len(self.axes[i]))
            )
            matrix.eliminate_zeros()  # so that a point on the rim does not see the NaN beyond it
            matrices.append(matrix)
        return along_axes(matrices, self.gather(nodal))

    def at_points(self, nodal: Array, points: Array) -> Array:
        """One field at (n, dim) points, on every rank. Collective."""
        whole, values = self.gather(nodal), np.zeros(len(points))
        stencils = [self._weights(i, x) for i, x in enumerate(points.T)]
        for corner in product(range(len(self._unit)), repeat=len(stencils)):
            pairs = [(c[:, j], w[:, j]) for (c, w), j in zip(stencils, corner, strict=True)]
            weight = reduce(np.multiply, [w for _, w in pairs])
            values += np.where(weight, weight * whole[tuple(c for c, _ in pairs)], 0)
        return values

    def _weights(self, axis: int, x: Array) -> tuple[Indices, Array]:
        edges, unit = self.edges[axis], self._unit
        cell = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        local = (x - edges[cell]) / (edges[cell + 1] - edges[cell])
        weights = np.column_stack(lagrange_weights(unit, local))
        weights[np.abs(weights) < 1e-12] = 0
        return cell[:, None] * (len(unit) - 1) + np.arange(len(unit)), weights
