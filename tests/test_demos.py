"""Each demo runs under mpirun, and recovers its equation."""

import numpy as np
import pytest
from conftest import ROOT
from equations import assert_equations

import vsi_fenicsx as vsi

CHEMOTAXIS = {
    "n": {"lap(n)": 0.3, "div(n/(1+c)^2*grad(c))": -5, "n": 0.2, "n^2": -0.2},
    "c": {"lap(c)": 1, "n": 1, "c": -1},
}
BINDING = {
    "free": {"lap(free)": 2, "free": -0.5, "bound": 0.2},
    "bound": {"free": 0.5, "bound": -0.2},
}
DEMOS = {
    "model1_turing": ("model1", vsi.benchmark_model("model1")),
    "model2_flux": ("model2", vsi.benchmark_model("model2", jn=0.15)),
    "model3_cahn_hilliard": ("model3", vsi.benchmark_model("model3")),
    "model4_allen_cahn": ("model4", vsi.benchmark_model("model4")),
    "hole_flux": ("hole_flux", {"u": {"lap(u)": 0.8, "u": -0.15, "flux(well)": 0.5}}),
    "pattern_3d": ("pattern_3d", {"u": {"lap(u)": 0.5, "u": -2, "u^2": 6, "u^3": -4}}),
    "camera_faults": ("camera_faults", {"u": {"lap(u)": 0.4, "u": 0.7, "u^2": -0.7}}),
    "free_energy": ("free_energy", {"u": {"div(M(u)*grad(mu(u)-lap(u)))": 1}}),
    "chemotaxis": ("chemotaxis", CHEMOTAXIS),
    "dose_study": ("dose_study", {"u": {"lap(u)": 100, "u": 0.06, "u^2": -4e-5}}),
    "heated_rod": ("heated_rod", {"u": {"lap(u)": 112}}),
    "photobleaching": ("photobleaching", BINDING),
    "own_time_loop": ("own_time_loop", {"u": {"lap(u)": 0.3, "u": 0.8, "u^2": -0.8}}),
}
SCRIPTS = sorted([*ROOT.glob("demos/*.py"), *ROOT.glob("tests/samples/demos/*.py")])


@pytest.mark.slow
@pytest.mark.parametrize("demo", SCRIPTS, ids=lambda path: path.stem)
def test_demo(demo, run_python, tmp_path):
    name, truth = DEMOS[demo.stem]
    run = run_python(demo, ranks=2)
    assert run.returncode == 0, run.stderr
    result = vsi.load_result(tmp_path / "output" / f"{name}.json")
    if result.conditions:
        for term, value in truth["u"].items():
            low, high = result.at(dose=1).equations["u"].terms[term].interval
            assert low < value < high
        assert result.differences["u"]["lap(u)"].p < 1e-4
        return
    assert_equations(result, truth, 0.02)
    assert not result.warnings
    if name == "free_energy":
        u = np.linspace(0.2, 0.8, 7)
        assert result.functions["M"](u) == pytest.approx(4 * u * (1 - u), rel=0.03)
        assert np.ptp(result.functions["mu"](u) - np.log(u / (1 - u)) / 4 + 1.4 * u) < 0.002
