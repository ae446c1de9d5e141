"""Lazy arrays made of others. An index has an integer or a slice for each axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Decoded:
    """A stored array whose values pass through `decode` as they are read."""

    stored: Any
    decode: Callable[[Any], Any]
    dtype: np.dtype = np.dtype(np.float64)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "chunks", "column_major"):
            return getattr(self.stored, name)
        raise AttributeError(name)

    def __getitem__(self, key: Any) -> Any:
        return self.decode(self.stored[key])


@dataclass(frozen=True)
class Stacked:
    """Arrays along a new first axis, of which `layer` gives one."""

    shape: tuple[int, ...]
    dtype: np.dtype
    layer: Callable[[int], Any]

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        layers = range(self.shape[0])[key[0]]
        if isinstance(layers, range):
            return np.stack([self.layer(i)[key[1:]] for i in layers])
        return self.layer(layers)[key[1:]]


class Picked:
    """An array at one index along one of its axes."""

    def __init__(self, stored: Any, axis: int, index: int) -> None:
        self._stored, self._axis, self._index = stored, axis, index
        self.shape, self.dtype = (*stored.shape[:axis], *stored.shape[axis + 1 :]), stored.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._stored[(*key[: self._axis], self._index, *key[self._axis :])]


def whole(array: Any) -> Any:
    """All the values of a lazy array."""
    return array[(slice(None),) * len(array.shape)]


def unmasked(values: Any) -> Any:
    """With NaN in place of a masked array's masked entries."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biufc":
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    return values


class Transposed:
    """An array that is stored with its first axis fastest."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype
        self.column_major = True

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._stored[key[::-1]].T
