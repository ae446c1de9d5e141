"""The arrays and the sites of VTK's data sets, as NumPy has them."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, grid_points, midpoints
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.vtk_library import vtk
from vsi_fenicsx.data.stored import (
    CELLS,
    Cloud,
    Lattice,
    Sites,
    StoredMesh,
    cell_moments,
    centroids,
    vtk_shape,
)

_GHOSTS, _NUMBERS = "vtkGhostType", "vtkOriginalCellIds"
_DUPLICATE, _HIDDEN_POINT, _HIDDEN_CELL = 1, 2, 8 | 32  # bits of vtkGhostType; 8 is "refined"
# Pixels and voxels count their corners row by row.
_BOXES = {8: ("quadrilateral", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


class Pieces:
    """The pieces of one time, laid end to end."""

    def __init__(self, pieces: list[Any], source: str) -> None:
        self._pieces = [piece for piece in pieces if piece and piece.GetNumberOfPoints()]
        self._source = source

    def names(self) -> list[tuple[bool, str]]:
        """For each array of numbers, whether it lies in the cells, and its name."""
        return [
            (in_cells, array.GetName())
            for piece in self._pieces[:1]
            for in_cells, data in ((False, piece.GetPointData()), (True, piece.GetCellData()))
            for array in map(data.GetArray, range(data.GetNumberOfArrays()))
            if array and array.GetName() and not array.GetName().startswith("vtk")
        ]

    def time(self) -> float | None:
        """The time that ParaView or VisIt would show."""
        for piece in self._pieces[:1]:
            for array in map(piece.GetFieldData().GetArray, ("TimeValue", "TIME", "Time", "time")):
                if array and array.GetNumberOfValues() == 1:
                    return array.GetTuple1(0)
        return None

    def values(self, in_cells: bool, name: str) -> Array:
        """One array of every piece, with NaN where it is marked as hidden or not valid."""
        values = self._joined(in_cells, name)
        hidden = self._flagged(in_cells, _HIDDEN_CELL if in_cells else _HIDDEN_POINT)
        if not in_cells:  # resampling leaves zeros outside the source's domain
            hidden |= self._joined(False, "vtkValidPointMask", 1) == 0
        values = values.reshape(len(values), -1)
        return np.where(hidden[:, None], np.nan, values) if hidden.any() else values

    def digest(self) -> bytes:
        """Equal for frames with the same points, cells and ghosts."""
        parts = [self._flagged(in_cells, 255) for in_cells in (False, True)]
        for piece in self._pieces:
            if axes := _axes(piece):
                parts += [*axes, np.array(list(map(len, axes)))]
            else:
                parts += _arrays(self._unstructured(piece))
        return b"".join(hashlib.sha256(np.ascontiguousarray(part)).digest() for part in parts)

    def sites(self, in_cells: bool, notes: list[str]) -> Sites:
        """Where the rows of `values` lie."""
        if len(self._pieces) == 1 and (axes := _axes(self._pieces[0])):
            return Lattice(tuple(midpoints(a) if in_cells and len(a) > 1 else a for a in axes))
        grids = [self._unstructured(piece) for piece in self._pieces]
        points, nodes, sizes, types = _end_to_end(grids)
        ghosts = self._flagged(False, _DUPLICATE)
        dims = np.zeros(256, dtype=int)
        for code in np.unique(types).tolist():
            dims[code] = _dimension(code, self._source)
        dim = dims[types].max(initial=0)
        if not dim:  # particles
            rows = nodes if in_cells else np.flatnonzero(~ghosts)
            return Cloud(points[rows], None if in_cells else rows)
        # Meshers add the boundary's facets as cells.
        kept = (dims[types] == dim) & ~self._flagged(True, _DUPLICATE | _HIDDEN_CELL)
        mesh = _uniform(points, nodes[np.repeat(kept, sizes)], sizes[kept], types[kept])
        if mesh and in_cells:
            return centroids(mesh, np.flatnonzero(kept))
        if mesh:
            return replace(mesh, ghosts=ghosts)
        mesh, parents = self._simplices(grids, kept, dim)
        if in_cells:
            weights, centres = cell_moments(mesh)
            moments = [np.bincount(parents, weights * x, len(kept)) for x in (1, *centres.T)]
            total, *sums = np.array(moments)[:, kept]
            return Cloud(np.transpose(sums / total).astype(points.dtype), np.flatnonzero(kept))
        if (note := "Its cells are mixed or not Lagrange cells, and are split.") not in notes:
            notes.append(note)
        return replace(mesh, ghosts=ghosts)

    def _simplices(self, grids: list[Any], kept: Any, dim: int) -> tuple[StoredMesh, Any]:
        """The kept cells as linear simplices on the same points, and the cell that each is from."""
        from vtkmodules.util.numpy_support import numpy_to_vtk

        split, start = [], 0
        for grid in grids:
            bare = grid.NewInstance()
            bare.CopyStructure(grid)
            numbers = numpy_to_vtk(start + np.arange(grid.GetNumberOfCells()), deep=True)
            numbers.SetName(_NUMBERS)
            bare.GetCellData().AddArray(numbers)
            splitter = vtk("FiltersGeneral", self._source).vtkDataSetTriangleFilter()
            splitter.SetInputData(bare)
            splitter.Update()
            split.append(splitter.GetOutput())
            start += grid.GetNumberOfCells()
        points, nodes, sizes, types = _end_to_end(split)
        parents = np.concatenate([_numpy(s.GetCellData().GetArray(_NUMBERS)) for s in split])
        own = kept[parents]
        mesh = _uniform(points, nodes[np.repeat(own, sizes)], sizes[own], types[own])
        if not mesh or CELLS[mesh.cell][0] != dim or len(np.unique(parents[own])) < kept.sum():
            raise InputError(
                f"{self._source} has cells that cannot be split. Use one kind of cell: intervals, "
                "triangles, quadrilaterals, tetrahedra or hexahedra."
            )
        return mesh, parents[own]

    def _unstructured(self, piece: Any) -> Any:
        if piece.IsA("vtkUnstructuredGrid"):
            return piece
        converter = vtk("FiltersCore", self._source).vtkAppendFilter()
        converter.SetInputData(piece)
        if not piece.IsA("vtkPointSet"):
            converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.Update()
        return converter.GetOutput()

    def _joined(self, in_cells: bool, name: str, default: int | None = None) -> Any:
        parts = []
        for piece in self._pieces:
            count = piece.GetNumberOfCells() if in_cells else piece.GetNumberOfPoints()
            array = (piece.GetCellData() if in_cells else piece.GetPointData()).GetArray(name)
            if (array.GetNumberOfTuples() != count) if array else (default is None and count):
                raise ValueError(f"{name} does not fit its mesh in {self._source}")
            if array or default is not None:
                parts.append(_numpy(array) if array else np.full(count, default, np.uint8))
        return np.concatenate(parts or [np.zeros(0, np.uint8)])

    def _flagged(self, in_cells: bool, bits: int) -> Any:
        return self._joined(in_cells, _GHOSTS, 0).astype(np.uint8) & bits > 0


def _numpy(array: Any) -> Any:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.asarray(vtk_to_numpy(array))


def _dimension(code: int, source: str) -> int:
    cell = vtk("CommonDataModel", source).vtkGenericCell()
    cell.SetCellType(code)
    return cell.GetCellDimension()


def _axes(piece: Any) -> list[Array] | None:
    """The coordinates along x, y and z, if it is a tensor grid that is stored with x fastest."""
    if piece.IsA("vtkRectilinearGrid"):
        return [_numpy(getattr(piece, f"Get{axis}Coordinates")()) for axis in "XYZ"]
    if piece.IsA("vtkImageData"):
        matrix = piece.GetDirectionMatrix()
        turn = np.array([[matrix.GetElement(i, j) for j in range(3)] for i in range(3)])
        if np.count_nonzero(turn - np.diag(turn.diagonal())):
            return None
        ends, steps = np.reshape(piece.GetExtent(), (3, 2)), turn.diagonal() * piece.GetSpacing()
        rows = zip(piece.GetOrigin(), steps, ends, strict=True)
        return [origin + step * np.arange(low, high + 1) for origin, step, (low, high) in rows]
    if piece.IsA("vtkStructuredGrid"):
        points = _numpy(piece.GetPoints().GetData())
        nx, ny, _ = np.diff(np.reshape(piece.GetExtent(), (3, 2))).ravel() + 1
        axes = [points[:nx, 0], points[: nx * ny : nx, 1], points[:: nx * ny, 2]]
        if np.array_equal(grid_points(axes[::-1])[:, ::-1], points):
            return axes
    return None


def _arrays(grid: Any) -> list[Any]:
    """The points, the cells' nodes in one row, how many each has, and their types."""
    points = _numpy(grid.GetPoints().GetData())
    points = points if points.dtype.kind == "f" else points.astype(float)
    if not grid.GetNumberOfCells():
        return [points, *[np.zeros(0, np.int64)] * 3]
    cells = grid.GetCells()
    nodes, ends = _numpy(cells.GetConnectivityArray()), _numpy(cells.GetOffsetsArray())
    if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= len(points):
        raise ValueError("its cells do not fit its points")
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    return [points, nodes.astype(np.int64), np.diff(ends), _numpy(types)]


def _end_to_end(grids: list[Any]) -> list[Any]:
    parts = [_arrays(grid) for grid in grids]
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    for part, start in zip(parts, starts, strict=False):
        part[1] = part[1] + start
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _uniform(points: Array, nodes: Any, sizes: Any, types: Any) -> StoredMesh | None:
    """The mesh, if all its cells are of one complete Lagrange kind."""
    if (types != types[0]).any() or (sizes != sizes[0]).any():
        return None
    shape, order = _BOXES.get(types[0]) or (vtk_shape(types[0]), slice(None))
    return StoredMesh(shape, points, nodes.reshape(len(types), -1)[:, order]) if shape else None
