"""DataFrames, masked arrays, and masks for the region."""

import numpy as np
import pandas
import pytest
import xarray
from data.known import STACK, STEPS, T, X, Y, assert_stack, long_table
from PIL import Image

import vsi_fenicsx as vsi
from vsi_fenicsx.data.loading import as_snapshots

INSIDE = np.random.default_rng(0).random((5, 6)) > 0.3
GAPPY = np.where(INSIDE, STACK, np.nan)


def test_dataframes():
    table = long_table()
    for form in (table, table.set_index(["t", "y"]), [part for _, part in table.groupby("t")]):
        assert_stack(*as_snapshots(form))
    assert len(as_snapshots([table, table])) == 2
    dated = table.assign(t=pandas.Timestamp("2024-03-01") + pandas.to_timedelta(table.t, "min"))
    assert_stack(vsi.load(dated.rename(columns={"t": "when"}), time="when"), times=60 * T)
    nullable = table.convert_dtypes().assign(u=lambda d: d.u.where(np.tile(INSIDE.ravel(), 4)))
    assert_stack(vsi.load(nullable), GAPPY)
    for index, columns in ("tx", "xt"):
        wide = table[table.y == 0].pivot(index=index, columns=columns, values="u")
        assert_stack(vsi.load(wide), STACK[:, 0], axes=[X])


def test_masked_arrays_alone_and_in_lists():
    masked = np.ma.masked_array(STACK, np.isnan(GAPPY))
    for form in (masked, list(masked), [list(frame) for frame in masked]):
        assert_stack(vsi.from_arrays(t=T, x=X, y=Y, fields={"u": form}), GAPPY)
        assert_stack(*as_snapshots({"t": T, "x": X, "y": Y, "u": form}), GAPPY)
    for form in (masked, list(masked)):
        assert_stack(vsi.load(form, axis_order="tyx", **STEPS), GAPPY)
    rows = list(masked.reshape(4, -1))
    data = vsi.from_points(t=T, points=np.arange(30.0), fields={"u": rows})
    np.testing.assert_array_equal(data.read("u", 1), GAPPY[1].ravel())


@pytest.mark.parametrize("form", ["array", "m.png", "m.tif", "m.npy", "m.csv"])
def test_a_mask_lies_like_a_stored_frame(tmp_path, form):
    mask = INSIDE if form == "array" else tmp_path / form
    if form == "m.npy":
        np.save(mask, INSIDE)
    elif form == "m.csv":
        np.savetxt(mask, INSIDE, "%d", ",")
    elif form != "array":
        Image.fromarray(INSIDE).save(mask)
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y[::-1], u=STACK)
    assert_stack(vsi.load(tmp_path / "a.npz", mask=mask), GAPPY[:, ::-1])
    assert_stack(vsi.from_arrays(t=T, x=X, y=Y, fields={"u": STACK}, mask=mask), GAPPY)


@pytest.mark.parametrize("form", ["array", "list", "last", "xarray", "m.tif", "m.gif", "m.npy"])
def test_a_stack_gives_each_frame_its_mask(tmp_path, form):
    inside = np.random.default_rng(1).random(STACK.shape) > 0.3
    inside[1] = False
    mask = {
        "array": inside,
        "list": list(inside),
        "last": np.moveaxis(inside, 0, -1),
        "xarray": xarray.DataArray(inside[::-1].T, {"time": T[::-1]}, ("x", "y", "time")),
    }.get(form, tmp_path / form)
    if form == "m.npy":
        np.save(mask, inside)
    elif form.startswith("m."):
        first, *rest = (Image.fromarray(255 * layer.astype(np.uint8)) for layer in inside)
        first.save(mask, save_all=True, append_images=rest, duration=100)
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y[::-1], u=STACK)
    expected = np.where(inside, STACK, np.nan)
    assert_stack(vsi.load(tmp_path / "a.npz", mask=mask), expected[:, ::-1])
    assert_stack(vsi.from_arrays(t=T, x=X, y=Y, fields={"u": STACK}, mask=mask), expected)


def test_a_line_takes_a_mask_in_space_and_time():
    data = vsi.from_arrays(t=T, x=X, fields={"u": STACK[:, 0]}, mask=INSIDE[:4])
    assert_stack(data, np.where(INSIDE[:4], STACK[:, 0], np.nan), axes=[X])


def test_stacks_of_the_wrong_shape(tmp_path):
    data = vsi.from_arrays(t=T, x=X, y=Y, fields={"u": STACK})
    page = Image.fromarray(INSIDE)
    page.save(tmp_path / "m.tif", save_all=True, append_images=[page] * 2)
    for mask, message in [
        (tmp_path / "m.tif", "stack of 3, but .* has 4 frames"),
        (np.ones((3, 5, 6)), r"shape \(3, 5, 6\), but .* has 4 frames of \(5, 6\)"),
        (np.ones((4, 5, 7)), r"masks of shape \(5, 7\), but a frame .* has \(5, 6\)"),
        (np.ones((4, 2, 5, 6)), r"shape \(4, 2, 5, 6\)"),
        ([INSIDE, INSIDE[1:]], "differ in shape"),
        (np.ones((4, 5, 6)).cumsum(axis=0), "values other than 0"),
    ]:
        with pytest.raises(vsi.InputError, match=message):
            vsi.load(data, mask=mask)


def test_masks_that_leave_a_doubt(tmp_path):
    data = vsi.from_arrays(t=T, x=X[:5], y=Y, fields={"u": STACK[..., :5]})
    Image.fromarray(INSIDE[:, :5]).save(tmp_path / "m.png")
    for mask, message in [
        (tmp_path / "m.png", "more than one way"),
        (INSIDE, r"shape \(5, 6\)"),
        (np.arange(25).reshape(5, 5), "24 values"),
        (np.zeros((5, 5)), "0 values"),
        (tmp_path / "none.png", "No such file"),
    ]:
        with pytest.raises(vsi.InputError, match=message):
            vsi.load(data, mask=mask)


def test_units_outlast_coarsening_and_noise():
    units = {"t": "s", "x": "mm", "y": "mm", "u": "K"}
    data = vsi.from_arrays(t=T, x=X, y=Y, fields={"u": STACK}, units=units)
    assert vsi.add_noise(vsi.coarsen(data, 2), sigma=1, seed=0).units == units


def test_a_labelled_mask_follows_its_own_axes():
    x, inside = np.arange(3), np.array([[0, 0, 1], [1, 1, 1], [1, 1, 1]], bool)
    mask = xarray.DataArray(inside, {"y": x[::-1], "x": x}, ("y", "x"))
    data = vsi.from_arrays(t=[0], x=x, y=x, fields={"u": np.ones((1, 3, 3))}, mask=mask)
    assert np.argwhere(np.isnan(data.read("u", 0))).tolist() == [[0, 2], [1, 2]]
