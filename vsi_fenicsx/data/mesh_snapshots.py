"""Series of finite-element fields on any mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.domain import Domain, bounding_box
from vsi_fenicsx.data.snapshots import Snapshots


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshSnapshots(Snapshots):
    """Nodal values in `domain.space`. Each rank holds its own nodes and its ghosts."""

    domain: Domain

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def tags(self) -> Mapping[str, int]:
        return self.domain.boundaries

    @property
    def comm(self) -> MPI.Comm:
        return self.domain.comm

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return bounding_box(self.domain.mesh)

    def sites(self, frame: int) -> Array:
        return self.domain.points

    def owned(self, values: Array) -> Array:
        return values[: self.domain.owned]

    def whole(self, values: Array) -> Array:
        return np.concatenate(self.comm.allgather(self.owned(values)))[self._order]

    @cached_property
    def _order(self) -> Indices:
        points = np.concatenate(self.comm.allgather(self.owned(self.domain.points)))
        return np.argsort(points @ np.sqrt([2, 3, 5][: self.dim]))

    def over_frames[R](self, work: Callable[[int], R], frames: Sequence[int]) -> list[list[R]]:
        with together(self.comm):
            mine = [work(frame) for frame in frames]
        return [list(parts) for parts in zip(*self.comm.allgather(mine), strict=True)]

    def boundary_places(self) -> list[Any]:
        return [n[n < self.domain.owned] for n in map(self.domain.boundary_nodes, self.boundaries)]

    def layout(self) -> str:
        topology, nodes = self.domain.mesh.topology, self.domain.space.dofmap.index_map.size_global
        return (
            f"{self.dim}-D mesh of {topology.index_map(self.dim).size_global} "
            f"{topology.cell_name()} cells, degree {self.domain.degree}, {nodes} nodes"
        )
