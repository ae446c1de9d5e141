"""The set-up scripts, on an empty lock so that nothing is downloaded."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"


def make_venv(folder, **environment):
    (folder / "empty.lock").write_text("# no packages\n")
    return subprocess.run(
        ["bash", SCRIPTS / "make_venv.sh", "env", "empty.lock"],
        cwd=folder,
        env={**os.environ, "PYTHON": sys.executable, "PIP_NO_INDEX": "1", **environment},
        capture_output=True,
        text=True,
        timeout=200,
    )


@pytest.mark.slow
def test_set_up_keeps_a_foreign_folder_and_then_has_nothing_to_do(tmp_path):
    (tmp_path / "env").mkdir()
    (tmp_path / "env" / "mine.txt").write_text("mine")
    assert make_venv(tmp_path).returncode == 0
    assert [path.read_text() for path in tmp_path.glob("env.old.*/mine.txt")] == ["mine"]
    again = make_venv(tmp_path)
    assert (again.returncode, again.stderr) == (0, "")

    # What a kill during the installation leaves.
    (tmp_path / "env" / "packages.stamp").write_text("")
    (tmp_path / "env" / "half").touch()
    assert make_venv(tmp_path).returncode == 0
    assert (tmp_path / "env/bin/python").exists() and not (tmp_path / "env/half").exists()


def test_set_up_says_when_there_is_no_python_new_enough(tmp_path):
    for name in ("python", "python3", "python3.12", "python3.13", "python3.14"):
        (tmp_path / name).symlink_to("/bin/false")
    path = f"{tmp_path}:{os.environ['PATH']}"
    run = make_venv(tmp_path, PYTHON="", PYENV_ROOT=str(tmp_path), PATH=path)
    assert run.returncode == 1 and "no Python 3.12 or newer" in run.stderr
    assert not (tmp_path / "env").exists()


def test_a_lock_that_misses_a_need_is_found_out():
    faults = runpy.run_path(str(SCRIPTS / "check_lock.py"))["faults"]
    project = {"dependencies": ["jinja2>=3.1"], "optional-dependencies": {"a": ["numpy>=2"]}}
    lock = "# a comment\njinja2==3.1.6\nmarkupsafe==3.0.2\nnumpy==2.1.0"
    assert faults(project, lock) == []
    for old, new, cause in [
        ("numpy==2.1.0", "numpy==1.26.4", "numpy>=2 is needed"),
        ("markupsafe==3.0.2\n", "", "markupsafe"),
        ("# a comment", "--index-url file:///mirror", "not name==version"),
    ]:
        (fault,) = faults(project, lock.replace(old, new))
        assert cause in fault.lower()
