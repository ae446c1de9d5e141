"""What a solver's output holds, whatever its format: arrays at times, and where they lie."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError

# The dimension and the number of corners of each kind of cell.
CELLS = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
# VTK's numbers for the linear, the quadratic and the general Lagrange cell of each shape.
VTK_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}


@dataclass(frozen=True, eq=False)
class StoredMesh:
    """A whole mesh of one kind of cell, with each cell's nodes in VTK's order.

    Attributes:
        ghosts: Which points are copies of another piece's. Their values may be stale.
    """

    cell: str
    points: Array
    cells: Any
    ghosts: Any = None


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points with no cells. If only some of the stored values count, `rows` are those."""

    points: Array
    rows: Any = None


@dataclass(frozen=True, eq=False)
class Lattice:
    """A tensor grid whose values are stored with x fastest."""

    axes: tuple[Array, ...]


type Sites = StoredMesh | Cloud | Lattice


@dataclass(frozen=True)
class StoredFrame:
    """One array at one time. It has a row for each site, and a column for each component.

    Attributes:
        key: Frames with equal keys have the same sites, which then need not be compared.
    """

    time: float | None
    read: Callable[[], Array]
    sites: Callable[[], Sites]
    key: Hashable


@dataclass(frozen=True)
class StoredTags:
    """Tagged facets, by their midpoints, and any names that the file gives the tags."""

    middles: Array
    values: Any
    names: Mapping[str, int]


@dataclass
class Contents:
    """The frames of each array by name, at the nodes and in the cells.

    Attributes:
        tags: Gives the tags that --facet-tags names, or the only ones, for a dimension.
    """

    at_nodes: dict[str, list[StoredFrame]] = field(default_factory=lambda: defaultdict(list))
    in_cells: dict[str, list[StoredFrame]] = field(default_factory=lambda: defaultdict(list))
    tags: Callable[[str | None, int], StoredTags | None] | None = None

    def extend(self, other: "Contents") -> None:
        """Add the frames of a further file."""
        for mine, theirs in ((self.at_nodes, other.at_nodes), (self.in_cells, other.in_cells)):
            for name, frames in theirs.items():
                mine[name] += frames
        self.tags = self.tags or other.tags


def beside(path: Path, name: str) -> Path:
    """A file that another names."""
    target = path.resolve().parent / name.replace("\\", "/")
    if not target.is_file():
        raise InputError(f"{path} needs the file {name}. Copy it along with the series.")
    return target


def vtk_shape(code: int) -> str | None:
    """The kind of cell that VTK's number stands for, if it is a complete Lagrange cell."""
    return next((name for name, codes in VTK_TYPES.items() if code in codes), None)


def cell_moments(mesh: StoredMesh) -> tuple[Array, Array]:
    """The size and the centroid of each cell, as its corners span it."""
    import basix

    kind, (dim, count) = basix.CellType[mesh.cell], CELLS[mesh.cell]
    order = [0, 1, 3, 2, 4, 5, 7, 6][:count] if count == 2**dim else range(count)
    corners = mesh.points[mesh.cells[:, order]].astype(float)
    element = basix.create_element(basix.ElementFamily.P, kind, 1)
    places, weights = basix.make_quadrature(kind, 3 if count == 2**dim else 1)
    sizes, moments = np.zeros(len(corners)), np.zeros(corners[:, 0].shape)
    tables: Any = element.tabulate(1, np.asarray(places, dtype=float))
    for table, weight in zip(tables[..., 0].swapaxes(0, 1), weights, strict=True):
        edges = table[1:] @ corners
        size = weight * np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        sizes += size
        moments += size[:, None] * (table[0] @ corners)
    if not sizes.all():
        raise ValueError("a cell has no size")
    return sizes, moments / sizes[:, None]


def centroids(mesh: StoredMesh, rows: Any = None) -> Cloud:
    """Where a finite-volume code's values lie, as precisely as the mesh's points."""
    return Cloud(cell_moments(mesh)[1].astype(mesh.points.dtype), rows)


def rounding(points: Array) -> float:
    """How far apart two stored copies of one point may lie."""
    return 4 * float(np.finfo(points.dtype).eps * np.abs(points).max())
