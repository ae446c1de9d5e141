"""NetCDF 3 and 4, with the CF conventions for packed and missing values."""

import warnings
from collections.abc import Callable
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import xarray

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.labelled import grid_from_dataset
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import find
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots

# Values are unpacked as they are read. An index would read a coordinate before its size is checked.
UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "create_default_indexes", "cache"), False
)


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a NetCDF file. `group` names the dimensions that tell experiments apart."""
    dataset, release = open_netcdf(path)
    if "num_nodes" in dataset.dims and "connect1" in dataset:
        raise InputError(f"{path} is an Exodus file. End its name in .e.")
    return experiments(dataset, options, path, release)


def open_netcdf(path: Path) -> tuple[xarray.Dataset, Callable[[], None] | None]:
    """The root group, none of it read yet, and what to call after reading from it."""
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
    return xarray.open_dataset(store, engine="store", **UNDECODED), release


def experiments(
    dataset: Any, options: ReadOptions, path: Path, release: Callable[[], None] | None = None
) -> list[Snapshots]:
    """One experiment for each place along the dimensions of --group."""
    names = [str(dim) for dim in dataset.dims]
    dims = [find(name, names, "--group", str(path)) for name in options.group or ()]
    check_size(prod(dataset.sizes[dim] for dim in dims), (), 1, str(path))
    found: list[Snapshots] = []
    for indices in product(*(range(dataset.sizes[dim]) for dim in dims)):
        picks = dict(zip(dims, indices, strict=True))
        label = ", ".join(f"{dim}={dataset[dim].values[i]}" for dim, i in picks.items())
        source = f"{path} [{label}]" if label else str(path)
        part = dataset.isel(picks, drop=True)
        found.append(grid_from_dataset(part, options, source, release))
    return found
