"""An unusable DOLFINx, played by small stand-in modules, gets a message that says what to do."""

import pytest

USABLE = {
    "mpi4py": "MPI = None",
    "dolfinx": "__version__ = '0.11.0'",
    "petsc4py": "class PETSc: ScalarType = float",
}


@pytest.fixture
def stand_ins(tmp_path):
    def install(**changes):
        for name, source in (USABLE | changes).items():
            (tmp_path / f"{name}.py").write_text(source)

    # Python looks in the working folder first, with both -m and -c.
    return install


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dolfinx": "import no_such_module"}, "cannot be imported (No module named"),
        ({"mpi4py": "raise RuntimeError('cannot load MPI library')"}, "cannot load MPI library"),
        ({"dolfinx": "__version__ = '0.5.2'"}, "0.5.2 is not 0.11"),
        ({"dolfinx": "__version__ = '0.10.0'"}, "0.10.0 is not 0.11"),
        ({"dolfinx": "__version__ = '0.110.0'"}, "0.110.0 is not 0.11"),
        ({"petsc4py": "class PETSc: ScalarType = complex"}, "source dolfinx-real-mode"),
        ({"petsc4py": "class PETSc: ScalarType = 'float32'"}, "computes in float32"),
    ],
)
def test_the_command_names_the_cause_and_the_fix(stand_ins, run_vsi, tmp_path, changes, cause):
    stand_ins(**changes)
    run = run_vsi("terms")
    (line,) = run.stderr.splitlines()
    assert run.returncode == 1 and cause in line and "make setup" in line
    assert "pip" not in line.replace(str(tmp_path), ""), "it would overwrite the user's build"


def test_pip_is_advised_only_where_there_is_no_dolfinx(run_python):
    script = "import sys, vsi_fenicsx as v; sys.modules['dolfinx'] = None; v.load"
    assert 'pip install ".[dolfinx]"' in run_python("-c", script).stderr


def test_without_dolfinx_help_works_and_the_api_raises_an_import_error(
    stand_ins, run_vsi, run_python
):
    stand_ins(dolfinx="import no_such_module")
    script = "import vsi_fenicsx as v\ntry: v.load_library\nexcept ImportError as e: print(e)"
    assert "DOLFINx cannot be imported" in run_python("-c", script).stdout
    # Help must stay quick, so it may not import NumPy either.
    stand_ins(numpy="raise SystemExit('NumPy was imported')", mpi4py="raise SystemExit('MPI')")
    run = run_vsi("--help")
    assert run.returncode == 0 and "terms" in run.stdout, run.stderr
