"""Kills and full disks. Every process that is killed here was started here."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation import journal, recording

OPTIONS = {"cells": 16, "size": 10, "start": 0.5, "dt": 0.25, "steps": 40}
COMMAND = ["simulate", "model1", *(f"--{k}={v}" for k, v in OPTIONS.items()), "--out=a.npz"]
SAMPLE = Path(__file__).parents[1] / "samples" / "journal_v1"


@pytest.fixture(scope="module")
def undisturbed():
    return vsi.simulate("model1", **OPTIONS)


def kill_when(ready, arguments, folder, **environment):
    process = subprocess.Popen(
        [sys.executable, "-m", "vsi_fenicsx", *arguments],
        cwd=folder,
        env={**os.environ, **environment},
        start_new_session=True,  # so that its compiler dies with it
    )
    try:
        deadline = time.monotonic() + 120
        while not ready():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL


@pytest.mark.slow
def test_a_run_that_is_killed_twice_ends_with_the_same_result(run_vsi, tmp_path, undisturbed):
    for frame in (2, 17):
        kill_when((tmp_path / "a.npz.journal" / f"frame{frame}.npz").exists, COMMAND, tmp_path)
        assert not (tmp_path / "a.npz").exists()
    shutil.copytree(tmp_path / "a.npz.journal", tmp_path / "b.npz.journal")

    with pytest.raises(vsi.InputError, match="another command"):
        vsi.simulate("model1", **OPTIONS, seed=1, out=tmp_path / "a.npz", resume=True)
    resumed = vsi.simulate("model1", **OPTIONS, out=tmp_path / "a.npz", resume=True)
    assert resumed.notes[0].startswith("Resumed")
    assert np.abs(np.load(tmp_path / "a.npz")["C1"] - undisturbed.fields["C1"]).max() < 1e-11

    done = run_vsi(*COMMAND, "--out=b.npz", "--resume", ranks=2)
    assert "Resumed" in done.stdout, done.stderr
    assert np.abs(np.load(tmp_path / "b.npz")["C1"] - undisturbed.fields["C1"]).max() < 1e-10
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "b.npz"]


@pytest.mark.parametrize("checkpoints", [3, 9])
def test_the_run_before_the_first_frame_resumes_too(
    tmp_path, monkeypatch, undisturbed, checkpoints
):
    write, left = journal.Journal.write, iter(range(checkpoints))

    def interrupted(self, *arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(recording, "_CHECKPOINT_SECONDS", -1)
        patch.setattr(journal.Journal, "write", interrupted)
        vsi.simulate("model1", **OPTIONS, out=tmp_path / "a.npz")
    resumed = vsi.simulate("model1", **OPTIONS, out=tmp_path / "a.npz")
    assert resumed.notes[0].startswith("Resumed")
    assert np.abs(resumed.fields["C2"] - undisturbed.fields["C2"]).max() < 1e-11


@pytest.mark.slow
def test_a_kill_during_compilation_does_not_block_the_next_run(run_vsi, tmp_path):
    cache = tmp_path / "cache"
    arguments = ["simulate", "model1", "--dim=1", "--cells=8", "--start=0", "--out=a.npz"]
    kill_when(lambda: any(cache.rglob("*.c")), arguments, tmp_path, XDG_CACHE_HOME=str(cache))
    assert not any(cache.rglob("*.cached"))
    done = run_vsi(*arguments, env={"XDG_CACHE_HOME": str(cache)})
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("out", "room"), [("a.npz", 15_000), ("a.npz", 10**5), ("a.xdmf", 10**5)])
def test_a_full_disk_loses_nothing(run_python, tmp_path, undisturbed, out, room):
    # The kernel refuses to let a file grow: the journal's checkpoint, or only the output.
    script = (
        "import resource, sys; from mpi4py import MPI; from vsi_fenicsx.cli import main;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); sys.exit(main(sys.argv[1:]))"
    )
    (tmp_path / out).write_text("earlier")
    done = run_python("-c", script, *COMMAND, f"--out={out}")
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert "Free some space" in done.stderr
    assert (tmp_path / out).read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == [out, f"{out}.journal"]
    resumed = vsi.simulate("model1", **OPTIONS, out=tmp_path / out, resume=True)
    assert np.abs(resumed.fields["C1"] - undisturbed.fields["C1"]).max() < 1e-11


def test_a_version_1_journal_resumes(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "a.npz.journal")
    x = np.linspace(0, 1, 5)
    start = vsi.GridSnapshots(times=np.zeros(1), axes=(x,), fields={"u": x[None]})
    run = vsi.simulate(
        {"u": {"u": -1.0}}, initial=start, dt=1, steps=3, out=tmp_path / "a.npz", resume=True
    )
    assert run.notes == ("Resumed from t = 1.",)
    assert run.fields["u"] == pytest.approx(np.outer(0.5 ** np.arange(4), x))
