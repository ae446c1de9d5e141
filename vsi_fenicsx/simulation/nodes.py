"""The space that holds a simulation's unknowns: a block at each node, periodic images merged."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any, Protocol

from mpi4py import MPI  # isort: skip
import basix.ufl
import dolfinx
import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.domain import Domain, bounding_box
from vsi_fenicsx.data.snapshots import AXES


def smallest_cell(domain: Domain) -> float:
    """The least diameter of any cell. Collective."""
    cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    return domain.comm.allreduce(domain.mesh.h(domain.dim, cells).min(initial=np.inf), MPI.MIN)


def global_numbers(domain: Domain) -> Indices:
    """The number of each of this rank's nodes, ghosts included, among those of all ranks."""
    local = np.arange(len(domain.points), dtype=np.int32)
    return domain.space.dofmap.index_map.local_to_global(local)


def block_space(
    domain: Domain, width: int, periodic: Sequence[int] = ()
) -> tuple[dolfinx.fem.FunctionSpace, Indices, Indices]:
    """A space of `width` components that is periodic along the given axes. Collective.

    Periodicity is in the numbering, so forms and solvers need know nothing of it.

    Returns:
        The space; its node for each of the domain's nodes, ghosts included; and the domain's
        node for each node that it owns.
    """
    scalar, comm, owned = domain.space.dofmap, domain.comm, domain.owned
    number = global_numbers(domain)
    image = number.copy()
    merged = np.empty(0, dtype=np.int64)
    for axis in periodic:
        far, near = _pairs(domain, axis, number)
        moved = np.isin(image, far)
        image[moved] = near[np.searchsorted(far, image[moved])]
        merged = np.union1d(merged, far)
    kept = np.flatnonzero(image[:owned] == number[:owned])
    image -= np.searchsorted(merged, image)  # close the gaps in the numbering
    ends = np.cumsum(comm.allgather(len(kept)))
    first = ends[comm.rank] - len(kept)
    is_ghost = (image < first) | (image >= ends[comm.rank])
    ghosts = np.unique(image[is_ghost])
    owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
    rows = np.where(is_ghost, len(kept) + np.searchsorted(ghosts, image), image - first)

    element = basix.ufl.blocked_element(domain.space.ufl_element(), shape=(width,))
    plain = dolfinx.fem.functionspace(domain.mesh, element)
    dofmap = dolfinx.cpp.fem.DofMap(
        plain.dofmap.dof_layout,
        dolfinx.common.IndexMap(comm, len(kept), ghosts, owners, 1),
        width,
        dolfinx.graph.adjacencylist(rows[scalar.list].astype(np.int32))._cpp_object,
        width,
    )
    core = type(plain._cpp_object)(domain.mesh._cpp_object, plain.element._cpp_object, dofmap)
    return dolfinx.fem.FunctionSpace(domain.mesh, element, core), rows, kept


def _pairs(domain: Domain, axis: int, number: Indices) -> tuple[Indices, Indices]:
    """Global numbers of the nodes on an axis's far side, increasing, and of their images."""
    from scipy.spatial import KDTree

    low, high = bounding_box(domain.mesh)
    unit = ((domain.points - low) / (high - low))[: domain.owned]
    sides = []
    for end in (0, 1):
        on_side = np.flatnonzero(np.abs(unit[:, axis] - end) < 1e-9)
        points, numbers = zip(*domain.comm.allgather((unit[on_side], number[on_side])), strict=True)
        sides.append((np.concatenate(points), np.concatenate(numbers)))
    (near_points, near), (far_points, far) = sides
    far_points[:, axis] = 0
    distance, match = KDTree(near_points).query(far_points)
    with together(domain.comm):
        if len(near) != len(far) or distance.max() > 1e-7:
            raise InputError(
                f"The domain cannot be periodic along {AXES[axis]}: the nodes of its two sides do "
                "not match. Use a periodic mesh, or set these boundaries to dirichlet."
            )
    return far, near[match]


def total(comm: MPI.Comm, values: Array) -> Array:
    """The sum of each column over all ranks. Collective."""
    return comm.allreduce(values.sum(axis=0))


def largest(comm: MPI.Comm, values: Array) -> Array:
    """The largest magnitude in each column over all ranks; NaN if there is one. Collective."""
    # NumPy reduces a narrow table far faster a column at a time.
    mine = np.array([np.abs(column).max(initial=0.0) for column in values.T])
    return np.max(comm.allgather(mine), axis=0)


class Operator(Protocol):
    """A matrix in any form."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def dot(self, columns: Array, /) -> Any: ...


class Exchange:
    """Moves values between nodes and their ghosts. All methods are collective."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        nodes = space.dofmap.index_map
        self.comm, self.owned = space.mesh.comm, nodes.size_local
        self.local, self.total = self.owned + nodes.num_ghosts, nodes.size_global
        self.numbers = nodes.local_to_global(np.arange(self.local, dtype=np.int32))
        self._alone = self.comm.size == 1
        self._vector = lru_cache(8)(lambda width: dolfinx.la.vector(nodes, width))

    def spread(self, values: Array) -> Array:
        """The values, followed by those of the ghosts."""
        if self._alone:
            return values
        vector = self._vector(prod(values.shape[1:]))
        vector.array[: values.size] = values.ravel()
        vector.scatter_forward()
        return vector.array.reshape(self.local, *values.shape[1:]).copy()

    def collect(self, parts: Array) -> Array:
        """The sum of all ranks' parts, at the owned nodes."""
        if self._alone:
            return parts
        vector = self._vector(prod(parts.shape[1:]))
        vector.array[:] = parts.ravel()
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array.reshape(parts.shape)[: self.owned].copy()

    def apply(self, matrix: Operator, values: Array) -> Array:
        """The product with a matrix that acts on nodes, or on all of their components."""
        if self._alone:
            return matrix.dot(values.reshape(matrix.shape[1], -1)).reshape(values.shape)
        local = self.spread(values)
        if local.size:
            local = matrix.dot(local.reshape(matrix.shape[1], -1)).reshape(local.shape)
        return self.collect(local)

    def anywhere(self, flag: bool) -> bool:
        """Whether any rank's flag is set."""
        if self._alone:
            return flag
        flags = np.array([flag])
        self.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        return bool(flags[0])
