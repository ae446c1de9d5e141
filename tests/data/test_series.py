"""Folders and globs of numbered frames."""

import json
import random

import h5py
import numpy as np
import pytest
import tifffile
import xarray
from data.known import STACK, STEPS, T, X, Y, assert_stack, long_table
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import vsi_fenicsx as vsi

WRITERS = {
    ".png": lambda path, image: Image.fromarray(image).save(path),
    ".BMP": lambda path, image: Image.fromarray(image).save(path),
    ".tif": tifffile.imwrite,
    ".npy": np.save,
    ".csv": lambda path, image: np.savetxt(path, image, delimiter=","),
    ".txt": lambda path, image: np.savetxt(path, image / 1, "%.1f", header="Camera 3"),
}
ORDER = {"axis_order": "yx", **STEPS}


def write(folder, suffix, names):
    paths = [folder / f"{name}{suffix}" for name in names]
    for path, image in zip(paths, STACK, strict=False):
        WRITERS[suffix](path, image)
    return paths


@given(
    suffix=st.sampled_from(list(WRITERS)),
    pattern=st.sampled_from(["{}", "f{:03}", "run2_t{}_c1", "2024-03-01 img ({})", "a1.{}"]),
    start=st.sampled_from([0, 8, 97]),
    step=st.sampled_from([1, 5, 50]),
)
def test_frames_follow_their_numbers(tmp_path_factory, suffix, pattern, start, step):
    folder = tmp_path_factory.mktemp("frames")
    paths = write(folder, suffix, [pattern.format(start + step * i) for i in range(4)])
    (folder / f"._{paths[0].name}").write_text("macOS")
    (folder / "notes.md").write_text("Taken on Monday")
    random.Random(start).shuffle(paths)
    for given_as in (folder, folder / f"*{suffix}", paths):
        (data,) = vsi.load_experiments(given_as, **ORDER)
        assert_stack(data)


def test_a_gap_is_a_missing_frame(tmp_path):
    write(tmp_path, ".png", ["f8", "f9", "f11", "f12"])
    data = vsi.load(tmp_path, **STEPS)
    assert_stack(data, times=[0, 0.5, 1.5, 2])
    assert "gap after '9'" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["f0", "f2", "f5", "f8"], "unevenly"),
        (["t1_c1", "t1_c2", "t2_c1", "t2_c2"], "several runs, channels"),
        (["f1", "f01", "f2"], "each frame once"),
        (["a1", "a2", "b1", "b2"], r"'a\*.png', 'b\*.png'"),
        ([], "no file of a known format"),
    ],
)
def test_names_that_are_no_one_series(tmp_path, names, message):
    write(tmp_path, ".png", names)
    with pytest.raises(vsi.InputError, match=message):
        vsi.load(tmp_path, **STEPS)


def test_frames_must_be_alike_and_timed(tmp_path):
    paths = write(tmp_path, ".png", range(4))
    with pytest.raises(vsi.InputError, match="--frame-interval"):
        vsi.load(tmp_path, spacing=1)
    for image, message in ((STACK[0, 1:], "size"), (STACK[0].astype(np.uint16), "bit depth")):
        Image.fromarray(image).save(paths[2])
        with pytest.raises(vsi.InputError, match=f"2.png.*{message}"):
            vsi.load(tmp_path, **STEPS)


def test_numbered_runs_stay_apart(tmp_path):
    for run in (1, 2):
        np.savez(tmp_path / f"run{run}.npz", t=T, x=X, y=Y, u=STACK // run)
        long_table().to_csv(tmp_path / f"run{run}.csv", index=False)
    first, second = vsi.load_experiments(tmp_path / "*.npz")
    assert_stack(first)
    assert_stack(second, STACK // 2)
    with pytest.raises(vsi.InputError, match="own times"):
        vsi.load_experiments(tmp_path / "*.csv", frame_interval=2)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".nc", ".csv", ".ome.tif"])
def test_frames_that_hold_their_times_keep_them(tmp_path, suffix):
    times = np.array([0.0, 1, 3, 7])
    for i, (t, image) in enumerate(zip(times, STACK, strict=True)):
        path = tmp_path / f"f{i}{suffix}"
        if suffix == ".npz":
            np.savez(path, t=t, x=X, y=Y, u=image)
        elif suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(x=X, y=Y, u=image)
                file.attrs["time"] = t
        elif suffix == ".nc":  # each counts from its own moment
            clock = ("time", [0], {"units": f"hours since 2020-01-01 0{t:.0f}:00"})
            arrays = {"u": (("time", "y", "x"), image[None] / 1)}
            xarray.Dataset(arrays, {"time": clock, "x": X, "y": Y}).to_netcdf(path)
        elif suffix == ".csv":
            long_table().query(f"t == {T[i]}").assign(t=t).to_csv(path, index=False)
        else:
            sizes = {"PhysicalSizeX": 2, "PhysicalSizeY": 4}
            tifffile.imwrite(path, image, metadata={**sizes, "Plane": {"DeltaT": [t]}})
    assert_stack(vsi.load(tmp_path), times=times)


def test_tables_whose_points_move(tmp_path):
    clouds = [np.random.default_rng(i).random((9 + i, 3)) for i in range(3)]
    for i, cloud in enumerate(clouds):
        np.savetxt(tmp_path / f"s{i + 9}.csv", cloud, delimiter=",", header="x,y,u", comments="")
    data = vsi.load(tmp_path, frame_interval=2)
    assert data.times.tolist() == [0, 2, 4]
    for i, cloud in enumerate(clouds):
        found = np.column_stack([data.sites(i), data.read("u", i)])
        assert found.tolist() == sorted(cloud.tolist())


def test_frames_are_found_after_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, ".png", range(4))
    data = vsi.load("*.png", **STEPS)
    monkeypatch.chdir(tmp_path.parent)
    assert_stack(data)


@pytest.mark.slow
def test_ranks_agree_on_a_folder_and_on_its_fault(tmp_path, run_vsi):
    paths = write(tmp_path, ".png", range(4))
    Image.fromarray(STACK[0] > 9).save(tmp_path / "mask.png")
    command = ["inspect", tmp_path, "--spacing=2", "--frame-interval=1", "--mask=mask.png"]
    alone, shared = run_vsi(*command), run_vsi(*command, ranks=3)
    assert alone.stdout == shared.stdout and "16.7 % missing" in alone.stdout
    paths[2].write_bytes(paths[2].read_bytes()[:45])
    done = run_vsi(*command, ranks=2)
    assert (done.returncode, done.stderr.count("\n"), done.stderr.count("2.png")) == (2, 1, 1)


@pytest.mark.slow
def test_files_of_other_software_give_their_diffusivity(shared):
    for case in json.loads((shared / "files/cases.json").read_text()):
        flags = zip(case["flags"][::2], case["flags"][1::2], strict=True)
        options = {flag[2:].replace("-", "_"): value for flag, value in flags}
        runs = vsi.load_experiments(shared / "files" / case["path"], **options)
        name = case["field"] or runs[0].names[0]
        equations = vsi.identify(runs, terms=[f"lap({name})"]).coefficients
        assert len(equations) == case["fields"], case["path"]
        found = equations[name][f"lap({name})"]
        assert found == pytest.approx(case["D"], rel=0.02), case["path"]
