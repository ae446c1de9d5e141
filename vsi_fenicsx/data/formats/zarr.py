"""Zarr stores, in format 2 or 3, as xarray writes them."""

from pathlib import Path

import xarray

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.extras import optional
from vsi_fenicsx.data.formats.netcdf import UNDECODED, experiments
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the root group, as for NetCDF."""
    zarr = optional("zarr", path)
    root = zarr.open(zarr.storage.LocalStore(path.resolve(), read_only=True), mode="r")
    arrays = dict(root.arrays()) if isinstance(root, zarr.Group) else {}
    names = [
        array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
        for array in arrays.values()
        if array.shape
    ]
    if not names or not all(names):
        raise InputError(
            f"{path} is not a group of arrays with named dimensions. Write it with xarray, or "
            "open it yourself and use from_arrays."
        )
    for name, array in arrays.items():
        metadata = array.metadata.to_dict()
        if "pickle" in str([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
            raise InputError(f"{path}: {name!r} is pickled, and is never loaded. Store numbers.")
    store = xarray.backends.ZarrStore(
        root, mode="r", use_zarr_fill_value_as_mask=root.metadata.zarr_format == 2
    )
    return experiments(xarray.open_dataset(store, engine="store", **UNDECODED), options, path)
