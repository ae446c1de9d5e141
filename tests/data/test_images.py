"""Pictures and movies, whose metadata may change what a pixel or a frame number means."""

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from data.known import STACK, STEPS, T, X, Y, assert_stack
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import vsi_fenicsx as vsi

RGB = np.stack([STACK] * 3, -1)


def write_ome(path, times, stack=STACK, axes="TYX", unit="s", **metadata):
    planes = {"DeltaT": list(times), "DeltaTUnit": [unit] * len(times)}
    metadata = {"axes": axes, "PhysicalSizeX": 2, "PhysicalSizeY": 4, "Plane": planes, **metadata}
    tifffile.imwrite(path, stack, ome=True, photometric="minisblack", metadata=metadata)


def write_imagej(path, stack=STACK, colormap=None, **metadata):
    metadata = {"axes": "TYXS"[: stack.ndim], "finterval": 0.5, "unit": "micron", **metadata}
    about = {"resolution": (1 / 2, 1 / 4), "colormap": colormap, "metadata": metadata}
    tifffile.imwrite(path, stack, imagej=True, **about)


@given(steps=st.lists(st.floats(0.1, 9), min_size=4, max_size=4), stated=st.booleans())
def test_the_times_of_planes_outrank_the_interval(tmp_path_factory, steps, stated):
    path, times = tmp_path_factory.mktemp("ome") / "a.ome.tif", np.cumsum(steps)
    write_ome(path, 1000 * times, unit="ms", **({"TimeIncrement": 0.5} if stated else {}))
    data = vsi.load(path)
    assert_stack(data, times=times if stated else 1000 * times)
    assert data.units == {"t": "s" if stated else "ms", "x": "µm", "y": "µm"}


def test_ome_channels_units_and_faulty_times(tmp_path):
    path, both = tmp_path / "a.ome.tif", np.stack([STACK, STACK // 2], 1)
    sizes = {"PhysicalSizeY": 4000, "PhysicalSizeYUnit": "nm"}
    write_ome(path, np.add.outer(T, [0, 0.2]).ravel(), both, "TCYX", **sizes)
    assert_stack(vsi.load(path), STACK // 2, T + 0.1, "C2")
    write_ome(path, [0, 2, 1, 3], TimeIncrement=1)
    with pytest.raises(vsi.InputError, match="DeltaT.*do not rise"):
        vsi.load(path)
    write_ome(path, [0, 0, 0, 0], TimeIncrement=0.5)
    assert_stack(vsi.load(path))


@pytest.mark.parametrize(
    ("code", "c", "curve"),
    [
        (0, [-32768, 1], lambda x: x - 32768),
        (2, [1, 2, 3, 4], lambda x: 1 + 2 * x + 3 * x**2 + 4 * x**3),
        (4, [3, 0.01], lambda x: 3 * np.exp(0.01 * x)),
        (5, [3, 0.5], lambda x: 3 * np.sqrt(x)),
        (6, [3, 2], lambda x: 3 * np.log(2 * x)),
        (7, [1, 2, 90, 5], lambda x: 5 - 4 / (1 + (x / 90) ** 2)),
        (11, [3, 0.01, 7], lambda x: 3 * np.exp(-0.01 * x) + 7),
        (20, [], lambda x: x),
    ],
)
def test_imagej_calibration_curves(tmp_path, code, c, curve):
    coefficients = {f"c{i}": value for i, value in enumerate(c)}
    write_imagej(tmp_path / "a.tif", STACK.astype(np.uint16), cf=code, **coefficients)
    assert_stack(vsi.load(tmp_path / "a.tif"), curve(STACK.astype(float)))


def test_an_unknown_curve_is_refused_and_a_lookup_table_is_only_display(tmp_path):
    write_imagej(path := tmp_path / "a.tif", cf=22)
    with pytest.raises(vsi.InputError, match="cf=22.*32-bit"):
        vsi.load(path)
    fire = np.random.default_rng(0).integers(0, 2**16, (3, 256), dtype=np.uint16)
    for table in (fire, fire[[0, 0, 0]]):
        write_imagej(path, colormap=table)
        assert_stack(vsi.load(path))


def test_missing_levels_are_those_stored_or_those_meant(tmp_path):
    write_imagej(path := tmp_path / "a.tif", cf=0, c0=0.5, c1=2)
    for mark in (1, 2.5):
        assert np.argwhere(np.isnan(vsi.load(path, missing=mark).read("u", 0))).tolist() == [[0, 0]]


def indexed(image, seed):
    order = np.random.default_rng(seed).permutation(256)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[image]).convert("P")
    picture.putpalette(np.repeat(order, 3).tolist())
    return picture


@pytest.mark.parametrize("name", ["a.tif", "a.gif"])
def test_each_page_has_its_own_palette(tmp_path, name):
    first, *rest = (indexed(image, seed) for seed, image in enumerate(STACK))
    first.save(tmp_path / name, save_all=True, append_images=rest)
    assert_stack(vsi.load(tmp_path / name, **STEPS))
    first.putpalette(np.random.default_rng(0).integers(0, 256, 768).tolist())
    first.save(tmp_path / name, save_all=True, append_images=rest)
    with pytest.raises(vsi.InputError, match="values themselves"):
        vsi.load(tmp_path / name, **STEPS)


def test_grey_in_colour_is_one_field_only_if_every_frame_is_grey(tmp_path):
    write_imagej(path := tmp_path / "a.tif", RGB)
    assert_stack(vsi.load(path))
    tinted = RGB.copy()
    tinted[-1, -1, -1, 0] = 0
    write_imagej(path, tinted)
    assert vsi.load(path).names == ("C1", "C2", "C3")


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("depth", [np.uint8, np.uint16])
def test_png_keeps_its_depth_and_its_transparency(tmp_path, channels, depth):
    top = np.iinfo(depth).max
    levels = STACK.astype(depth) * (top // 256 + (depth == np.uint8))
    stored, expected = np.multiply.outer(levels, np.ones(channels, depth)), levels.astype(float)
    if channels in ((2,), (4,)):
        stored[..., -1] = top
        stored[1, 2, 3, -1], expected[1, 2, 3] = 0, np.nan
    for i, image in enumerate(stored):
        (tmp_path / f"{i}.png").write_bytes(imagecodecs.png_encode(image))
    assert_stack(vsi.load(tmp_path, **STEPS), expected)


def test_a_gif_that_merges_equal_frames_keeps_their_time(tmp_path):
    first, *rest = map(Image.fromarray, STACK[[0, 1, 1, 2, 3]])
    first.save(path := tmp_path / "a.gif", save_all=True, append_images=rest, duration=40)
    assert_stack(vsi.load(path, **STEPS), times=[0, 0.5, 1.5, 2])
    with pytest.raises(vsi.InputError, match="--frame-interval"):
        vsi.load(path, spacing=1)


def write_movie(path, stack, stored, source, codec="ffv1", ticks=range(4)):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25)
        about = stream.codec_context
        about.height, about.width, about.pix_fmt = *stack.shape[1:3], stored
        for tick, image in zip(ticks, stack, strict=True):
            frame = av.VideoFrame.from_ndarray(image, format=source)
            frame.pts = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
@pytest.mark.parametrize(
    ("stack", "stored", "source"),
    [
        (STACK, "gray", "gray"),
        (STACK * np.uint16(255), "gray16le", "gray16le"),
        (RGB, "bgr0", "rgb24"),
    ],
)
def test_lossless_movies(tmp_path, name, stack, stored, source):
    write_movie(path := tmp_path / name, stack, stored, source, ticks=[0, 1, 2, 4])
    expected = stack.reshape(*STACK.shape, -1)[..., 0]
    assert_stack(vsi.load(path, **STEPS), expected, [0, 0.5, 1, 2])
    with pytest.raises(vsi.InputError, match="--frame-interval"):
        vsi.load(path, spacing=1)


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.gif", "a.png"])
def test_a_movie_that_is_cut_short_is_refused(tmp_path, name):
    noise, path = np.random.default_rng(0).integers(0, 255, (4, 90, 90), np.uint8), tmp_path / name
    if name in ("a.gif", "a.png"):
        first, *rest = map(Image.fromarray, noise)
        first.save(path, save_all=True, append_images=rest, duration=40)
    else:
        write_movie(path, noise, "gray", "gray")
    assert len(vsi.load(path, **STEPS).times) == 4
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(vsi.InputError, match="cut short"):
        vsi.load(path, **STEPS)


def test_a_lossy_movie_says_so(tmp_path):
    ramp = (40 + 30 * np.arange(4)[:, None, None] + np.zeros((16, 32))).astype(np.uint8)
    write_movie(tmp_path / "a.mp4", ramp, "yuv420p", "gray", "mpeg4")
    data = vsi.load(tmp_path / "a.mp4", **STEPS)
    assert_stack(data, ramp, axes=(2 * np.arange(32), 4 * np.arange(16)), atol=3)
    assert "lossy" in " ".join(data.notes)


@pytest.mark.parametrize("order", ["tyx", "xyt", "ytx"])
@pytest.mark.parametrize("layout", "CF")
def test_a_bare_array(tmp_path, order, layout):
    stored = STACK.transpose(["tyx".index(axis) for axis in order])
    np.save(path := tmp_path / "a.npy", np.array(stored, ">f4", order=layout))
    assert_stack(vsi.load(path, axis_order=order, **STEPS), axes=(X, Y))
    with pytest.raises(vsi.InputError, match="--axis-order"):
        vsi.load(path, **STEPS)
    np.save(path, np.array([{}]))
    with pytest.raises(vsi.InputError, match="object"):
        vsi.load(path, axis_order=order, **STEPS)


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_one_spacing_is_refused_for_pixels_that_are_not_square(tmp_path, name):
    first, *rest = (Image.fromarray(np.full((4, 5), i, np.uint8)) for i in range(3))
    first.save(path := tmp_path / name, save_all=True, append_images=rest, dpi=(300, 150))
    with pytest.raises(vsi.InputError, match="DX,DY .* 2 times DX"):
        vsi.load(path, spacing=1, frame_interval=1)
    data = vsi.load(path, spacing="0.5,1 um", frame_interval="2e-1min")
    assert [axis[1] for axis in (data.times, *data.axes)] == [0.2, 0.5, 1]
    assert data.units == {"t": "min", "x": "µm", "y": "µm"}
    for spacing in ("1um,1mm", "1s,1s"):
        with pytest.raises(vsi.InputError, match="no unit, or one of"):
            vsi.load(path, spacing=spacing, frame_interval=1)
