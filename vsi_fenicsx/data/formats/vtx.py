"""The ADIOS2 folders that DOLFINx's VTXWriter writes, with a block for each rank."""

from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.extras import optional
from vsi_fenicsx.data.limits import check_held, check_size
from vsi_fenicsx.data.stored import Contents, Sites, StoredFrame, StoredMesh, centroids, vtk_shape


def contents(path: Path, notes: list[str]) -> Contents:
    """The arrays that its VTK schema lists."""
    store, found = _Store(path), Contents()
    for place, frames in (("PointData", found.at_nodes), ("CellData", found.in_cells)):
        for item in store.schema.iterfind(f".//{place}/DataArray"):
            if (name := item.attrib["Name"]) == "TIME" or name.startswith("vtk"):
                continue
            for step, time in enumerate(store.times(name)):
                mesh = step * store.remeshed
                sites = partial(store.sites, mesh, place == "CellData")
                read = partial(store.joined, name, step)
                frames[name].append(StoredFrame(time, read, sites, (path, mesh)))
    return found


class _Store:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, optional("adios2", path).FileReader(str(path.resolve()))
        if "vtk.xml" not in self._file.available_attributes():
            raise InputError(f"{path} has no VTK schema. Write it with DOLFINx's VTXWriter.")
        self.schema = fromstring(self._file.read_attribute("vtk.xml"))
        about = self._file.available_variables()
        self._counts = {name: int(facts["AvailableStepsCount"]) for name, facts in about.items()}
        self._blocks: dict[str, Any] = {}
        check_size(self._counts["step"], (), 1, str(path))
        self.remeshed = self._counts["geometry"] > 1

    def times(self, name: str) -> list[float]:
        """The time of each step, all of which must hold the array."""
        count = self._counts["step"]
        if self._counts[name] != count or self._counts["geometry"] not in (1, count):
            raise EOFError(f"{name} or the mesh is not in all {count} steps")
        return np.ravel(self._file.read("step", step_selection=[0, count])).tolist()

    def _parts(self, name: str, step: int) -> list[Any]:
        if name not in self._blocks:
            self._blocks[name] = self._file.all_blocks_info(name)
        shapes = [list(map(int, block["Count"].split(","))) for block in self._blocks[name][step]]
        check_size(1, [sum(shape[0] for shape in shapes)], 1, str(self._path))
        check_held(8 * sum(map(prod, shapes)), str(self._path))
        read = partial(self._file.read, name, step_selection=[step, 1])
        # A rank may have had no cells.
        return [
            read(block_id=i) if prod(s) else np.zeros(s, np.uint8) for i, s in enumerate(shapes)
        ]

    def joined(self, name: str, step: int) -> Array:
        """One array of every rank."""
        return np.concatenate(self._parts(name, step))

    def sites(self, step: int, in_cells: bool) -> Sites:
        """The mesh, or its cells' centres."""
        points, rows = self._parts("geometry", step), self._parts("connectivity", step)
        starts = np.cumsum([0, *map(len, points)])
        # Each row starts with its number of nodes.
        cells = [part[:, 1:] + start for part, start in zip(rows, starts, strict=False)]
        code = int(np.ravel(self._file.read("types", step_selection=[step, 1]))[0])
        if not (shape := vtk_shape(code)):
            raise InputError(
                f"{self._path} has cells of VTK type {code}. Use intervals, triangles, "
                "quadrilaterals, tetrahedra or hexahedra."
            )
        flags = iter(self._parts("vtkGhostType", step))  # a reused mesh adds stray blocks
        own = [next(each.ravel() for each in flags if len(each) == len(part)) for part in points]
        mesh = StoredMesh(shape, np.concatenate(points), np.concatenate(cells), np.hstack(own) > 0)
        return centroids(mesh) if in_cells else mesh
