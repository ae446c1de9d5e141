"""Grids from arrays and from array files, checked against a function known at every sample."""

import gc
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.data import frames, raw
from vsi_fenicsx.data.loading import as_snapshots

SAMPLES = Path(__file__).parents[1] / "samples"
AXES = {"t": np.arange(4) * 0.5, "x": np.arange(6) * 2.0, "y": np.arange(5) * 4.0}


def exact(t, x, y=0.0, z=0.0):
    return 1 + 2 * t + 10 * x + 150 * y + 3000 * z


def sampled(axes, order=None):
    order = order or "".join(axes)
    grids = np.meshgrid(*(axes[name] for name in order), indexing="ij")
    return exact(**dict(zip(order, grids, strict=True)))


def assert_exact(data, name="u", axes=AXES, scale=1):
    for found, expected in zip((data.times, *data.axes), axes.values(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    for frame, values in enumerate(scale * sampled(axes)):
        np.testing.assert_allclose(data.read(name, frame), values, rtol=1e-12)
        np.testing.assert_allclose(data.read(name, frame, slice(1, 3)), values[1:3], rtol=1e-12)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def write_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "fortran.npz": lambda path, arrays: np.savez(
        path, **{name: np.asfortranarray(values, ">f8") for name, values in arrays.items()}
    ),
    "plain.h5": write_hdf5,
    "chunked.h5": lambda path, arrays: write_hdf5(path, arrays, compression="gzip"),
    "v5.mat": scipy.io.savemat,
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"run": arrays, "title": "text"}),
    "v73.mat": write_v73,
}


@pytest.mark.parametrize("name", WRITERS)
@given(data=st.data())
def test_any_axis_order_and_direction(tmp_path_factory, name, data):
    dim = data.draw(st.integers(1, 3))
    axes = dict(list({**AXES, "z": np.array([0.0, 1, 3])}.items())[: dim + 1])
    stored = {key: values[:: data.draw(st.sampled_from([1, -1]))] for key, values in axes.items()}
    order = "".join(data.draw(st.permutations(list(axes))))
    path = tmp_path_factory.mktemp("grid") / name
    WRITERS[name](path, {**stored, "u": sampled(stored, order)})
    with pytest.MonkeyPatch.context() as patch:  # as if the file were large
        patch.setattr(raw, "_PIECE_BYTES", data.draw(st.sampled_from([8, 100, 1000, 10**6])))
        patch.setattr(frames, "_BLOCK_BYTES", data.draw(st.sampled_from([8, 750, 10**6])))
        assert_exact(vsi.load(path), axes=axes)


@given(rows=st.slices(6), step=st.sampled_from([1, -1]))
def test_any_slab(rows, step):
    axes = {**AXES, "x": AXES["x"][::step]}
    data = vsi.from_arrays(**axes, fields={"u": sampled(axes)})
    np.testing.assert_array_equal(data.read("u", -1, rows), sampled(AXES)[-1, rows])


def test_equal_lengths_follow_the_format_or_are_refused(tmp_path):
    axes = {**AXES, "y": np.arange(6.0)}
    np.savez(tmp_path / "a.npz", **axes, u=sampled(axes))
    assert_exact(vsi.load(tmp_path / "a.npz"), axes=axes)
    np.savez(tmp_path / "b.npz", **axes, u=sampled(axes, "yxt"))
    with pytest.raises(vsi.InputError, match="ambiguous.*--axis-order"):
        vsi.load(tmp_path / "b.npz")
    assert_exact(vsi.load(tmp_path / "b.npz", axis_order="y,x,t"), axes=axes)

    line = {"t": np.arange(6.0), "x": AXES["x"]}
    scipy.io.savemat(tmp_path / "c.mat", {**line, "u": sampled(line, "xt")})
    with pytest.raises(vsi.InputError, match="ambiguous"):
        vsi.load(tmp_path / "c.mat")
    assert_exact(vsi.load(tmp_path / "c.mat", axis_order="xt"), axes=line)


def test_meshgrids_are_coordinates_and_capitals_are_fields(tmp_path):
    x, y = np.meshgrid(AXES["x"], AXES["y"])
    arrays = {"tspan": AXES["t"], "X": x, "Y": y, "T": sampled(AXES, "yxt"), "D": 0.1}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    assert_exact(vsi.load(tmp_path / "a.mat"), "T")
    line = {"t": AXES["t"], "x": AXES["x"]}
    np.savez(tmp_path / "b.npz", **line, X=sampled(line), Y=sampled(line))
    assert vsi.load(tmp_path / "b.npz").names == ("X", "Y")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 1, 1, 2]}, "repeated time 1"),
        ({"t": [0, 2, 1, 3]}, "not in order"),
        ({"t": []}, "not empty"),
        ({"x": [0, 1, 2, 3, 4, np.inf]}, "inf at index 5"),
        ({"x": np.arange(7)}, r"shape \(4, 6, 5\).*x: 7"),
        ({"v": np.ones((4, 6))}, "'v' has shape"),
        ({"v": np.array([{}, None])}, "object"),
        ({"t": np.array([{}, 1, 2, 3])}, "objects"),
        ({"u": sampled(AXES) * (1 + 0.01j)}, "complex"),
        ({"t": None}, "no times"),
        ({"x": None, "y": None}, "no coordinate x"),
        ({"u": None}, "no field"),
        ({"a*b": sampled(AXES)}, r'--fields "u=a\*b"'),
        ({"1": sampled(AXES)}, "cannot be called '1'"),
        ({"u (mM)": sampled(AXES)}, "both be called 'u'"),
        ({f"c{i}": sampled(AXES) for i in range(64)}, "65 fields"),
    ],
)
def test_faulty_grid_files(tmp_path, change, message):
    arrays = {**AXES, "u": sampled(AXES), **change}
    np.savez(tmp_path / "a.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(vsi.InputError, match=message):
        vsi.load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fields": "v"}, "no 'v'.*'u'"),
        ({"where": "x>1"}, "--where does not apply"),
        ({"spacing": -1}, "positive"),
        ({"spacing": "1,2,3"}, "2-D"),
        ({"axis_order": "tyx"}, r"not \(t, y, x\)"),
        ({"axis_order": "abc"}, "letters"),
        ({"feilds": "u"}, "no reading option"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(vsi.InputError, match=message):
        vsi.load(SAMPLES / "grid_v1.npz", **options)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
def test_truncated_files(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path, {**AXES, "u": sampled(AXES)})
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(vsi.InputError, match=name):
        vsi.load(path)


def test_a_flipped_bit_is_noticed(tmp_path):
    path, axes = tmp_path / "a.npz", {"t": np.arange(9.0), "x": np.arange(999.0)}
    np.savez(path, **axes, u=sampled(axes))
    content = bytearray(path.read_bytes())
    content[content.rindex(struct.pack("<d", exact(8, 900)))] ^= 1
    path.write_bytes(content)
    with pytest.raises(vsi.InputError, match="damaged"):
        vsi.load(path)


def test_limits_hold_before_anything_is_allocated(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (3, 10**10, 10), "f4", chunks=(1, 10, 10))
    with pytest.raises(vsi.InputError, match="limit is 268,435,456"):
        vsi.load(tmp_path / "a.h5", axis_order="txy", spacing=1, frame_interval=1)


def test_names_units_masks_and_one_frame():
    values = np.ma.masked_equal(sampled(AXES)[0].astype(np.uint16), 1)
    names = ["<script>", "C 1", "φ", "density (cells/mm^2)"]
    data = vsi.from_arrays(**{**AXES, "t": 0}, fields=dict.fromkeys(names, values))
    assert data.names == ("<script>", "C 1", "φ", "density")
    assert "cells/mm^2" in " ".join(data.notes)
    np.testing.assert_array_equal(data.read("φ", 0)[:2, 0], [np.nan, 21])


def test_fields_are_chosen_ordered_and_renamed(tmp_path):
    np.savez(tmp_path / "a.npz", **AXES, a=sampled(AXES), b=2 * sampled(AXES), junk=[1, 2])
    data = vsi.load(tmp_path / "a.npz", fields="v=b,a", missing=1)
    assert data.names == ("v", "a")
    assert_exact(data, "v", scale=2)
    assert np.isnan(data.read("a", 0)).sum() == 1


def test_complex_v73(tmp_path):
    write_v73(tmp_path / "a.mat", {**AXES, "u": sampled(AXES, "xyt") + 1e-9j})
    assert_exact(vsi.load(tmp_path / "a.mat"))


def test_hdf5_groups_are_experiments(tmp_path):
    arrays = {"t": AXES["t"], "grid/x": AXES["x"], "grid/y": AXES["y"]}
    write_hdf5(tmp_path / "a.h5", {**arrays, "a/u": sampled(AXES), "b/u": 2 * sampled(AXES)})
    first, second = vsi.load_experiments(tmp_path / "a.h5")
    assert_exact(first)
    assert_exact(second, scale=2)
    assert_exact(vsi.load(tmp_path / "a.h5", group="/b"), scale=2)
    with pytest.raises(vsi.InputError, match="2 experiments.*--group"):
        vsi.load(tmp_path / "a.h5")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_labels_packing_and_gaps(tmp_path, engine):
    axes = {**AXES, "y": np.arange(6.0)}
    gappy = sampled(axes, "tyx")
    gappy[1, 2, 3] = np.nan
    dims = ("time", "y", "x")
    dataset = xarray.Dataset(
        {"u": (dims, sampled(axes, "tyx")), "v": (dims, gappy), "depth": (dims[1:], gappy[0])},
        {"time": ("time", axes["t"], {"units": "days since 2000-01-01"}), "x": axes["x"]},
    ).assign_coords(y=axes["y"])
    packed = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -999}
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"u": packed, "v": packed})
    data = vsi.load(tmp_path / "a.nc")
    assert data.names == ("u", "v")
    assert_exact(data, axes=axes)
    assert np.argwhere(np.isnan(data.read("v", 1))).tolist() == [[3, 2]]
    constant = vsi.load(tmp_path / "a.nc", fields="u,depth")
    np.testing.assert_array_equal(constant.read("depth", 3), gappy[0].T)

    xarray.concat([dataset, 2 * dataset], "run").to_netcdf(tmp_path / "b.nc", engine=engine)
    assert_exact(vsi.load_experiments(tmp_path / "b.nc", group="run")[1], axes=axes, scale=2)
    (tmp_path / "c.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-100])
    with pytest.raises(vsi.InputError, match="cut short"):
        vsi.load(tmp_path / "c.nc")
    gc.collect()  # SciPy warns as it drops the file, and the reader's filter ends with this test


def test_whatever_stands_for_data():
    dates = np.datetime64("2020-01-01") + (AXES["t"] * 1000).astype("timedelta64[ms]")
    array = xarray.DataArray(
        sampled(AXES, "yxt"), {"y": AXES["y"], "x": AXES["x"], "time": dates}, ("y", "x", "time")
    )
    path = SAMPLES / "grid_v1.npz"
    with np.load(path) as archive:
        found = as_snapshots([array, [array.to_dataset(name="u")], archive, path, vsi.load(path)])
    assert len(found) == 5
    for data in found:
        assert_exact(data)
    for wrong in ([], np.ones((3, 3)), None):
        with pytest.raises(vsi.InputError):
            as_snapshots(wrong)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_calibrated_tiff(tmp_path, kind, compression):
    path, image = tmp_path / "a.tif", sampled(AXES, "tyx").astype(np.uint16)
    metadata = {"axes": "TCYX", "finterval": 0.5, "unit": "um"}
    if kind == "ome":
        metadata = {"axes": "TCYX", "TimeIncrement": 0.5, "PhysicalSizeX": 2, "PhysicalSizeY": 4}
    options = {kind: True, "metadata": metadata, "compression": compression, "byteorder": ">"}
    tifffile.imwrite(path, np.stack([image, 2 * image], 1), resolution=(1 / 2, 1 / 4), **options)
    assert_exact(vsi.load(path), "C1")
    assert_exact(vsi.load(path, fields="u=C2"), scale=2)
    (tmp_path / "b.tif").write_bytes(path.read_bytes()[:700])
    with pytest.raises(vsi.InputError):
        vsi.load(tmp_path / "b.tif")


def test_uncalibrated_tiff(tmp_path):
    path = tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as file:
        for image in sampled(AXES, "tyx"):
            file.write(image.astype(np.float32))
    with pytest.raises(vsi.InputError, match="--spacing.*--frame-interval"):
        vsi.load(path)
    assert_exact(vsi.load(path, spacing=(2, 4), frame_interval=0.5))

    slices = sampled(AXES, "tyx").astype(np.uint16)
    tifffile.imwrite(path, slices, imagej=True, metadata={"axes": "ZYX"})
    with pytest.raises(vsi.InputError, match="--axis-order tyx"):
        vsi.load(path, spacing=(2, 4))
    assert_exact(vsi.load(path, spacing=(2, 4), frame_interval=0.5))


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "plain.h5", "v73.mat"])
def test_files_are_read_and_written_a_frame_at_a_time(tmp_path, name):
    axes = {"t": np.arange(200.0), "x": np.arange(128.0), "y": np.arange(129.0)}
    order = "xyt" if name.endswith(".mat") else "txy"
    values = np.zeros([len(axes[axis]) for axis in order])
    WRITERS[name](tmp_path / name, {**axes, "u": values})
    vsi.load(tmp_path / name)  # imports are not counted
    tracemalloc.start()
    try:
        vsi.save(vsi.load(tmp_path / name), tmp_path / "copy.npz")
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 2
    finally:
        tracemalloc.stop()


def test_saved_files_open_elsewhere(tmp_path):
    data = vsi.from_arrays(**AXES, fields={"v": 2 * sampled(AXES), "u": sampled(AXES, "yxt")})
    for name, opener in (("a.npz", np.load), ("a.h5", h5py.File)):
        vsi.save(data, tmp_path / name)
        with opener(tmp_path / name) as file:
            assert list(file) == ["t", "x", "y", "v", "u"]
            np.testing.assert_array_equal(file["u"], sampled(AXES))
        assert vsi.load(tmp_path / name).names == ("v", "u")


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
def test_a_failed_save_keeps_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    values = sampled(AXES)
    values[2, 0, 0] = np.inf
    with pytest.raises(vsi.InputError, match="infinite at t = 1"):
        vsi.save(vsi.from_arrays(**AXES, fields={"u": values}), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_full_disk_is_reported(tmp_path, run_python):
    script = f"""
import resource, vsi_fenicsx as vsi
data = vsi.load({str(SAMPLES / "grid_v1.npz")!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for name in ("a.npz", "a.h5"):
    try:
        vsi.save(data, name)
    except vsi.ComputationError as error:
        print(error)
"""
    done = run_python("-B", "-c", script)
    assert (done.returncode, done.stdout.count("Free some space")) == (0, 2)
    assert not list(tmp_path.iterdir())


def test_format_versions(tmp_path):
    assert_exact(vsi.load(SAMPLES / "grid_v1.npz"))
    assert_exact(vsi.load(SAMPLES / "grid_v1.h5"))
    np.savez(tmp_path / "a.npz", **AXES, u=sampled(AXES))
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.comment = b"vsi_fenicsx grid 2"
    with pytest.raises(vsi.InputError, match="version 2.*Upgrade"):
        vsi.load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("name", "field", "shape"),
    [
        ("burgers.mat", "usol", (101, 256)),
        ("kuramoto_sivashinsky.mat", "uu", (251, 1024)),
        ("frap_popc_b1.npz", "intensity", (6, 173, 130)),
    ],
)
def test_public_files_need_no_flags(shared, name, field, shape):
    data = vsi.load(shared / "public" / name)
    assert {key: values.shape for key, values in data.fields.items()} == {field: shape}
