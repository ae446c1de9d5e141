"""XDMF time series on one mesh. DOLFINx writes these, but cannot read their functions back."""

import json
from collections import defaultdict
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, parse

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.formats.hdf5 import open_file
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.meshes import (
    CELLS,
    StoredField,
    StoredMesh,
    StoredTags,
    checked_mesh,
    chosen_fields,
    components,
    mesh_snapshots,
)
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots

_ALIASES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the nodal fields, and the facet tags if there are any. Collective."""
    source, notes = str(path), list[str]()
    with together(), reading(path):
        document = _Document(path)
        mesh = checked_mesh(document.mesh(), source)
        dim = mesh.points.shape[1]
        found = document.fields(dim, notes)
        fields = {k: found[v] for k, v in chosen_fields(found, options, source, notes).items()}
        wanted = options.facet_tags
        tags = (
            tags_from(wanted, dim, notes)
            if _is_elsewhere(wanted)
            else document.tags(wanted, dim, notes)
        )
    return [mesh_snapshots(mesh, fields, tags, options, source, notes)]


def _is_elsewhere(wanted: str | None) -> bool:
    return (wanted or "").lower().endswith((".xdmf", ".xmf"))


def tags_from(path: str | None, dim: int, notes: list[str]) -> StoredTags:
    """The facet tags in an XDMF file of their own."""
    if not path or not _is_elsewhere(path) or not Path(path).is_file():
        raise InputError(f"No such XDMF file: {path}. Give --facet-tags the file of the tags.")
    with reading(path):
        tags = _Document(Path(path)).tags(None, dim, notes)
    if tags is None:
        raise InputError(f"{path} has no tags on facets. Write them with write_meshtags.")
    return tags


class _Document:
    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.resolve().parent
        self._tree = parse(path)
        self._grids = list(self._tree.iter("Grid"))
        self._files: dict[str, Any] = {}

    def mesh(self) -> StoredMesh:
        """The one mesh, which later grids include or name again."""
        meshes = [
            g for g in self._grids if all(g.find(k) is not None for k in ("Topology", "Geometry"))
        ]
        if not meshes:
            raise InputError(f"{self._path} has no mesh. Call write_mesh before write_function.")
        cell = _cell(meshes[0], self._path)
        stored = {
            tuple(
                (item.text or "").strip()
                for key in ("Topology", "Geometry")
                for item in g.findall(f"{key}/DataItem")
            )
            for g in meshes
            if _cell(g, self._path) == cell
        }
        if len(stored) > 1:
            raise InputError(f"{self._path} has {len(stored)} meshes. Write one mesh to a file.")
        return StoredMesh(cell, self._points(meshes[0]), self._cells(meshes[0]))

    def fields(self, dim: int, notes: list[str]) -> dict[str, StoredField]:
        """The scalars at the nodes, by name."""
        series: dict[str, list[tuple[float, Element]]] = defaultdict(list)
        skipped = {}
        timed = [grid for grid in self._grids if grid.find("Time[@Value]") is not None]
        for grid in timed or self._grids[:1]:
            time = float(grid.findall("Time")[0].attrib["Value"]) if timed else 0.0
            for attribute in grid.findall("Attribute"):
                name = attribute.attrib["Name"]
                if attribute.get("Center", "Node") == "Node":
                    series[name].append((time, attribute.findall("DataItem")[0]))
                else:
                    skipped[name] = True
        if skipped:
            notes.append(f"Not stored at the nodes, and passed over: {listing(skipped)}.")
        fields = {}
        for name, frames in series.items():
            times, items = zip(*frames, strict=True)
            field = StoredField(times, partial(self._frame, items))
            fields.update(components(name, field, prod(_shape(items[0])[1:]), dim))
        return fields

    def tags(self, wanted: str | None, dim: int, notes: list[str]) -> StoredTags | None:
        """The facet tags that `wanted` names, or the only ones."""
        sets = {
            attribute.attrib["Name"]: (grid, attribute)
            for grid in self._grids
            if grid.find("Topology") is not None and CELLS[_cell(grid, self._path)][0] == dim - 1
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        if wanted == "none" or not (sets or wanted):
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

    def _frame(self, items: tuple[Element, ...], frame: int) -> Array:
        return self._array(items[frame])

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
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        if item.get("Format") != "HDF":
            raise InputError(f"{self._path} keeps its arrays in raw files. Write it with HDF5.")
        name, _, inner = text.rpartition(":")
        if name not in self._files:
            if not (self._folder / name).is_file():
                raise InputError(f"{self._path} needs the file {name}. Put it in the same folder.")
            self._files[name] = open_file(self._folder / name)
        data = self._files[name][inner]
        if data.size != prod(shape):
            raise ValueError(f"{inner} has shape {data.shape}, not {shape}")
        return data[()].reshape(shape)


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
