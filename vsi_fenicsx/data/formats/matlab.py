"""MATLAB files: v7.3 is HDF5 and stays on disk, and older versions are read whole."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from vsi_fenicsx.data.limits import check_held
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables, shorten

_COMPRESSED = 15


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the arrays of a .mat file, and of the structs in it, in MATLAB's own axis order."""
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        from vsi_fenicsx.data.formats.hdf5 import datasets, open_file

        arrays: dict[str, Any] = {
            name: _ColumnMajor(data)
            for name, data in datasets(open_file(path)).items()
            if data.attrs.get("MATLAB_class") not in (b"char", "char")
            and not data.attrs.get("MATLAB_empty")
        }
    else:
        listed = sum(8 * prod(shape) for _, shape, _ in scipy.io.whosmat(path))
        check_held(listed, str(path), copies=0)
        check_held(_unpacked_size(path), str(path))
        arrays = dict(_flatten(scipy.io.loadmat(path), ""))
    variables = shorten({name: Variable(array) for name, array in arrays.items()})
    return [grid_from_variables(variables, options, str(path), time_anywhere=True)]


def _unpacked_size(path: Path) -> int:
    """From the tag of each variable, as whosmat does not see into structs and cells."""
    if scipy.io.matlab.matfile_version(path)[0] == 0:
        return path.stat().st_size
    with path.open("rb") as file:
        tag, total = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II"), 0
        while len(head := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            total += size
            file.seek(end)
    return total


def _flatten(members: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in members.items():
        if name.startswith("__") or not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            inner = {key: value.flat[0][key] for key in value.dtype.names}
            yield from _flatten(inner, f"{prefix}{name}/")
        elif value.size:
            yield prefix + name, value


class _ColumnMajor:
    """A v7.3 array. HDF5 sees its axes reversed, and a complex number as a pair."""

    def __init__(self, data: Any) -> None:
        self._data, self._paired = data, data.dtype.names == ("real", "imag")
        self.shape = data.shape[::-1]
        self.dtype = np.dtype(complex) if self._paired else data.dtype
        self.chunks = data.chunks and data.chunks[::-1]
        self.column_major = True

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        values = self._data[key[::-1]].T
        return values["real"] + 1j * values["imag"] if self._paired else values
