"""Evaluate fields of a grid's elements at other grids, or at scattered points."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, along_axes, lagrange_weights, row_products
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
        return along_axes([self.design(i, x) for i, x in enumerate(axes)], self.gather(nodal))

    def sampler(self, axes: Sequence[Array]) -> Callable[[Array], Array]:
        """Collective, but gives a rank-local `on_grid` for the values at all ranks' nodes."""
        shape, designs = [*map(len, self.axes)], [self.design(i, x) for i, x in enumerate(axes)]
        mine = np.ravel_multi_index(self.indices, shape)[: self.domain.owned]
        places = np.concatenate(self.domain.comm.allgather(mine))

        def sample(values: Array) -> Array:
            whole = np.full(shape, np.nan)
            whole.flat[places] = values
            return along_axes(designs, whole)

        return sample

    def at_points(self, nodal: Array, points: Array) -> Array:
        """One field at (n, dim) points, on every rank. Collective."""
        design = row_products([self.design(i, x) for i, x in enumerate(points.T)])
        return design @ self.gather(nodal).ravel()

    def design(self, axis: int, x: Array) -> csr_array:
        """The matrix from the nodes along one axis to these places."""
        edges, unit = self.edges[axis], self._unit
        cell = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        local = (x - edges[cell]) / (edges[cell + 1] - edges[cell])
        weights = np.column_stack(lagrange_weights(unit, local))
        # A point on the rim must not see the NaN beyond it.
        rows, nodes = np.nonzero(np.abs(weights) >= 1e-12)
        columns = cell[rows] * (len(unit) - 1) + nodes
        return csr_array((weights[rows, nodes], (rows, columns)), (len(x), len(self.axes[axis])))
