"""Frames stay on disk, and PETSc's objects go when a run ends."""

import json
import tracemalloc

import numpy as np
import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation import written

DECAY = {"u": {"lap(u)": 0.5, "v": -1.0}, "v": {"u": 0.1}}
SMALL = {"cells": (7, 5), "size": 5, "start": 0, "steps": 3}
SCRIPT = """
import json
import numpy as np
import vsi_fenicsx as vsi
vsi.load
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.simulation import newton, written

solvers, set_up, written._SMALL_BYTES = [], newton.StageSolver._set_up, 0
def watched(solver):
    set_up(solver)
    problem = solver.problem
    solvers.append([problem.solver, problem.A, problem.b, problem.x, solver._lagged])
newton.StageSolver._set_up = watched

model, options = {"u": {"lap(u)": 0.5, "u^3": -1.0}}, {"cells": 6, "start": 0, "steps": 2}
expected, errors = vsi.simulate(model, **options), []
vsi.forecast(model, expected, cells=6, degree=1)
for out in ("a.npz", "a.h5", "b.xdmf"):
    errors.append(np.asarray(vsi.simulate(model, **options, out=out).fields["u"]))
    errors[-1] = np.abs(errors[-1] - expected.fields["u"]).max()
mesh = vsi.simulate(model, initial="b.xdmf", out="c.xdmf")
nodes = mesh.domain.lattice_indices(expected.axes)
errors.append(np.abs(mesh.read("u", 2) - expected.read("u", 2)[nodes]).max())
alive = sum(bool(each.handle) for objects in solvers for each in objects)
vsi.print(json.dumps([max(WORLD.allreduce(errors)), len(solvers), WORLD.allreduce(alive)]))
"""


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(written, "_SMALL_BYTES", 0)


@pytest.mark.parametrize("out", ["a.npz", "a.h5", "a.xdmf"])
def test_the_frames_that_are_returned_outlive_their_file(tmp_path, out):
    expected = vsi.simulate(DECAY, **SMALL)
    found = vsi.simulate(DECAY, **SMALL, out=tmp_path / out)
    vsi.simulate(DECAY, **SMALL, seed=1, out=tmp_path / out)
    for name in "uv":
        assert np.array_equal(found.fields[name], expected.fields[name])
        assert np.array_equal(found.fields[name][1:, 2], expected.fields[name][1:, 2])
        assert np.array_equal(found.read(name, -1, slice(2, 4)), expected.fields[name][-1, 2:4])


def test_changing_the_frames_leaves_the_file_alone(tmp_path):
    vsi.simulate(DECAY, **SMALL, out=tmp_path / "a.npz").fields["u"][:] = 0
    assert np.load(tmp_path / "a.npz")["u"].all()


@pytest.mark.slow
@pytest.mark.parametrize("out", ["a.npz", "a.h5", "a.xdmf"])
def test_more_steps_allocate_no_more(tmp_path, out):
    def peak(steps):
        tracemalloc.start()
        try:
            vsi.simulate({"u": {"u": -1.0}}, cells=64, start=0, steps=steps, out=tmp_path / out)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    vsi.simulate({"u": {"u": -1.0}}, cells=50, start=0, steps=1, out=tmp_path / out)  # compiles
    assert peak(30) - peak(3) < 8 * 65**2 * 27 / 4


@pytest.mark.slow
def test_every_rank_reads_its_frames_and_destroys_its_solvers(run_python):
    run = run_python("-c", SCRIPT, ranks=2)
    assert run.returncode == 0, run.stderr
    error, solvers, alive = json.loads(run.stdout)
    assert error < 1e-12
    assert (solvers, alive) == (6, 0)
