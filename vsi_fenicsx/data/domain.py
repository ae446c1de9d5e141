"""A finite-element space with named boundaries, and how to build one on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from mpi4py import MPI  # isort: skip
import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.data.snapshots import side_names

_CELLS = ("interval", "quadrilateral", "hexahedron")


@dataclass(frozen=True, eq=False)
class Domain:
    """A scalar Lagrange space. `boundaries` maps each name to its value in `facet_tags`."""

    space: dolfinx.fem.FunctionSpace
    facet_tags: dolfinx.mesh.MeshTags
    boundaries: Mapping[str, int]

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh."""
        return self.space.mesh

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.mesh.comm

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.mesh.geometry.dim

    @property
    def degree(self) -> int:
        """The degree of the elements."""
        return self.space.ufl_element().degree

    @property
    def owned(self) -> int:
        """How many nodes this rank owns. They come first; its ghosts follow."""
        return self.space.dofmap.index_map.size_local

    @cached_property
    def points(self) -> Array:
        """Coordinates of this rank's nodes, ghosts included."""
        return self.space.tabulate_dof_coordinates()[:, : self.dim]

    def boundary_nodes(self, name: str) -> NDArray[np.int32]:
        """This rank's nodes on one boundary, ghosts included. Collective."""
        facets = self.facet_tags.find(self.boundaries[name])
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return dolfinx.fem.locate_dofs_topological(self.space, self.dim - 1, facets)

    def lattice_indices(self, axes: Sequence[Array]) -> tuple[Indices, ...]:
        """For each axis, the index of the coordinate nearest to each of this rank's nodes."""
        return tuple(
            np.searchsorted((axis[1:] + axis[:-1]) / 2, self.points[:, i])
            for i, axis in enumerate(axes)
        )


def grid_domain(axes: Sequence[Array], degree: int, comm: MPI.Comm) -> Domain:
    """Tensor-product elements whose vertices are `axes`, in slabs along x. Collective."""
    dim, shape = len(axes), tuple(len(axis) for axis in axes)
    cell_shape = tuple(n - 1 for n in shape)
    first = np.unravel_index(_share(int(np.prod(cell_shape)), comm), cell_shape)
    corners = [offset[::-1] for offset in product((0, 1), repeat=dim)]  # Basix varies x first
    cells = np.ravel_multi_index(first, shape)[:, None] + np.ravel_multi_index(
        tuple(np.transpose(corners)), shape
    )
    vertices = np.unravel_index(_share(int(np.prod(shape)), comm), shape)
    points = np.column_stack([axis[i] for axis, i in zip(axes, vertices, strict=True)])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", _CELLS[dim - 1], 1, shape=(dim,)))

    # Slabs are already balanced, and let each rank read a contiguous part of a file.
    def stay(*_: object) -> object:
        here = np.full((len(cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(here)._cpp_object

    partitioner = ghosting_partitioner() if dim == 1 else stay
    mesh = dolfinx.mesh.create_mesh(comm, cells.astype(np.int64), geometry, points, partitioner)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    return Domain(space, *_tag_sides(mesh, axes))


def ghosting_partitioner() -> object:
    """Without ghost cells, DOLFINx takes the ends of each rank's part of a line for boundaries."""
    return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)


def _share(count: int, comm: MPI.Comm) -> Indices:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _tag_sides(
    mesh: dolfinx.mesh.Mesh, axes: Sequence[Array]
) -> tuple[dolfinx.mesh.MeshTags, dict[str, int]]:
    dim = len(axes)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    middles = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    distances = [
        np.abs(middles[:, i] - axis[end]) / (axis[-1] - axis[0])
        for i, axis in enumerate(axes)
        for end in (0, -1)
    ]
    values = (np.argmin(distances, axis=0) + 1).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, facets, values)
    return tags, {name: i + 1 for i, name in enumerate(side_names(dim))}
