"""Second order in time, radial data, cooled ends, equalities and the wider search."""

import json

import numpy as np
import pytest
from equations import HEAT, arrays, assert_equations, heat, heat_grid
from laws import WIDER
from scipy import optimize, special

import vsi_fenicsx as vsi

T, X = np.linspace(0, 3, 61), np.linspace(0, 10, 81)
STRING = {"u": {"lap(u)": 4, "dt(u)": -0.3}}


def line(t, x, noise=0.005, **fields):
    return vsi.add_noise(vsi.from_arrays(t=t, x=x, fields=fields), relative=noise, seed=1)


def string(t, x):
    """Damped standing waves between free ends."""
    waves = np.arange(1, 7) * np.pi / 10
    omegas = np.sqrt(4 * waves**2 - 0.15**2)
    parts = zip(waves, omegas, strict=True)
    return sum(np.exp(-0.15 * t) * np.cos(w * t + 9 * k) * np.cos(k * x) / k for k, w in parts)


def radial(power, t, r):
    """Modes of u_t = 0.4 ∇²u − 0.3 u in a closed cylinder or sphere of radius 10."""
    if power == 1:
        roots, mode = special.jnp_zeros(0, 6), special.j0
    else:
        roots = [
            optimize.brentq(lambda z: np.tan(z) - z, n * np.pi, n * np.pi + 1.57)
            for n in range(1, 7)
        ]
        mode = lambda z: np.sinc(z / np.pi)  # noqa: E731
    waves = np.r_[0, roots] / 10
    return sum(
        (-0.9) ** n * mode(k * r) * np.exp(-(0.4 * k * k + 0.3) * t) for n, k in enumerate(waves)
    )


def cooled(t, x):
    """Modes of u_t = 0.4 u_xx, with an influx of −0.5 u at x = 10."""
    roots = [
        optimize.brentq(lambda z: z * np.tan(z) - 12.5, n * np.pi, n * np.pi + 1.57)
        for n in range(7)
    ]
    return sum(
        np.cos(z * x / 10) * np.exp(-0.004 * z * z * t) * 0.8**n for n, z in enumerate(roots)
    )


@pytest.mark.slow
def test_a_wave_is_found_with_no_flag_and_then_forecast_and_refined():
    t = np.linspace(0, 8, 81)
    clean = string(t[:, None], X)
    data = line(t, X, u=clean)
    result = vsi.identify(data)
    assert_equations(result, STRING, 0.01)
    assert result.equations["u"].time_order == 2
    assert "∂²u/∂t² = " in str(result)
    assert "second order" in " ".join(str(result).split())
    assert r"\frac{\partial ^{2}u}{\partial t^{2}}".replace(" ", "") in result.latex().replace(
        " ", ""
    )
    ahead = arrays(vsi.forecast(result, data, start_frame=20))["u"]
    assert np.std(ahead - clean[20:]) < 0.01 * np.std(clean)
    refined = vsi.identify(data, terms="lap(u), dt(u)", refine=True)
    assert refined.settings["refinement"]["status"] == "converged"
    assert_equations(refined, STRING, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "geometry"), [(1, "cylindrical"), (2, "spherical")])
def test_radial_profiles_from_the_centre(power, geometry):
    clean = radial(power, T[:, None], X)
    data = line(T, X, 0.002, u=clean)
    result = vsi.identify(data, geometry=geometry, refine=power == 2)
    assert_equations(result, HEAT, 0.01)
    start = vsi.from_arrays(t=T, x=X, fields={"u": clean})
    run = vsi.simulate(HEAT, initial=start, geometry=geometry, scheme="tr-bdf2", degree=2)
    assert np.abs(arrays(run)["u"] - clean).max() < 0.003 * np.abs(clean).max()


@pytest.mark.slow
@pytest.mark.parametrize("terms", [None, "lap(u), u*flux(xmax)"])
def test_a_cooled_end_keeps_its_term(terms):
    result = vsi.identify(line(3 * T, X, u=cooled(3 * T[:, None], X)), terms=terms)
    assert_equations(result, {"u": {"lap(u)": 0.4, "u*flux(xmax)": -0.5}}, 0.02)


@pytest.mark.slow
def test_a_named_term_on_a_boundary_that_is_left_out_draws_a_word():
    data = line(3 * T, X, u=cooled(3 * T[:, None], X))
    with pytest.raises(vsi.InputError, match="acts on xmax"):
        vsi.identify(data, terms="lap(u), u*flux(xmax)", boundary="unknown")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thin-film", "interface-growth", "crystal"])
def test_the_search_widens_by_itself_and_its_answer_forecasts(name):
    law = WIDER[name]
    clean = law.solve(points=160, dim=1)
    data = vsi.add_noise(clean, relative=0.005, seed=2)
    result = vsi.identify(data, boundary="periodic")
    assert_equations(result, law.truth, 0.03)
    assert "widened to general" in " ".join(result.settings["decisions"])
    (truth,), (ahead,) = (arrays(d).values() for d in (clean, vsi.forecast(result, data)))
    assert np.std(ahead[-1] - truth[-1]) < 0.1 * np.std(truth[-1] - truth[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thin-film", "interface-growth"])
def test_a_missing_term_is_taken_for_neither_a_blur_nor_a_source(name):
    law = WIDER[name]
    result = vsi.identify(vsi.add_noise(law.solve(points=96), relative=0.02, seed=0))
    assert_equations(result, law.truth, 0.01)
    assert "blur" not in str(result)


@pytest.mark.slow
def test_an_anisotropic_law_has_no_laplacian_as_term_or_rival():
    law = WIDER["anisotropic"]
    result = vsi.identify(vsi.add_noise(law.solve(points=64, frames=21), relative=0.005, seed=2))
    assert_equations(result, law.truth, 0.01)
    assert not result.warnings


@pytest.mark.slow
def test_data_that_patterns_explains_is_not_searched_further():
    data = vsi.add_noise(heat_grid(T, X), relative=0.005, seed=1)
    free, narrow = vsi.identify(data), vsi.identify(data, library="patterns")
    assert_equations(free, narrow.coefficients, 1e-9)
    assert free.settings["decisions"] == narrow.settings["decisions"]


@pytest.mark.slow
def test_a_typed_candidate_joins_a_library():
    t = T[:, None]
    u = heat(t, X, decay=0) * np.exp(0.8 * np.exp(-t))
    result = vsi.identify(line(T, X, u=u), library=["patterns", "exp(-t)*u"])
    assert_equations(result, {"u": {"lap(u)": 0.4, "exp(-t)*u": -0.8}}, 0.01)


def converting(diffusivity=0.4):
    """u turns into v at the rate 0.3."""
    u = heat(T[:, None], X)
    v = heat(T[:, None], X, decay=0) - u + heat(T[:, None], X, seed=1, decay=0)
    return line(
        T,
        X,
        0.01,
        u=u,
        v=v if diffusivity == 0.4 else heat(T[:, None], X, diffusivity=diffusivity, seed=1),
    )


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
def test_equalities_hold_exactly_across_equations(refine):
    prior = vsi.Prior(equal=["u:lap(u) = v:lap(v)", "u:u = -v:u"])
    result = vsi.identify(converting(), terms="u:lap(u), v:lap(v), u", prior=prior, refine=refine)
    u, v = result.coefficients.values()
    assert (u["lap(u)"], u["u"]) == (v["lap(v)"], -v["u"])
    assert_equations(result, HEAT | {"v": {"lap(v)": 0.4, "u": 0.3}}, 0.01)
    assert not result.warnings
    for name, truth in HEAT["u"].items():
        estimate = result.equations["u"].terms[name]
        assert abs(estimate.coefficient - truth) < np.ptp(estimate.interval) < 0.02


@pytest.mark.slow
def test_a_false_equality_is_contradicted():
    prior = vsi.Prior(equal=["u:lap(u)=v:lap(v)"])
    result = vsi.identify(converting(0.5), prior=prior)
    assert "equality-contradicted" in {each.code for each in result.diagnostics}


@pytest.mark.slow
def test_three_ranks_agree_on_a_wave_with_a_typed_term(run_vsi, tmp_path):
    t = np.linspace(0, 8, 81)
    vsi.save(line(t, X, u=string(t[:, None], X)), tmp_path / "wave.npz")
    flags = ["--time-order", "2", "--terms", "dxx(u), 2*dt(u)", "--json", "wave.json"]
    run = run_vsi("identify", "wave.npz", *flags, ranks=3)
    assert run.returncode == 0, run.stderr
    alone = vsi.identify(tmp_path / "wave.npz", time_order=2, terms="dxx(u), 2*dt(u)")
    assert_equations(vsi.load_result(tmp_path / "wave.json"), alone.coefficients, 1e-7)
    assert_equations(alone, {"u": {"dxx(u)": 4, "2*dt(u)": -0.15}}, 0.01)
    assert json.loads((tmp_path / "wave.json").read_text())["equations"]["u"]["time_order"] == 2
