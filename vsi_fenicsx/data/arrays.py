"""Turn coordinates and arrays into grid snapshots. Every grid is checked here."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.frames import ComputedFrames, StoredFrames
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.masks import masked
from vsi_fenicsx.data.naming import choose_fields, split_unit
from vsi_fenicsx.data.options import axis_letters
from vsi_fenicsx.data.snapshots import AXES, Frames, GridSnapshots
from vsi_fenicsx.data.units import delivered
from vsi_fenicsx.data.views import unmasked

_NEGLIGIBLE_IMAGINARY = 1e-5


def from_arrays(
    *,
    t: ArrayLike,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    fields: Mapping[str, Any],
    axis_order: str | Mapping[str, str] | None = None,
    source: str = "the data",
    notes: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    mask: Any = None,
) -> GridSnapshots:
    """Snapshots on a grid. The arrays are not copied. Give every rank the same ones.

    Args:
        t: The times.
        x: The first coordinate. Each may be uneven, and ascending or descending.
        y: The second coordinate, if any.
        z: The third coordinate, if any.
        fields: Arrays or HDF5 data sets shaped (t, x[, y[, z]]), by name. Another order is
            accepted where the lengths settle it. NaN or a mask marks a missing value.
        axis_order: The order of the fields' axes, such as "tyx", for all or for each by name.
        source: What to call the data in messages.
        notes: Remarks to keep with the data.
        units: Of t, x, y, z and the fields, by name.
        mask: The region to keep, as for `load_experiments`.
    """
    remarks = list(notes)
    given = {name: v for name, v in zip("txyz", (t, x, y, z), strict=True) if v is not None}
    coordinates = {name: coordinate(values, name, source) for name, values in given.items()}
    flipped = {name for name, values in coordinates.items() if values[0] > values[-1]}
    remarks += [f"{name} is stored in descending order." for name in sorted(flipped)]
    lengths = {name: len(values) for name, values in coordinates.items()}
    kept = {name: n for name, n in lengths.items() if name == "t" or n > 1}
    if len(kept) < 2:
        raise InputError(f"{source} has no extent in space. Give samples at two or more positions.")
    remarks += [f"{name} has one point, and is dropped." for name in lengths if name not in kept]
    space = list(kept)[1:]
    remarks += [f"{a} is called {b} here." for a, b in zip(space, AXES, strict=False) if a != b]
    if not isinstance(fields, Mapping) or not all(isinstance(name, str) for name in fields):
        raise InputError(f'{source}: give the fields by name, as in fields={{"u": values}}.')
    check_size(kept["t"], [kept[name] for name in space], len(fields), source)

    frames: dict[str, Frames] = {}
    chosen, layouts = choose_fields(fields, None, source, remarks), []
    for name, key in chosen.items():
        label = f"{source}: field {name!r}"
        stored = numeric(fields[key], label)
        stated = axis_order.get(key) if isinstance(axis_order, Mapping) else axis_order
        order = _order(tuple(stored.shape), lengths, stated, label)
        layouts.append([axis for axis in order if axis in space])
        if not _in_order(order):
            remarks.append(f"{name} is stored as ({', '.join(order.replace('.', ''))}).")
        frames[name] = StoredFrames(stored, order, kept, flipped, source)
        if stored.dtype.kind == "c":
            frames[name] = _real_part(frames[name], label)
            remarks.append(f"{name} has a negligible imaginary part, which is dropped.")
    times, *axes = (np.sort(coordinates[name]) for name in kept)
    called = dict(zip(space, AXES, strict=False))
    names = {"t": "t"} | {new: old for old, new in called.items()} | chosen
    data = GridSnapshots(
        times=times,
        axes=tuple(axes),
        fields=frames,
        source=source,
        notes=tuple(remarks),
        stored_as="".join(called[a].upper() if a in flipped else called[a] for a in layouts[0]),
        **delivered({key: split_unit(key)[1] for key in fields} | dict(units or {}), names),
    )
    return masked(data, mask)


def numeric(values: Any, label: str) -> Any:
    """An array of numbers, left in its file if it is in one. Masked entries become NaN."""
    values = unmasked(values)
    if isinstance(values, np.matrix) or not hasattr(values, "dtype") or hasattr(values, "values"):
        try:
            values = np.asarray(_without_masks(values))
        except ValueError:
            raise InputError(f"{label} has rows of unequal length. Pad them with NaN.") from None
    if np.dtype(values.dtype).kind not in "biufc":
        raise InputError(
            f"{label} holds {np.dtype(values.dtype).name} values, not numbers. Store it as a "
            "numeric array, or leave it out with --fields."
        )
    return values


def _without_masks(values: Any) -> Any:
    """NumPy would drop the masks of arrays in a list, and pandas' NA is not a number."""
    if isinstance(values, list | tuple):
        return [v if isinstance(v, float) else _without_masks(v) for v in values]
    if hasattr(values, "isna") and np.asarray(values).dtype == object:
        return values.to_numpy(float, na_value=np.nan)
    return unmasked(values)


def coordinate(values: Any, name: str, source: str) -> Array:
    """A finite, strictly monotonic coordinate in float64."""
    label = f"{source}: coordinate {name}"
    stored = np.asarray(numeric(values, label))
    if stored.size == 0 or stored.size != max(stored.shape, default=1):
        raise InputError(f"{label} has shape {stored.shape}. It must be 1-D and not empty.")
    if np.iscomplexobj(stored) and stored.imag.any():
        raise InputError(f"{label} is complex. It must be real.")
    points = stored.real.astype(np.float64).ravel()
    if not np.isfinite(points).all():
        index = int(np.argmin(np.isfinite(points)))
        raise InputError(f"{label} is {points[index]} at index {index}. It must be finite.")
    ordered = np.sort(points)
    if (repeats := ordered[1:][np.diff(ordered) == 0]).size:
        fix = "Keep one frame for each time" if name == "t" else "Keep each position once"
        what = "time" if name == "t" else "value"
        raise InputError(f"{label} has the repeated {what} {repeats[0]:g}. {fix}.")
    rising = np.diff(points) > 0
    if rising.any() and not rising.all():
        index = int(np.argmax(rising != rising[0]))
        raise InputError(
            f"{label} is not in order: {points[index + 1]:g} follows {points[index]:g}. "
            "Correct it, or sort it and the fields with it."
        )
    if stored.dtype == np.float32:  # rounding would make an even grid look uneven
        even = np.linspace(points[0], points[-1], len(points))
        if np.abs(points - even).max() <= np.finfo(np.float32).eps * np.abs(points).max():
            return even
    return points


def _in_order(order: str) -> bool:
    letters = order.replace(".", "")
    return list(letters) == sorted(letters)


def _order(shape: tuple[int, ...], lengths: dict[str, int], stated: str | None, label: str) -> str:
    """A letter for each stored axis. Axes of length 1 say nothing, and get a dot."""
    long = [n for n in shape if n != 1]
    orders = [
        "".join(order)
        for order in permutations(name for name, n in lengths.items() if n > 1)
        if [lengths[name] for name in order] == long
    ]
    sizes = ", ".join(f"{name}: {n}" for name, n in lengths.items())
    if stated and "?" in stated:  # a reader knows some of the axes
        orders = [order for order in orders if fnmatchcase(order, stated)]
    elif stated:
        letters = [name for name in axis_letters(stated) if lengths.get(name) != 1]
        complete = all(name in letters for name, n in lengths.items() if n > 1 and name != "t")
        if not complete or [lengths.get(name) for name in letters] != long:
            raise InputError(
                f"{label} has shape {shape}, which is not ({', '.join(axis_letters(stated))}) "
                f"for coordinates of lengths {sizes}. Correct --axis-order or the coordinates."
            )
        orders = ["".join(letters)]
    if not orders:
        raise InputError(
            f"{label} has shape {shape}, but the coordinates have lengths {sizes}. Make the "
            "shapes match, or leave the array out with --fields."
        )
    if len(orders) > 1 and not _in_order(orders[0]):
        raise InputError(
            f"{label} has shape {shape}, so its axis order is ambiguous: {' or '.join(orders)}. "
            "Give --axis-order the one in which it was stored."
        )
    remaining = iter(orders[0])
    return "".join("." if n == 1 else next(remaining) for n in shape)


def _real_part(frames: Frames, label: str) -> Frames:
    real = imaginary = 0.0
    for frame in range(frames.shape[0]):
        values = frames[frame, :]
        real = np.fmax.reduce(np.abs(values.real), axis=None, initial=real)
        imaginary = np.fmax.reduce(np.abs(values.imag), axis=None, initial=imaginary)
    if imaginary > _NEGLIGIBLE_IMAGINARY * real:
        raise InputError(
            f"{label} is complex: its imaginary part reaches {imaginary:.3g}, and its real part "
            f"{real:.3g}. Store the two parts as two fields."
        )
    return ComputedFrames(frames.shape, lambda frame: frames[frame, :].real)
