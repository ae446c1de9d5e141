"""Jobs that share a cache on a file system with no usable locks."""

import errno

import pytest
from mpi4py import MPI

from vsi_fenicsx.core import form_cache

SCRIPT = """
import sys
import numpy as np, vsi_fenicsx as vsi
vsi.load
import dolfinx, ufl
from vsi_fenicsx.core import form_cache
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.domain import grid_domain

form_cache._lock = lambda *_: False
mesh = grid_domain([np.linspace(0, 3, 5)], 1, WORLD).mesh
form = form_cache.compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, WORLD)
vsi.print(WORLD.allreduce(dolfinx.fem.assemble_scalar(form)))
"""


def claimed():
    with form_cache.compiling(MPI.COMM_SELF) as options:
        return options["cache_dir"]


@pytest.mark.parametrize("locks", ["work", "fail", "hold on one node"])
def test_unfinished_files_are_cleared_only_under_a_lock(locks, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    home = tmp_path / "my home"
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    unfinished = claimed() / "libffcx_forms_1.c"
    unfinished.touch()
    form_cache._mount_options.cache_clear()
    if locks == "fail":
        monkeypatch.setattr(form_cache.fcntl, "flock", refuse)
    elif locks != "work":
        place = str(home.resolve()).replace(" ", r"\040")
        mounts = tmp_path / "mounts"
        mounts.write_text(f"disk / ext4 rw 0 0\nserver {place} lustre rw,localflock 0 0\n")
        monkeypatch.setattr(form_cache, "_MOUNTS", mounts)
    folder = claimed()
    assert unfinished.exists() == (locks != "work") == (folder != unfinished.parent)
    assert not (folder / unfinished.name).exists(), "it would block this job"


@pytest.mark.slow
def test_without_locks_a_later_job_reuses_what_was_finished(run_python, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for ranks, compiler in ((2, {}), (1, {"CC": "/bin/false"})):
        run = run_python("-c", SCRIPT, ranks=ranks, env=env | compiler)
        assert run.returncode == 0, run.stderr
        assert float(run.stdout) == pytest.approx(4.5)
    assert not list(tmp_path.rglob("job-*"))
