"""Snapshots as whole arrays, and as an xarray Dataset."""

from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.snapshots import AXES, Snapshots


def whole_array(data: Snapshots, name: str) -> Array:
    """A field or a coordinate. Frames with fewer points than others end in NaN. Collective."""
    axes = AXES[: data.dim]
    if name not in (known := (*data.names, "t", *axes)):
        raise InputError(f"{data.source} has no {name!r}. Choose from {listing(known)}.")
    if name == "t":
        return np.array(data.times)
    if name not in data.names and data.axes:
        return np.array(data.axes[axes.index(name)])

    def own(frame: int) -> Array:
        is_field = name in data.names
        return data.read(name, frame) if is_field else data.sites(frame)[:, axes.index(name)]

    with together(data.comm):
        check_memory(16 * len(data.times) * own(0).size, f"All of {name}")
        frames = [*map(own, range(len(data.times)))]
    frames = [*map(data.whole, frames)]
    if data.axes:
        return np.array(frames)
    longest = max(map(len, frames))
    return np.array([np.r_[each, np.full(longest - len(each), np.nan)] for each in frames])


def to_dataset(data: Snapshots) -> Any:
    """Samples without a grid lie along the dimension "point". Collective."""
    import xarray

    axes = AXES[: data.dim]
    dims = ("t", *axes) if data.axes else ("t", "point")

    def variable(name: str) -> Any:
        values, own = whole_array(data, name), dims
        if values.ndim == 1:
            own = (name,)
        elif name not in data.names and np.all(values == values[0]):
            values, own = values[0], dims[1:]
        unit = data.units.get(name, "")
        unit += f" since {data.epoch}" * (name == "t" and bool(unit and data.epoch))
        return xarray.Variable(own, values, {"units": unit} if unit else {})

    fields = {name: variable(name) for name in data.names}
    return xarray.Dataset(fields, {name: variable(name) for name in ("t", *axes)}, data.labels)
