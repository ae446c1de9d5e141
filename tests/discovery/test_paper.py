"""The published method."""

from functools import cache

import numpy as np
import pytest
from equations import assert_equations, heat_grid

import vsi_fenicsx as vsi

MODELS = ("model1", "model2", "model3", "model4")


@cache
def simulated(model):
    return vsi.simulate(model, cells=20, size=20, start=4, dt=0.25, steps=4, seed=3)


@pytest.mark.parametrize("model", MODELS)
def test_it_recovers_its_own_simulations(model):
    result = vsi.identify(simulated(model), method="paper")
    assert_equations(result, vsi.benchmark_model(model), 1e-6)
    assert not result.warnings
    path = result.equations["C1"].path
    assert len(path[0].coefficients) == 38 and path[-1].loss < 1e-18


@pytest.mark.parametrize("model", MODELS)
def test_two_frames_of_the_papers_start_are_enough(model):
    data = vsi.simulate(model, cells=32, seeding="paper", start=0, dt=0.01, steps=1)
    assert_equations(vsi.identify(data, method="paper"), vsi.benchmark_model(model), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_recover_all_equations_and_gather_the_same_system(ranks, run_python, tmp_path):
    for model in MODELS:
        vsi.save(simulated(model), tmp_path / f"{model}.npz")
    script = f"""
import numpy as np, vsi_fenicsx as vsi
for model in {MODELS}:
    vsi.identify(model + ".npz", method="paper").save(model + ".json")
if system := vsi.regression_system("model3.npz"):
    np.save("xi.npy", system.xi)
"""
    run = run_python("-c", script, ranks=ranks)
    assert run.returncode == 0, run.stderr
    for model in MODELS:
        assert_equations(
            vsi.load_result(tmp_path / f"{model}.json"), vsi.benchmark_model(model), 1e-6
        )
    expected = vsi.regression_system(simulated("model3")).xi
    np.testing.assert_allclose(np.load(tmp_path / "xi.npy"), expected, atol=1e-11)


def test_the_gathered_system_is_labelled_and_limited():
    times = simulated("model2").times
    system = vsi.regression_system(
        simulated("model2"), region={"x": (9.5, 20)}, window=times[[1, 3]]
    )
    assert system.xi.shape == (2 * 11 * 21, 38)
    assert set(system.times) == set(times[2:4]) and system.points[:, 0].min() == pytest.approx(10)
    truth = vsi.benchmark_model("model2")["C1"]
    np.testing.assert_allclose(
        system.xi @ [truth.get(n, 0) for n in system.terms], system.y["C1"], atol=1e-10
    )
    flux = system.xi[:, system.terms.index("flux(xmax)")]
    assert system.points[flux > 1e-12, 0] == pytest.approx(20) and flux.sum() == pytest.approx(
        2 * 20
    )


def test_a_region_away_from_the_flux_does_not_see_it():
    result = vsi.identify(simulated("model2"), method="paper", region=lambda x: x[0] < 15)
    assert_equations(result, vsi.benchmark_model("model1"), 1e-6)


def test_priors_protect_exclude_conserve_and_fix():
    prior = vsi.Prior(
        protect=["C2:C1^3"], exclude=["flux(?)"], conserved=["C1"], fixed={"C2:1": 3.0}
    )
    result = vsi.identify(simulated("model4"), method="paper", prior=prior)
    first = result.equations["C1"].path[0].coefficients
    assert len(first) == 24 and all("lap" in name or "div" in name for name in first)
    assert result.coefficients["C1"] == pytest.approx(vsi.benchmark_model("model4")["C1"])
    assert "C1^3" in result.coefficients["C2"] and result.coefficients["C2"]["1"] == 3.0
    assert [warning[:3] for warning in result.warnings] == ["C2:"]


@pytest.mark.slow
def test_other_regressions_and_cross_validation():
    data, truth = vsi.add_noise(simulated("model1"), sigma=1e-7), vsi.benchmark_model("model1")

    def fit(**settings):
        return vsi.identify(data, method=vsi.PaperMethod(**settings), equations="C1")

    checked = fit(alpha="cv")
    assert_equations(checked, {"C1": truth["C1"]}, 1e-4)
    assert checked.settings["chosen"]["C1"]["alpha"][1] > 1
    for regression in ("ordinary", "ridge", "lasso"):
        found = fit(regression=regression).coefficients["C1"]
        assert found == pytest.approx(dict.fromkeys(found, 0) | truth["C1"], abs=1e-2)
    sizes = [len(fit(regression="lasso", penalty=p).coefficients["C1"]) for p in (1e-3, 100)]
    assert sizes[0] > sizes[1]


def test_it_warns_of_data_that_is_not_backward_euler():
    data = heat_grid(np.linspace(0, 2, 9), np.linspace(0, 10, 50))
    assert "backward Euler" in vsi.identify(data, method="paper").warnings[0]
