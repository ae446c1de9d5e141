"""Builds of PETSc that lack a solver, played by hiding it from this one."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import vsi_fenicsx as vsi
from vsi_fenicsx.core import solvers
from vsi_fenicsx.simulation import newton

SCRIPT = """
import json
import numpy as np
import vsi_fenicsx as vsi
vsi.load
from vsi_fenicsx.core import solvers
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.domain import grid_domain, mass_form
from vsi_fenicsx.refinement import algebra
from vsi_fenicsx.simulation import newton

used, solve, found, algebra._SMALL = set(), newton.StageSolver.solve, {}, 0
def watched(solver, *arguments):
    values = solve(solver, *arguments)
    method = solver.problem.solver.getKSP().getPC()
    used.add(method.getFactorSolverType() if method.getType() == "lu" else method.getType())
    return values
newton.StageSolver.solve = watched

domain = grid_domain([np.linspace(0, 1, 7)] * 2, 1, WORLD)
x, y = domain.points.T
matrix = algebra.Assembler(mass_form(domain.space))().multiply((1 + x + y * y)[:, None]).tocsr()
loads = np.column_stack([np.sin(3 * x), y])[: domain.owned]
for present in (solvers._PARALLEL, ("superlu_dist",), ()):
    solvers._PARALLEL = present
    used.clear()
    data = vsi.simulate("model3", cells=8, size=8, start=0, dt=0.1, steps=1)
    factors = algebra.Factors(matrix, algebra.Algebra(domain.space))
    sums = [WORLD.allreduce(np.sum(factors.solve(loads, transposed=t) ** 2)) for t in (False, True)]
    found[", ".join(used)] = [*data.read("C1", 1).ravel(), *sums]
vsi.print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "last"), [(1, "petsc"), (2, "asm")])
def test_any_solver_that_petsc_has_gives_the_same_answer(run_python, ranks, last):
    if solvers.lu_solvers(2) != ["mumps", "superlu_dist"]:
        pytest.skip("needs a PETSc with MUMPS and SuperLU_DIST")
    run = run_python("-c", SCRIPT, ranks=ranks)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert list(found) == ["mumps", "superlu_dist", last]
    assert found["mumps"][-1] != pytest.approx(found["mumps"][-2], rel=1e-3)
    for values in found.values():
        assert values == pytest.approx(found["mumps"], rel=1e-10)


def test_single_precision_is_not_tried_where_petsc_lacks_it(monkeypatch):
    asked, configure = [], newton.StageSolver._configure

    def watched(solver, options):
        asked.append(options.get("pc_precision"))
        configure(solver, options)

    monkeypatch.setattr(newton.StageSolver, "_configure", watched)
    monkeypatch.setattr(newton, "_SINGLE_FROM", 0)
    monkeypatch.setattr(newton, "has_single_precision_mumps", lambda: False)
    options = {"cells": 8, "size": 8, "start": 0, "steps": 1}
    assert np.isfinite(vsi.simulate("model1", **options).read("C1", 1)).all()
    assert asked == [None]
    if "mumps" in solvers.lu_solvers(MPI.COMM_WORLD.size):
        with pytest.raises(vsi.InputError, match="no MUMPS in single precision"):
            vsi.simulate("model1", **options, petsc_options="-pc_precision single")


@pytest.mark.parametrize("mixed", [False, True])
def test_the_precisions_of_mumps_are_read_from_petscs_header(monkeypatch, tmp_path, mixed):
    header = tmp_path / "arch" / "include" / "petscconf.h"
    header.parent.mkdir(parents=True)
    header.write_text(
        "#define PETSC_HAVE_MUMPS 1\n" + "#define PETSC_HAVE_MUMPS_MIXED_PRECISION 1\n" * mixed
    )
    build = {"PETSC_DIR": str(tmp_path), "PETSC_ARCH": "arch"}
    monkeypatch.setattr(solvers.petsc4py, "get_config", lambda: build)
    monkeypatch.setattr(solvers, "lu_solvers", lambda _: ["mumps"])
    assert solvers.has_single_precision_mumps.__wrapped__() == mixed
