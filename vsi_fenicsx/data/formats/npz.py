"""Grid files: NumPy's .npz, read frame by frame and never unpickled."""

import os
import re
import struct
import tempfile
import weakref
import zipfile
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables
from vsi_fenicsx.errors import ComputationError, InputError

FORMAT_VERSION = 1
_PIECE_BYTES = 2**21


def check_version(version: int, source: object) -> None:
    """Refuse a grid file that a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} is a grid file of version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade vsi_fenicsx."
        )


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a grid file."""
    with zipfile.ZipFile(path) as archive:
        if stamp := re.fullmatch(rb"vsi_fenicsx grid (\d+)", archive.comment):
            check_version(int(stamp[1]), path)
        variables = {
            info.filename.removesuffix(".npy"): Variable(_Member(path, archive, info))
            for info in archive.infolist()
            if info.filename.endswith(".npy")
        }
        data = grid_from_variables(variables, options, str(path), all_fields=True)
        for name in data.names:  # unpack and verify each field while the archive is open
            data.fields[name][0, :1]
    return [data]


class _Member:
    """One array of the archive. It is not memory-mapped, as mapped pages would stay resident."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self._path, self._archive, self._info = path, archive, info
        with archive.open(info) as stream:
            old = npy.read_magic(stream) == (1, 0)
            header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            self.shape, self._fortran, self.dtype = header(stream)
            self._header_bytes = stream.tell()
        self.slowest_axis = len(self.shape) - 1 if self._fortran else 0

    @cached_property
    def _place(self) -> tuple[int, int]:
        """A file descriptor, and the offset of the values in it."""
        name, info = self._info.filename.removesuffix(".npy"), self._info
        if self.dtype.hasobject:
            raise InputError(
                f"{self._path}: {name!r} holds Python objects, which are never loaded. Store it "
                "as a numeric array."
            )
        if info.file_size < self._header_bytes + prod(self.shape) * self.dtype.itemsize:
            raise EOFError(f"{name} is shorter than its shape says")
        stored = info.compress_type == zipfile.ZIP_STORED
        with self._path.open("rb") if stored else tempfile.TemporaryFile(buffering=0) as file:
            with self._archive.open(info) as stream:  # reading to the end verifies the checksum
                while piece := stream.read(_PIECE_BYTES):
                    if not stored:
                        self._unpack(piece, file)
            descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, descriptor)
        if not stored:
            return descriptor, self._header_bytes
        # A zip entry starts with 30 bytes, which end in the lengths of its name and extras.
        extras = struct.unpack("<HH", os.pread(descriptor, 4, info.header_offset + 26))
        return descriptor, info.header_offset + 30 + sum(extras) + self._header_bytes

    def _unpack(self, piece: bytes, file: Any) -> None:
        try:
            while piece:
                piece = piece[file.write(piece) :]
        except OSError as error:
            raise ComputationError(
                f"Unpacking {self._path} into {tempfile.gettempdir()} failed: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from None

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        if self._fortran:
            return self._gather(self.shape[::-1], key[::-1], 0).T
        return self._gather(self.shape, key, 0)

    def _gather(self, shape: tuple[int, ...], key: tuple[Any, ...], start: int) -> Any:
        """Index the C-ordered block of `shape` at element `start`, a bounded piece at a time."""
        if not shape or 0 in shape:
            return self._values(start, shape)
        stride = prod(shape[1:])
        if not isinstance(key[0], slice):
            return self._gather(shape[1:], key[1:], start + key[0] * stride)
        rows = range(shape[0])[key[0]]
        if all(part == slice(None) for part in key[1:]):
            return self._values(start + rows.start * stride, (len(rows), *shape[1:]))
        kept = np.broadcast_to(0, shape[1:])[key[1:]].shape
        result = np.empty((len(rows), *kept), self.dtype)
        count = _PIECE_BYTES // (stride * self.dtype.itemsize)
        if count < 32:
            for i, row in enumerate(rows):
                result[i] = self._gather(shape[1:], key[1:], start + row * stride)
            return result
        for i in range(0, len(rows), count):
            piece = self._values(start + rows[i] * stride, (len(rows[i : i + count]), *shape[1:]))
            result[i : i + count] = piece[:, *key[1:]]
        return result

    def _values(self, start: int, shape: tuple[int, ...]) -> Any:
        descriptor, offset = self._place
        values = np.empty(shape, self.dtype)
        left = memoryview(values.reshape(-1).view(np.uint8))
        offset += start * self.dtype.itemsize
        while left:
            if not (count := os.preadv(descriptor, [left], offset)):
                raise EOFError("it ends early")
            left, offset = left[count:], offset + count
        return values
