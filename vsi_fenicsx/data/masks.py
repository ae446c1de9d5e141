"""Keep the samples inside a region, which a picture or an array marks."""

import os
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import find_axis
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES, Frames, Snapshots
from vsi_fenicsx.data.views import unmasked


def finished[S: Snapshots](data: S, options: ReadOptions) -> S:
    """With the options that no reader needs: the mask, and the units that were typed."""
    typed = {axis: unit for axis, unit in options.units.items() if axis in ("t", *AXES[: data.dim])}
    return masked(replace(data, units={**typed, **data.units}) if typed else data, options.mask)


def masked[S: Snapshots](data: S, mask: Any) -> S:
    """With NaN wherever `mask`, an array or a file's name, is zero or false. Rank-local."""
    if mask is None:
        return data
    if not data.axes:
        raise InputError(
            f"--mask needs data on a grid, which {data.source} is not. Leave the samples out, or "
            "set them to NaN."
        )
    named = isinstance(mask, str | os.PathLike)
    label = f"The mask {mask}" if named else "The mask"
    values, picture = _from_file(Path(mask)) if named else (np.asarray(unmasked(mask)), False)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{label} does not hold numbers. Give true inside, and false outside.")
    inside = np.squeeze(np.nan_to_num(values) != 0)
    if len(levels := np.unique(np.squeeze(values)[inside])) != 1:
        raise InputError(
            f"{label} has {len(levels)} values other than 0. Give it one value inside the region, "
            "and 0 outside."
        )
    if (order := _labelled_order(mask, data)) is None:
        inside, order = _turned(inside, data, picture, label)
    else:
        inside = _aligned(mask, inside, order, data)
    note = f"The mask, laid out as ({', '.join(order)}), keeps {100 * inside.mean():.3g} %."
    fields = {name: _Masked(frames, inside) for name, frames in data.fields.items()}
    return replace(data, fields=fields, notes=(*data.notes, note))


def _from_file(path: Path) -> tuple[Any, bool]:
    """The values, and whether they are a picture's."""
    from vsi_fenicsx.data.formats import format_of

    kind = format_of(path)
    with reading(path):
        if kind.module == "npy":
            values = np.load(path, mmap_mode="r", allow_pickle=False)
            check_size(1, values.shape, 1, str(path))
            return np.array(values), False
        if kind.module not in ("picture", "tiff", "delimited"):
            raise InputError(f"{path} cannot be a mask. Give a picture, or a .npy file.")
        options = ReadOptions(spacing=(1.0,), frame_interval=1.0, in_series=True)
        data = kind.reader().read(path, options)[0]
    if len(data.times) > 1 or len(data.names) > 1 or not data.axes:
        raise InputError(f"The mask {path} is not one grey picture. Save it as one.")
    return data.read(data.names[0], 0).T, True


def _labelled_order(mask: Any, data: Snapshots) -> str | None:
    """The axes of an xarray mask, if their names say which is which."""
    dims = [str(dim) for dim, size in getattr(mask, "sizes", {}).items() if size > 1]
    axes = {find_axis(axis, dims, "The mask"): axis for axis in AXES[: data.dim]}
    return "".join(axes[dim] for dim in dims) if dims and set(dims) == set(axes) else None


def _aligned(mask: Any, inside: Any, order: str, data: Snapshots) -> Any:
    """An xarray mask along x, y and z. An axis without coordinates runs as the data was stored."""
    for i, (dim, axis) in enumerate(zip(mask.squeeze().dims, order, strict=True)):
        places = np.asarray(mask[dim])
        if len(places) != len(data.axes[AXES.index(axis)]):
            raise InputError(
                f"The mask and {data.source} differ in their number of points along {axis}. Give "
                "one value for each sample."
            )
        if places[0] > places[-1] if dim in mask.coords else axis.upper() in data.stored_as:
            inside = np.flip(inside, i)
    return inside.transpose(np.argsort(list(order)))


def _turned(inside: Any, data: Snapshots, picture: bool, label: str) -> tuple[Any, str]:
    """The mask along x, y and z. It comes laid out like a stored frame, where its shape allows."""
    axes = "".join(AXES[: data.dim])
    stored, lengths = data.stored_as or axes, dict(zip(axes, map(len, data.axes), strict=True))
    orders = ["".join(order) for order in permutations(stored)]
    orders = [o for o in orders if tuple(lengths[axis] for axis in o.lower()) == inside.shape]
    if not orders:
        raise InputError(
            f"{label} has shape {inside.shape}, but a frame of {data.source} has "
            f"{tuple(lengths[axis] for axis in stored.lower())}. Give one value for each sample."
        )

    def along_axes(order: str) -> Any:
        flipped = np.flip(inside, tuple(i for i, axis in enumerate(order) if axis.isupper()))
        return flipped.transpose([order.lower().index(axis) for axis in axes])

    # A picture's rows run along y, which contradicts frames that are stored as (x, y).
    sure = orders[0] == stored and not (picture and stored.lower() != axes[::-1])
    if not sure and any((along_axes(o) != along_axes(orders[0])).any() for o in orders[1:]):
        raise InputError(
            f"{label} fits {data.source} in more than one way. Give it as a .npy file laid out as "
            f"({', '.join(stored.lower())}), like a frame."
        )
    return along_axes(orders[0]), orders[0].lower()


@dataclass(frozen=True)
class _Masked:
    frames: Frames
    inside: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.shape

    def __getitem__(self, key: Any) -> Any:
        frame, rows = key if isinstance(key, tuple) else (key, slice(None))
        return np.where(self.inside[rows], self.frames[frame, rows], np.nan)
