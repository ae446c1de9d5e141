"""Decide which of a file's named arrays are coordinates and which are fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.data.arrays import from_arrays
from vsi_fenicsx.data.frames import Decoded
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import choose_fields, find_axis, find_coordinates, listing, matches
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots
from vsi_fenicsx.errors import InputError


@dataclass(frozen=True)
class Variable:
    """An array that may still be in its file, with the names of its axes if the file has them."""

    array: Any
    dims: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its axes, leaving out those of length 1."""
        return tuple(n for n in self.array.shape if n != 1)


def grid_from_variables(
    variables: Mapping[str, Variable],
    options: ReadOptions,
    source: str,
    *,
    all_fields: bool = False,
    notes: Sequence[str] = (),
) -> GridSnapshots:
    """Build snapshots from named arrays.

    Args:
        all_fields: Every array that is not a coordinate or a scalar must be a field, as in a
            grid file. Otherwise text and arrays with too few axes are passed over.
    """
    remarks = list(notes)
    wanted = [matches(name, variables) for name in (options.fields or {}).values()]
    free = [name for name in variables if [name] not in wanted]
    if not options.time:  # T(t, x) is a temperature
        free = [name for name in free if name != "T" or len(variables[name].shape) < 2]
    if not options.coords and any(name in variables for name in AXES):  # as Y(t, x) is a yield
        free = [name for name in free if name not in ("X", "Y", "Z") or name.lower() in variables]
    stored = find_coordinates(free, options.time, options.coords, source)
    remarks += [f"{axis} is stored as {name!r}." for axis, name in stored.items() if name != axis]
    rest = {name: v for name, v in variables.items() if name not in stored.values()}
    axes = {axis: _vector(variables[name], axis, source) for axis, name in stored.items()}
    if not options.fields:
        rest = _likely_fields(rest, axes, all_fields, remarks)
    if "t" not in axes and not options.frame_interval:
        raise InputError(
            f"{source} has no times: it holds {listing(variables)}. Add an array t, name one "
            "with --time, or give --frame-interval."
        )
    if not set(axes) - {"t"} and not options.spacing:
        raise InputError(
            f"{source} has no coordinate x: it holds {listing(variables)}. Add one, name the "
            "coordinates with --coords, or give --spacing."
        )
    chosen = choose_fields(rest, options.fields, source, remarks)
    fields = {name: rest[key] for name, key in chosen.items()}
    orders = {
        name: order
        for name, field in fields.items()
        if (order := options.axis_order or _labelled_order(field, stored, variables, source))
    }
    name, first = next(iter(fields.items()))
    _space_evenly(axes, first, orders.get(name), options, source, remarks)
    lengths = [len(values) for values in axes.values()]
    if len(orders) < len(fields) and len(set(lengths)) < len(lengths):
        usual = ", ".join(sorted(axes))
        remarks.append(f"Axes of equal length are taken in the grid file's order, ({usual}).")
    arrays = {name: _with_gaps(field.array, options.missing) for name, field in fields.items()}
    return from_arrays(**axes, fields=arrays, axis_order=orders, source=source, notes=remarks)


def _vector(variable: Variable, axis: str, source: str) -> Any:
    """Read a coordinate. One that meshgrid has spread over several axes is reduced again."""
    size = prod(variable.shape)
    check_size(size if axis == "t" and len(variable.shape) < 2 else 1, [size], 1, source)
    values = np.squeeze(variable.array[(slice(None),) * len(variable.array.shape)])
    if values.ndim > 1 and values.size:
        varying = [i for i in range(values.ndim) if (values != values.take([0], i)).any()]
        if len(varying) == 1:
            return np.moveaxis(values, varying[0], 0).reshape(values.shape[varying[0]], -1)[:, 0]
        raise InputError(
            f"{source}: coordinate {axis} has shape {values.shape}. It must be 1-D. Give points "
            "that are not on a grid as a table."
        )
    return np.atleast_1d(values)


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
    return "".join(letters[dim] for dim in long) if set(long) <= set(letters) else None


def _space_evenly(
    axes: dict[str, Any],
    field: Variable,
    order: str | None,
    options: ReadOptions,
    source: str,
    notes: list[str],
) -> None:
    """Make the coordinates that --spacing and --frame-interval ask for."""
    lengths = {axis: len(values) for axis, values in axes.items()}
    if "t" not in axes or len(axes) == 1:
        shape = field.array.shape if len(order or "") == len(field.array.shape) else field.shape
        if not order or len(order) != len(shape) or "c" in order:
            raise InputError(
                f"{source} does not say which axis of its shape {field.shape} is which. Give "
                f"one letter for each, as in --axis-order {'txyz'[: len(field.shape)]}."
            )
        lengths = {"t": 1} | dict(zip(order, shape, strict=True))
    space = [axis for axis in AXES if axis in lengths]
    check_size(lengths["t"], [lengths[axis] for axis in space], 1, source)
    steps = {"t": options.frame_interval} if options.frame_interval else {}
    if options.spacing:
        if len(options.spacing) not in (1, len(space)):
            raise InputError(
                f"{source} is {len(space)}-D. Give --spacing one value or one an axis."
            )
        steps.update(zip(space, options.spacing * len(space), strict=False))
    for axis, step in steps.items():
        if axis in axes:
            notes.append(f"The stored {axis} is replaced by steps of {step:g}.")
        axes[axis] = step * np.arange(lengths[axis])


def _with_gaps(array: Any, missing: Sequence[float] | None) -> Any:
    if not missing or array.dtype.kind not in "iuf":
        return array
    marks = np.array(missing, dtype=array.dtype if array.dtype.kind == "f" else float)
    return Decoded(array, lambda values: np.where(np.isin(values, marks), np.nan, values))
