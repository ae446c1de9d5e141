"""VTK's files: XML, legacy and VTKHDF, alone or listed in a .pvd or a .series file."""

import json
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import parse

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.vtk_library import hdf_times, read_pieces
from vsi_fenicsx.data.formats.vtk_pieces import Pieces
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.stored import Contents, StoredFrame, beside

type Entry = tuple[float | None, str, Path, int]  # a time, a part, its file and the step in that


def contents(path: Path, notes: list[str]) -> Contents:
    """Every array of every step. DOLFINx may give each array files of its own."""
    entries, found, visit = _entries(path), Contents(), object()
    check_size(len({(time, step) for time, _, _, step in entries}), (), 1, str(path))
    holders: dict[Any, dict[str, Path]] = defaultdict(dict)
    keys = {}
    for time, part, file, step in entries:
        pieces = _opened(visit, (file,), step)
        keys[file, step] = pieces.digest()
        time = pieces.time() if time is None else time
        for in_cells, name in pieces.names():
            if part in holders[in_cells, name, time, step]:
                raise InputError(
                    f"{path} has {name!r} at the repeated time {time:g}. Give each function its "
                    "own name, and each frame its own time."
                )
            holders[in_cells, name, time, step][part] = file
    for (in_cells, name, time, step), parts in holders.items():
        files = tuple(parts.values())
        opened = partial(_opened, visit, files, step)
        read = partial(_ask, opened, Pieces.values, in_cells, name)
        sites = partial(_ask, opened, Pieces.sites, in_cells, notes)
        key = tuple(keys[file, step] for file in files)
        frames = found.in_cells if in_cells else found.at_nodes
        frames[name].append(StoredFrame(time, read, sites, key))
    return found


def _entries(path: Path) -> list[Entry]:
    suffix = path.suffix.lower()
    if suffix == ".pvd":
        items = [item.attrib for item in parse(path).iter("DataSet")]
        return [
            (float(item["timestep"]), item.get("part", "0"), beside(path, item["file"]), 0)
            for item in items
        ]
    if suffix == ".series":
        items = json.loads(path.read_bytes())["files"]
        return [(float(item["time"]), "0", beside(path, item["name"]), 0) for item in items]
    times = hdf_times(path) if suffix == ".vtkhdf" else [None]
    return [(time, "0", path.resolve(), step) for step, time in enumerate(times)]


@lru_cache(maxsize=1)
def _opened(visit: object, files: tuple[Path, ...], step: int) -> Pieces:
    """One frame is kept for all series. `visit` keeps a later load from finding it there."""
    pieces = []
    for file in files:
        with reading(file):
            pieces += read_pieces(file, step)
    return Pieces(pieces, str(files[0]))


def _ask(opened: Callable[[], Pieces], question: Callable[..., Any], *arguments: Any) -> Any:
    return question(opened(), *arguments)
