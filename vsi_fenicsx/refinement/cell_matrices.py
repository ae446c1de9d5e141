"""A matrix kept as a dense block for each cell, so that BLAS multiplies many columns at once."""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, Indices


class Cells:
    """This rank's cells of a space.

    Attributes:
        nodes: A row for each cell.
        count: Of the nodes, ghosts included.
        middles: Of the cells.
        shares: Gives, for each of `entries` of a width, one over the number of cells that have it.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        mesh, numbering = space.mesh, space.dofmap.index_map
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self.nodes: Indices = space.dofmap.list[:cells].astype(np.intp)
        self.count = numbering.size_local + numbering.num_ghosts
        self.middles = mesh.geometry.x[mesh.geometry.dofmaps[0][:cells]].mean(axis=1)
        self.summation = summation(self.nodes, self.count)
        self.shares = cache(self._new_shares)

    def entries(self, matrix: csr_array, width: int) -> Array:
        """For each cell, the matrix's rows and columns at its nodes."""
        unknowns = components(self.nodes, width)
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        if not rows.size:
            return np.zeros(rows.shape)
        return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)

    def _new_shares(self, width: int) -> Array:
        pairs = self.nodes[:, :, None] * self.count + self.nodes[:, None]
        _, places, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        return 1 / counts[places].reshape(pairs.shape).repeat(width, 1).repeat(width, 2)

    def split(self, matrix: csr_array, width: int) -> "CellMatrix":
        """A matrix that couples only nodes of the same cell, dealt out evenly among the cells."""
        return CellMatrix(self, self.entries(matrix, width) * self.shares(width))


@dataclass(frozen=True, eq=False)
class CellMatrix:
    """The sum of `blocks`. Within a block, a node's components lie together."""

    cells: Cells
    blocks: Array

    @property
    def width(self) -> int:
        """The number of components at a node."""
        return self.blocks.shape[1] // self.cells.nodes.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """That of the whole matrix."""
        return (self.cells.count * self.width,) * 2

    @property
    def T(self) -> "CellMatrix":  # noqa: N802  # as in NumPy
        """The transpose."""
        return CellMatrix(self.cells, self.blocks.mT)

    def __add__(self, other: "CellMatrix") -> "CellMatrix":
        return CellMatrix(self.cells, self.blocks + other.blocks)

    def __rmul__(self, factor: float) -> "CellMatrix":
        return CellMatrix(self.cells, factor * self.blocks)

    def dot(self, columns: Array) -> Array:
        """The product with a table of columns."""
        cells, count = self.cells, columns.shape[1]
        local = columns.reshape(cells.count, self.width * count).take(cells.nodes, axis=0)
        parts = self.blocks @ local.reshape(*self.blocks.shape[:2], count)
        total = cells.summation @ parts.reshape(cells.nodes.size, self.width * count)
        return total.reshape(columns.shape)

    def tocsr(self) -> csr_array:
        """The assembled matrix."""
        unknowns = components(self.cells.nodes, self.width)
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        return csr_array((self.blocks.ravel(), (rows.ravel(), columns.ravel())), shape=self.shape)


def components(nodes: Indices, width: int) -> Indices:
    """For each row of nodes, the numbers of all their components."""
    numbers = nodes[:, :, None] * width + np.arange(width)
    return numbers.reshape(len(nodes), nodes.shape[1] * width)


def summation(places: Indices, count: int) -> csr_array:
    """The matrix that adds each of its argument's rows to one of `count` places."""
    entries = np.ones(places.size), (places.ravel(), np.arange(places.size))
    return csr_array(entries, shape=(count, places.size))
