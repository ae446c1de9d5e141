"""Keep the samples inside a region, which a picture or an array marks, for all frames or each."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.frames import ComputedSequence, reading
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
    if isinstance(mask, str | os.PathLike):
        label = f"The mask {mask}"
        layers, picture = _from_file(Path(mask), data, label)
    else:
        label, picture = "The mask", False
        if hasattr(mask, "dims") and (time := find_axis("t", [*map(str, mask.dims)], label)):
            mask = mask.sortby(time).transpose(time, ...)
            values, mask = np.asarray(mask), mask[0]
        else:
            values = _as_array(mask)
        layers = _layers(lambda: values, data, label)
    if len(layers) not in (1, len(data.times)):
        raise InputError(
            f"{label} is a stack of {len(layers)}, but {data.source} has {len(data.times)} frames. "
            "Give one mask for each frame, or one for all."
        )
    share = _share_inside(layers, label)
    if (order := _labelled_order(mask, data)) is None:
        order = _fitting_order(layers, data, picture, label)
    else:
        order = _directed(mask, order, data)

    @lru_cache(1)
    def inside(layer: int) -> Any:
        return _along_axes(_inside(layers[layer]), order)

    laid_out = ", ".join("t" * (len(layers) > 1) + order.lower())
    note = f"The mask, laid out as ({laid_out}), keeps {100 * share:.3g} %."
    fields = {name: _Masked(frames, inside, len(layers)) for name, frames in data.fields.items()}
    return replace(data, fields=fields, notes=(*data.notes, note))


def _as_array(mask: Any) -> Any:
    try:
        return np.asarray(unmasked(mask))
    except ValueError:
        raise InputError("The masks differ in shape. Give each one value a sample.") from None


def _from_file(path: Path, data: Snapshots, label: str) -> tuple[Sequence[Any], bool]:
    """The mask or each frame's, read on demand, and whether they are pictures."""
    from vsi_fenicsx.data.formats import format_of

    def mapped() -> Any:  # anew for each layer, as mapped pages would stay resident
        with reading(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)

    kind = format_of(path)
    if kind.module == "npy":
        return _layers(mapped, data, label), False
    if kind.module not in ("picture", "tiff", "delimited"):
        raise InputError(f"{path} cannot be a mask. Give a picture, a TIFF stack or a .npy file.")
    with reading(path):
        options = ReadOptions(spacing=(1.0,), frame_interval=1.0, in_series=True)
        pictures = kind.reader().read(path, options)[0]
    if len(pictures.names) > 1 or not pictures.axes:
        raise InputError(f"{label} is not a grey picture, or a stack of them. Save it as one.")
    pages = ComputedSequence(len(pictures.times), lambda i: pictures.read(pictures.names[0], i).T)
    if len(pages) > 1:
        return pages, True
    page = pages[0]
    return _layers(lambda: page, data, label), True


def _layers(array: Callable[[], Any], data: Snapshots, label: str) -> Sequence[Any]:
    """One mask, or one for each frame if the array has an axis more: its first, or its last."""
    shape = np.squeeze(array()).shape
    if array().dtype.kind not in "biuf":
        raise InputError(f"{label} does not hold numbers. Give true inside, and false outside.")
    if len(shape) != data.dim + 1:
        check_size(1, shape, 1, label)
        return [np.array(np.squeeze(array()))]
    axis = -1 if shape[0] != len(data.times) == shape[-1] else 0
    if shape[axis] != len(data.times):
        raise InputError(
            f"{label} has shape {shape}, but {data.source} has {len(data.times)} frames of "
            f"{_stored_shape(data)}. Give one mask for each frame, or one for all."
        )
    check_size(shape[axis], np.delete(shape, axis).tolist(), 1, label)
    return ComputedSequence(
        shape[axis], lambda i: np.array(np.moveaxis(np.squeeze(array()), axis, 0)[i])
    )


def _inside(layer: Any) -> Any:
    return np.nan_to_num(np.squeeze(layer)) != 0


def _share_inside(layers: Sequence[Any], label: str) -> float:
    """Refuses a picture with several grey levels, which is more likely data than a mask."""
    levels, share, progress = np.zeros(0), 0.0, Progress("Reading the mask", len(layers))
    for done, layer in enumerate(layers):
        progress.update(done)
        inside = _inside(layer)
        values = np.squeeze(layer)[inside]
        levels = np.union1d(levels, values if (values != values[:1]).any() else values[:1])
        share += inside.mean() / len(layers)
        if len(levels) > 1:
            break
    if len(levels) != 1:
        raise InputError(
            f"{label} has {len(levels)} values other than 0. Give it one value inside the region, "
            "and 0 outside."
        )
    return share


def _labelled_order(mask: Any, data: Snapshots) -> str | None:
    """The axes of an xarray mask, if their names say which is which."""
    dims = [str(dim) for dim, size in getattr(mask, "sizes", {}).items() if size > 1]
    axes = {find_axis(axis, dims, "The mask"): axis for axis in AXES[: data.dim]}
    return "".join(axes[dim] for dim in dims) if dims and set(dims) == set(axes) else None


def _directed(mask: Any, order: str, data: Snapshots) -> str:
    """With capitals for the axes that descend. One without coordinates runs as the data does."""
    directed = ""
    for dim, axis in zip(mask.squeeze().dims, order, strict=True):
        places = np.asarray(mask[dim])
        if len(places) != len(data.axes[AXES.index(axis)]):
            raise InputError(
                f"The mask and {data.source} differ in their number of points along {axis}. Give "
                "one value for each sample."
            )
        descends = places[0] > places[-1] if dim in mask.coords else axis.upper() in data.stored_as
        directed += axis.upper() if descends else axis
    return directed


def _fitting_order(layers: Sequence[Any], data: Snapshots, picture: bool, label: str) -> str:
    """The mask's axes. It comes laid out like a stored frame, where its shape allows."""
    axes, shape = "".join(AXES[: data.dim]), np.squeeze(layers[0]).shape
    stored, lengths = data.stored_as or axes, dict(zip(axes, map(len, data.axes), strict=True))
    orders = ["".join(order) for order in permutations(stored)]
    orders = [o for o in orders if tuple(lengths[axis] for axis in o.lower()) == shape]
    if not orders:
        has = "masks of shape" if len(layers) > 1 else "shape"
        raise InputError(
            f"{label} has {has} {shape}, but a frame of {data.source} has {_stored_shape(data)}. "
            "Give one value for each sample."
        )

    def is_ambiguous(inside: Any) -> bool:
        return any((_along_axes(inside, o) != _along_axes(inside, orders[0])).any() for o in orders)

    # A picture's rows run along y, which contradicts frames that are stored as (x, y).
    sure = orders[0] == stored and not (picture and stored.lower() != axes[::-1])
    if not sure and len(orders) > 1 and any(is_ambiguous(_inside(layer)) for layer in layers):
        raise InputError(
            f"{label} fits {data.source} in more than one way. Give it as a .npy file laid out as "
            f"({', '.join('t' * (len(layers) > 1) + stored.lower())}), like a frame."
        )
    return orders[0]


def _stored_shape(data: Snapshots) -> tuple[int, ...]:
    order = data.stored_as.lower() or AXES[: data.dim]
    return tuple(len(data.axes[AXES.index(axis)]) for axis in order)


def _along_axes(inside: Any, order: str) -> Any:
    """A mask whose axes are in this `order`, along increasing x, y and z."""
    flipped = np.flip(inside, tuple(i for i, axis in enumerate(order) if axis.isupper()))
    return flipped.transpose(np.argsort(list(order.lower())))


@dataclass(frozen=True)
class _Masked:
    frames: Frames
    inside: Callable[[int], Any]
    layers: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.shape

    def __getitem__(self, key: Any) -> Any:
        frame, rows = key if isinstance(key, tuple) else (key, slice(None))
        return np.where(self.inside(frame % self.layers)[rows], self.frames[frame, rows], np.nan)
