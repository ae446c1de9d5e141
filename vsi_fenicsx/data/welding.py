"""Join the pieces and patches in which a mesh is stored, where they repeat their vertices."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.stored import CELLS, StoredMesh, rounding

_NEAR = 1e-3  # of the shortest edge, which allows for coordinates written with few digits
_JUMP = 2e-5  # of the largest value: two units of the last of six digits
_CUT_SHARE = 0.1  # of the points. Patches of up to 18 by 18 cells repeat more than this.
_SQUARE = [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    "quadrilateral": _SQUARE,
    "hexahedron": [(a + k, b + k) for a, b in _SQUARE for k in (0, 4)]
    + [(a, a + 4) for a in range(4)],
}


@dataclass(frozen=True)
class Seams:
    """Points that were joined, each to its `original`."""

    copies: Indices
    originals: Indices

    def jump(self, values: Array) -> float:
        """The largest difference across a seam, or 0 if rounding explains it."""
        gaps = np.abs(values[self.copies].astype(float) - values[self.originals])
        jump = float(np.fmax.reduce(gaps, initial=0))
        return jump if jump > _JUMP * np.fmax.reduce(np.abs(values), initial=0) else 0.0

    def check(self, name: str, values: Array, source: str) -> None:
        """Refuse a field that has two values at one place."""
        if jump := self.jump(values):
            raise InputError(
                f"{source}: {name!r} is discontinuous, with jumps of up to {jump:.3g} between "
                "cells. Write continuous Lagrange functions, or one value for each cell."
            )


def welded(
    mesh: StoredMesh, samples: Iterable[tuple[str, Array]], source: str, notes: list[str]
) -> tuple[StoredMesh, Seams]:
    """The mesh with one point at each place, unless it is cut there on purpose.

    Args:
        samples: Some frames of the fields by name, which show whether they jump at the seams.
    """
    ghosts = np.zeros(len(mesh.points), bool) if mesh.ghosts is None else mesh.ghosts
    used = np.bincount(mesh.cells.ravel(), minlength=len(ghosts)) > 0
    first = first_at_place(mesh.points, _tolerance(mesh), ghosts + 2 * ~used)
    own = np.arange(len(first))
    apart = replace(mesh, cells=np.where(ghosts, first, own)[mesh.cells])
    copies = np.flatnonzero((first != own) & used & ~ghosts)
    joined, seams = replace(mesh, cells=first[mesh.cells]), Seams(copies, first[copies])
    if not len(copies):
        return apart, seams
    for name, values in samples:
        if not seams.jump(values):
            continue
        if len(copies) > _CUT_SHARE * used.sum() and _bodies(apart) > _bodies(joined):
            seams.check(name, values, source)
        notes.append(f"{name} jumps at repeated vertices, so the mesh is taken to be cut there.")
        return apart, Seams(copies[:0], copies[:0])
    notes.append(f"{len(copies):,} repeated vertices are joined, as the fields agree there.")
    return joined, seams


def first_at_place(points: Array, tolerance: float, rank: Any = None) -> Indices:
    """For each point, the first one at its place among those of the lowest `rank`."""
    order = np.arange(len(points)) if rank is None else np.argsort(rank, kind="stable")
    tree = _tree(points[order])
    pairs = tree.query_pairs(tolerance, output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return order[first[first]][np.argsort(order)]


def has_hanging_nodes(mesh: StoredMesh) -> bool:
    """Whether a corner halves another cell's edge. DOLFINx would find a boundary there."""
    if mesh.cell not in _EDGES:
        return False
    ends = np.sort(mesh.cells[:, _EDGES[mesh.cell]].reshape(-1, 2))
    edges = np.unique(ends[ends[:, 0] < ends[:, 1]] @ [len(mesh.points), 1])
    middles = mesh.points[np.stack(np.divmod(edges, len(mesh.points)))].mean(axis=0, dtype=float)
    corners = mesh.points[np.unique(mesh.cells[:, : CELLS[mesh.cell][1]])]
    tree = _tree(corners)
    return bool(np.isfinite(tree.query(middles, distance_upper_bound=_tolerance(mesh))[0]).any())


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree  # only now, so that a bad file fails sooner

    return KDTree(points, balanced_tree=False)


def _tolerance(mesh: StoredMesh) -> float:
    corners = mesh.cells[:, : CELLS[mesh.cell][1]].T
    start = mesh.points[corners[0]]
    lengths = np.array([np.linalg.norm(mesh.points[other] - start, axis=1) for other in corners])
    shortest = float(lengths[lengths > 0].min(initial=np.inf)) / mesh.cells.shape[1]
    return min(max(_NEAR * shortest, rounding(mesh.points)), shortest / 2)


def _bodies(mesh: StoredMesh) -> int:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    cells, size = mesh.cells, len(mesh.points)
    links = (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
    graph = coo_array((np.ones(cells.size, bool), links), shape=(size, size))
    return len(np.unique(connected_components(graph, directed=False)[1][cells[:, 0]]))
