"""Identification through an instrument's faults, from few sensors, and under heavy noise."""

from dataclasses import replace
from functools import partial

import camera
import numpy as np
import pytest
import rods
import spectral
import textbook
from equations import HEAT, arrays, assert_equations, heat_grid

import vsi_fenicsx as vsi

T, X = np.linspace(0, 3, 25), np.linspace(0, 10, 81)
SEVERAL = [camera.blurred, camera.jitter, camera.flicker, partial(camera.white, level=0.005)]
SEVERAL += [camera.dim_frame, camera.hot_pixels]


def measured(**parts):
    return vsi.WideMethod(measurement=vsi.Measurement(**parts))


def assert_honest(result, truth):
    for field, terms in truth.items():
        for name, value in terms.items():
            estimate = result.equations[field].terms[name]
            assert abs(estimate.coefficient - value) < np.ptp(estimate.interval), str(result)


@pytest.fixture(scope="module")
def colony():
    return textbook.SYSTEMS["porous-fisher"](5, 80)


@pytest.fixture(scope="module")
def fronts():
    """Allen-Cahn on a ring, which a camera can shake and blur without an edge."""
    box = spectral.Box(40, 200, periodic=True)
    times, cubic = np.linspace(0, 4, 41), lambda u: box.forward(-(u**3))
    data = box.solve("u", box.random(3, 0.3), 1 - 0.3 * box.k2, cubic, times, 0.02)
    return data, {"u": {"lap(u)": 0.3, "u": 1, "u^3": -1}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words", "rel"),
    [
        ("shot noise", "noise that grows with the signal", 0.15),
        ("8 bits", "rounding to steps of", 0.01),
        ("correlated noise", "noise correlated over 1.", 0.1),
        ("grain", "a fixed grain of", 0.1),
        ("hot pixels", "outliers replaced", 0.02),
        ("flicker", "a gain that varies by", 0.02),
        ("a bad frame", "frame 17 left out", 0.02),
        ("saturation", "saturation at", 0.03),
        ("jitter", "frames that shake by 0.", 0.02),
        ("blur", "blur of", 0.02),
    ],
)
def test_each_fault_is_named_and_undone(colony, fault, words, rel):
    result = vsi.identify(camera.filmed(colony[0], camera.FAULTS[fault]))
    assert_equations(result, colony[1], rel)
    assert_honest(result, colony[1])
    assert words in " ".join(str(result).split())
    assert len(result.settings["measurement"]["found"]) <= 2


@pytest.mark.slow
def test_the_faint_blur_of_binning_is_in_the_intervals(colony):
    result = vsi.identify(camera.filmed(colony[0], camera.FAULTS["binning"]))
    assert set(result.coefficients["u"]) == set(colony[1]["u"])
    assert_honest(result, colony[1])


@pytest.mark.slow
def test_flicker_whose_mean_is_not_one_widens_the_intervals_and_is_no_missing_term(fronts):
    def flicker(u, rng):
        gains = 0.02 * rng.standard_normal(len(u))
        gains += 2 * 0.02 / np.sqrt(len(u)) - gains.mean()  # two standard errors
        return u + gains.reshape(-1, *[1] * (u.ndim - 1)) * (u - u.min())

    data = camera.filmed(fronts[0], [flicker, partial(camera.white, level=0.002)])
    result = vsi.identify(data)
    assert_equations(result, fronts[1], 0.02)
    assert_honest(result, fronts[1])
    assert not result.warnings


@pytest.mark.slow
def test_plain_noise_is_given_no_fault(colony):
    result = vsi.identify(camera.filmed(colony[0], [camera.white]))
    assert result.settings["measurement"]["found"] == [] and not result.warnings


@pytest.mark.slow
def test_the_blur_is_measured_or_given_or_switched_off(fronts):
    data = camera.filmed(
        fronts[0], [partial(camera.blurred, pixels=1.5), partial(camera.white, level=0.002)]
    )
    found, given, off = (
        vsi.identify(data, terms=fronts[1], method=measured(blur=b)) for b in (None, 1.5, False)
    )
    assert found.settings["measurement"]["blur"] == pytest.approx([1.5], rel=0.03)
    assert_equations(found, fronts[1], 0.01)
    assert_equations(given, fronts[1], 0.01)
    assert "blur" not in off.settings["measurement"]
    assert abs(off.coefficients["u"]["lap(u)"] / 0.3 - 1) > 0.03


def test_given_gains_shifts_and_bad_frames_are_undone(fronts):
    rng, u = np.random.default_rng(0), arrays(fronts[0])["u"]
    gain, shift = rng.uniform(0.8, 1.2, len(u)), rng.integers(-3, 4, len(u))
    u = np.array([g * np.roll(frame, s) for frame, g, s in zip(u, gain, shift, strict=True)])
    u[9] = 0.5
    method = measured(gain=gain, shift=shift, bad_frames=[9])
    result = vsi.identify(replace(fronts[0], fields={"u": u}), method=method, boundary="periodic")
    assert_equations(result, fronts[1], 1e-3)


def test_parts_that_cannot_belong_to_the_data_are_refused():
    data = heat_grid(T, X)
    points = vsi.PointSnapshots(times=T, points=[X[:, None]] * len(T), fields=arrays(data))
    for samples, parts, message in (
        (data, {"bad_frames": [25]}, "frames 0 to 24"),
        (data, {"bad_frames": range(24)}, "needs 2 frames"),
        (data, {"gain": [1, 1]}, "each of the 25 frames"),
        (points, {"blur": 1}, "no grid of pixels"),
    ):
        with pytest.raises(vsi.InputError, match=message):
            vsi.identify(samples, method=measured(**parts))


@pytest.mark.slow
def test_the_command_takes_parts_and_the_report_names_them(fronts, run_vsi, tmp_path):
    vsi.save(camera.filmed(fronts[0], [camera.blurred, camera.white]), tmp_path / "film.npz")
    flags = ["--blur", "1", "--measurement", "off,bad-frames=3+17", "--report", "page.html"]
    run = run_vsi("identify", "film.npz", *flags)
    assert run.returncode == 0, run.stderr
    for text in (run.stdout, (tmp_path / "page.html").read_text()):
        assert "blur of 1.0 pixel; frames 3, 17 left out" in " ".join(text.split())
    for flag, message in (
        ("blurr=1", "no part 'blurr'"),
        ("gain=2", "off or auto"),
        ("blur=x", "a number"),
    ):
        run = run_vsi("identify", "film.npz", "--measurement", flag)
        assert run.returncode == 2 and message in run.stderr and "Traceback" not in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_same_answer(ranks, fronts, run_python, tmp_path):
    cases = {
        "several": camera.filmed(fronts[0], SEVERAL),
        "clipped": camera.filmed(fronts[0], [camera.correlated, camera.white, camera.saturated]),
        "heavy": vsi.add_noise(fronts[0], relative=0.4),
        "missing": rods.mostly_missing(0)[0],
    }
    for name, data in cases.items():
        vsi.save(data, tmp_path / f"{name}.npz")
    script = f"""
import vsi_fenicsx as vsi
for name in {[*cases]}:
    vsi.identify(name + ".npz").save(name + ".json")
"""
    run = run_python("-c", script, ranks=ranks)
    assert run.returncode == 0, run.stderr
    for name, data in cases.items():
        alone, shared = vsi.identify(data), vsi.load_result(tmp_path / f"{name}.json")
        assert_equations(shared, alone.coefficients, 1e-5)
        assert shared.settings["decisions"] == alone.settings["decisions"]
        assert shared.warnings == alone.warnings


@pytest.mark.slow
def test_refinement_fits_the_restored_frames(fronts):
    result = vsi.identify(camera.filmed(fronts[0], SEVERAL), terms=fronts[1], refine=True)
    assert_equations(result, fronts[1], 0.03)
    assert result.settings["refinement"]["misfit"]["u"] < 0.03


@pytest.mark.slow
def test_refinement_takes_correlated_noise_for_noise():
    result = vsi.identify(
        camera.filmed(heat_grid(T, X), [partial(camera.correlated, level=0.1)]), refine=True
    )
    assert_equations(result, HEAT, 0.1)
    assert not any("misses the data" in warning for warning in result.warnings)


@pytest.mark.slow
def test_renaming_a_field_changes_nothing():
    u, v = (
        arrays(vsi.add_noise(heat_grid(T, X, seed=s), relative=0.05 * s, seed=s))["u"]
        for s in (1, 2)
    )
    one, other = (
        vsi.identify(vsi.from_arrays(t=T, x=X, fields={a: u, b: v})) for a, b in ("uv", "za")
    )
    for old, new in ("uz", "va"):
        before, after = one.equations[old].terms, other.equations[new].terms
        assert [name.replace(old, new) for name in before] == [*after]
        assert [e.interval for e in before.values()] == [
            pytest.approx(e.interval) for e in after.values()
        ]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "terms"), [(10, None), (5, "lap(u)")])
def test_a_few_sensors_are_not_taken_for_walls(count, terms):
    data, truth = rods.sensors(count, 0)
    result = vsi.identify(data, terms=terms)
    assert_equations(result, truth, 0.03)
    assert set(result.boundaries.values()) == {"unknown"}


@pytest.mark.slow
def test_refinement_pools_a_long_series():
    data, truth = rods.sensors(16, 1)
    result = vsi.identify(data, terms="lap(u)", refine=True)
    assert_equations(result, truth, 0.01)
    assert not result.sensors
    assert result.settings["refinement"]["experiments"][0]["steps"] < len(data.times)


@pytest.mark.slow
@pytest.mark.parametrize("case", [rods.rounded_readings, rods.mostly_missing, rods.drifting])
def test_coarse_and_sparse_readings(case):
    data, truth = case(0)
    assert_equations(vsi.identify(data, library=textbook.library_for(truth)), truth, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [(0.5, 1), (1.0, 5), None])
@pytest.mark.parametrize(("points", "cells"), [(61, False), (301, False), (301, True)])
def test_the_error_of_another_solver_is_no_term(points, cells, scheme):
    data, truth = rods.low_order(points, cells, scheme, 0)
    assert_equations(vsi.identify(data), truth, 0.1 if points < 100 else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [textbook.kuramoto_sivashinsky, textbook.two_solitons, textbook.breaking_wave]
)
def test_noise_as_large_as_the_signal(source):
    data, truth = source()
    size = np.sqrt(np.mean(arrays(data)["u"] ** 2))
    assert_equations(
        vsi.identify(vsi.add_noise(data, sigma=size), library="transport"), truth, 0.15
    )


@pytest.mark.slow
def test_terms_that_nearly_cancel_are_all_found():
    data, truth = textbook.SYSTEMS["lambda-omega"](0, 64)
    assert_equations(vsi.identify(camera.filmed(data, [camera.white])), truth, 0.015)


@pytest.mark.slow
def test_validation_forecasts_from_mended_frames():
    faults = [partial(camera.white, level=0.002), partial(camera.dim_frame, frame=22)]
    data = camera.filmed(heat_grid(T, X), [*faults, partial(camera.hot_pixels, share=0.005)])
    method = measured(bad_frames=[22])
    result, _ = vsi.validate(vsi.identify(data, method=method), data, method=method)
    errors = result.validation["fields"]["u"]
    assert errors["forecast_error"] < 0.1 * errors["persistence_error"] and not result.warnings


@pytest.mark.slow
def test_rivals_are_printed_only_in_doubt():
    mode = vsi.from_arrays(t=T, x=X, fields={"u": np.exp(-T[:, None]) * np.cos(np.pi * X / 5)})
    assert "Rival: ∂u/∂t" in str(vsi.identify(vsi.add_noise(mode, relative=0.01)))
    assert "Rival" not in str(vsi.identify(vsi.add_noise(heat_grid(T, X), relative=0.01)))


def test_solitons_that_jump_between_frames_are_not_noise():
    data, truth = spectral.korteweg_de_vries()
    u = arrays(data)["u"]
    sparse = vsi.from_arrays(t=data.times[::5], x=data.axes[0], fields={"u": u[::5]})
    result = vsi.identify(sparse, library="transport")
    assert result.noise["u"] < 1e-3 * u.std()
    assert_equations(result, truth, 0.01)
