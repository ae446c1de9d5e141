"""Read some rows of an HDF5 data set that another file names, and little else of it."""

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
    """The data set `inner` of the file `name`, to which `document` gives this shape."""

    document: Path
    name: str
    inner: str
    shape: tuple[int, ...]

    def whole(self) -> Any:
        """All of it."""
        with self._opened() as data:
            return data[()].reshape(self.shape)

    def is_plain(self) -> bool:
        """Whether it lies in one piece and uncompressed, so that any row can be read alone."""
        with self._opened() as data:
            return _offset(data) is not None

    def read(self, runs: Runs) -> Any:
        """The rows that `runs` covers. HDF5 itself would read 64 KiB around each run."""
        with self._opened() as data:
            if (offset := _offset(data)) is None:
                return data[()].reshape(self.shape)[runs.rows]
            file, dtype = RawFile(Path(data.file.filename)), data.dtype
        row = prod(self.shape[1:]) * dtype.itemsize
        parts = [file.read(offset + a * row, (n, *self.shape[1:]), dtype) for a, n in runs.spans]
        return np.concatenate([np.empty((0, *self.shape[1:]), dtype), *parts])[runs.places]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with open_file(beside(self.document, self.name)) as file:  # there may be thousands
            if (data := file[self.inner]).size != prod(self.shape):
                raise ValueError(f"{self.inner} has shape {data.shape}, not {self.shape}")
            yield data


def _offset(data: Any) -> int | None:
    """The byte at which its values start, if they are stored just as NumPy would hold them."""
    native = data.dtype.kind in "iuf" and data.id.get_type() == h5py.h5t.py_create(data.dtype)
    written = data.id.get_storage_size() == data.nbytes
    return data.id.get_offset() if native and written and not data.chunks else None
