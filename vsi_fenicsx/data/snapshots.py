"""Series of samples on a grid or at scattered points, as every reader delivers them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError

AXES = ("x", "y", "z")


def side_names(dim: int) -> tuple[str, ...]:
    """The sides of a box: xmin, xmax, ymin and so on."""
    return tuple(axis + end for axis in AXES[:dim] for end in ("min", "max"))


class Frames(Protocol):
    """A (t, x[, y[, z]]) array that may live in a file. It is indexed as [frame, slice of x]."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any) -> Any: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshots:
    """One experiment: named scalar fields at increasing times.

    Attributes:
        source: Where it came from, for messages.
        notes: What a reader inferred or changed, for `vsi inspect`.
    """

    times: Array
    fields: Mapping[str, Any]
    source: str = "the data"
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The fields, in order."""
        return tuple(self.fields)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        raise NotImplementedError

    @property
    def boundaries(self) -> tuple[str, ...]:
        """Names of the parts of the boundary."""
        return side_names(self.dim)

    def _checked(self, values: Any, name: str, frame: int) -> Array:
        samples = np.asarray(values, dtype=np.float64)
        if np.isinf(samples).any():
            raise InputError(
                f"{self.source}: field {name!r} is infinite at t = {self.times[frame]:g}. "
                "Mark missing values with NaN."
            )
        return samples


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSnapshots(Snapshots):
    """Samples on a tensor grid with increasing, possibly uneven, axes. NaN marks a gap."""

    axes: tuple[Array, ...]
    fields: Mapping[str, Frames]

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.axes)

    def read(self, name: str, frame: int, rows: slice = slice(None)) -> Array:
        """One field of one frame, or a slab of it along x. Rank-local; do not modify it."""
        return self._checked(self.fields[name][frame, rows], name, frame)


@dataclass(frozen=True, kw_only=True, eq=False)
class PointSnapshots(Snapshots):
    """Samples at scattered points: for each frame, (n, dim) points and n values of each field."""

    points: Sequence[Array]
    fields: Mapping[str, Sequence[Array]]

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.points[0].shape[1]

    def read(self, name: str, frame: int) -> Array:
        """One field of one frame. Rank-local; do not modify it."""
        return self._checked(self.fields[name][frame], name, frame)
