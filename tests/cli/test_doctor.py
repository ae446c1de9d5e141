"""`vsi doctor`, and the image's entry script."""

import os
import subprocess
from pathlib import Path

import pytest

from vsi_fenicsx.cli import doctor, main

ENTRYPOINT = Path(__file__).resolve().parents[2] / "docker" / "entrypoint.sh"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_it_reports_once_and_tries_its_ranks(run_vsi, ranks):
    run = run_vsi("doctor", ranks=ranks, env={"PYTHONPATH": "/nonexistent:"})
    assert run.returncode == 0, run.stderr
    lines = run.stdout.splitlines()
    report = {line[:13].strip(): line[13:] for line in lines}
    assert len(report) == len(lines) and report["Ranks"] == f"{ranks} on 1 node"
    assert report["dolfinx"].startswith("0.11") and report["Cache"].endswith("vsi_fenicsx")
    assert report["Compiling"].startswith("ok") and report["Solving"].startswith("ok")
    assert ("petsc" in report["LU solvers"]) == (ranks == 1) and "empty entry" in report["Warning"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "cause"),
    [
        ({"CC": "/bin/false"}, "Install a C compiler"),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}, "another MPI"),
    ],
)
def test_it_names_a_fault_after_the_versions(run_vsi, env, cause):
    run = run_vsi("doctor", env=env)
    line = run.stderr.splitlines()[-1]
    assert run.returncode == 1 and line.startswith("vsi: error") and cause in line
    assert "dolfinx" in run.stdout


@pytest.mark.slow
def test_a_wrong_answer_fails(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_compile", lambda: float("nan"))
    assert main(["doctor"]) == 1 and "wrong by nan" in capsys.readouterr().err


def test_the_image_drops_empty_entries_from_the_python_path(tmp_path):
    command = ["bash", ENTRYPOINT, "printenv", "PYTHONPATH"]
    env = {**os.environ, "PYTHONPATH": ":/a b::/c:"}
    assert subprocess.check_output(command, env=env, cwd=tmp_path, text=True) == "/a b:/c\n"
