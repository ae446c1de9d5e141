"""The trajectory fit's own factors and products, on any number of ranks."""

import json

import numpy as np
import pytest
from mpi4py import MPI

from vsi_fenicsx.refinement.limited_memory import LimitedMemory, Secants

SCRIPT = """
import json
import numpy as np
from scipy import sparse
import vsi_fenicsx as vsi
vsi.load
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.domain import grid_domain, mass_form, stiffness_form
from vsi_fenicsx.refinement.algebra import Algebra, Assembler, Factors
from vsi_fenicsx.simulation.nodes import block_space

errors, refusals, rng = [], [], np.random.default_rng(WORLD.rank)
ragged = np.add.outer(np.arange(12), np.arange(9)) > 3
for cells, degree, periodic, covered in [
    ((2,), 1, (), None),
    ((150,), 3, (0,), None),
    ((7, 9), 3, (0, 1), None),
    ((12, 9), 2, (), ragged),
    ((5, 6, 4), 1, (), None),
]:
    domain = grid_domain([np.linspace(0, 1, n + 1) for n in cells], degree, WORLD, covered)
    space = block_space(domain, 1, periodic)[0]
    algebra = Algebra(space)
    mass, stiffness = Assembler(mass_form(space))(), Assembler(stiffness_form(space, None))()
    both = sparse.kron(mass, [[1, 0.5], [-2, 3]]) + sparse.kron(stiffness, [[0, -0.1], [0.01, 0]])
    matrix = sparse.csr_array(both)
    fixed = np.column_stack([algebra.numbers % 7 == 0, np.zeros(algebra.local, bool)])
    is_free = ~fixed[: algebra.owned, :, None]
    compact, wanted = algebra.compact(matrix, 2), is_free * rng.normal(size=(algebra.owned, 2, 3))
    factors = Factors(compact, algebra, 2, fixed)
    for transposed in (False, True):
        loads = algebra.apply(matrix.T if transposed else matrix, wanted)
        product = algebra.apply(compact.T if transposed else compact, wanted)
        found = factors.solve(loads, transposed=transposed)
        errors += [np.abs(each).max(initial=0) for each in (product - loads, found - wanted)]
    for factor in (0.0, np.nan):  # the fault lies with one rank
        try:
            Factors(matrix * (factor if WORLD.rank == 0 else 1.0), algebra, 2)
        except ComputationError:
            refusals.append(len(cells))
vsi.print(json.dumps([max(WORLD.allgather(max(errors))), WORLD.allgather(refusals.count(2))]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_factors_invert_products_and_fail_on_all_ranks_together(run_python, ranks):
    run = run_python("-c", SCRIPT, ranks=ranks)
    assert run.returncode == 0, run.stderr
    error, refusals = json.loads(run.stdout)
    assert error < 1e-7
    assert refusals == [4] * ranks


def test_a_limited_memory_inverts_what_it_has_seen_and_stays_positive():
    rng, memory = np.random.default_rng(0), LimitedMemory(MPI.COMM_SELF)
    root = rng.normal(size=(20, 20))
    matrix = root @ root.T + np.eye(20)
    for _ in range(2):
        directions = rng.normal(size=(20, 4))
        directions = (
            directions @ np.linalg.inv(np.linalg.cholesky(directions.T @ matrix @ directions)).T
        )
        memory.learn(Secants(directions, matrix @ directions))
    inverse = memory.solve(np.eye(20), lambda loads: 0.1 * loads)
    assert inverse @ matrix @ directions == pytest.approx(directions)
    assert inverse == pytest.approx(inverse.T)
    assert np.linalg.eigvalsh(inverse).min() > 0
