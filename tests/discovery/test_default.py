"""The default method, on analytic solutions and on spectral and finite-difference data."""

from functools import cache

import numpy as np
import pytest
import spectral
from equations import HEAT, arrays, assert_equations, heat, heat_grid
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, sin

import vsi_fenicsx as vsi

T, X = np.linspace(0, 3, 25), np.linspace(0, 10, 81)
allen_cahn = cache(spectral.allen_cahn)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [spectral.allen_cahn, spectral.cahn_hilliard, spectral.korteweg_de_vries, spectral.burgers],
)
def test_one_dimensional_systems_clean_and_noisy(system):
    data, truth = system()
    clean = vsi.identify(data, library="transport")
    assert_equations(clean, truth, 1e-3)
    assert not clean.warnings
    noisy = vsi.identify(vsi.add_noise(data, relative=0.1, seed=21), library="transport")
    assert_equations(noisy, truth, 0.05)
    assert noisy.settings["noise"]["u"] == pytest.approx(0.1 * arrays(data)["u"].std(), rel=0.1)


@pytest.mark.slow
def test_a_fourth_order_pair_at_five_percent_noise():
    data, truth = spectral.three_wells(size=30, points=65, seed=5, d=0.35)
    result = vsi.identify(vsi.add_noise(data, relative=0.05))
    assert_equations(result, truth, 0.03)
    equation = result.equations["C1"]
    assert len(equation.frequencies) == 38
    assert {name for name, share in equation.frequencies.items() if share > 0.5} == set(truth["C1"])
    assert [len(model.coefficients) for model in equation.path] == list(range(35))  # inside


@pytest.mark.slow
def test_a_weak_true_term_is_found_in_clean_data():
    data, truth = spectral.allen_cahn(extra=("u^2", 0.002, np.square))
    assert_equations(vsi.identify(data), truth, 0.01)


@pytest.mark.slow
@settings(max_examples=5)
@given(*[st.floats(-6, 6).map(lambda power: 10**power)] * 3)
def test_units_change_only_the_coefficients(length, duration, amount):
    data = vsi.add_noise(allen_cahn()[0], relative=0.03)
    base = vsi.identify(data)
    scaled = vsi.from_arrays(
        t=duration * data.times, x=length * data.axes[0], fields={"u": amount * arrays(data)["u"]}
    )
    units = {"lap(u)": length**2, "u": 1, "u^3": amount**-2}
    expected = {
        name: value * units[name] / duration for name, value in base.coefficients["u"].items()
    }
    result = vsi.identify(scaled)
    assert_equations(result, {"u": expected}, 1e-5)
    assert result.warnings == base.warnings


@pytest.mark.slow
def test_the_order_of_fields_and_terms_changes_nothing():
    u, v = arrays(heat_grid(T, X))["u"], arrays(heat_grid(T, X, seed=1, diffusivity=0.1))["u"]
    forward = vsi.load_library()
    backward = vsi.Library([vsi.family(lambda layout: reversed(forward.terms(layout)))])
    one, other = (
        vsi.identify(
            vsi.add_noise(vsi.from_arrays(t=T, x=X, fields=fields), relative=0.01), library=library
        )
        for fields, library in (({"u": u, "v": v}, forward), ({"v": v, "u": u}, backward))
    )
    assert_equations(one, HEAT | {"v": {"lap(v)": 0.1, "v": -0.3}}, 0.01)
    assert_equations(other, one.coefficients, 1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_are_not_much_wider():
    data, truth = allen_cahn()
    found = [
        vsi.identify(vsi.add_noise(data, relative=0.05, seed=seed), terms=list(truth["u"]))
        .equations["u"]
        .terms
        for seed in range(40)
    ]
    covered = []
    for name, value in truth["u"].items():
        middle, low, high = np.transpose([(f[name].coefficient, *f[name].interval) for f in found])
        covered += list((low < value) & (value < high))
        assert np.mean(high - low) < 5.5 * middle.std(ddof=1)
    assert np.mean(covered) >= 0.9


@pytest.mark.slow
def test_the_bias_from_noise_is_removed():
    data, truth = spectral.allen_cahn(points=1024, size=160)
    noisy = vsi.add_noise(data, relative=0.7)
    errors = [
        vsi.identify(
            noisy, terms="lap(u),u,u^3", method=vsi.WideMethod(debias=debias)
        ).coefficients["u"]["u"]
        - 1
        for debias in (True, False)
    ]
    assert abs(errors[0]) < 0.02 < 0.5 * abs(errors[1])


def stepped(theta, dt, every):
    """The θ-method on the exact modes of HEAT."""
    rng, waves = np.random.default_rng(0), np.arange(8) * np.pi / 10
    z = -(0.4 * waves**2 + 0.3) * dt
    steps = every * np.arange(13)
    modes = rng.normal(size=8) * ((1 + (1 - theta) * z) / (1 - theta * z)) ** steps[:, None]
    return vsi.from_arrays(t=steps * dt, x=X, fields={"u": modes @ np.cos(np.outer(waves, X))})


@pytest.mark.parametrize(
    ("theta", "dt", "every", "rule", "step"),
    [
        (1, 0.3, 1, "backward-euler", 0),
        (0.5, 0.3, 1, "trapezoid", 0),
        (0, 0.02, 8, "quintic", -0.02),
    ],
)
def test_the_time_scheme_is_recognised(theta, dt, every, rule, step):
    result = vsi.identify(stepped(theta, dt, every))
    assert result.settings["time_rule"] == rule
    assert result.settings["hidden_step"] == pytest.approx(step, rel=0.1)
    assert_equations(result, HEAT, 1e-3)


def test_finite_difference_error_is_not_taken_for_a_term():
    x, u = np.linspace(0, 40, 161), arrays(spectral.allen_cahn(points=161, width=1)[0])["u"][0]
    frames = [u]
    for _ in range(2000):
        padded = np.pad(u, 1, mode="reflect")
        u = u + 0.002 * (np.diff(padded, 2) / 0.25**2 + u - u**3)
        frames.append(u)
    data = vsi.from_arrays(t=np.linspace(0, 4, 41), x=x, fields={"u": np.array(frames[::50])})
    assert_equations(vsi.identify(data), {"u": {"lap(u)": 1, "u": 1, "u^3": -1}}, 0.03)


@pytest.mark.slow
def test_a_coarse_simulation_stays_in_its_own_elements():
    data = vsi.simulate("model3", cells=24, size=24, start=6, dt=1, steps=6)
    result = vsi.identify(data)
    assert result.settings["representation"] == "nodal" and not result.warnings
    assert_equations(result, vsi.benchmark_model("model3"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_pass_smooth_data_off_as_a_simulation(seed):
    heat = heat_grid(np.linspace(0, 3, 16), np.linspace(0, 10, 60))
    assert_equations(vsi.identify(vsi.add_noise(heat, relative=0.002, seed=seed)), HEAT, 0.002)
    coarse, truth = spectral.cahn_hilliard(points=64)
    result = vsi.identify(vsi.add_noise(coarse, relative=0.02, seed=5 + seed))
    assert result.settings["representation"] == "spline"
    assert_equations(result, truth, 0.05)  # as nodes, these samples are 8 % off


def test_every_choice_can_be_overridden_and_is_recorded():
    chosen = {
        "spline_intervals": [20],
        "test_intervals": [10],
        "cells": [30],
        "time_tests": 8,
        "time_rule": "cubic",
    }
    result = vsi.identify(heat_grid(T, X), method=vsi.WideMethod(noise=1e-4, **chosen))
    assert {key: result.settings[key] for key in chosen} == chosen
    assert result.settings["noise"] == {"u": 1e-4}
    assert_equations(result, HEAT, 1e-3)


@pytest.mark.slow
def test_experiments_on_different_grids_settle_what_neither_can():
    def mode(k, x):
        u = np.exp(-(0.4 * k**2 + 0.3) * T[:, None]) * np.cos(k * x)
        return vsi.add_noise(
            vsi.from_arrays(t=T, x=x, fields={"u": u}), relative=0.003, seed=len(x)
        )

    experiments = [mode(np.pi / 5, X), mode(np.pi / 2, np.linspace(0, 6, 50))]
    result = vsi.identify(experiments)
    assert_equations(result, HEAT, 0.01)
    assert len(result.settings["experiments"]) == 2


@pytest.mark.slow
def test_an_input_field_and_a_term_in_x_and_t():
    @vsi.term("sin(t)*x")
    def drive(w, x, t):
        return sin(t) * x[0] * w * dx

    # Choose u, and let the source s be whatever makes it a solution.
    t, x = T[:, None], X
    u, forcing = heat(t, x), -0.1 * np.sin(t) * x
    for k, omega in ((0.3 * np.pi, 2), (0.5 * np.pi, 1), (0.1 * np.pi, 1.5)):
        u = u + np.cos(omega * t) * np.cos(k * x)
        rate = (0.4 * k**2 + 0.3) * np.cos(omega * t) - omega * np.sin(omega * t)
        forcing = forcing + rate * np.cos(k * x)
    source = forcing / 2
    data = vsi.from_arrays(t=T, x=X, fields={"u": u, "s": source})
    result = vsi.identify(data, inputs="s", library=["patterns", drive])
    assert_equations(result, {"u": HEAT["u"] | {"s": 2, "sin(t)*x": 0.1}}, 1e-3)


def test_bounds_fixed_and_protected_terms():
    data = vsi.add_noise(heat_grid(T, X), relative=0.01)
    result = vsi.identify(data, prior=vsi.Prior(fixed={"u": -0.3}, protect=["u^2"]))
    terms = result.equations["u"].terms
    assert set(terms) == {"lap(u)", "u", "u^2"} and terms["u"].interval == (-0.3, -0.3)
    assert terms["lap(u)"].coefficient == pytest.approx(0.4, rel=0.01)
    assert abs(terms["u^2"].coefficient) < 2e-3
    held = vsi.identify(data, terms="lap(u),u", prior=vsi.Prior(bounds={"lap(u)": (0, 0.3)}))
    assert held.coefficients["u"]["lap(u)"] == pytest.approx(0.3)
    assert held.equations["u"].terms["lap(u)"].interval[1] <= 0.3 and held.warnings
    known = vsi.identify(data, terms="u", prior=vsi.Prior(fixed={"u": -0.3, "lap(u)": 0.4}))
    assert known.coefficients == HEAT and not known.warnings


@pytest.mark.slow
def test_round_off_does_not_move_the_answer_from_few_samples():
    u = arrays(vsi.add_noise(heat_grid(T, np.linspace(0, 10, 8)), relative=0.01))["u"]
    one, other = (
        vsi.identify(vsi.from_arrays(t=T, x=np.linspace(0, 10, 8), fields={"u": u * scale}))
        for scale in (1, 1 + 1e-15)
    )
    assert_equations(other, one.coefficients, 1e-7)


@pytest.mark.slow
def test_validation_keeps_to_the_window_and_starts_from_a_frame_that_exists():
    u = arrays(vsi.add_noise(heat_grid(T, X), relative=0.002))["u"]
    u[16:], u[11] = 3 * u[16:], np.nan
    data, window = vsi.from_arrays(t=T, x=X, fields={"u": u}), (0, T[15])
    result, forecast = vsi.validate(vsi.identify(data, window=window), data, window=window)
    errors = result.validation["fields"]["u"]
    assert errors["forecast_error"] < 0.1 * errors["persistence_error"]
    assert forecast.times[-1] == T[15] and not result.warnings


@pytest.mark.parametrize(
    ("cells", "dt", "noise"), [(14, 0.05, 0), (14, 0.3, 1e-4), (24, 0.3, 1e-5)]
)
def test_linear_terms_do_not_absorb_the_error_of_a_coarse_simulation(cells, dt, noise):
    data = vsi.simulate(HEAT, cells=cells, size=14, start=0, dt=dt, steps=8)
    assert_equations(vsi.identify(vsi.add_noise(data, relative=noise)), HEAT, 1e-3)


@pytest.mark.slow
def test_a_fast_field_is_not_overcorrected_for_noise():
    data, truth = spectral.schnakenberg(size=55, seed=10, d=(1.5, 80), a=0.15, b=1.1)
    result = vsi.identify(vsi.add_noise(data, relative=0.05, seed=3), equations="C2")
    assert_equations(result, {"C2": truth["C2"]}, 0.03)
