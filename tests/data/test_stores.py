"""NetCDF's and Zarr's attributes, and the layouts that solvers give to HDF5."""

import json

import h5py
import numpy as np
import pytest
import xarray
from data.known import STACK, T, X, Y, assert_stack

import vsi_fenicsx as vsi

SAVERS = {
    "3.nc": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "4.nc": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}
PACKED = {"scale_factor": -0.5, "add_offset": 3.0}


def dataset(values, **attributes):
    axes = {"time": ("time", T, {"units": "s"}), "x": ("x", X, {"units": "metres"})}
    axes["y"] = ("y", 100 * Y, {"units": "cm"})
    return xarray.Dataset({"u": (("time", "y", "x"), values, attributes)}, axes)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(
    ("kind", "attributes", "low", "high"),
    [
        ("f4", {"valid_range": [9.0, 201.0]}, 9, 201),
        ("f8", {"valid_min": 9.0}, 9, 999),
        ("f8", {"valid_max": 201.0}, 0, 201),
        ("i2", {"valid_range": [9, 201], **PACKED}, 9, 201),
        ("i2", {"valid_range": [-97.5, -1.5], **PACKED}, 9, 201),
        ("i2", {"missing_value": [1, 3]}, 5, 999),
    ],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, name, kind, attributes, low, high):
    SAVERS[name](dataset(STACK.astype(kind), **attributes), tmp_path / name)
    meant = STACK * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0)
    expected = np.where((low <= STACK.astype(int)) & (high >= STACK.astype(int)), meant, np.nan)
    data = vsi.load(tmp_path / name)
    assert_stack(data, expected)
    assert data.units == {"t": "s", "x": "m", "y": "m"}
    if name == "4.nc" and "missing_value" not in attributes:  # xarray has unpacked these already
        with xarray.open_dataset(tmp_path / name) as opened:
            assert_stack(vsi.from_xarray(opened), expected)


def test_unsigned_bytes_and_values_that_were_never_written(tmp_path):
    SAVERS["3.nc"](dataset(STACK.view(np.int8), _Unsigned="true"), tmp_path / "a.nc")
    assert_stack(vsi.load(tmp_path / "a.nc"))
    SAVERS["3.nc"](dataset(np.where(STACK > 99, 9.969209968386869e36, STACK)), tmp_path / "b.nc")
    assert_stack(vsi.load(tmp_path / "b.nc"), np.where(STACK > 99, np.nan, STACK))


def test_a_pickled_store_is_never_loaded(tmp_path):
    SAVERS["2.zarr"](dataset(STACK), path := tmp_path / "a.zarr")
    about = json.loads((path / "u/.zarray").read_text())
    (path / "u/.zarray").write_text(json.dumps({**about, "filters": [{"id": "pickle"}]}))
    with pytest.raises(vsi.InputError, match="pickled"):
        vsi.load(path)


@pytest.mark.parametrize("layout", ["step_{}/u", "results/{}/u", "u/{}", "u_{}"])
@pytest.mark.parametrize("clock", ["attribute", "vector", "none"])
def test_steps_in_hdf5(tmp_path, layout, clock):
    times = T if clock == "none" else np.array([0.0, 1, 3, 7])
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"mesh/x": X, "mesh/y": Y, **({"time": times} if clock == "vector" else {})})
        for number, t, image in zip(range(8, 12), times, STACK, strict=True):
            stored = file.create_dataset(layout.format(number), data=image)
            if clock == "attribute":
                (stored.parent if layout.endswith("/u") else stored).attrs["t"] = t
    if clock == "none":
        with pytest.raises(vsi.InputError, match="--frame-interval"):
            vsi.load(path)
    assert_stack(vsi.load(path, frame_interval=0.5 if clock == "none" else None), times=times)


def test_py_pde(tmp_path):
    grid = {"class": "CartesianGrid", "shape": [6, 5], "bounds": [[-1, 11], [-2, 18]]}
    parts = [{"class": '"ScalarField"', "grid": json.dumps(grid), "label": f'"{n}"'} for n in "ab"]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(times=T, data=np.stack([STACK, STACK // 2], 1).swapaxes(2, 3))
        file.attrs["field_attributes"] = json.dumps({"fields": json.dumps(parts)})
    assert_stack(vsi.load(path), STACK // 2, name="b")
    with h5py.File(path, "a") as file:
        polar = {**parts[0], "grid": json.dumps({"class": "PolarSymGrid"})}
        file.attrs["field_attributes"] = json.dumps(polar)
    with pytest.raises(vsi.InputError, match="PolarSymGrid"):
        vsi.load(path)


def test_pdebench(tmp_path):
    with h5py.File(path := tmp_path / "a.hdf5", "w") as file:  # as many runs as frames
        file.update({"tensor": STACK[:, :4], "x-coordinate": X, "t-coordinate": [*T, 2]})
    for data, run in zip(vsi.load_experiments(path), STACK[:, :4], strict=True):
        assert_stack(data, run, axes=[X])
    with h5py.File(path := tmp_path / "b.h5", "w") as file:
        for run in (1, 2):
            file[f"000{run}/data"] = np.stack([STACK, STACK // run], -1).swapaxes(1, 2)
            file.update({f"000{run}/grid/{k}": v for k, v in {"t": T, "x": X, "y": Y}.items()})
    first, second = vsi.load_experiments(path)
    assert_stack(first, name="data_1")
    assert_stack(second, STACK // 2, name="data_1")
