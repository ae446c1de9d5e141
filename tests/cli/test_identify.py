"""`vsi identify`: its flags, its outputs, and its answer to bad input."""

import json

import numpy as np
import pytest
from equations import HEAT, arrays, assert_equations, heat_grid

import vsi_fenicsx as vsi
from vsi_fenicsx.cli import main

T, X = np.linspace(0, 3, 16), np.linspace(0, 10, 60)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = arrays(vsi.add_noise(heat_grid(T, X), relative=0.002))["u"]
    np.savez("good.npz", t=T, x=X, u=u)
    np.savez("other.npz", t=T, x=X, v=u)
    np.savez("one.npz", t=T[:1], x=X, u=u[:1])
    np.savez("repeated.npz", t=np.r_[0, T[:-1]], x=X, u=u)
    np.savez("shapes.npz", t=T, x=X[:-1], u=u)
    np.savez("constant.npz", t=T, x=X, u=u, c=np.ones_like(u))
    np.savez("empty.npz", t=T, x=X, u=u * np.nan)
    np.savez("narrow.npz", t=T, x=X[:2], u=u[:, :2])
    for name, value in (("infinite", np.inf), ("gap", np.nan)):
        spoilt = u.copy()
        spoilt[9, -2] = value
        np.savez(f"{name}.npz", t=T, x=X, u=spoilt)
    (tmp_path / "root.py").write_text(
        "from ufl import dx, sqrt\nfrom vsi_fenicsx import term\n"
        "@term('sqrt(u)')\ndef root(w, u):\n    return sqrt(u - 100) * w * dx\n"
    )


@pytest.mark.slow
def test_it_prints_and_writes_every_output(capsys, tmp_path):
    assert (
        main(["identify", "good.npz", "--json", "r.json", "--latex", "r.tex", "--report", "r.html"])
        == 0
    )
    assert "∂u/∂t = 0.400" in capsys.readouterr().out
    written = json.loads((tmp_path / "r.json").read_text())
    assert written["format_version"] == 2 and written["warnings"] == []
    low, high = written["equations"]["u"]["terms"]["lap(u)"]["interval"]
    assert 0.398 < low < high < 0.402
    errors = written["validation"]["fields"]["u"]
    assert errors["forecast_error"] < 0.1 * errors["persistence_error"]
    assert r"\nabla^{2} u" in (tmp_path / "r.tex").read_text()
    assert "lap(u)" in (tmp_path / "r.html").read_text()


def test_flags_reach_the_method():
    flags = "--fix u=-0.3 --bound lap(u)=0: --exclude bilap(u),flux(?) --boundary xmin=unknown"
    flags += " --window 0:2 --noise u=0.004 --test-intervals 14 --time-rule cubic --json r.json"
    assert main(["identify", "good.npz", *flags.split()]) == 0
    result = vsi.load_result("r.json")
    assert_equations(result, HEAT, 0.005)
    assert result.boundaries == {"xmin": "unknown", "xmax": "natural"}
    assert "bilap(u)" not in result.equations["u"].frequencies
    expected = {"frames": 11, "noise": {"u": 0.004}, "test_intervals": [14], "time_rule": "cubic"}
    assert {key: result.settings[key] for key in expected} == expected


@pytest.mark.parametrize(("noise", "kind"), [("0.2%", "neumann"), ("u=0.2 %", "no-flux")])
def test_it_takes_what_people_type(noise, kind):
    flags = ["--terms", "lap(u),u", "--noise", noise, "--boundary", kind, "--json", "r.json"]
    assert main(["identify", "good.npz", *flags]) == 0
    result = vsi.load_result("r.json")
    assert result.noise["u"] == pytest.approx(0.002 * arrays(heat_grid(T, X))["u"].std(), rel=1e-3)
    assert result.boundaries == {"xmin": "natural", "xmax": "natural"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.npz", "absent.npz"),
        ("one.npz", "1 frame"),
        ("repeated.npz", "repeat"),
        ("shapes.npz", "shape"),
        ("constant.npz", "'c' is constant"),
        ("constant.npz --method paper", "'c' is constant"),
        ("infinite.npz", "infinite"),
        ("empty.npz", "NaN"),
        ("narrow.npz", "2 samples along x"),
        ("gap.npz --method paper", "missing values"),
        ("good.npz other.npz", "--fields"),
        ("good.npz --json absent/r.json", "Cannot write"),
        ("good.npz --json good.npz", "also an input"),
        ("good.npz --library patterns --library root.py", "'sqrt(u)' is not finite"),
        ("good.npz --inputs u", "No equation"),
        ("good.npz --equations w", "no field 'w'"),
        ("good.npz --protect u --exclude u", "both required and ruled out"),
        ("good.npz --bound u=1:0", "must rise"),
        ("good.npz --fix u=big", "needs a number"),
        ("good.npz --boundary ymin=natural", "no boundary 'ymin'"),
        ("good.npz --boundary xmin=periodic", "periodic by itself"),
        ("good.npz --region x=4:4.1", "no test function"),
        ("good.npz --region x=30:40", "spans x = 0:10"),
        ("good.npz --noise one%", "needs a number"),
        ("good.npz --noise v=1%", "given for 'v'"),
        ("good.npz --report r.pdf", "in .html"),
        ("good.npz --window 7:9", "wider window"),
        ("good.npz --alpha 3", "--method paper"),
        ("good.npz --time-rule simpson", "must be one of"),
        ("good.npz --test-intervals 100000", "limit"),
        ("good.npz --noise -1", "0 or more"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, cause, capsys):
    assert main(["identify", *arguments.split()]) == 2
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and cause in output.err


def test_a_faulty_term_is_pointed_at(capsys):
    assert main(["identify", "good.npz", "--terms", "lap(v)"]) == 2
    assert capsys.readouterr().err.endswith("Did you mean lap(u)?\n  lap(v)\n      ^\n")


@pytest.mark.parametrize(
    "option",
    [{"region": "x=0:5"}, {"region": {"x": 5}}, {"window": "0:2"}, {"prior": {"protect": "u"}}],
)
def test_a_flag_spelt_into_python_is_refused_with_the_right_form(option):
    with pytest.raises(vsi.InputError, match=f"The {next(iter(option))} is"):
        vsi.identify("good.npz", **option)


@pytest.mark.slow
def test_outputs_take_data_as_identify_does(tmp_path):
    text = vsi.describe(["good.npz", "other.npz"])
    assert "field u" in text and "field v" in text
    assert vsi.plot_fields("good.npz", path="fields.png").axes
    vsi.write_report(vsi.identify("good.npz"), "r.html", data="good.npz")
    assert 'type="range"' in (tmp_path / "r.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "ranks"),
    [
        ("infinite.npz", 2),
        ("infinite.npz --method paper", 3),
        ("constant.npz", 3),
        ("good.npz --library root.py", 2),
    ],
)
def test_bad_input_under_mpirun_gets_one_line(arguments, ranks, run_vsi):
    run = run_vsi("identify", *arguments.split(), ranks=ranks, timeout=90)
    assert run.returncode == 2
    assert run.stderr.startswith("vsi: error:") and run.stderr.count("\n") == 1
