"""Arrays that lie uncompressed in a file, and the scratch files that hold some of them."""

import os
import tempfile
import weakref
from collections.abc import Buffer
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import ComputationError

_PIECE_BYTES = 2**21


class RawFile:
    """An open file, or without a path a nameless scratch file. It closes with its last user."""

    def __init__(self, path: Path | None = None, *, writable: bool = False) -> None:
        with path.open("r+b" if writable else "rb") if path else tempfile.TemporaryFile() as file:
            self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)

    def write(self, data: Buffer, offset: int) -> None:
        """Put `data` at byte `offset` of a scratch file."""
        left = memoryview(data).cast("B")
        try:
            while left:
                count = os.pwrite(self.descriptor, left, offset)
                left, offset = left[count:], offset + count
        except OSError as error:
            raise ComputationError(
                f"Writing a scratch file in {tempfile.gettempdir()} failed: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from None

    def read(self, offset: int, shape: tuple[int, ...], dtype: Any) -> Any:
        """The array at byte `offset`. It is not mapped, as mapped pages would stay resident."""
        values = np.empty(shape, dtype)
        left = values.reshape(-1).view(np.uint8).data
        while left:
            if not (count := os.preadv(self.descriptor, [left], offset)):
                raise EOFError("it ends early")
            left, offset = left[count:], offset + count
        return values


class RawArray:
    """A C-ordered array in a file. Its index has an integer or a unit-step slice for each axis."""

    def __init__(self, file: RawFile, offset: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._file, self._offset = file, offset
        self.shape, self.dtype = shape, np.dtype(dtype)

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._gather(self.shape, key, self._offset)

    def _gather(self, shape: tuple[int, ...], key: tuple[Any, ...], offset: int) -> Any:
        """Index the block of `shape` at `offset`, holding only a small piece of it at a time."""
        if not shape or 0 in shape:
            return self._file.read(offset, shape, self.dtype)
        stride = prod(shape[1:]) * self.dtype.itemsize
        if not isinstance(key[0], slice):
            return self._gather(shape[1:], key[1:], offset + key[0] * stride)
        rows = range(shape[0])[key[0]]
        kept = np.broadcast_to(0, shape[1:])[key[1:]].shape
        if kept == shape[1:]:
            return self._file.read(offset + rows.start * stride, (len(rows), *kept), self.dtype)
        result = np.empty((len(rows), *kept), self.dtype)
        if (count := _PIECE_BYTES // stride) < 2:
            for i, row in enumerate(rows):
                result[i] = self._gather(shape[1:], key[1:], offset + row * stride)
            return result
        for i in range(0, len(rows), count):
            part = (len(rows[i : i + count]), *shape[1:])
            piece = self._file.read(offset + rows[i] * stride, part, self.dtype)
            result[i : i + count] = piece[:, *key[1:]]
        return result
