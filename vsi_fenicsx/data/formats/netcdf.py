"""NetCDF 3 and 4, with the CF conventions for packed and missing values."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import xarray

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.labelled import grid_from_dataset
from vsi_fenicsx.data.naming import find
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a NetCDF file. `group` names the dimensions that tell experiments apart."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise InputError(f"{path} is in the CDF-5 format. Convert it with `nccopy -k nc4`.")
    store: Any
    if magic.startswith(b"CDF"):
        # SciPy warns of this when it discards a damaged file, which would add to our one message.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        store = xarray.backends.ScipyDataStore(str(path.resolve()))
        release = store.close  # frees the mapped pages; xarray opens the file again as needed
    else:
        store, release = xarray.backends.H5NetCDFStore.open(str(path.resolve())), None
    dataset = xarray.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
    names = [str(dim) for dim in dataset.dims]
    dims = [find(name, names, "--group", str(path)) for name in options.group or ()]
    experiments: list[Snapshots] = []
    for indices in product(*(range(dataset.sizes[dim]) for dim in dims)):
        picks = dict(zip(dims, indices, strict=True))
        label = ", ".join(f"{dim}={dataset[dim].values[i]}" for dim, i in picks.items())
        source = f"{path} [{label}]" if label else str(path)
        part = dataset.isel(picks, drop=True)
        experiments.append(grid_from_dataset(part, options, source, release))
    return experiments
