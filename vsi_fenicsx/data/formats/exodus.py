"""Exodus II, as MOOSE and other codes write it: a NetCDF file of blocks, side sets and steps."""

import glob
import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.netcdf import open_netcdf
from vsi_fenicsx.data.limits import check_held, check_size
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.numbering import natural
from vsi_fenicsx.data.packing import NETCDF_UNWRITTEN
from vsi_fenicsx.data.stored import (
    CELLS,
    Cloud,
    Contents,
    Sites,
    StoredFrame,
    StoredMesh,
    StoredTags,
    centroids,
)

# For each shape: how its names start, its complete numbers of nodes, and the corners of its sides.
_SHAPES = {
    "interval": ("EDGE|BAR|BEAM|TRUSS", (2, 3), "0 1"),
    "triangle": ("TRI", (3, 6), "01 12 20"),
    "quadrilateral": ("QUAD|SHELL", (4, 9), "01 12 23 30"),
    "tetrahedron": ("TET", (4, 10), "013 123 032 021"),
    "hexahedron": ("HEX", (8, 27), "0154 1265 2376 0473 0321 4567"),
}
_HEX27_IN_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]


def contents(path: Path, notes: list[str]) -> Contents:
    """Its steps, and those of the files NAME-s002 and so on that follow a change of the mesh."""
    later = sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*"), key=natural)
    later = [file for file in later if file.name.rpartition("-s")[2].isdigit()]
    found = _File(path, notes).contents()
    for file in later:
        found.extend(_File(file, []).contents())
    notes += [f"It goes on in {listing(file.name for file in later)}."] * bool(later)
    return found


class _File:
    def __init__(self, path: Path, notes: list[str]) -> None:
        self._path, self._notes = path, notes
        self._data, self._release = open_netcdf(path)
        sizes = self._data.sizes
        if "num_nodes" not in sizes:
            raise InputError(f"{path} is not an Exodus II file. If it is NetCDF, end it in .nc.")
        check_size(sizes.get("time_step", 0), [sizes["num_nodes"]], 1, str(path))
        numbers = range(1, sizes.get("num_el_blk", 0) + 1)
        self._blocks = [number for number in numbers if f"connect{number}" in self._data]

    def _read(self, name: str, *index: int) -> Any:
        variable = self._data.variables[name][index]
        check_held(8 * variable.size, str(self._path))
        values = np.array(variable.values)
        if self._release:
            self._release()
        if values.dtype.kind == "f" and (values == values.dtype.type(NETCDF_UNWRITTEN)).any():
            raise EOFError(f"{name} is not written to its end")
        return values

    def _names(self, key: str) -> list[str]:
        rows = self._read(key) if key in self._data else []
        return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]

    def contents(self) -> Contents:
        """The nodal variables, and the element variables that every block has."""
        found = Contents(tags=self._tags)
        times = self._read("time_whole").tolist() if "time_whole" in self._data else []
        arrays = [
            (found.at_nodes, name, partial(self._nodal, i), partial(self._sites, False))
            for i, name in enumerate(self._names("name_nod_var"), 1)
        ]
        for i, name in enumerate(self._names("name_elem_var"), 1):
            keys = [f"vals_elem_var{i}eb{block}" for block in self._blocks]
            if all(key in self._data for key in keys):
                read = partial(self._elemental, keys)
                arrays.append((found.in_cells, name, read, partial(self._sites, True)))
            else:
                self._notes.append(f"{name} is not in every block, and is passed over.")
        for frames, name, read, sites in arrays:
            for step, time in enumerate(times):
                frames[name].append(StoredFrame(time, partial(read, step), sites, self._path))
        return found

    def _nodal(self, number: int, step: int) -> Array:
        if "vals_nod_var" in self._data:  # the older layout
            return self._read("vals_nod_var", step, number - 1)
        return self._read(f"vals_nod_var{number}", step)

    def _elemental(self, keys: list[str], step: int) -> Array:
        return np.concatenate([self._read(key, step) for key in keys])

    def _points(self) -> Array:
        if "coord" in self._data:
            return self._read("coord").T
        return np.column_stack(
            [self._read(f"coord{a}") for a in "xyz" if f"coord{a}" in self._data]
        )

    def _kind(self, block: int) -> str:
        return str(self._data[f"connect{block}"].attrs["elem_type"]).upper()

    def _block(self, block: int, points: Array) -> StoredMesh:
        kind, cells = self._kind(block), self._read(f"connect{block}").astype(np.int64) - 1
        shapes = [name for name, about in _SHAPES.items() if re.match(about[0], kind)]
        if not shapes:
            raise InputError(
                f"{self._path} has {kind} cells. Use intervals, triangles, quadrilaterals, "
                "tetrahedra or hexahedra, or export it from ParaView as .vtu files."
            )
        if cells.shape[1] not in _SHAPES[shapes[0]][1]:
            cells = cells[:, : CELLS[shapes[0]][1]]
            if (note := f"Of its {kind} cells, only the corners are used.") not in self._notes:
                self._notes.append(note)
        return StoredMesh(
            shapes[0], points, cells[:, _HEX27_IN_VTK] if cells.shape[1] == 27 else cells
        )

    def _sites(self, in_cells: bool) -> Sites:
        points = self._points()
        blocks = [self._block(block, points) for block in self._blocks]
        if in_cells:
            return Cloud(np.concatenate([centroids(block).points for block in blocks]))
        dim = max(CELLS[block.cell][0] for block in blocks)
        blocks = [block for block in blocks if CELLS[block.cell][0] == dim]
        if len({(block.cell, block.cells.shape[1]) for block in blocks}) == 1:
            return StoredMesh(blocks[0].cell, points, np.concatenate([b.cells for b in blocks]))
        self._notes.append("Its blocks differ in their cells, so it is read as scattered samples.")
        rows = np.unique(np.concatenate([block.cells.ravel() for block in blocks]))
        return Cloud(points[rows], rows)

    def _tags(self, wanted: str | None, dim: int) -> StoredTags | None:
        """The side sets. A facet that is in several takes the smallest."""
        if wanted:
            raise InputError(
                f"{self._path} has side sets. --facet-tags takes none or an XDMF file."
            )
        numbers = self._read("ss_prop1").tolist() if "ss_prop1" in self._data else []
        points = self._points()
        blocks = [self._block(block, points) for block in self._blocks]
        sets = {
            number: self._middles(i, blocks, dim)
            for i, number in enumerate(numbers, 1)
            if f"elem_ss{i}" in self._data
        }
        if not (order := sorted(sets, key=lambda number: len(sets[number]))):
            return None
        middles = np.concatenate([sets[number] for number in order])
        values = np.repeat(order, [len(sets[number]) for number in order]).astype(np.int32)
        first = np.unique(middles, axis=0, return_index=True)[1]
        if len(first) < len(middles):
            self._notes.append("Side sets overlap. A facet takes the name of the smallest.")
        names = self._names("ss_names")
        counts = Counter(names)
        named = {k: v for k, v in zip(names, numbers, strict=False) if k and counts[k] == 1}
        return StoredTags(middles[first], values[first], named) if len(first) else None

    def _middles(self, number: int, blocks: list[StoredMesh], dim: int) -> Array:
        """Elements count from 1 through all blocks, and so do an element's sides."""
        elements, sides = (self._read(f"{key}_ss{number}") - 1 for key in ("elem", "side"))
        middles = []
        for number, block in zip(self._blocks, blocks, strict=True):
            inside = (elements >= 0) & (elements < len(block.cells))
            if CELLS[block.cell][0] == dim:
                table = np.array([list(map(int, side)) for side in _SHAPES[block.cell][2].split()])
                own = sides[inside] - 2 * self._is_shell(number, len(table))
                rows, own = elements[inside][own >= 0], own[own >= 0]
                corners = np.sort(block.cells[rows[:, None], table[own]])
                middles.append(block.points[corners].mean(axis=1, dtype=float))
            elements = elements - len(block.cells)
        return np.concatenate(middles)

    def _is_shell(self, block: int, count: int) -> bool:
        """A shell's first two sides are its faces. A triangle in 3-D may be numbered either way."""
        if "SHELL" in self._kind(block):
            return True
        keys = [str(key) for key in self._data if str(key).startswith("side_ss")]
        return count == 3 and any(self._read(key).max() > count for key in keys)
