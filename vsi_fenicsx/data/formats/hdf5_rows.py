"""Read some rows of an HDF5 data set, and little else of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vsi_fenicsx.data.formats.hdf5 import open_file
from vsi_fenicsx.data.raw import RawFile
from vsi_fenicsx.data.stored import Runs, beside


@dataclass(frozen=True)
class Hdf5Rows:
    """The data set `inner` of the file `name`, to which `document` gives this shape.

    Attributes:
        start: Its first row, if the data set holds several arrays end to end.
    """

    document: Path
    name: str
    inner: str
    shape: tuple[int, ...]
    start: int | None = None

    def whole(self) -> Any:
        """All of it."""
        with self._opened() as data:
            return self._whole(data)

    def is_plain(self) -> bool:
        """Whether it is uncompressed, so that any row can be read alone."""
        with self._opened() as data:
            return self._is_plain(data)

    def read(self, runs: Runs) -> Any:
        """The rows that `runs` covers."""
        spans, rest = [(a + (self.start or 0), n) for a, n in runs.spans], self.shape[1:]
        with self._opened() as data:
            if not self._is_plain(data):
                return self._whole(data)[runs.rows]
            dtype = data.dtype
            if (offset := _offset(data)) is None:
                parts = [data[a : a + n] for a, n in spans]
            else:  # HDF5 itself would read 64 KiB around each run
                file, row = RawFile(Path(data.file.filename)), prod(rest) * dtype.itemsize
                parts = [file.read(offset + a * row, (n, *rest), dtype) for a, n in spans]
        return np.concatenate([np.empty((0, *rest), dtype), *parts])[runs.places]

    def _whole(self, data: Any) -> Any:
        rows = () if self.start is None else slice(self.start, self.start + self.shape[0])
        return data[rows].reshape(self.shape)

    def _is_plain(self, data: Any) -> bool:
        if not data.chunks:
            return _offset(data) is not None
        return data.shape[1:] == self.shape[1:] and not data.id.get_create_plist().get_nfilters()

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with open_file(beside(self.document, self.name)) as file:  # there may be thousands
            data = file[self.inner]
            if self.start is None and data.size != prod(self.shape):
                raise ValueError(f"{self.inner} has shape {data.shape}, not {self.shape}")
            if self.start is not None and not 0 <= self.start <= len(data) - self.shape[0]:
                raise EOFError(f"{self.inner} ends early")
            yield data


def _offset(data: Any) -> int | None:
    """The byte at which its values start, if they are stored just as NumPy would hold them."""
    native = data.dtype.kind in "iuf" and data.id.get_type() == h5py.h5t.py_create(data.dtype)
    written = data.id.get_storage_size() == data.nbytes
    return data.id.get_offset() if native and written and not data.chunks else None
