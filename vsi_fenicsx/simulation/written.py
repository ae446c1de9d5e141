"""Snapshots whose frames stay on disk once they have been written.

Files are mapped, not reopened, so the snapshots outlive a later run that replaces the output.
"""

import struct
import tempfile
import zipfile
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, midpoints
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import on_root, together
from vsi_fenicsx.data.snapshots import Snapshots

# Frames this small are a few per cent of a process, so they are returned as plain arrays.
_SMALL_BYTES = 2**23
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field


def from_output(data: Snapshots, path: Path) -> Snapshots:
    """`data`, which has been written to `path`, free of its first source. Collective."""
    try:
        if data.domain:
            with together(data.comm):
                return replace(data, fields=_spooled(data, path.parent))
        shape, suffix = (len(data.times), *map(len, data.axes)), path.suffix.lower()
        fields: dict[str, Any]
        if suffix == ".xdmf":
            offsets, order = on_root(lambda: _xdmf_layout(data, path))
            with together():
                file = np.memmap(path.with_suffix(".h5"), mode="r")
            fields = {name: _XdmfFrames(shape, file, offsets[name], order) for name in data.names}
        else:
            starts = on_root(lambda: (_npz_starts if suffix == ".npz" else _h5_starts)(data, path))
            with together():
                # Copy-on-write: the arrays can be changed, and the file is not.
                fields = {n: np.memmap(path, "<f8", "c", start, shape) for n, start in starts}
    except OSError as error:
        raise ComputationError(
            f"{path} is complete, but its frames cannot be handed back: {error.strerror}. Free "
            "some space, or choose a folder that every rank can read."
        ) from None
    if 8 * prod(shape) * len(fields) <= _SMALL_BYTES:
        fields = {name: np.array(frames) for name, frames in fields.items()}
    return replace(data, fields=fields)


def _npz_starts(data: Snapshots, path: Path) -> list[tuple[str, int]]:
    size, starts = 8 * len(data.times) * prod(map(len, data.axes)), []
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for name in data.names:
            member = archive.getinfo(f"{name}.npy")
            file.seek(member.header_offset)
            lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
            starts.append((name, file.tell() + sum(lengths) + member.file_size - size))
    return starts


def _h5_starts(data: Snapshots, path: Path) -> list[tuple[str, int]]:
    import h5py

    with h5py.File(path) as file:
        return [(name, file[name].id.get_offset()) for name in data.names]


def _xdmf_layout(data: Snapshots, path: Path) -> tuple[dict[str, list[int]], Indices]:
    """Where each frame of each field starts, and the file's node for each point of the grid."""
    import h5py

    index, offsets = ElementTree.parse(path), {name: list[int]() for name in data.names}
    with h5py.File(path.with_suffix(".h5")) as file:

        def dataset(element: ElementTree.Element) -> Any:
            return file[element.findtext("DataItem", "").partition(":")[2]]

        for element in index.iter("Attribute"):
            # Only a frame has its values at the nodes.
            if element.get("Center") == "Node":
                offsets[element.attrib["Name"]].append(dataset(element).id.get_offset())
        points = dataset(next(index.iter("Geometry")))[:]
    places = [np.searchsorted(midpoints(x), points[:, i]) for i, x in enumerate(data.axes)]
    return offsets, np.argsort(np.ravel_multi_index(places, [*map(len, data.axes)]))


@dataclass(frozen=True, eq=False)
class _XdmfFrames:
    """A (t, x, …) array whose frames lie apart in a file, each in the order of a mesh's nodes."""

    shape: tuple[int, ...]
    file: Any
    offsets: list[int]
    order: Indices

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        frame, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(frame, int | np.integer):
            return np.asarray(self)[key]
        values = np.frombuffer(self.file, np.float64, len(self.order), self.offsets[frame])
        return values[self.order].reshape(self.shape[1:])[tuple(rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.empty(self.shape, dtype)
        for frame in range(len(self)):
            whole[frame] = self[frame]
        return whole


def _spooled(data: Snapshots, folder: Path) -> dict[str, list[Array]]:
    """This rank's nodes, in a file with no name. XDMF holds only the vertices among them."""
    frames = range(len(data.times))
    shape = (len(data.names), len(frames), len(data.sites(0)))
    if 8 * prod(shape) <= _SMALL_BYTES:
        return {name: [data.read(name, i) for i in frames] for name in data.names}
    with tempfile.TemporaryFile(dir=folder) as file:
        for name in data.names:
            for i in frames:
                file.write(data.read(name, i).tobytes())
        file.flush()
        return dict(zip(data.names, map(list, np.memmap(file, float, "c", 0, shape)), strict=True))
