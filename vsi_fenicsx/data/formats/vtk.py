"""ParaView's series: a .pvd of .vtu files, or of the .pvtu pieces that parallel runs write."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import parse

import numpy as np
from scipy.spatial import KDTree

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.formats.vtu import VtuFile
from vsi_fenicsx.data.formats.xdmf import tags_from
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.meshes import (
    StoredField,
    StoredMesh,
    checked_mesh,
    chosen_fields,
    components,
    mesh_snapshots,
)
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots

type Files = tuple[Path, ...]

# VTK's numbers for the linear, the quadratic and the general Lagrange cell of each shape.
_SHAPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the fields at the points of one fixed mesh. Collective."""
    source, notes = str(path), list[str]()
    with together(), reading(path):
        open_frame = lru_cache(maxsize=1)(_Frame)
        found, origins = {}, {}
        for name, series in _index(path).items():
            times = list(series)
            if options.frame_interval:
                times = [options.frame_interval * i for i in range(len(times))]
            frames = [tuple(files) for files in series.values()]
            first = open_frame(frames[0])
            reader = partial(_values, open_frame, frames, first.geometry, name)
            count, dim = reader(0).shape[1], int(np.count_nonzero(np.ptp(first.geometry[0], 0)))
            for key, field in components(name, StoredField(times, reader), count, dim).items():
                found[key], origins[key] = field, first
        chosen = chosen_fields(found, options, source, notes)
        first, *others = (origins[key] for key in chosen.values())
        if not all(_same(first.geometry, other.geometry) for other in others):
            raise InputError(f"{path} has fields on different meshes. Choose some with --fields.")
        mesh = checked_mesh(first.mesh(source), source)
        wanted = options.facet_tags not in (None, "none")
        tags = tags_from(options.facet_tags, mesh.points.shape[1], notes) if wanted else None
    fields = {name: found[key] for name, key in chosen.items()}
    return [mesh_snapshots(mesh, fields, tags, options, source, notes)]


def _beside(path: Path, name: str) -> Path:
    target = path.resolve().parent / name.replace("\\", "/")
    if not target.is_file():
        raise InputError(f"{path} needs the file {name}. Copy it along with the series.")
    return target


def _index(path: Path) -> dict[str, dict[float, list[Path]]]:
    """For each field and time, its .vtu files. DOLFINx may give each field files of its own."""
    entries = [(0.0, "0", path.resolve())]
    if path.suffix.lower() == ".pvd":
        entries = [
            (
                float(item.attrib["timestep"]),
                item.get("part", "0"),
                _beside(path, item.attrib["file"]),
            )
            for item in parse(path).iter("DataSet")
        ]
    index: dict[str, dict[float, list[Path]]] = defaultdict(lambda: defaultdict(list))
    seen = set()
    for time, part, file in entries:
        if file.suffix.lower() == ".pvtu":
            root = parse(file).getroot()
            pieces = [_beside(file, item.attrib["Source"]) for item in root.iter("Piece")]
            arrays = root.findall("*/PPointData/PDataArray")
        else:
            pieces, arrays = [file], VtuFile(file).pieces[0].findall("PointData/DataArray")
        for name in (item.attrib["Name"] for item in arrays):
            if name.startswith("vtk"):
                continue
            if (name, time, part) in seen:
                raise InputError(
                    f"{path} has {name!r} at the repeated time {time:g}. Give each function its "
                    "own name, and each frame its own time."
                )
            seen.add((name, time, part))
            index[name][time] += pieces
    return index


def _same(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first[:2], second[:2], strict=True))


def _values(
    open_frame: Callable[[Files], "_Frame"],
    frames: list[Files],
    geometry: tuple[Any, ...],
    name: str,
    index: int,
) -> Array:
    frame = open_frame(frames[index])
    if not _same(geometry, frame.geometry):
        raise InputError(f"The mesh changes in {frames[index][0]}. Write all frames on one mesh.")
    return frame.joined("PointData", name)


class _Frame:
    """The pieces of one time, laid end to end."""

    def __init__(self, files: Files) -> None:
        self._pieces = [
            (file, piece)
            for file in map(VtuFile, files)
            for piece in file.pieces
            if int(piece.attrib["NumberOfCells"])
        ]

    def _each(self, place: str, name: str | None = None) -> list[Any]:
        return [
            file.array(item)
            for file, piece in self._pieces
            for item in piece.findall(f"{place}/DataArray")
            if name in (None, item.get("Name"))
        ]

    def joined(self, place: str, name: str | None = None) -> Any:
        """One array of every piece."""
        return np.concatenate(self._each(place, name))

    @cached_property
    def geometry(self) -> tuple[Array, Any]:
        """The points, and the cells' nodes in one row."""
        points = self._each("Points")
        starts = np.cumsum([0, *map(len, points)])
        nodes = zip(self._each("Cells", "connectivity"), starts, strict=False)
        return np.concatenate(points), np.concatenate([n.ravel() + start for n, start in nodes])

    def mesh(self, source: str) -> StoredMesh:
        """The mesh without ghost cells. Points that pieces share become the owner's."""
        points, nodes = self.geometry
        types = self.joined("Cells", "types").ravel()
        shape = [name for name, codes in _SHAPES.items() if types[0] in codes]
        sizes = {
            n for ends in self._each("Cells", "offsets") for n in np.diff(ends.ravel(), prepend=0)
        }
        if not shape or len(sizes) > 1 or (types != types[0]).any():
            raise InputError(
                f"{source} has cells of VTK type {np.unique(types).tolist()}. Use one kind of "
                "cell: intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
            )
        cells = nodes.astype(np.int64).reshape(len(types), -1)
        if ghosts := self._each("CellData", "vtkGhostType"):
            cells = cells[np.concatenate(ghosts).ravel() % 2 == 0]
        if len(self._pieces) > 1 and len(np.unique(cells)) < cells.size:
            cells = self._owners(points)[cells]
        return StoredMesh(shape[0], points, cells)

    def _owners(self, points: Array) -> Any:
        """For each point, the first at its place that is not a ghost. Ghosts may be stale."""
        flags = self._each("PointData", "vtkGhostType")
        ghost = np.concatenate(flags).ravel() % 2 if flags else np.zeros(len(points))
        order = np.argsort(ghost, kind="stable")
        tolerance = 16 * np.finfo(points.dtype).eps * np.abs(points).max()
        pairs = KDTree(points[order]).query_pairs(tolerance, output_type="ndarray")
        first = np.arange(len(points))
        np.minimum.at(first, pairs[:, 1], pairs[:, 0])
        return order[first][np.argsort(order)]
