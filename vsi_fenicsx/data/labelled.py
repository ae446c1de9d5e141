"""Snapshots from xarray's labelled arrays, which stay lazy if they are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.options import ReadOptions, flag
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables

# What NetCDF leaves in floating-point values that were never written.
_UNWRITTEN = 9.969209968386869e36


def from_xarray(data: Any, **options: Any) -> GridSnapshots:
    """Snapshots from a Dataset or a DataArray. Give every rank the same one.

    Dimension names settle the axis order. Dates and durations become seconds from the first.

    Args:
        data: The fields and their coordinates. A DataArray without a name is called u.
        **options: `fields`, `time`, `coords`, `spacing`, `frame_interval`, `axis_order` and
            `missing`, as for `load_experiments`.
    """
    parsed = ReadOptions.parse(options)
    usable = {"fields", "time", "coords", "spacing", "frame_interval", "axis_order", "missing"}
    if unused := sorted(parsed.given - usable):
        raise InputError(f"{flag(unused[0])} does not apply to xarray data. Use its sel method.")
    if hasattr(data, "to_dataset") and not hasattr(data, "data_vars"):
        data = data.to_dataset(name="u" if data.name is None else data.name)
    if not hasattr(data, "data_vars"):
        raise InputError(f"from_xarray needs a Dataset or a DataArray, not {type(data).__name__}.")
    return grid_from_dataset(data, parsed, "the dataset")


def grid_from_dataset(
    dataset: Any, options: ReadOptions, source: str, release: Callable[[], None] | None = None
) -> GridSnapshots:
    """Build snapshots from a Dataset, calling `release` after each read."""
    variables, notes = {}, []
    for key, variable in dataset.variables.items():
        name, array = str(key), _Lazy(variable, release)
        if variable.dtype.kind in "mM" and variable.ndim < 2 and variable.size:
            array = (variable.values - variable.values.min()) / np.timedelta64(1, "s")
            notes.append(f"{name} is in seconds from {variable.values.min()}.")
        elif unit := variable.attrs.get("units"):
            notes.append(f"{name} is in {unit}.")
        variables[name] = Variable(array, tuple(map(str, variable.dims)))
    return grid_from_variables(variables, options, source, notes=notes)


class _Lazy:
    def __init__(self, variable: Any, release: Callable[[], None] | None) -> None:
        self._variable, self._release = variable, release
        self.shape, self.dtype = variable.shape, variable.dtype
        preferred = variable.encoding.get("preferred_chunks", {})
        self.chunks = preferred and tuple(preferred.get(dim, 1) for dim in variable.dims)

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self._variable[key].values)
        if self._release:
            self._release()
        if values.dtype.kind == "f" and values.itemsize > 2:
            return np.where(values == _UNWRITTEN, np.nan, values)
        return values
