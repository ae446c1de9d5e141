"""`vsi simulate` as a user meets it: files, ranks, refusals and failures."""

import json

import numpy as np
import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.cli import main

QUICK = ["--cells", "12", "--size", "10", "--start", "0", "--dt", "0.1", "--steps", "2"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `vsi simulate` in this process. Gives its exit status and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main(["simulate", *arguments]), capsys.readouterr().err

    return run


def write_result(path, terms, **more):
    terms = {name: {"coefficient": c, "interval": [c, c]} for name, c in terms.items()}
    path.write_text(json.dumps({"format_version": 1, "equations": {"u": {"terms": terms}}, **more}))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_same_file(run_vsi, tmp_path, ranks):
    options = ["--seed", "5", "--boundary", "x=periodic", "--seeding", "paper", "--out", "a.npz"]
    done = run_vsi("simulate", "model3", *QUICK, *options, ranks=ranks)
    assert done.returncode == 0, done.stderr
    alone = vsi.simulate(
        "model3",
        cells=12,
        size=10,
        start=0,
        dt=0.1,
        steps=2,
        seed=5,
        seeding="paper",
        boundaries={"x": "periodic"},
    )
    written = np.load(tmp_path / "a.npz")
    assert written["C1"].shape == (3, 13, 13)
    assert np.abs(written["C2"] - alone.fields["C2"]).max() < 1e-13
    assert np.array_equal(written["C1"][:, 0], written["C1"][:, -1])
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_xdmf_holds_the_same_values_as_the_grid_file(command):
    for out in ("a.npz", "a.xdmf"):
        assert command("model1", *QUICK, "--set", "D2=20", "--out", out)[0] == 0
    grid, mesh = vsi.load("a.npz"), vsi.load("a.xdmf")
    nodes = mesh.domain.lattice_indices(grid.axes)
    assert mesh.times == pytest.approx(grid.times)
    assert np.abs(mesh.read("C2", 2) - grid.read("C2", 2)[nodes]).max() < 1e-14
    assert np.abs(grid.read("C2", 2) - grid.read("C2", 0)).max() > 0.01


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("model5", "no model or file 'model5'"),
        ("model1 --set k1=2", "no parameter 'k1'"),
        ("model1 --set D1", "NAME=VALUE"),
        ("model1 --set D1=nan", "D1 cannot be nan"),
        ("model1 --cells 0", "cells is 0"),
        ("model1 --cells 1000000", "Use fewer cells"),
        ("model1 --cells 4,4 --size 1,1,1", "one entry for each"),
        ("model1 --dt 0", "dt is 0"),
        ("model1 --steps -1", "steps is -1"),
        ("model1 --start -1", "Start later"),
        ("model1 --seed -1", "seed is -1"),
        ("model1 --boundary xmin=periodic", "by itself"),
        ("model1 --boundary top=natural", "no boundary 'top'"),
        ("model1 --boundary dirichlet", "--initial"),
        ("model1 --initial nothing.npz", "No such file"),
        ("model1 --forecast", "--initial"),
        ("model1 --petsc-options=-ksp_type=oops --out a.txt", "end it in .npz"),
        ("model1 --cells 9000 --steps 1 --out missing/a.npz", "Cannot write missing/a.npz"),
    ],
)
def test_bad_input_is_refused(command, tmp_path, arguments, complaint):
    status, message = command("--out", "a.npz", *arguments.split())
    assert status == 2
    assert complaint in message and message.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_slip_in_a_term_is_pointed_at(command):
    status, message = command("--out", "a.npz", "model1", "--set", "C1:lop(C1)=1")
    assert status == 2
    assert "'lop' is not known. Did you mean lap(C1)" in message
    assert message.endswith("  lop(C1)\n  ^\n")


@pytest.mark.slow
def test_petsc_options_reach_the_solver(run_vsi, command):
    options = ["model1", *QUICK, "--out", "a.npz", "--petsc-options"]
    done = run_vsi("simulate", *options, "-ksp_type bcgs -pc_type jacobi -snes_view")
    assert done.returncode == 0 and "type: bcgs" in done.stdout and "type: jacobi" in done.stdout
    status, message = command(*options, "-pc_type oops")
    assert status == 2 and "oops" in message


@pytest.mark.slow
def test_a_blow_up_keeps_the_finished_frames(run_vsi, tmp_path):
    write_result(tmp_path / "r.json", {"u": 1.0, "u^2": 1.0})
    np.savez(tmp_path / "start.npz", t=[0.0], x=np.arange(5.0), u=np.linspace(0.5, 0.501, 5)[None])
    options = ["--initial", "start.npz", "--dt", "0.1", "--steps", "30", "--out", "a.npz"]
    done = run_vsi("simulate", "r.json", *options, ranks=2)
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1 and "blows up" in done.stderr
    # The exact solution blows up at ln 3, and backward Euler's sooner.
    assert 0.8 < np.load(tmp_path / "a.npz")["t"][-1] < np.log(3)


def test_an_ill_posed_model_is_reported(command):
    status, message = command("model3", *QUICK, "--set", "k1=-1", "--out", "a.npz")
    assert status == 1 and "ill-posed" in message


@pytest.mark.slow
def test_a_result_never_runs_a_file_by_itself(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from pathlib import Path\nfrom ufl import dx\nfrom vsi_fenicsx import term\n"
        "Path('ran').touch()\n"
        "@term('clock')\ndef clock(w, t):\n    return t * w * dx\n"
    )
    write_result(tmp_path / "r.json", {"clock": 2.0}, libraries=["mine.py"])
    options = ["r.json", *QUICK, "--dim", "1", "--out", "a.npz"]
    status, message = command(*options)
    assert status == 2 and "mine.py" in message and "--library" in message
    assert not (tmp_path / "ran").exists()
    assert command(*options, "--library", "mine.py")[0] == 0
    u = np.load("a.npz")["u"]
    assert u[2] - u[0] == pytest.approx(2 * 0.1 * (0.1 + 0.2))
