"""Fast diagonalisation: exact where it should be, and the same frames as the LU factors give."""

import json

import numpy as np
import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation import newton, recording
from vsi_fenicsx.simulation.journal import Journal

HEAT = {"u": {"lap(u)": 0.5, "u^3": -1.0}}
SCRIPT = """
import json
import numpy as np
import vsi_fenicsx as vsi
vsi.load
from vsi_fenicsx.simulation import newton

newton._DIAGONALISE_FROM, close, found = 0, newton.StageSolver.close, []
def watched(solver):
    found.append([solver.factorisations, solver.linear_iterations])
    close(solver)
newton.StageSolver.close = watched

x, y = np.linspace(0, 1, 3), np.linspace(0, 2, 8)
start = vsi.from_arrays(t=[0.0], x=x, y=y, fields={"u": np.outer(1 + x, np.cos(y))[None]})
for model, options in [
    ("model3", {"cells": (9, 7), "size": 8, "start": 0.5, "boundary": {"x": "periodic"}}),
    ({"u": {"lap(u)": 0.5, "u^3": -1.0}}, {"initial": start, "boundary": "dirichlet"}),
]:
    run = vsi.simulate(model, dt=0.1, steps=2, **options)
    found[-1].append(np.ravel([*run.fields.values()]).tolist())
vsi.print(json.dumps(found))
"""


@pytest.fixture
def solvers(monkeypatch):
    """The solvers that have been closed. Meshes of any size are diagonalised."""
    closed, close = [], newton.StageSolver.close

    def watched(solver):
        closed.append(solver)
        close(solver)

    monkeypatch.setattr(newton, "_DIAGONALISE_FROM", 0)
    monkeypatch.setattr(newton.StageSolver, "close", watched)
    return closed


def start_on(x, y, **sizes):
    pattern = 1 + 0.3 * np.outer(np.cos(2 * np.pi * x / x[-1]), np.cos(2 * np.pi * y / y[-1]))
    fields = {name: size * pattern[None] for name, size in (sizes or {"u": 1}).items()}
    return vsi.from_arrays(t=[0.0], x=x, y=y, fields=fields)


def assert_same_as_lu(solvers, model, **options):
    """Returns the solver of the default run."""
    found = vsi.simulate(model, **options)
    solver, expected = solvers[-1], vsi.simulate(model, solver="lu", **options)
    assert solvers[-1].factorisations > 0
    assert found.times.tolist() == expected.times.tolist()
    for name, frames in expected.fields.items():
        assert np.nanmax(np.abs(found.fields[name] - frames)) < 1e-11 * np.nanmax(np.abs(frames))
    return solver


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("stretch", [1, 1.5])
@pytest.mark.parametrize(
    "boundary",
    ["natural", "periodic", "dirichlet", {"xmin": "dirichlet", "y": "periodic"}],
    ids=str,
)
def test_constant_coefficients_take_one_iteration(solvers, boundary, stretch, degree):
    start = start_on(np.linspace(0, 1, 10) ** stretch, np.linspace(0, 2, 13))
    options = {"initial": start, "boundary": boundary, "degree": degree, "dt": 0.1, "steps": 1}
    solver = assert_same_as_lu(solvers, {"u": {"lap(u)": 0.5, "u": -1.0}}, **options)
    assert solver.factorisations == 0
    assert 0 < solver.linear_iterations <= solver.iterations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("model2", {"cells": (14, 11)}),
        ("model3", {"cells": (14, 11), "boundary": {"y": "periodic"}}),
        ({"u": {"lap(u)": 0.5, "bilap(u)": -0.25, "flux(zmax)": 0.3}}, {"cells": (6, 5, 8)}),
    ],
)
def test_frames_are_those_of_the_factors(solvers, model, options):
    solver = assert_same_as_lu(solvers, model, size=10, start=0, dt=0.2, steps=3, **options)
    assert solver.factorisations == 0


def test_iterations_do_not_grow_with_the_mesh(solvers):
    for cells in (24, 96):
        vsi.simulate("model3", cells=cells, size=10, start=0, dt=0.25, steps=1)
    coarse, fine = solvers
    assert fine.factorisations == 0
    assert fine.linear_iterations <= 1.2 * coarse.linear_iterations


def test_a_large_field_does_not_hide_a_small_one(solvers):
    a, b, x = 1e-8, 1e8, np.linspace(0, 10, 13)
    model = {
        "C1": {"lap(C1)": 1, "1": 0.1 * a, "C1": -1, "C1^2*C2": 1 / (a * b)},
        "C2": {"lap(C2)": 40, "1": 0.9 * b, "C1^2*C2": -1 / a**2},
    }
    found = vsi.simulate(model, initial=start_on(x, x, C1=a, C2=b), dt=0.1, steps=3)
    assert solvers[-1].factorisations == 0
    plain = vsi.simulate("model1", initial=start_on(x, x, C1=1, C2=1), dt=0.1, steps=3, solver="lu")
    assert np.abs(found.fields["C1"] / a - plain.fields["C1"]).max() < 1e-11


def test_the_factors_take_over_where_advection_dominates(solvers):
    model = {"u": {"lap(u)": 0.01, "dx(u)": -30.0}}
    solver = assert_same_as_lu(solvers, model, cells=20, boundary="periodic", start=0, steps=2)
    assert solvers.count(solver) == 2  # it began with diagonalisation
    assert solver.diagonalisation is None and solver.factorisations > 0


def test_a_step_that_is_too_long_does_not_end_diagonalisation(solvers):
    x = np.linspace(0, 10, 13)
    model = {"u": {"lap(u)": 0.01, "u": 1.0, "u^2": 1.0}}
    solver = assert_same_as_lu(solvers, model, initial=start_on(x, x, u=0.4), dt=0.45, steps=1)
    assert solver.factorisations > 0 and solver.diagonalisation


@pytest.mark.parametrize("obstacle", ["hole", "slope", "options"])
def test_what_does_not_separate_starts_with_the_factors(solvers, obstacle):
    x = np.linspace(0, 10, 21)
    u = np.array(start_on(x, x).read("u", 0))
    u[7:13, 7:13] = np.nan if obstacle == "hole" else 1
    vsi.simulate(
        {"u": {"bilap(u)": -1.0}} if obstacle == "slope" else HEAT,
        initial=vsi.from_arrays(t=[0.0], x=x, y=x, fields={"u": u[None]}),
        boundary="dirichlet",
        petsc_options="-ksp_type gmres" if obstacle == "options" else None,
        steps=1,
    )
    (solver,) = solvers
    assert solver.diagonalisation is None and solver.factorisations > 0


def test_a_resumed_run_repeats_the_same_steps(solvers, tmp_path, monkeypatch):
    options = {"cells": 12, "size": 10, "start": 3, "steps": 2}
    expected = vsi.simulate("model1", **options)
    write, left = Journal.write, iter(range(8))

    def interrupted(journal, state):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(journal, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(recording, "_CHECKPOINT_SECONDS", -1)
        patch.setattr(Journal, "write", interrupted)
        vsi.simulate("model1", **options, out=tmp_path / "a.npz")
    resumed = vsi.simulate("model1", **options, out=tmp_path / "a.npz")
    assert resumed.notes[0].startswith("Resumed") and solvers[-1].factorisations == 0
    assert np.abs(resumed.fields["C1"] - expected.fields["C1"]).max() < 1e-11


@pytest.mark.slow
def test_any_number_of_ranks_takes_the_same_iterations_to_the_same_frames(run_python):
    runs = [run_python("-c", SCRIPT, ranks=ranks) for ranks in (1, 2, 3)]
    assert [run.returncode for run in runs] == [0] * 3, [run.stderr for run in runs]
    alone, *others = (json.loads(run.stdout) for run in runs)
    for other in others:
        for (factorisations, iterations, frames), expected in zip(other, alone, strict=True):
            assert factorisations == 0
            assert iterations == pytest.approx(expected[1], abs=3)  # round-off decides the last
            assert frames == pytest.approx(expected[2], abs=1e-12)
