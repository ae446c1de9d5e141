"""Arrange rows of samples on a grid if they fill most of one, and as points otherwise."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.arrays import from_arrays
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.points import from_points
from vsi_fenicsx.data.snapshots import AXES, Snapshots

_LEAST_FILL = 0.5
_ROUNDING = 1e-12


class Samples:
    """Values at coordinates t, x, ... in any order."""

    def __init__(self, coordinates: Mapping[str, Array], values: Mapping[str, Array]) -> None:
        levels = {axis: _levels(column) for axis, column in coordinates.items()}
        self._axes = {axis: distinct for axis, (distinct, _) in levels.items()}
        indices = np.array([index for _, index in levels.values()])
        self._order = np.lexsort(indices[::-1])
        indices = indices[:, self._order]
        self._new = np.r_[True, np.diff(indices).any(axis=0)]
        self._indices, self._values = indices[:, self._new], values

    def first_repeat(self) -> tuple[int, int] | None:
        """Two rows with the same time and position, if there are any."""
        second = int(np.argmin(self._new))
        return (self._order[second - 1], self._order[second]) if second else None

    def snapshots(self, source: str, notes: Sequence[str]) -> Snapshots:
        """The samples as snapshots. Any that share a time and position are averaged."""
        remarks, count = list(notes), self._indices.shape[1]
        if count < len(self._new):
            remarks.append(f"{len(self._new)} rows are averaged into {count} samples.")
        values = {name: self._averaged(column) for name, column in self._values.items()}
        shape = tuple(map(len, self._axes.values()))
        if count < _LEAST_FILL * prod(shape):
            return self._scattered(values, source, remarks)
        check_size(shape[0], shape[1:], len(values), source)
        fields = {name: np.full(shape, np.nan) for name in values}
        for name, column in values.items():
            fields[name][*self._indices] = column
        if count < prod(shape):
            remarks.append(f"{prod(shape) - count} of the grid's samples have no row, and are NaN.")
        axes: dict[str, Any] = self._axes
        return from_arrays(**axes, fields=fields, source=source, notes=remarks)

    def _averaged(self, column: Array) -> Array:
        ordered, starts = column[self._order], np.flatnonzero(self._new)
        known = np.add.reduceat(~np.isnan(ordered), starts, dtype=float)
        return np.add.reduceat(np.nan_to_num(ordered), starts) / np.where(known, known, np.nan)

    def _scattered(self, values: Mapping[str, Array], source: str, notes: list[str]) -> Snapshots:
        indices = dict(zip(self._axes, self._indices, strict=True))
        space = [axis for axis in AXES if len(self._axes.get(axis, ())) > 1]
        dropped = [axis for axis in AXES if axis in self._axes and axis not in space]
        notes += [f"{axis} has one value, and is dropped." for axis in dropped]
        notes += [f"{a} is called {b} here." for a, b in zip(space, AXES, strict=False) if a != b]
        points = np.column_stack([self._axes[axis][indices[axis]] for axis in space])
        cuts = np.flatnonzero(np.diff(indices["t"])) + 1
        return from_points(
            t=self._axes["t"],
            points=np.split(points, cuts),
            fields={name: np.split(column, cuts) for name, column in values.items()},
            source=source,
            notes=notes,
        )


def _levels(column: Array) -> tuple[Array, Any]:
    """The distinct values and each row's index in them. 0.3 and 0.1 + 0.2 are one value."""
    distinct, index = np.unique(column, return_inverse=True)
    noise = _ROUNDING * np.ptp(distinct) + 4 * np.spacing(np.abs(distinct).max())
    new = np.r_[True, np.diff(distinct) > noise]
    return distinct[new], (np.cumsum(new) - 1)[index]
