import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from vsi_fenicsx.core.environment import require_dolfinx

require_dolfinx()

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]


def launch(*arguments, ranks=1, cwd=None, env=None, timeout=300):
    """Run Python with `arguments`, under mpirun if there is more than one rank."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=path), "-n", str(ranks), *command]
    return subprocess.run(
        command,
        cwd=cwd,
        env={**os.environ, "VSI_QUIET": "1", **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


@pytest.fixture
def run_python(tmp_path):
    """Run a script in a scratch folder: run_python(path, *arguments, ranks=2)."""
    return lambda *arguments, **options: launch(*arguments, **{"cwd": tmp_path, **options})


@pytest.fixture
def run_vsi(run_python):
    """Run the command in a scratch folder: run_vsi("identify", path, ranks=2)."""
    return lambda *arguments, **options: run_python("-m", "vsi_fenicsx", *arguments, **options)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference and measured data, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the reference data in ../shared/data")
    return folder
