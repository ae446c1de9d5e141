"""A wrong or doubtful equation must come with a warning that names the cause."""

import numpy as np
import pytest
import spectral
import ufl
from equations import HEAT, arrays, assert_equations, heat_grid

import vsi_fenicsx as vsi
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.posedness import Symbols
from vsi_fenicsx.library.terms import Layout

T, X = np.linspace(0, 1, 21), np.linspace(0, 1, 64)


def warnings(data, noise=0.0, **options):
    if isinstance(data, np.ndarray):
        data = vsi.from_arrays(t=T, **dict.fromkeys("xy"[: data.ndim - 1], X), fields={"u": data})
    return " ".join(vsi.identify(vsi.add_noise(data, relative=noise, seed=2), **options).warnings)


def test_pure_noise_gives_no_terms():
    u = np.random.default_rng(0).standard_normal((len(T), len(X)))
    result = vsi.identify(vsi.from_arrays(t=T, x=X, fields={"u": u}))
    assert result.coefficients == {"u": {}} and "noise" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_steady_state(noise):
    assert "steady state" in warnings(np.tanh(8 * X - 4) + 0 * T[:, None], noise)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "mode",
    [np.sin(np.pi * X), np.cos(2 * np.pi * X), np.outer(np.sin(2 * np.pi * X), np.sin(np.pi * X))],
    ids=["sine", "cosine", "product"],
)
def test_one_mode_cannot_tell_decay_from_diffusion(mode, noise):
    text = warnings(np.multiply.outer(np.exp(-2 * T), mode), noise)
    assert "cannot tell u from lap(u)" in text or "cannot tell lap(u) from u" in text


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("extra", [("", -0.5, lambda u: u**5), ("", 0.2, np.abs)])
def test_a_term_that_the_library_lacks(extra, noise):
    assert "missing from the library" in warnings(spectral.allen_cahn(extra=extra)[0], noise)


@pytest.mark.slow
def test_too_much_noise():
    assert "nois" in warnings(heat_grid(T, 10 * X), 1.0)


@pytest.mark.slow
def test_too_few_frames_and_too_few_samples():
    data = spectral.korteweg_de_vries()[0]
    u, t, x = arrays(data)["u"], data.times, data.axes[0]
    slow = vsi.from_arrays(t=t[::11], x=x, fields={"u": u[::11]})
    assert "under-resolved in time" in warnings(slow, library="transport", terms="dx(u^2),dxxx(u)")
    coarse = vsi.from_arrays(t=t, x=x[::8], fields={"u": u[:, ::8]})
    assert "under-resolved in space" in warnings(coarse, library="transport")


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.001, 0.01, 0.05])
def test_one_travelling_wave_obeys_many_equations(noise):
    t, x = np.linspace(0, 20, 41), np.linspace(-15, 25, 161)
    front = 1 / (1 + np.exp((x - 0.25 * np.sqrt(2) * t[:, None]) / np.sqrt(2)))
    assert "cannot tell" in warnings(vsi.from_arrays(t=t, x=x, fields={"u": front}), noise)
    soliton = 1 / np.cosh((x - 2 * t[:, None] / 4) / np.sqrt(2)) ** 2
    data = vsi.from_arrays(t=t / 4, x=x, fields={"u": soliton})
    assert "cannot tell dx(u) from" in warnings(data, noise, library="transport")


@pytest.mark.slow
def test_two_experiments_that_differ_twofold_are_no_replicates():
    def pair(diffusivity):
        second = heat_grid(3 * T, 10 * X, seed=1, diffusivity=diffusivity)
        first = vsi.add_noise(heat_grid(3 * T, 10 * X), relative=0.001)
        result = vsi.identify([first, vsi.add_noise(second, relative=0.03, seed=1)])
        return {each.code for each in result.diagnostics}

    assert "experiments-disagree" in pair(0.8)
    assert not pair(0.4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_interval_of_two_experiments_that_differ_by_a_tenth_holds_both(seed):
    def pair(diffusivity):
        runs = [heat_grid(3 * T, 10 * X, diffusivity=d) for d in (0.4, diffusivity)]
        runs = [vsi.add_noise(r, relative=0.01, seed=2 * seed + i) for i, r in enumerate(runs)]
        return vsi.identify(runs)

    low, high = pair(0.44).equations["u"].terms["lap(u)"].interval
    assert low < 0.4 < 0.44 < high
    assert not pair(0.4).warnings


def test_frames_in_reverse_order_give_an_ill_posed_equation():
    u = arrays(heat_grid(3 * T, 10 * X))["u"]
    assert "ill-posed: with this sign, lap(u)" in warnings(u[::-1], 0.001)


@pytest.mark.parametrize(
    ("terms", "culprit"),
    [
        ({"lap(u)": -1, "u*v": 2, "dx(u^2)": 1, "flux(xmin)": 1}, "lap(u)"),
        ({"bilap(u)": 1, "lap(v)": 1, "div(u^2*grad(u))": 3}, "bilap(u)"),
        ({"lap(u)": 1}, None),
        ({"lap(u)": -1, "bilap(u)": -1}, None),
        ({"lap(u)": -1, "div(u*grad(u))": 5}, None),
        ({"lap(u)": -1, "div(u*grad(u))": 0.2}, "lap(u)"),
        ({"lap(u)": 1, "div(v*grad(u))": -1}, "div(v*grad(u))"),
        ({"bilap(u)": 1144, "lap(u*lap(u))": -32}, "bilap(u)"),
        ({"bilap(u)": -1144, "lap(u*lap(u))": 32}, None),
        ({"lap(u)": 1, "div(u*grad(v))": -50}, None),
        ({"my own": -1, "u": 1}, "my own"),
        ({"lap(u)": -1, "my own": 2}, None),
        ({"bilap(u)": 1, "dxxx(u)": 1}, "bilap(u)"),
    ],
)
def test_the_net_symbol_at_the_datas_values_says_what_is_ill_posed(terms, culprit):
    own = vsi.term("my own")(lambda w, u: -u.dx(0) * w.dx(0) * ufl.dx)
    found = vsi.load_library(["transport", own]).find(Layout(("u", "v"), 1, ("xmin",)), terms)
    facts = {t.name: facts_of(t, "uv", 1, {"xmin": 1}) for t in found}
    states = {"u": np.array([1.0, 9.0, 32.0]), "v": np.array([0.5, 3.0, 0.2])}
    assert Symbols(found, facts, states, 1, {"xmin": 1}).amplifying("u", terms) == culprit


@pytest.mark.slow
def test_a_residual_too_small_for_a_warning_is_noted():
    def notes(extra):
        data, truth = spectral.allen_cahn(extra=("?", extra, lambda u: np.sin(4 * u)))
        terms = [name for name in truth["u"] if name != "?"]
        return " ".join(vsi.identify(data, terms=terms).settings["decisions"])

    assert "Residual that is not noise" in notes(0.01)
    assert "Residual that is not noise" not in notes(0.0)


@pytest.mark.slow
def test_flow_points_to_the_library_that_has_it():
    assert "--library transport" in warnings(spectral.burgers()[0], library="patterns")


def test_two_frames_warn_even_if_they_fit_exactly():
    u = np.outer([1, np.exp(-2)], 1 + X**2)
    assert "two frames" in warnings(vsi.from_arrays(t=[0, 2], x=X, fields={"u": u}))


def test_the_published_method_warns_of_few_rows_and_equal_columns():
    u = np.random.default_rng(0).random((2, 8))
    data = vsi.from_arrays(t=[0, 1], x=X[:8], fields={"u": u})
    assert "8 rows cannot choose" in warnings(data, method="paper")
    assert "cannot tell" in warnings(np.outer(0.9**T, np.cos(np.pi * X)), method="paper")


@pytest.mark.slow
def test_fixing_the_true_coefficients_draws_no_warning_and_no_term():
    prior = vsi.Prior(fixed={"lap(u)": 0.4, "u": -0.3})
    result = vsi.identify(heat_grid(3 * T, 10 * X), prior=prior)
    assert result.coefficients == {"u": prior.fixed} and not result.warnings
    assert set(result.boundaries.values()) == {"natural"}


@pytest.mark.slow
def test_refinement_keeps_the_warning_about_a_travelling_front():
    t, x = np.linspace(0, 20, 21), np.linspace(-15, 25, 81)
    front = 1 / (1 + np.exp((x - 0.25 * np.sqrt(2) * t[:, None]) / np.sqrt(2)))
    data = vsi.from_arrays(t=t, x=x, fields={"u": front})
    assert "lap(u)" in warnings(data, 0.01, refine=True)


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_euler_steps_on_elements_are_seen_through_noise_or_warned_of(noise):
    data = vsi.simulate(HEAT, cells=14, size=14, start=0, dt=0.3, steps=8)
    method = vsi.WideMethod(representation="nodal")
    result = vsi.identify(vsi.add_noise(data, relative=noise, seed=2), method=method)
    if "under-resolved in time" not in " ".join(result.warnings):
        assert_equations(result, HEAT, 0.02)


def test_rivals_are_weighed_without_the_correction_for_noise_too():
    mode = np.outer(np.exp(-2 * T), np.cos(2 * np.pi * X))
    assert "cannot tell" in warnings(mode, 0.001, method=vsi.WideMethod(debias=False))
