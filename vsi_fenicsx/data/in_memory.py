"""Snapshots from objects that a script holds: tables, labelled arrays and plain ones."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.arrays import numeric
from vsi_fenicsx.data.formats import ARRAYS, IMAGES, TABLES
from vsi_fenicsx.data.labelled import as_dataset, grid_from_dataset
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.sequences import joined
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables


def is_a(data: Any, library: str, *kinds: str) -> bool:
    """As isinstance, with no import: whoever holds such an object has imported its library."""
    module = sys.modules.get(library)
    return bool(module) and isinstance(data, tuple(getattr(module, kind) for kind in kinds))


def from_object(data: Any, options: ReadOptions) -> list[Snapshots]:
    """The experiments in one object. Collective for a Recorder."""
    if isinstance(data, Snapshots) or is_a(data, "vsi_fenicsx.data.recorder", "Recorder"):
        options.allow("", "snapshots that are already read")
        return [data if isinstance(data, Snapshots) else data.snapshots()]
    if is_a(data, "xarray", "Dataset", "DataArray"):
        options.allow(ARRAYS, "xarray data")
        return [grid_from_dataset(as_dataset(data), options, "the dataset")]
    if is_a(data, "pandas", "DataFrame"):
        from vsi_fenicsx.data.tables.dataframes import from_dataframe

        options.allow(TABLES, "a DataFrame")
        return from_dataframe(data, options, "the DataFrame")
    if isinstance(data, Mapping):
        options.allow(ARRAYS, "arrays")
        arrays = {str(key): Variable(numeric(data[key], f"Array {key!r}")) for key in data}
        return [grid_from_variables(arrays, options, "the data", all_fields=True)]
    if isinstance(data, np.ndarray) and options.spacing and options.frame_interval:
        options.allow(IMAGES, "an array")
        return from_object({"u": data}, options)
    raise InputError(
        f"An object of type {type(data).__name__} is not data by itself. Give a path, a DataFrame, "
        "an xarray Dataset, a Recorder, or the result of load, from_arrays or from_points. A bare "
        "array needs from_arrays, or load with axis_order, spacing and frame_interval."
    )


def from_dataframes(tables: list[Any], options: ReadOptions) -> list[Snapshots]:
    """An experiment from each table, or from all of them if each holds one time."""
    options = replace(options, in_series=True)
    found = [from_object(table, options) for table in tables]
    if len(found) == 1 or any(len(data.times) > 1 for each in found for data in each):
        return [data for each in found for data in each]
    names = [f"DataFrame {i}" for i in range(len(found))]
    source = "the DataFrames"
    return [joined(names, found.__getitem__, options, source, movable=True)]
