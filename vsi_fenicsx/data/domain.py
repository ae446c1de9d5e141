"""A finite-element space with named boundaries, and how to build one on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

from mpi4py import MPI  # isort: skip
import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from vsi_fenicsx.core.arrays import Array, Indices, Mask, midpoints
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.data.snapshots import side_names

MAX_DEGREE = 4
RIM = "rim"  # the part of a boundary that has no other name
_CELLS = ("interval", "quadrilateral", "hexahedron")


@dataclass(frozen=True, eq=False)
class Domain:
    """A scalar Lagrange space. `boundaries` maps each name to its value in `facet_tags`.

    Attributes:
        radial: The power of x in the volume element: 1 in a cylinder, and 2 in a sphere.
    """

    space: dolfinx.fem.FunctionSpace
    facet_tags: dolfinx.mesh.MeshTags
    boundaries: Mapping[str, int]
    radial: int = 0

    @property
    def weight(self) -> Any:
        """The volume element, in UFL."""
        return ufl.SpatialCoordinate(self.mesh)[0] ** self.radial if self.radial else 1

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
            np.searchsorted(midpoints(axis), self.points[:, i]) for i, axis in enumerate(axes)
        )


def grid_domain(
    axes: Sequence[Array], degree: int, comm: MPI.Comm, covered: Mask | None = None, copies: int = 1
) -> Domain:
    """Tensor-product elements whose vertices are `axes`, in slabs along x. Collective.

    Args:
        covered: The cells to keep. If some are left out, their rim is a boundary too.
        copies: On a single rank, how many unconnected meshes lie on top of each other.
    """
    dim, shape = len(axes), tuple(len(axis) for axis in axes)
    cell_shape = tuple(n - 1 for n in shape)
    whole = covered is None or bool(covered.all())
    numbers = _share(prod(cell_shape), comm) if whole else np.flatnonzero(covered)  # type: ignore[arg-type]
    corners = np.transpose([offset[::-1] for offset in product((0, 1), repeat=dim)])  # x is first
    first = np.ravel_multi_index(np.unravel_index(numbers, cell_shape), shape)
    cells = first[:, None] + np.ravel_multi_index(tuple(corners), shape)
    vertices = _share(prod(shape), comm)
    if not whole:
        vertices, cells = np.unique(cells[: None if comm.rank == 0 else 0], return_inverse=True)
    points = np.column_stack([*map(np.take, axes, np.unravel_index(vertices, shape))])
    if copies > 1:
        cells = np.vstack([cells + i * len(points) for i in range(copies)])
        points = np.tile(points, (copies, 1))
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", _CELLS[dim - 1], 1, shape=(dim,)))

    # Slabs are already balanced, and let each rank read a contiguous part of a file.
    def stay(*_: object) -> object:
        here = np.full((len(cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(here)._cpp_object

    partitioner = stay if whole and dim > 1 else ghosting_partitioner()
    mesh = dolfinx.mesh.create_mesh(comm, cells.astype(np.int64), geometry, points, partitioner)
    facets, names = exterior_facets(mesh), [*side_names(dim), *[RIM] * (not whole)]
    middles = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    values = np.full(len(facets), len(names), dtype=np.int32)
    for side in range(2 * dim):
        x = axes[side // 2]
        values[np.abs(middles[:, side // 2] - x[-(side % 2)]) < np.diff(x).min() / 4] = side + 1
    return Domain(
        dolfinx.fem.functionspace(mesh, ("Lagrange", degree)),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, values),
        {name: i for i, name in enumerate(names, 1)},
    )


def ghosting_partitioner() -> object:
    """Without ghost cells, DOLFINx takes the ends of each rank's part of a line for boundaries."""
    return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)


def _share(count: int, comm: MPI.Comm) -> Indices:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> Any:
    """The boundary facets that this rank owns. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def bounding_box(mesh: dolfinx.mesh.Mesh) -> tuple[Array, Array]:
    """The lowest and the highest corner. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    return low, np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)


def mass_form(
    space: dolfinx.fem.FunctionSpace, weight: Any = 1, measure: ufl.Measure = ufl.dx
) -> dolfinx.fem.Form:
    """∫ u w, compiled. Collective."""
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    return compile_form(weight * ufl.inner(u, w) * measure, space.mesh.comm)


def stiffness_form(
    space: dolfinx.fem.FunctionSpace, axis: int | None = None, weight: Any = 1
) -> dolfinx.fem.Form:
    """∫ ∇u·∇w or its part along one axis, compiled. Collective."""
    pair = ufl.TrialFunction(space), ufl.TestFunction(space)
    slopes = [ufl.grad(f) if axis is None else f.dx(axis) for f in pair]
    return compile_form(weight * ufl.inner(*slopes) * ufl.dx, space.mesh.comm)


def petsc_matrix(form: dolfinx.fem.Form) -> PETSc.Mat:
    """The assembled matrix. Collective."""
    from dolfinx.fem.petsc import assemble_matrix  # slow to import, as it parses C

    matrix = assemble_matrix(form)
    matrix.assemble()
    return matrix
