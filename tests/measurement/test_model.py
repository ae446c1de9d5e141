"""Each part of the measurement model, on analytic fields with faults of known size."""

from functools import partial

import camera
import numpy as np
import pytest
from equations import arrays, heat_grid
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import vsi_fenicsx as vsi
from vsi_fenicsx.measurement.estimation import estimate_model
from vsi_fenicsx.measurement.frame_faults import find_bad_frames
from vsi_fenicsx.measurement.gaps import filled_in_time
from vsi_fenicsx.measurement.model import refocused
from vsi_fenicsx.measurement.noise import Texture
from vsi_fenicsx.measurement.outliers import find_outliers
from vsi_fenicsx.measurement.periodogram import Rings
from vsi_fenicsx.measurement.pooling import pooled
from vsi_fenicsx.measurement.splines import Axis

T, X = np.linspace(0, 2, 25), np.linspace(0, 10, 72)
FILM = heat_grid(T, X, X)
CLEAN = arrays(FILM)["u"]
SPREAD = CLEAN.std()
seeds = st.integers(0, 10_000)


def model_of(data, **given):
    frames = range(len(data.times))
    return estimate_model(data, frames, vsi.Measurement(**given), {})


def line(u, t=None):
    t = np.arange(len(u), dtype=float) if t is None else t
    return vsi.from_arrays(t=t, x=np.arange(u.shape[1], dtype=float), fields={"u": u})


@pytest.mark.parametrize("level", [0, 0.002, 0.2])
def test_white_noise_uses_no_other_part(level):
    data = camera.filmed(FILM, [partial(camera.white, level=level)])
    model = model_of(data)
    noise = model.noise["u"]
    assert noise.is_white and not (noise.step or model.bad_frames or model.suspects)
    assert noise.size == pytest.approx(level * SPREAD, rel=0.03, abs=1e-6)
    assert model.corrected(data) is data


@pytest.mark.parametrize("pixels", [0.8, 2.0])
def test_noise_that_is_correlated_in_space(pixels):
    faults = [
        partial(camera.correlated, level=0.04, pixels=pixels),
        partial(camera.white, level=0.01),
    ]
    texture = model_of(camera.filmed(FILM, faults)).noise["u"].changing
    assert texture.length == pytest.approx(pixels, rel=0.1)
    assert np.sqrt([texture.smooth, texture.white]) / SPREAD == pytest.approx(
        [0.04, 0.01], rel=0.15
    )


@pytest.mark.parametrize("shape", [(25, 72, 72), (3000, 6)], ids=["film", "sensors"])
def test_noise_that_is_correlated_in_time(shape):
    white = np.random.default_rng(0).standard_normal((shape[0] + 50, *shape[1:]))
    noise = 0.02 * signal.lfilter([0.8], [1, -0.6], white, axis=0)[50:]
    slow = np.sin(np.arange(3000)[:, None] / 300 + np.arange(6))
    data = (
        line(slow + noise)
        if len(shape) == 2
        else vsi.from_arrays(t=T, x=X, y=X, fields={"u": CLEAN + noise})
    )
    found = model_of(data).noise["u"]
    assert (found.memory, found.size) == pytest.approx((0.6, 0.02), rel=0.12)


def test_a_fixed_grain():
    noise = model_of(camera.filmed(FILM, [camera.grain, camera.white])).noise["u"]
    assert np.sqrt(noise.grain.variance) == pytest.approx(0.03 * SPREAD, rel=0.15)
    assert np.sqrt(noise.changing.variance) == pytest.approx(0.02 * SPREAD, rel=0.1)


def test_a_sharp_edge_that_stands_still_is_no_grain():
    inclusion = np.hypot(*np.meshgrid(X - 5, X - 4)) < 2
    u = camera.white(CLEAN, np.random.default_rng(0)) + 2 * SPREAD * inclusion
    grain = model_of(vsi.from_arrays(t=T, x=X, y=X, fields={"u": u})).noise["u"].grain
    assert grain.variance < (0.03 * SPREAD) ** 2


def test_the_variance_of_counts_is_their_mean():
    rate = 20 + 300 * (CLEAN - CLEAN.min()) / np.ptp(CLEAN)
    counts = np.random.default_rng(0).poisson(rate).astype(float)
    noise = model_of(vsi.from_arrays(t=T, x=X, y=X, fields={"u": counts})).noise["u"]
    levels = np.quantile(rate, [0.1, 0.5, 0.9])
    assert noise.changing.variance * noise.relative_variance(levels) == pytest.approx(
        levels, rel=0.1
    )
    assert noise.step == pytest.approx(1)


def test_rounding_is_noise_even_where_readings_stand_still():
    u = 0.25 * np.round(arrays(heat_grid(np.linspace(0, 1, 200), X))["u"] / 0.25)
    noise = model_of(line(u)).noise["u"]
    assert (noise.step, noise.size) == pytest.approx((0.25, 0.25 / 12**0.5), rel=0.1)


@given(seeds, st.floats(0.5, 3))
def test_a_texture_has_its_variance_and_its_correlation(seed, length):
    drawn = Texture(1.0, 3.0, length).draw((60_000,), np.random.default_rng(seed))
    assert drawn.var() == pytest.approx(4, rel=0.08)
    assert np.mean(drawn[2:] * drawn[:-2]) == pytest.approx(3 * np.exp(-1 / length**2), abs=0.25)


@given(seeds)
def test_hot_pixels_are_replaced_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    noisy = CLEAN[3] + 0.01 * rng.standard_normal(CLEAN[3].shape)
    hot = rng.random(noisy.shape) < 0.004
    hot[20, :2] = hot[-1, -1] = True
    places, values = find_outliers(np.where(hot, 3 * np.ptp(noisy), noisy)[None], 7.0, 1e-4)
    assert places.tolist() == np.flatnonzero(hot).tolist()
    assert np.median(np.abs(values - CLEAN[3][hot])) < 0.02


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "shape", [np.sign, np.abs, lambda s: 1 / np.cosh(s)], ids=["shock", "kink", "spike"]
)
def test_sharp_features_are_no_outliers(shape, noise):
    u = shape(np.arange(100) - 30 - 0.37 * np.arange(60)[:, None])
    model = model_of(vsi.add_noise(line(u), relative=noise))
    assert not model.outliers and not model.bad_frames and not model.saturation


def test_a_stuck_pixel_and_a_spike_in_a_sensor():
    film = camera.white(CLEAN, np.random.default_rng(0))
    film[:, 30, 40] = 5 * SPREAD + film.max()
    assert model_of(vsi.from_arrays(t=T, x=X, y=X, fields={"u": film})).outliers == {"u": len(T)}
    readings = camera.white(
        np.sin(np.arange(400)[:, None] / 40 + np.arange(5)), np.random.default_rng(0)
    )
    readings[123, 2] += 1
    assert [*model_of(line(readings)).patches] == [("u", 123)]


@pytest.fixture(scope="module")
def long_film():
    """More readings than are all searched for outliers."""
    t, x = np.linspace(0, 2, 40), np.linspace(0, 10, 330)
    return t, x, camera.white(arrays(heat_grid(t, x, x))["u"], np.random.default_rng(0))


def test_a_long_film_is_searched_where_a_frame_stands_out(long_film):
    t, x, film = long_film
    film = film.copy()
    film[2, 100, 7] = film.max() + np.ptp(film)
    film[20, 201, 8] = np.nan
    model = model_of(vsi.from_arrays(t=t, x=x, y=x, fields={"u": film}))
    assert [*model.patches] == [("u", 2)] and model.gaps
    assert model.noise["u"].size == pytest.approx(0.02 * np.nanstd(film), rel=0.02)


def test_a_long_film_is_searched_throughout_if_outliers_are_common(long_film):
    t, x, film = long_film
    film, frames = film.copy(), np.arange(len(t))
    dead = film[frames, 5 + 8 * frames, 50]
    film[frames, 5 + 8 * frames, 50] -= 0.5 * film.std() * np.sign(dead - film.mean())
    assert model_of(vsi.from_arrays(t=t, x=x, y=x, fields={"u": film})).outliers == {"u": len(t)}


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32])
def test_the_stored_type_changes_nothing(dtype):
    film = arrays(camera.filmed(FILM, [camera.white, camera.saturated, camera.hot_pixels]))["u"]
    stored = (
        1000 * (film - film.min()) + np.iinfo(np.int32).max // 2 * (dtype is np.int32)
    ).astype(dtype)
    narrow, wide = (
        model_of(vsi.from_arrays(t=T, x=X, y=X, fields={"u": u}))
        for u in (stored, stored.astype(float))
    )
    assert wide.outliers and wide.saturation
    for part in ("noise", "outliers", "saturation"):
        assert getattr(narrow, part) == getattr(wide, part)


@pytest.mark.parametrize("shape", [(40,), (41,), (30, 25), (24, 18, 20)])
def test_rings_hold_the_whole_variance(shape):
    frame, rings = np.random.default_rng(0).standard_normal(shape), Rings(shape)
    assert rings.counts.sum() == frame.size
    assert rings.counts @ rings.power(frame) == pytest.approx(np.sum(frame**2))
    assert rings.counts @ rings.of_texture(Texture(1, 2, 1.5)) == pytest.approx(3 * frame.size)


@pytest.mark.parametrize("bad", [[], [0], [1, 2], [11], [7, 8], [5, 19], [24]])
def test_bad_frames(bad):
    thumbnails = CLEAN[:, ::9, ::9].reshape(len(T), -1) + 3
    thumbnails = thumbnails + 0.002 * np.random.default_rng(0).standard_normal(thumbnails.shape)
    thumbnails[bad] *= 0.2
    assert find_bad_frames(thumbnails, T, 0.0) == bad


def test_a_fast_start_is_no_run_of_bad_frames():
    rng = np.random.default_rng(0)
    rough = np.exp(-np.outer(np.arange(12), rng.uniform(1.5, 3, 64))) * rng.normal(size=64)
    thumbnails = CLEAN[:12, ::9, ::9].reshape(12, -1) + rough
    assert set(find_bad_frames(thumbnails, T[:12], 1e-4)) <= {0}


def test_a_lasting_change_is_no_bad_frame():
    thumbnails = CLEAN[:, ::9, ::9].reshape(len(T), -1) + 2.0 * (T[:, None] > 1)
    assert find_bad_frames(thumbnails, T, 1e-4) == []


def test_clipped_peaks_are_restored():
    data = camera.filmed(FILM, [camera.white, camera.saturated])
    model, readings = model_of(data), arrays(data)["u"]
    clipped = readings == readings.max()
    assert model.saturation["u"] == pytest.approx((readings.max(), 0.03), rel=0.01)
    before, after = (
        np.std((u - CLEAN)[clipped]) for u in (readings, arrays(model.corrected(data))["u"])
    )
    assert after < 0.25 * before
    assert not model_of(data, saturation=False).saturation


@pytest.mark.parametrize(("fault", "part"), [(camera.flicker, "gain"), (camera.jitter, "shift")])
def test_unsteady_frames_are_suspected(fault, part):
    data = camera.filmed(FILM, [fault, camera.white])
    assert part in model_of(data).suspects
    assert part not in model_of(data, **{part: False}).suspects


@given(st.floats(-1, 1), st.floats(0, 2), st.booleans())
def test_refocusing_undoes_a_shift_and_a_blur_of_a_wave(shift, variance, repeated_end):
    x, k = np.arange(64.0 + repeated_end), 2 * np.pi * 5 / 64
    seen = np.exp(-variance * k**2 / 2) * np.sin(k * (x - shift))
    restored = refocused(seen, [Axis(x, 64.0)], [shift], [variance], [2.0])
    assert restored == pytest.approx(np.sin(k * x), abs=1e-6)


def test_gaps_are_bridged_from_other_frames_but_holes_are_not():
    t, x = np.linspace(0, 2, 50), np.linspace(0, 10, 90)
    exact = arrays(heat_grid(t, x))["u"]
    u = np.where(np.random.default_rng(0).random(exact.shape) < 0.8, np.nan, exact)
    filled = filled_in_time(u, [t, x]).values
    assert (
        np.nanmedian(np.abs(filled - exact)[np.isnan(u)]) < 1e-3
        and np.isfinite(filled).mean() > 0.98
    )
    u[:, 25:65] = np.nan
    assert np.isnan(filled_in_time(u, [t, x]).values[:, 45]).all()


def test_pooling_keeps_a_straight_line_in_time():
    t = np.arange(103.0)
    u = 2 * t[:, None] + np.arange(4)
    mean = pooled(line(u, t), range(103), 10)
    assert arrays(mean)["u"] == pytest.approx(2 * mean.times[:, None] + np.arange(4))


@pytest.mark.parametrize(
    "given",
    [
        {"blur": -1},
        {"blur": "1"},
        {"blur": True},
        {"memory": 1},
        {"saturation": np.nan},
        {"bad_frames": [1.5]},
        {"bad_frames": "x"},
        {"gain": [1, 0]},
        {"shift": [[0], [0, 1]]},
    ],
)
def test_impossible_parts_are_refused(given):
    with pytest.raises(vsi.InputError, match=next(iter(given))):
        vsi.Measurement(**given)
