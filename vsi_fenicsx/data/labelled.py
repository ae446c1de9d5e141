"""Snapshots from xarray's labelled arrays, which stay lazy if they are."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats import ARRAYS
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.masks import finished
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.packing import unpacked
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables


def from_xarray(data: Any, **options: Any) -> GridSnapshots:
    """Snapshots from a Dataset or a DataArray. Give every rank the same one.

    Dimension names settle the axis order. Dates and durations become seconds from the first.

    Args:
        data: The fields and their coordinates. A DataArray without a name is called u.
        **options: `fields`, `time`, `coords`, `spacing`, `frame_interval`, `axis_order`, `missing`
            and `mask`, as for `load_experiments`.
    """
    parsed = ReadOptions.parse(options)
    parsed.allow(ARRAYS, "xarray data")
    return finished(grid_from_dataset(as_dataset(data), parsed, "the dataset"), parsed)


def as_dataset(data: Any) -> Any:
    """A Dataset as it is, and a DataArray as one."""
    if hasattr(data, "to_dataset") and not hasattr(data, "data_vars"):
        data = data.to_dataset(name="u" if data.name is None else data.name)
    if not hasattr(data, "data_vars"):
        raise InputError(f"from_xarray needs a Dataset or a DataArray, not {type(data).__name__}.")
    return data


def grid_from_dataset(
    dataset: Any, options: ReadOptions, source: str, release: Callable[[], None] | None = None
) -> GridSnapshots:
    """Build snapshots from a Dataset, calling `release` after each read."""
    variables, notes = {}, list[str]()
    for key, variable in dataset.variables.items():
        name, unit = str(key), str(variable.attrs.get("units", ""))
        if "flag_meanings" in variable.attrs and name not in (options.fields or {}).values():
            notes.append(f"{name} holds flags, which are neither a field nor applied to one.")
            continue
        array = unpacked(_Lazy(variable, release), variable.attrs, name, notes, variable.encoding)
        if variable.dtype.kind in "mM" and variable.ndim < 2 and variable.size:
            check_size(variable.size, (), 1, source)
            start = variable.values.min()
            array = (variable.values - start) / np.timedelta64(1, "s")
            unit = f"s since {start}" if variable.dtype.kind == "M" else "s"
            if variable.dtype.kind == "m" and options.in_series:
                array = variable.values / np.timedelta64(1, "s")
            else:
                notes.append(f"{name} is in seconds from {start}.")
        elif " since " in unit:
            notes.append(f"{name} is in {unit}.")
        variables[name] = Variable(array, tuple(map(str, variable.dims)), unit)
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
        return values
