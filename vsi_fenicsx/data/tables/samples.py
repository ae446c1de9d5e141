"""Arrange rows of samples on a grid if they fill most of one, and as points otherwise."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.arrays import from_arrays
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.points import from_points
from vsi_fenicsx.data.snapshots import AXES, Snapshots

_LEAST_FILL = 0.5
_ROUNDING = 1e-12
_BATCH = 2**15


class Samples:
    """Values at coordinates t, x, ... in any order."""

    def __init__(self, coordinates: Mapping[str, Array], values: Mapping[str, Array]) -> None:
        self._axes, self._places, self._values = dict[str, Array](), dict[str, Array](), values
        self._nested, self._new = _nested(coordinates), np.ones(1, dtype=bool)
        if self._nested:
            return
        scattered = _plainly_scattered(coordinates)
        for axis, column in coordinates.items():
            sample = scattered.get(axis)
            self._axes[axis], self._places[axis] = (
                _levels(column) if sample is None else (sample, column)
            )
        self._shape, self._count = tuple(map(len, self._axes.values())), len(column)
        self._slots: Any = None
        self._order: Any = None
        if self._count >= _LEAST_FILL * prod(self._shape):  # a lattice needs no sorting
            self._slots = self._lattice_slots()
            taken = np.zeros(prod(self._shape), dtype=bool)
            taken[self._slots] = True
            if np.count_nonzero(taken) == self._count:
                return
        if scattered and _in_frames(self._axes["t"], *list(self._places.values())[:2]):
            return
        self._order, self._new = _sorted_rows(self._axes["t"], list(self._places.values()))

    def _lattice_slots(self) -> Any:
        """Each row's index in the flattened lattice."""
        slots = np.zeros(self._count, dtype=np.intp)
        for start in range(0, len(slots), _BATCH):
            part = slots[start : start + _BATCH]
            for levels, column in zip(self._axes.values(), self._places.values(), strict=True):
                part *= len(levels)
                part += _indices(levels, column[start : start + _BATCH])
        return slots

    def first_repeat(self) -> tuple[int, int] | None:
        """Two rows with the same time and position, if there are any."""
        second = int(np.argmin(self._new))
        return (self._order[second - 1], self._order[second]) if second else None

    def snapshots(self, source: str, notes: Sequence[str], units: Mapping[str, str]) -> Snapshots:
        """The samples as snapshots. Any that share a time and position are averaged."""
        if self._nested:
            shape = tuple(map(len, self._nested.values()))
            order = np.argsort(list(self._nested))
            fields = {k: v.reshape(shape).transpose(order) for k, v in self._values.items()}
            known: dict[str, Any] = {**self._nested, "source": source, "notes": notes}
            return from_arrays(fields=fields, units=units, **known)
        remarks, count, values, rows = list(notes), self._count, self._values, self._order
        if self.first_repeat():
            values = {name: self._averaged(column) for name, column in values.items()}
            rows = self._order[self._new]
            remarks.append(f"{count} rows are averaged into {len(rows)} samples.")
            count = len(rows)
        elif rows is not None:
            values = {name: column[rows] for name, column in values.items()}
        if count < _LEAST_FILL * (size := prod(self._shape)):
            return self._scattered(rows, values, source, remarks, units)
        check_size(self._shape[0], self._shape[1:], len(values), source)
        slots = self._slots if rows is None else self._slots[rows]
        fields = {name: np.full(self._shape, np.nan) for name in values}
        for name, column in values.items():
            fields[name].reshape(-1)[slots] = column
        if count < size:
            remarks.append(f"{size - count} of the grid's samples have no row, and are NaN.")
        about: dict[str, Any] = {**self._axes, "source": source, "notes": remarks, "units": units}
        return from_arrays(fields=fields, **about)

    def _averaged(self, column: Array) -> Array:
        ordered, starts = column[self._order], np.flatnonzero(self._new)
        known = np.add.reduceat(~np.isnan(ordered), starts, dtype=float)
        return np.add.reduceat(np.nan_to_num(ordered), starts) / np.where(known, known, np.nan)

    def _scattered(
        self,
        rows: Any,
        values: Mapping[str, Array],
        source: str,
        notes: list[str],
        units: Mapping[str, str],
    ) -> Snapshots:
        space = [axis for axis in AXES if len(self._axes.get(axis, ())) > 1]
        dropped = [axis for axis in AXES if axis in self._axes and axis not in space]
        notes += [f"{axis} has one value, and is dropped." for axis in dropped]
        called = dict(zip(space, AXES, strict=False))
        notes += [f"{a} is called {b} here." for a, b in called.items() if a != b]
        times, self._axes = self._axes["t"], {}  # the other levels are as large as the columns
        t, count = self._places["t"], self._count
        if len(times) == (count if rows is None else len(rows)):
            raise InputError(
                f"{source} has one sample at each time, so it shows no field in space. Give "
                "samples at several positions for each time."
            )
        if rows is None:
            cuts = np.searchsorted(t, times[1:]).tolist()
            parts: list[Any] = list(map(slice, [0, *cuts], [*cuts, count]))
        else:
            cuts = [bisect_left(rows, time, key=t.__getitem__) for time in times[1:]]
            parts = np.split(rows, cuts)
        return from_points(
            t=times,
            points=[np.column_stack([self._places[a][part] for a in space]) for part in parts],
            fields={name: np.split(column, cuts) for name, column in values.items()},
            source=source,
            notes=notes,
            units={called.get(key, key): unit for key, unit in units.items() if key not in dropped},
        )


def _nested(coordinates: Mapping[str, Array]) -> dict[str, Array]:
    """The axes from the slowest, if nested rising loops wrote the rows. They need no sorting."""
    count = len(coordinates["t"])
    strides = {axis: int(np.argmax(x != x[0])) or count for axis, x in coordinates.items()}
    axes, outer = {}, count
    for axis in sorted(strides, key=strides.__getitem__, reverse=True):
        column, stride = coordinates[axis], strides[axis]
        if outer % stride or (np.diff(levels := column[:outer:stride]) <= 0).any():
            return {}
        if not (column.reshape(-1, len(levels), stride) == levels[:, None]).all():
            return {}
        axes[axis], outer = _levels(levels)[0], stride
    return axes if prod(map(len, axes.values())) == count else {}


def _plainly_scattered(coordinates: Mapping[str, Array]) -> dict[str, Array]:
    """The levels of the first rows, if they prove that there is no lattice. That saves sorting."""
    count = len(coordinates["t"])
    if count <= _BATCH:
        return {}
    levels = {axis: _levels(x[:_BATCH])[0] for axis, x in coordinates.items() if axis != "t"}
    levels = {axis: found for axis, found in levels.items() if len(found) > 1}
    return levels if count < _LEAST_FILL * prod(map(len, levels.values())) / 100 else {}


def _in_frames(times: Array, t: Array, x: Array) -> bool:
    """Whether the rows come a frame at a time, with no x twice in one. They need no sorting."""
    if not (t[1:] >= t[:-1]).all():
        return False
    return all(np.diff(np.sort(part)).all() for part in np.split(x, np.searchsorted(t, times[1:])))


def _levels(column: Array) -> tuple[Array, Array]:
    """The distinct values, and the column in those alone. 0.3 and 0.1 + 0.2 are one value."""
    if len(column) > _BATCH > 8 * len(np.unique(column[:: len(column) // _BATCH])):
        import pandas

        distinct = np.sort(pandas.unique(column))  # hashing finds a few values sooner than sorting
    else:
        distinct = np.unique(column[np.r_[True, column[1:] != column[:-1]]])
    noise = _ROUNDING * np.ptp(distinct) + 4 * np.spacing(np.abs(distinct[[0, -1]]).max())
    if (new := np.r_[True, np.diff(distinct) > noise]).all():
        return distinct, column
    if 100 * np.count_nonzero(new) > 99 * len(column):  # scattered points that chance put close
        return distinct, column
    levels = distinct[new]
    return levels, levels[np.searchsorted(levels, column, side="right") - 1]


def _indices(levels: Array, column: Array) -> Any:
    """Where each value is among the levels. Even levels need no search."""
    if len(levels) > 1:
        scaled = (column - levels[0]) * ((len(levels) - 1) / (levels[-1] - levels[0]))
        guess = (scaled + 0.5).astype(np.intp)
        if (levels[guess] == column).all():
            return guess
    return np.searchsorted(levels, column)


def _sorted_rows(times: Array, places: list[Array]) -> tuple[Any, Any]:
    """As lexsort by t, x, y and z, and whether each row then differs from the one before.

    It goes a frame at a time, and by x alone where that settles it.
    """
    t, new = places[0], np.ones(len(places[0]), dtype=bool)
    order = np.arange(len(t)) if (t[1:] >= t[:-1]).all() else np.argsort(t, kind="stable")
    cuts = np.searchsorted(t, times[1:], sorter=order)
    for rows, differs in zip(np.split(order, cuts), np.split(new, cuts), strict=True):
        x = places[1][rows]
        inner = np.argsort(x)
        if not np.diff(x[inner]).all():
            columns = np.array([column[rows] for column in places[:0:-1]])
            inner = np.lexsort(columns)
            differs[1:] = np.diff(columns[:, inner]).any(axis=0)
        rows[:] = rows[inner]
    return order, new
