"""Make the coordinates that a file lacks, from --spacing and --frame-interval."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES

AXIS_ORDER_HINT = (
    "Give --axis-order, with one letter for each axis in the order stored: t for time, and x, y "
    "or z for space"
)


def check_axes_given(
    axes: Collection[str],
    others: Mapping[str, tuple[int, ...]],
    contents: str,
    options: ReadOptions,
    source: str,
) -> None:
    """Refuse a file with no times or no positions.

    Even steps are not offered if one of the `others`, by its shape, may hold the true ones.
    """
    lengths = {n for shape in others.values() if len(shape) > 1 for n in shape}
    vectors = [name for name, shape in others.items() if len(shape) == 1 and shape[0] in lengths]
    clouds = [name for name, shape in others.items() if len(shape) == 2 and min(shape) <= 3]
    if "t" not in axes and not options.frame_interval:
        fix = "Add an array t, or give --frame-interval if they are evenly spaced"
        if vectors:
            fix = (
                f"If one of {listing(vectors)} holds them, name it with --time; else add an array t"
            )
        raise InputError(f"{source} has no times: it holds {contents}. {fix}.")
    if not set(axes) - {"t"} and not options.spacing:
        fix = "Add one, or give --spacing if the samples lie on an even grid"
        if vectors:
            fix = f"If {listing(vectors)} hold the positions, name them with --coords; else add x"
        elif clouds and len(others) > 1:
            fix = "Add one. Give samples that are not on a grid as a table"
        raise InputError(f"{source} has no coordinate x: it holds {contents}. {fix}.")


def space_evenly(
    axes: dict[str, Any],
    stored: tuple[int, ...],
    order: str | None,
    options: ReadOptions,
    source: str,
    notes: list[str],
) -> list[str]:
    """Add to `axes` those that the options ask for, for a field of shape `stored`; name them."""
    lengths = {axis: len(values) for axis, values in axes.items()}
    if "t" not in axes or len(axes) == 1:
        long = tuple(n for n in stored if n != 1)
        shape = stored if len(order or "") == len(stored) else long
        if not order or len(order) != len(shape) or set(order) & set("c?"):
            raise InputError(
                f"{source} does not say which axis of its shape {long} is which. {AXIS_ORDER_HINT}."
            )
        lengths = {"t": 1} | dict(zip(order, shape, strict=True))
    space = [axis for axis in AXES if axis in lengths]
    check_size(lengths["t"], [lengths[axis] for axis in space], 1, source)
    steps = {"t": options.frame_interval} if options.frame_interval else {}
    if options.spacing:
        steps.update(zip(space, spacings(options.spacing, len(space), source), strict=True))
    for axis, step in steps.items():
        if len(axes.get(axis, ())) > 1:
            notes.append(f"The stored {axis} is replaced by steps of {step:g}.")
        axes[axis] = step * np.arange(lengths[axis])
    return list(steps)


def spacings(given: tuple[float, ...], dim: int, source: object) -> tuple[float, ...]:
    """A step for each axis."""
    if len(given) not in (1, dim):
        raise InputError(f"{source} is {dim}-D. Give --spacing one value or one an axis.")
    return (given * dim)[:dim]
