"""Recovery after photobleaching: the bleach itself, an immobile part, and uneven light."""

import re

import numpy as np
import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery.mending import fitted_frames
from vsi_fenicsx.measurement.frame_faults import thumbnails
from vsi_fenicsx.measurement.lighting import fit_lighting
from vsi_fenicsx.measurement.sudden_changes import find_jumps, liveliest_stretch

D, X, T = 0.8, np.linspace(-7, 7, 44), 0.125 * np.arange(30)
SQUARED = np.add.outer((X - 0.5) ** 2, X**2)
VIGNETTE = 1 - 0.25 * np.add.outer(X**2, X**2) / 98


def hole(t, width=1.2):
    variance = width**2 + 2 * D * np.reshape(t, (-1, 1, 1))
    return 0.75 * width**2 / variance * np.exp(-SQUARED / (2 * variance))


def recovery(before=0, immobile=0.0, t=T, width=1.2):
    after = 1 - (1 - immobile) * hole(t[before:] - t[before], width) - immobile * hole(0, width)
    return np.concatenate([np.ones((before, *SQUARED.shape)), after])


def counted(u, seed=0):
    return 1.0 * np.random.default_rng(seed).poisson(4000 * u)


def film(u, seed=0):
    return {"t": T, "x": X, "y": X, "u": counted(u, seed)}


def codes(result):
    return [each.code for each in result.diagnostics]


def lit(light):
    return vsi.WideMethod(measurement=vsi.Measurement(light=light))


def assert_diffusion(result):
    assert result.coefficients["u"] == {"lap(u)": pytest.approx(D, rel=0.03)}


def jumps(u, t=T):
    return find_jumps(thumbnails(counted(u)), t, 0.5)


@pytest.mark.parametrize("before", [2, 6, 22])
def test_a_bleach_is_a_jump_and_the_recovery_is_kept(before):
    u = recovery(before)
    assert jumps(u) == [before]
    assert liveliest_stretch([thumbnails(counted(u))], [before]) == range(before, len(T))


def test_a_late_jump_keeps_what_came_before():
    u = recovery()
    u[25:] *= 0.5
    assert jumps(u) == [25]
    assert liveliest_stretch([thumbnails(counted(u))], [25]) == range(25)


def test_a_bleach_that_takes_time_is_a_jump():
    t = T + 1.0 * (np.arange(len(T)) >= 5)
    assert jumps(recovery(5, t=t), t) == [5]


@pytest.mark.parametrize("seed", range(20))
def test_flicker_and_uneven_times_are_no_jump(seed):
    rng = np.random.default_rng(seed)
    assert not jumps(recovery() * rng.normal(1, 0.05, (len(T), 1, 1)))
    t = np.cumsum(rng.exponential(0.1, len(T)) + 1e-3)
    assert not jumps(recovery(t=t), t)


def test_fast_dynamics_and_bad_frames_are_no_jump():
    assert not jumps(recovery(t=30 * T), 30 * T)
    ignition = (1 + np.tanh((T - 1.8) / 0.12))[:, None, None] / 2
    assert not jumps(1 - ignition * hole(0))
    switched_on = -np.expm1(-np.maximum(T - 1, 0) / 0.15)[:, None, None]
    assert not jumps(1 - switched_on * hole(0))
    for run in (1, 3):
        u = recovery()
        u[12 : 12 + run] *= 0.6
        assert not jumps(u)


@pytest.mark.slow
def test_a_plain_recovery_draws_no_warning():
    result = vsi.identify(film(recovery()))
    assert_diffusion(result)
    assert not codes(result)


@pytest.mark.slow
def test_frames_before_the_bleach_are_left_out_as_by_the_window():
    data = film(recovery(before=5))
    result = vsi.identify(data)
    assert_diffusion(result)
    [found] = result.diagnostics
    assert (found.code, found.figures["start"]) == ("sudden-change", T[5])
    start = float(re.search(r"--window ([\d.]+):", found.message)[1])
    windowed = vsi.identify(data, window=(start, np.inf))
    assert not codes(windowed)
    assert windowed.coefficients["u"] == pytest.approx(result.coefficients["u"], rel=2e-3)


@pytest.mark.slow
def test_validation_and_plots_start_after_the_bleach(tmp_path):
    np.savez(tmp_path / "film.npz", **film(recovery(before=5)))
    data = vsi.load(tmp_path / "film.npz")
    result, _ = vsi.validate(vsi.identify(data, terms="lap(u)"), data)
    assert codes(result) == ["sudden-change"]
    assert result.validation["equations"]["u"]["lap(u)"] == pytest.approx(D, rel=0.03)
    assert fitted_frames(result, data) == list(range(5, len(T)))


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "terms"), [(0.25, None), (0.06, None), (0.06, "lap(u)")])
def test_an_immobile_fraction_is_reported_with_the_diffusivity_of_the_rest(fraction, terms):
    result = vsi.identify(film(recovery(immobile=fraction)), terms=terms)
    found = result.diagnostics[0]
    assert found.code == "immobile-fraction"
    assert not {"free-function", "missing-field", "uneven-light"} & set(codes(result))
    for name, truth, most in (("fraction", fraction, 0.02), ("diffusivity", D, 0.05 * D)):
        width = found.figures[f"{name}_high"] - found.figures[f"{name}_low"]
        assert abs(found.figures[name] - truth) < width < most


@pytest.mark.slow
def test_a_steady_source_is_no_immobile_fraction():
    # A steady bump elsewhere needs a source, but the first frame's hole does move.
    bump = 0.3 * np.exp(-np.add.outer((X + 3) ** 2, (X - 2) ** 2) / 3)
    assert "immobile-fraction" not in codes(vsi.identify(film(recovery() + bump), terms="lap(u)"))


def test_the_light_is_fitted_around_a_spot_but_not_to_its_tail():
    found = fit_lighting(counted(recovery()[0] * VIGNETTE), [X, X], 2, is_blank=False)
    assert found.is_evident
    assert found.gain == pytest.approx(VIGNETTE / VIGNETTE.mean(), abs=0.01)
    for width in (1.2, 2.5):
        picture = counted(recovery(width=width)[0])
        assert not fit_lighting(picture, [X, X], 2, is_blank=False).is_evident


@pytest.mark.slow
@pytest.mark.parametrize(("before", "terms"), [(0, None), (4, "lap(u)")])
def test_uneven_light_is_divided_out(before, terms):
    result = vsi.identify(film(recovery(before) * VIGNETTE), terms=terms)
    assert_diffusion(result)
    assert codes(result) == [*["sudden-change"] * bool(before), "uneven-light"]
    assert result.diagnostics[-1].figures["fall"] == pytest.approx(0.25, abs=0.02)


@pytest.mark.slow
def test_the_light_can_be_asked_for_or_switched_off():
    data = film(recovery() * VIGNETTE)
    asked = vsi.identify(data, method=lit(2))
    assert_diffusion(asked)
    assert not codes(asked)
    assert "light" not in vsi.identify(data, method=lit(False)).settings["measurement"]
    with pytest.raises(vsi.InputError, match="background"):
        vsi.identify(data | {"u": data["u"] - 4000}, method=lit(2))
    with pytest.raises(vsi.InputError, match="whole"):
        lit(2.5)


@pytest.mark.slow
def test_all_three_at_once_are_the_same_on_two_ranks(run_vsi, tmp_path):
    data = film(recovery(before=4, immobile=0.2) * VIGNETTE)
    np.savez(tmp_path / "film.npz", **data)
    flags = "--terms", "lap(u)", "--json", "result.json"
    run = run_vsi("identify", "film.npz", *flags, ranks=2, timeout=60)
    assert run.returncode == 0, run.stderr
    shared, alone = vsi.load_result(tmp_path / "result.json"), vsi.identify(data, terms="lap(u)")
    assert codes(shared) == codes(alone)
    assert codes(alone)[:3] == ["immobile-fraction", "uneven-light", "sudden-change"]
    assert shared.diagnostics[0].figures == pytest.approx(alone.diagnostics[0].figures, rel=1e-6)
    for mended in (vsi.identify(data, terms="lap(u)", method=lit(2)), vsi.identify(data)):
        assert mended.diagnostics[0].figures["diffusivity"] == pytest.approx(D, rel=0.03)
