"""XDMF time series on meshes. DOLFINx writes these, but cannot read their functions back."""

import json
import re
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, parse

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.hdf5 import open_file
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.limits import check_held, check_size
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.stored import (
    CELLS,
    Cloud,
    Contents,
    Sites,
    StoredFrame,
    StoredMesh,
    StoredTags,
    beside,
    centroids,
)

_ALIASES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
_PARTS = ("Topology", "Geometry")


def contents(path: Path, notes: list[str]) -> Contents:
    """The values at the nodes and in the cells, and the facet tags if there are any."""
    return _Document(path).contents(notes)


def is_xdmf(name: str) -> bool:
    """Whether --facet-tags names a file."""
    return name.lower().endswith((".xdmf", ".xmf"))


def tags_from(path: str, dim: int, notes: list[str]) -> StoredTags:
    """The facet tags in an XDMF file of their own."""
    if not is_xdmf(path) or not Path(path).is_file():
        raise InputError(f"No such XDMF file: {path}. Give --facet-tags the file of the tags.")
    with reading(path):
        tags = _Document(Path(path)).tags(None, dim, notes)
    if tags is None:
        raise InputError(f"{path} has no tags on facets. Write them with write_meshtags.")
    return tags


class _Document:
    def __init__(self, path: Path) -> None:
        check_held(path.stat().st_size, str(path), copies=10)
        self._path, self._tree = path, parse(path)
        self._grids = list(self._tree.iter("Grid"))
        self._meshes = [grid for grid in self._grids if _has_mesh(grid)]
        self._named = {grid.get("Name"): grid for grid in reversed(self._grids)}

    def contents(self, notes: list[str]) -> Contents:
        """The attributes of each grid that has a time, or else of the first."""
        if not self._meshes:
            raise InputError(f"{self._path} has no mesh. Call write_mesh before write_function.")
        found, skipped = Contents(tags=partial(self.tags, notes=notes)), {}
        timed = [grid for grid in self._grids if grid.find("Time[@Value]") is not None]
        for grid in timed or self._grids[:1]:
            time = float(grid.findall("Time")[0].attrib["Value"]) if timed else None
            mesh = self._mesh_of(grid)
            for attribute in grid.findall("Attribute"):
                name, centre = attribute.attrib["Name"], attribute.get("Center", "Node")
                if centre not in ("Node", "Cell"):
                    skipped[name] = True
                    continue
                read = partial(self._array, attribute.findall("DataItem")[0])
                sites, key = partial(self._sites, mesh, centre), (self._path, _key(mesh))
                frames = found.at_nodes if centre == "Node" else found.in_cells
                frames[name].append(StoredFrame(time, read, sites, key))
        if skipped:
            notes.append(f"Not at the nodes or in the cells, and passed over: {listing(skipped)}.")
        return found

    def _mesh_of(self, grid: Element) -> Element:
        """The grid itself, or the one whose mesh it includes."""
        if _has_mesh(grid):
            return grid
        pointer = " ".join(item.get("xpointer", "") for item in grid.findall("{*}include"))
        if (name := re.search(r"""@Name=["'](.*?)["']""", pointer)) and name[1] in self._named:
            return next(filter(_has_mesh, self._named[name[1]].iter("Grid")))
        cell = _cell(self._meshes[0], self._path)
        keys = {_key(mesh) for mesh in self._meshes if _cell(mesh, self._path) == cell}
        if len(keys) > 1:
            raise InputError(f"{self._path} has {len(keys)} meshes. Write one mesh to a file.")
        return self._meshes[0]

    def _sites(self, grid: Element, centre: str) -> Sites:
        if (cell := _cell(grid, self._path)) == "point":
            return Cloud(self._points(grid))
        mesh = StoredMesh(cell, self._points(grid), self._cells(grid))
        return mesh if centre == "Node" else centroids(mesh)

    def tags(self, wanted: str | None, dim: int, notes: list[str]) -> StoredTags | None:
        """The facet tags that `wanted` names, or the only ones."""
        sets = {
            attribute.attrib["Name"]: (grid, attribute)
            for grid in self._grids
            if grid.find("Topology") is not None and CELLS[_cell(grid, self._path)][0] == dim - 1
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        if not (sets or wanted):
            return None
        if not wanted and len(sets) > 1:
            raise InputError(
                f"{self._path} has the facet tags {listing(sets)}. Choose one with --facet-tags."
            )
        name = find(wanted or next(iter(sets)), sets, "--facet-tags", str(self._path))
        grid, attribute = sets[name]
        values = self._array(attribute.findall("DataItem")[0]).ravel().astype(np.int32)
        if not values.size:
            return None
        placed = next(g for g in (grid, *self._grids) if g.find("Geometry") is not None)
        corners = self._cells(grid)[:, : CELLS[_cell(grid, self._path)][1]]
        if len(corners) != len(values):
            raise ValueError(f"{len(values)} tags for {len(corners)} facets")
        notes.append(f"The boundary is tagged by {name!r}.")
        named = self._tree.find(".//Information[@Name='tag_names']")
        names = {} if named is None else json.loads(named.attrib["Value"])
        return StoredTags(self._points(placed)[corners].mean(axis=1), values, names)

    def _points(self, grid: Element) -> Array:
        points = self._array(grid.findall("Geometry/DataItem")[0])
        return points if points.dtype.kind == "f" else points.astype(float)

    def _cells(self, grid: Element) -> Any:
        cells = self._array(grid.findall("Topology/DataItem")[0]).astype(np.int64)
        count = grid.findall("Topology")[0].get("NumberOfElements", len(cells))
        return cells.reshape(int(count), -1)

    def _array(self, item: Element) -> Any:
        text, shape = (item.text or "").strip(), _shape(item)
        check_size(1, shape[:1], 1, str(self._path))
        check_held(8 * prod(shape), str(self._path))
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        if item.get("Format") != "HDF":
            raise InputError(f"{self._path} keeps its arrays in raw files. Write it with HDF5.")
        name, _, inner = text.rpartition(":")
        with open_file(beside(self._path, name)) as file:  # there may be thousands of files
            if (data := file[inner]).size != prod(shape):
                raise ValueError(f"{inner} has shape {data.shape}, not {shape}")
            return data[()].reshape(shape)


def _has_mesh(grid: Element) -> bool:
    return all(grid.find(part) is not None for part in _PARTS)


def _key(mesh: Element) -> tuple[str, ...]:
    items = (item for part in _PARTS for item in mesh.findall(f"{part}/DataItem"))
    return tuple((item.text or "").strip() for item in items)


def _shape(item: Element) -> tuple[int, ...]:
    return tuple(map(int, item.attrib["Dimensions"].split()))


def _cell(grid: Element, path: Path) -> str:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    name = kind.lower().partition("_")[0]
    if (name := _ALIASES.get(name, name)) not in CELLS:
        raise InputError(
            f"{path} has {kind} cells. Use one kind of cell: intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    return name
