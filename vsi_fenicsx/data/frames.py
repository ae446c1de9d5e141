"""View a stored array as (t, x, y, z), and read only what is asked for."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError, VsiError
from vsi_fenicsx.data.limits import check_memory, free_memory
from vsi_fenicsx.data.views import unmasked

_BLOCK_BYTES = 2**26


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Report whatever a format's library raises as a fault of the file."""
    try:
        yield
    except VsiError:
        raise
    except MemoryError as error:
        raise InputError(
            f"Reading {source} needs more memory than the {free_memory() / 2**30:,.2f} GiB that "
            f"is free{f' ({error})' if str(error) else ''}. Allow it more, or crop or bin the data."
        ) from None
    except PermissionError:
        raise InputError(f"Cannot read {source}: permission denied. Make it readable.") from None
    except Exception as error:  # each library has its own ways to fail on a damaged file
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {source} ({cause}). The file is damaged, cut short or not what its "
            "extension says. Copy or export it again."
        ) from None


class StoredFrames:
    """The `Frames` view of an array in any axis order and direction.

    Args:
        stored: Anything with a shape and a dtype that takes a tuple of integers and slices.
        order: For each stored axis its letter, or "." for one of length 1 to drop.
        lengths: The lengths of t and the space axes, by letter. A field without t is constant.
        flipped: The letters of the axes that are stored in descending order.
    """

    def __init__(
        self, stored: Any, order: str, lengths: dict[str, int], flipped: set[str], source: str
    ) -> None:
        self.shape, self.dtype = tuple(lengths.values()), stored.dtype
        if (chunks := getattr(stored, "chunks", None)) and isinstance(chunks[0], int):
            check_memory(2 * prod(chunks) * self.dtype.itemsize, f"Unpacking a chunk of {source}")
        self._stored, self._order, self._flipped, self._source = stored, order, flipped, source
        self._space = list(lengths)[1:]
        self._depth = self._block_depth()
        self._block: tuple[Any, Any] = (None, None)

    def _block_depth(self) -> int:
        """How many frames to read at once, where the file interleaves them."""
        if isinstance(self._stored, np.ndarray) or "t" not in self._order:
            return 1
        time, chunks = self._order.index("t"), getattr(self._stored, "chunks", None)
        if chunks and isinstance(chunks[time], int):
            depth = chunks[time]
        else:
            order = self._order.replace(".", "")
            slowest = order[-1 if getattr(self._stored, "column_major", False) else 0]
            depth = 1 if slowest == "t" else self.shape[0]
        frame_bytes = prod(self.shape[1:]) * self._stored.dtype.itemsize
        return max(1, min(depth, _BLOCK_BYTES // frame_bytes))

    def __getitem__(self, key: Any) -> Any:
        frame, rows = key if isinstance(key, tuple) else (key, slice(None))
        frame = range(self.shape[0])[frame]
        if "t" in self._flipped:
            frame = self.shape[0] - 1 - frame
        stored_rows = range(self.shape[1])[:: -1 if self._space[0] in self._flipped else 1]
        if not isinstance(rows, slice):
            raise TypeError("Frames are indexed as [frame, slice of x].")
        wanted = stored_rows[rows]
        if not wanted:
            return np.empty((0, *self.shape[2:]))
        low, high = sorted((wanted[0], wanted[-1]))
        first = frame - frame % self._depth
        if self._block[0] != (first, low, high):
            self._block = (None, None)
            self._block = ((first, low, high), self._read(first, slice(low, high + 1)))
        values = self._block[1][frame - first]
        if self._depth == 1:
            self._block = (None, None)
        steps = [-1 if axis in self._flipped else 1 for axis in self._space[1:]]
        return values[tuple(slice(None, None, step) for step in (wanted.step, *steps))]

    def _read(self, first: int, rows: slice) -> Any:
        picks = {".": 0, "t": slice(first, first + self._depth), self._space[0]: rows}
        key = tuple(picks.get(axis, slice(None)) for axis in self._order)
        with reading(self._source):
            block = unmasked(self._stored[key])
        order = self._order.replace(".", "")
        if "t" not in order:
            block, order = block[None], "t" + order
        return np.transpose(block, [order.index(axis) for axis in ("t", *self._space)])


@dataclass(frozen=True)
class ComputedFrames:
    """`Frames` that `compute` makes on demand, one whole frame at a time."""

    shape: tuple[int, ...]
    compute: Callable[[int], Array]

    def __getitem__(self, key: Any) -> Array:
        frame, rows = key if isinstance(key, tuple) else (key, slice(None))
        return self.compute(range(self.shape[0])[frame])[rows]


@dataclass(frozen=True)
class ComputedSequence(Sequence[Array]):
    """The frames of a field at points or nodes, which `compute` makes on demand."""

    length: int
    compute: Callable[[int], Array]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, key: Any) -> Any:
        frames = range(self.length)[key]
        if isinstance(frames, range):
            return ComputedSequence(len(frames), lambda i: self.compute(frames[i]))
        return self.compute(frames)
