"""Grid files: NumPy's .npz, read frame by frame and never unpickled."""

import re
import zipfile
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_scratch
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.raw import RawArray, RawFile
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables

FORMAT_VERSION = 1
_UNPACK_BYTES = 2**20


def check_version(version: int, source: object) -> None:
    """Refuse a grid file that a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} is a grid file of version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade vsi_fenicsx."
        )


def read_header(stream: Any) -> tuple[tuple[int, ...], bool, Any]:
    """A .npy array's shape, whether it is column-major, and its type."""
    old = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a grid file."""
    with zipfile.ZipFile(path) as archive:
        if stamp := re.fullmatch(rb"vsi_fenicsx grid (\d+)", archive.comment):
            check_version(int(stamp[1]), path)
        variables = {
            info.filename.removesuffix(".npy"): Variable(
                _Member(path, archive, info),
                unit=info.comment.decode(errors="replace") if stamp else "",
            )
            for info in archive.infolist()
            if info.filename.endswith(".npy")
        }
        data = grid_from_variables(variables, options, str(path), all_fields=True)
        for name in data.names:  # unpack and verify each field while the archive is open
            data.fields[name][0, :1]
    return [data]


class _Member:
    """One array of the archive. A compressed one is unpacked to a scratch file on first use."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self._path, self._archive, self._info = path, archive, info
        with archive.open(info) as stream:
            self.shape, self.column_major, self.dtype = read_header(stream)
            self._header_bytes = stream.tell()

    @cached_property
    def _array(self) -> RawArray:
        name, info = self._info.filename.removesuffix(".npy"), self._info
        if self.dtype.hasobject:
            raise InputError(
                f"{self._path}: {name!r} holds Python objects, which are never loaded. Store it "
                "as a numeric array."
            )
        if info.file_size != self._header_bytes + prod(self.shape) * self.dtype.itemsize:
            raise ValueError(f"the size of {name} does not fit its shape")
        packed = info.compress_type != zipfile.ZIP_STORED
        check_scratch(packed * info.file_size, str(self._path))
        file, start = RawFile(None if packed else self._path), 0
        with self._archive.open(info) as stream:  # reading to the end verifies the checksum
            while piece := stream.read(_UNPACK_BYTES):
                if packed:
                    file.write(piece, stream.tell() - len(piece))
        if not packed:  # an entry starts with 30 bytes, which end in the lengths of two more parts
            start = info.header_offset + 30
            start += sum(file.read(start - 4, (2,), "<u2").tolist())
        shape = self.shape[::-1] if self.column_major else self.shape
        return RawArray(file, start + self._header_bytes, shape, self.dtype)

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._array[key[::-1]].T if self.column_major else self._array[key]
