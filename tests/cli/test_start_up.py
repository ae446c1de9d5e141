"""What a short run pays before it starts: imports, and idle threads."""

import pytest

UNSET = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "")
THREADS = """
import os, sys, threadpoolctl
from vsi_fenicsx.cli import main
sys.argv = ["vsi", "terms"]
main()
import scipy.linalg
pools = [p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
print(max(pools), len(os.sched_getaffinity(0)))
"""
IMPORTS = """
import sys
import numpy as np
import vsi_fenicsx as vsi
from vsi_fenicsx.measurement.estimation import estimate_model
from vsi_fenicsx.measurement.grid_survey import survey_grid
t, x = np.linspace(0, 1, 20), np.linspace(0, 3, 40)
u = np.outer(np.exp(-t), np.cos(x)) + 0.01 * np.random.default_rng(0).standard_normal((20, 40))
data = vsi.from_arrays(t=t, x=x, fields={"u": u})
survey_grid(data, range(20), [None], estimate_model(data, range(20), vsi.Measurement(), {}).noise)
print(*sys.modules)
"""


@pytest.mark.parametrize(("asked", "threads"), [("", 1), ("2", 2)])
def test_the_command_takes_one_thread_unless_asked_for_more(run_python, asked, threads):
    done = run_python("-c", THREADS, env=UNSET | {"OPENBLAS_NUM_THREADS": asked})
    used, cores = map(int, done.stdout.splitlines()[-1].split())
    assert used == min(threads, cores)


def test_plain_data_is_examined_without_the_slow_imports(run_python):
    loaded = set(run_python("-c", IMPORTS).stdout.split())
    slow = {f"scipy.{name}" for name in ("fft", "interpolate", "ndimage", "optimize", "spatial")}
    assert "scipy.sparse" in loaded and not loaded & slow
