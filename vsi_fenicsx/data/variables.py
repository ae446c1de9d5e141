"""Decide which of a file's named arrays are coordinates and which are fields."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.arrays import from_arrays
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import (
    choose_fields,
    find_axis,
    find_coordinates,
    listing,
    matches,
    split_unit,
)
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots
from vsi_fenicsx.data.spacing import check_axes_given, space_evenly
from vsi_fenicsx.data.units import align_lengths
from vsi_fenicsx.data.views import Decoded, unmasked, whole

_MAX_MESHGRID = 2**24


@dataclass(frozen=True)
class Variable:
    """An array that may still be in its file, with the names of its axes if the file has them."""

    array: Any
    dims: tuple[str, ...] | None = None
    unit: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its axes, leaving out those of length 1."""
        return tuple(n for n in self.array.shape if n != 1)

    def read(self) -> Any:
        """All of it, without the axes of length 1."""
        return np.squeeze(unmasked(whole(self.array)))


def grid_from_variables(
    variables: Mapping[str, Variable],
    options: ReadOptions,
    source: str,
    *,
    all_fields: bool = False,
    time_anywhere: bool = False,
    notes: Sequence[str] = (),
) -> GridSnapshots:
    """Build snapshots from named arrays.

    Args:
        all_fields: Every array that is not a coordinate or a scalar must be a field, as in a
            grid file. Otherwise text and arrays with too few axes are passed over.
        time_anywhere: The format has no custom of putting time first.
    """
    remarks = list(notes)
    free = _likely_coordinates(variables, options, loosely=not all_fields or "t" not in variables)
    stored = find_coordinates(free, options.time, options.coords, source)
    remarks += [f"{axis} is stored as {name!r}." for axis, name in stored.items() if name != axis]
    _check_sizes(variables, stored, source)
    axes = {axis: _vector(variables[name], axis, source) for axis, name in stored.items()}
    rest = {
        name: variable
        for name, variable in variables.items()
        if name not in stored.values() and not (name in free and len(variable.shape) > 1)
    }
    shapes = {name: v.shape for name, v in rest.items() if v.array.dtype.kind in "iuf"}
    if (
        options.in_series
        and "t" not in axes
        and 0 < len(axes) == max(map(len, shapes.values()), default=0)
    ):
        axes = {"t": np.zeros(1), **axes}
    check_axes_given(axes, shapes, listing(variables), options, source)
    if not options.fields:
        rest = _likely_fields(rest, axes, all_fields, remarks)
    chosen = choose_fields(rest, options.fields, source, remarks)
    fields = {name: rest[key] for name, key in chosen.items()}
    orders = {
        name: order
        for name, field in fields.items()
        if (order := options.axis_order or _labelled_order(field, stored, variables, source))
    }
    name, first = next(iter(fields.items()))
    made = space_evenly(axes, first.array.shape, orders.get(name), options, source, remarks)
    kept = {axis: key for axis, key in stored.items() if axis not in made} | chosen
    units = {name: variables[key].unit or split_unit(key)[1] for name, key in kept.items()}
    align_lengths(axes, units, remarks)
    lengths = [len(values) for values in axes.values() if len(values) > 1]
    settled = len(orders) == len(fields) and "?" not in "".join(orders.values())
    if not settled and len(set(lengths)) < len(lengths):
        meshgrid = any(len(variables[name].shape) > 1 for name in free)
        if meshgrid or (time_anywhere and lengths.count(len(axes["t"])) > 1):
            raise InputError(
                f"{source}: the axis order of shape {first.shape} is ambiguous, as axes have "
                "equal lengths. Give --axis-order, with a letter for each axis as it is stored."
            )
        usual = ", ".join(sorted(axes))
        remarks.append(f"Axes of equal length are taken in the order ({usual}).")
    arrays = {name: with_gaps(field.array, options.missing) for name, field in fields.items()}
    about: dict[str, Any] = {"source": source, "notes": remarks, "units": units}
    return from_arrays(**axes, fields=arrays, axis_order=orders, **about)


def _check_sizes(variables: Mapping[str, Variable], stored: Mapping[str, str], source: str) -> None:
    """Hold the limits against the coordinates' lengths, before any of them is read."""
    lengths = {
        a: prod(shape) for a, key in stored.items() if len(shape := variables[key].shape) < 2
    }
    check_size(lengths.pop("t", 1), list(lengths.values()), 1, source)


def _likely_coordinates(
    variables: Mapping[str, Variable], options: ReadOptions, *, loosely: bool
) -> list[str]:
    """Names that may be coordinates. T(t, x) is not one, unless meshgrid made it."""

    def named(wanted: Iterable[str]) -> set[str]:
        return {name for item in wanted for name in matches(item, variables)}

    fields = named((options.fields or {}).values())
    stated = named(filter(None, [options.time, *(options.coords or ())])) | {"t", *AXES}
    return [
        name
        for name, variable in variables.items()
        if name not in fields
        if name in stated
        or (
            loosely
            and any(find_axis(axis, [name], "") for axis in ("t", *AXES))
            and (len(variable.shape) < 2 or _along_one_axis(variable) is not None)
        )
    ]


def _along_one_axis(variable: Variable) -> Any:
    """The vector that meshgrid spread over this array, or None if it did not."""
    if prod(variable.shape) > _MAX_MESHGRID or 0 in variable.shape:
        return None
    values = variable.read()
    varying = [i for i in range(values.ndim) if (values != values.take([0], i)).any()]
    if len(varying) != 1:
        return None
    return values[tuple(slice(None) if i in varying else 0 for i in range(values.ndim))]


def _vector(variable: Variable, axis: str, source: str) -> Any:
    if len(variable.shape) < 2:
        return np.atleast_1d(variable.read())
    if (values := _along_one_axis(variable)) is None:
        raise InputError(
            f"{source}: coordinate {axis} has shape {variable.shape}. It must be 1-D. Give "
            "points that are not on a grid as a table."
        )
    return values


def _likely_fields(
    rest: Mapping[str, Variable], axes: Mapping[str, Any], all_fields: bool, notes: list[str]
) -> dict[str, Variable]:
    numbers = {name: v for name, v in rest.items() if v.array.dtype.kind in "biufc"}
    most = max((len(v.shape) for v in numbers.values()), default=0)
    least = max(min(most, sum(len(values) > 1 for values in axes.values())), min(most, 2), 1)
    if all_fields:
        kept = {name: v for name, v in rest.items() if v.shape or v.array.dtype.kind == "O"}
    else:
        kept = {name: v for name, v in numbers.items() if len(v.shape) >= least}
    if skipped := [name for name in rest if name not in kept]:
        notes.append(f"Not fields, and passed over: {listing(skipped)}.")
    return kept


def _labelled_order(
    field: Variable, stored: Mapping[str, str], variables: Mapping[str, Variable], source: str
) -> str | None:
    """The axis order that a field's dimension names give, if they give all of it."""
    if not field.dims:
        return None
    letters = {name: axis for axis, name in stored.items()}
    for axis, name in stored.items():
        if len(dims := variables[name].dims or ()) == 1:
            letters[dims[0]] = axis
    for axis in ("t", *AXES):
        if axis not in letters.values() and (dim := find_axis(axis, field.dims, source)):
            letters.setdefault(dim, axis)
    long = [dim for dim, n in zip(field.dims, field.array.shape, strict=True) if n != 1]
    order = "".join(letters.get(dim, "?") for dim in long)
    return order if "?" not in order or "t" in order else None


def with_gaps(array: Any, missing: Sequence[float] | None) -> Any:
    """Turn the values that stand for "not measured" into NaN."""
    if not missing or array.dtype.kind not in "iuf":
        return array
    marks = np.array(missing, dtype=array.dtype if array.dtype.kind == "f" else float)
    return Decoded(array, lambda values: np.where(np.isin(values, marks), np.nan, values))


def shorten(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Call each variable by the last part of its path, where that tells it from the others."""
    short = {path: path.rpartition("/")[2] for path in variables}
    counts = Counter(short.values())
    return {name if counts[name] == 1 else path: variables[path] for path, name in short.items()}
