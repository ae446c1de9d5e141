"""The published method in its own basis."""

from functools import cache

import numpy as np
import pytest
from equations import arrays, assert_equations

import vsi_fenicsx as vsi

PLAIN = """
from ufl import div, dx, grad
from vsi_fenicsx import term

@term("bilap(u)")
def plain(w, u):
    return div(grad(w)) * div(grad(u)) * dx
"""
TRUTH = {"u": {"lap(u)": -1.0, "bilap(u)": -0.5, "u": -0.3}}


def waves(*counts):
    """Backward Euler steps of TRUTH between walls, exact in space."""
    rng, t = np.random.default_rng(0), np.arange(4) / 4
    axes = [np.linspace(0, 10, count) for count in counts]
    time, *x = np.meshgrid(t, *axes, indexing="ij", sparse=True)
    u = 0
    for k in rng.integers(0, 7, (12, len(x))) * np.pi / 10:
        wave = rng.normal() * (1 - (k @ k - 0.5 * (k @ k) ** 2 - 0.3) / 4) ** (-4 * time)
        for number, along in zip(k, x, strict=True):
            wave = wave * np.cos(number * along)
        u = u + wave
    return vsi.from_arrays(t=t, **dict(zip("xyz", axes, strict=False)), fields={"u": u})


@cache
def simulated(model):
    return vsi.simulate(model, cells=64, size=12, start=6, dt=0.5, steps=3, seed=3)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(41,), (41, 35), (25, 23, 24)])
def test_grid_data_takes_splines_which_beat_lagrange_elements(counts):
    data, terms = waves(*counts), list(TRUTH["u"])
    result = vsi.identify(data, method="paper", terms=terms)
    assert result.settings["basis"] == "spline"
    assert_equations(result, TRUTH, 0.01)
    nodal = vsi.identify(data, method=vsi.PaperMethod(basis="lagrange"), terms=terms)
    assert result.equations["u"].loss < 0.1 * nodal.equations["u"].loss


@pytest.mark.slow
@pytest.mark.parametrize("model", ["model2", "model4"])
def test_it_finds_the_equations_in_every_second_node(model):
    result = vsi.identify(vsi.coarsen(simulated(model), 2), method="paper")
    assert (result.settings["basis"], result.settings["samples"]) == ("spline", "values")
    assert_equations(result, vsi.benchmark_model(model), 0.05)


@pytest.mark.slow
def test_a_simulation_in_single_precision_keeps_its_own_elements():
    data = simulated("model2")
    fields = {name: values.astype(np.float32) for name, values in arrays(data).items()}
    rounded = vsi.from_arrays(t=data.times, x=data.axes[0], y=data.axes[1], fields=fields)
    result = vsi.identify(rounded, method="paper")
    assert result.settings["basis"] == "lagrange"
    assert result.coefficients["C1"] == pytest.approx(vsi.benchmark_model("model2")["C1"], rel=1e-5)


@pytest.mark.slow
def test_noisy_samples_are_read_as_control_variables():
    result = vsi.identify(vsi.add_noise(simulated("model2"), sigma=1e-4), method="paper")
    assert result.settings["samples"] == "control" and "control variables" in str(result)


@pytest.mark.slow
def test_plain_second_derivatives_on_one_and_three_ranks(run_vsi, tmp_path):
    vsi.save(waves(41, 35), tmp_path / "waves.npz")
    (tmp_path / "plain.py").write_text(PLAIN)
    flags = "waves.npz --method paper --library patterns+plain.py --terms u,lap(u),bilap(u)"
    run = run_vsi("identify", *flags.split(), "--basis", "spline", "--json", "3.json", ranks=3)
    assert run.returncode == 0, run.stderr
    library = ["patterns", tmp_path / "plain.py"]
    alone = vsi.identify(waves(41, 35), method="paper", library=library, terms=list(TRUTH["u"]))
    assert_equations(alone, TRUTH, 0.1)
    assert_equations(vsi.load_result(tmp_path / "3.json"), alone.coefficients, 1e-9)
    for method in ("wide", vsi.PaperMethod(basis="lagrange")):
        with pytest.raises(vsi.InputError, match=r"second derivative.*--basis spline"):
            vsi.identify(waves(9, 9), method=method, library=library)


def test_rows_at_a_side_that_is_no_wall_are_left_out():
    data = waves(61)
    part = vsi.from_arrays(
        t=data.times, x=data.axes[0][:50], fields={"u": arrays(data)["u"][:, :50]}
    )
    result = vsi.identify(
        part, method="paper", terms=list(TRUTH["u"]), boundary={"xmax": "unknown"}
    )
    assert_equations(result, TRUTH, 0.05)


def test_the_system_has_a_row_for_each_sample_or_with_boundary_terms_each_spline():
    for library, rows in (("patterns", 21), ("patterns+bilap_boundary", 23)):
        system = vsi.regression_system(waves(21), library=library, basis="spline")
        assert len(system.xi) == 3 * rows
        assert system.xi[:, system.terms.index("1")].sum() == pytest.approx(3 * 10)


def test_what_splines_cannot_do_is_refused():
    third = vsi.Term("third", lambda v: v["u"].dx(0).dx(0).dx(0) * v.w * v.ds())
    with pytest.raises(vsi.InputError, match="third derivative"):
        vsi.identify(waves(9), method="paper", library=third)
    with pytest.raises(vsi.InputError, match="Only splines"):
        vsi.PaperMethod(basis="lagrange", samples="control")
