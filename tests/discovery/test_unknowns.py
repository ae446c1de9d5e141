"""Parameters and functions inside terms, on data from solvers that share no code with ours."""

from functools import cache

import numpy as np
import pytest
import ufl
from equations import arrays, heat_grid
from laws import UNKNOWN, Law, couple, function_errors
from scipy.special import expit, logit

import vsi_fenicsx as vsi
from vsi_fenicsx.report.function_plots import spinodal

pytestmark = pytest.mark.slow


@cache
def solved(name):
    clean = UNKNOWN[name].solve(1, 200, 1)
    return clean, vsi.add_noise(clean, relative=0.005, seed=3)


@cache
def fitted(name, refine=False):
    terms = UNKNOWN[name].terms.replace("x,y", "x")
    return vsi.identify(solved(name)[1], terms=terms, refine=refine)


def changed(data, change):
    return vsi.from_arrays(t=data.times, x=data.axes[0], fields={"u": change(arrays(data)["u"])})


def codes(result):
    return {each.code for each in result.diagnostics}


def assert_functions(result, name, most=0.02):
    for symbol, truth in UNKNOWN[name].truth.items():
        error, inside = function_errors(result.functions[symbol], truth, solved(name)[0])
        assert (error < most, inside > 0.6) == (True, True), (error, inside, str(result))


@pytest.mark.parametrize("name", [name for name in UNKNOWN if name != "saturating-uptake"])
def test_a_function_is_learnt_within_its_band(name):
    assert_functions(fitted(name), name)


def test_a_parameter_needs_no_start_in_any_units():
    data = solved("saturating-uptake")[1]
    scaled = changed(data, lambda u: 1e6 * u)
    small, large = fitted("saturating-uptake"), vsi.identify(scaled, terms="lap(u), u/(K+u)")
    assert abs(small.parameters["K"].value - 0.3) < np.ptp(small.parameters["K"].interval) < 0.03
    assert large.parameters["K"].value == pytest.approx(1e6 * small.parameters["K"].value, rel=2e-3)


def test_formulas_are_offered_and_a_constant_stays_one():
    assert "exp(3." in fitted("steep-diffusivity").functions["D"].formula
    assert float(fitted("constant-diffusivity").functions["D"].formula) == pytest.approx(
        0.5, rel=0.01
    )


def test_a_function_holds_only_where_the_data_is():
    found, u = fitted("gompertz").functions["f"], arrays(solved("gompertz")[0])["u"]
    assert found.axes[0][0] == pytest.approx(u.min(), abs=0.02)
    assert found.axes[0][-1] == pytest.approx(u.max(), abs=0.02)
    assert np.isnan(found(1.5))


def test_the_spinodal_is_where_a_potential_clearly_falls():
    u = np.linspace(0.05, 0.95, 901)
    mu, half = logit(u) / 4 - 1.35 * u, np.sqrt(0.25 - 1 / (4 * 1.35))
    (found,) = spinodal(vsi.Function(("u",), (u,), mu, mu - 0.01, mu + 0.01))
    assert found == pytest.approx((0.5 - half, 0.5 + half), abs=1e-3)
    assert not spinodal(vsi.Function(("u",), (u,), mu, mu - 0.1, mu + 0.1))


def test_a_potential_is_found_up_to_a_constant():
    result = fitted("flory-huggins")
    assert "No data can fix a constant in mu" in " ".join(result.settings["decisions"])
    assert np.ptp(result.functions["mu"]([0.4, 0.6]) - logit([0.4, 0.6]) / 4 + [0.54, 0.81]) < 1e-3


def test_a_scale_that_no_data_can_fix_is_said():
    result = vsi.identify(solved("flory-huggins")[1], terms="div(M(u)*grad(mu(u)-k*lap(u)))")
    assert "common scale of" in " ".join(result.settings["decisions"])
    assert result.functions["M"](0.5) * result.parameters["k"].value == pytest.approx(1, rel=0.02)


def test_terms_that_stand_in_for_each_other_are_said():
    assert "undetermined" in codes(vsi.identify(solved("gompertz")[1], terms="lap(u), u, f(u)"))


def test_a_hand_written_form_gives_what_its_text_gives():
    @vsi.term("spreading")
    def spreading(w, u):
        return -vsi.unknown("D", u) * ufl.dot(ufl.grad(u), ufl.grad(w)) * ufl.dx

    result = vsi.identify(solved("steep-diffusivity")[1], library=[spreading], terms="spreading")
    typed = fitted("steep-diffusivity").functions["D"]
    assert result.functions["D"].values == pytest.approx(typed.values, rel=1e-6)


def test_selection_goes_on_beside_a_kept_function():
    result = vsi.identify(solved("gompertz")[1], prior=vsi.Prior(protect=["f(u)"]))
    assert result.coefficients == {"u": {"lap(u)": pytest.approx(0.4, rel=0.02), "f(u)": 1}}
    assert_functions(result, "gompertz")


def test_a_function_can_be_held_positive():
    data = changed(heat_grid(np.linspace(0, 2, 21), np.linspace(0, 10, 61)), np.negative)
    data = vsi.add_noise(data, relative=0.01)
    free = vsi.identify(data, terms="lap(u), f(u)")
    held = vsi.identify(data, terms="lap(u), f(u)", prior=vsi.Prior(bounds={"f": (0, None)}))
    assert min(free.functions["f"].values) < -0.1
    assert min(held.functions["f"].lower) >= 0


@pytest.mark.parametrize(
    ("name", "hint"),
    [("peaked-diffusivity", "div(D(u)*grad(u))"), ("inclusion", "div(D(x)*grad(u))")],
)
def test_with_no_flag_the_right_kind_of_term_is_suggested(name, hint):
    (found,) = (d for d in vsi.identify(solved(name)[1]).diagnostics if d.code == "free-function")
    assert found.message.endswith(f"--terms '{hint}'")


def test_a_predators_response_is_suggested_as_a_function_times_a_field():
    def hunting(_, u, v):
        eaten = u * v / (u + 0.3)
        return u * (1 - u) - eaten, 1.8 * eaten - 0.7 * v

    def start(smooth):
        return [0.15 + 0.4 * expit(2 * smooth(8)) for _ in "uv"]

    law = Law("uv", 300, (20, 50), 0.05, lambda k2: (-k2, -k2), hunting, start, {})
    result = vsi.identify(vsi.add_noise(law.solve(0, 400, 1, 81), relative=0.005, seed=1))
    hints = [t for d in result.diagnostics if d.code == "free-function" for t in d.terms]
    assert any(hint.endswith("(u)*v") for hint in hints), str(result)


@pytest.mark.parametrize("name", ["steep-diffusivity", "saturating-uptake", "inclusion"])
def test_a_saved_law_forecasts_the_clean_data(name, tmp_path):
    fitted(name).save(tmp_path / "law.json")
    clean, data = solved(name)
    ahead = vsi.forecast(tmp_path / "law.json", data)
    truth = arrays(clean)["u"]
    assert np.std(arrays(ahead)["u"][-1] - truth[-1]) < 0.03 * np.std(truth[-1] - truth[0])
    assert not any("extrapolated" in note for note in ahead.notes)


def test_a_run_says_when_it_leaves_the_range_and_takes_another_parameter():
    clean = solved("steep-diffusivity")[0]
    higher = changed(clean, lambda u: u + 0.5)
    run = vsi.simulate(fitted("steep-diffusivity"), initial=higher, steps=1)
    assert any("D was learnt for u from" in note for note in run.notes)
    uniform = changed(clean, np.ones_like)
    run = vsi.simulate({"u": {"u/K": -1}}, parameters={"K": 4}, initial=uniform, scheme="tr-bdf2")
    assert run.read("u", 40) == pytest.approx(np.exp(-2), rel=5e-3)
    with pytest.raises(vsi.InputError, match="--set K="):
        vsi.simulate({"u": {"u/K": -1}}, initial=uniform)


@pytest.mark.parametrize("name", ["steep-diffusivity", "inclusion"])
def test_refinement_fits_a_function(name):
    result = fitted(name, refine=True)
    assert result.settings["refinement"]["status"] == "converged"
    assert_functions(result, name)


def test_refinement_fits_a_parameter():
    found = fitted("saturating-uptake", refine=True).parameters["K"]
    assert found != fitted("saturating-uptake").parameters["K"]
    assert abs(found.value - 0.3) < np.ptp(found.interval) < 0.03


def test_a_couple_gives_a_diffusivity_that_spans_decades():
    data, c = couple(lambda c: 30**c, noise=0.002), np.linspace(0.15, 0.9, 16)
    assert "couple" in codes(vsi.identify(data, terms="div(D(c)*grad(c))"))
    result = vsi.identify(data, refine=True)
    assert result.functions["D"](c) == pytest.approx(30**c, rel=0.08)
    assert not result.warnings


def test_the_result_prints_and_draws_its_functions(tmp_path):
    result = fitted("flory-huggins")
    assert "∂u/∂t = ∇·(M(u) ∇(mu(u) − ∇²u))\n" in str(result)
    assert r"M(u) &\approx" in result.latex()
    assert "K &= 0." in fitted("saturating-uptake").latex()
    vsi.write_report(result, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count('alt="Free energy') == 1
    assert len(vsi.plot_functions(result, path=tmp_path / "laws.png").axes) == 3


def test_a_map_is_learnt_on_a_mesh_on_three_ranks(run_vsi, tmp_path):
    law = UNKNOWN["inclusion"]
    clean = law.solve(points=48, frames=17)
    vsi.simulate(
        {"u": {"div((1-0.6*exp(-((x-19)^2+(y-19)^2)/40))*grad(u))": 1}},
        initial=clean,
        out=tmp_path / "mesh.xdmf",
    )
    run = run_vsi("identify", "mesh.xdmf", "--terms", law.terms, "--json", "map.json", ranks=3)
    assert run.returncode == 0, run.stderr
    shared = vsi.load_result(tmp_path / "map.json").functions["D"]
    alone = vsi.identify(tmp_path / "mesh.xdmf", terms=law.terms).functions["D"]
    assert np.array(shared.values) == pytest.approx(np.array(alone.values), abs=1e-4)
    assert function_errors(alone, law.truth["D"], clean)[0] < 0.05
