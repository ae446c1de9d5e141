"""Model 3 with kept LU factors, against plain Newton with a fresh LU at each iteration.

Both take the same backward Euler steps from the same pattern, with the same compiled forms and
the same convergence test. Plain Newton keeps its symbolic factorisation, as PETSc does by default.
"""

import argparse
import time

from mpi4py import MPI  # isort: skip
import numpy as np

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation.data_problems import DataConditions
from vsi_fenicsx.simulation.lookup import as_equations
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.stepping import State, backward_euler
from vsi_fenicsx.simulation.system import System

# The tiny ksp_rtol tells the convergence test that the linear solves are exact.
PLAIN = {"reuse": False, "petsc_options": {"ksp_type": "preonly", "ksp_rtol": 1e-16}}
AGREEMENT = 1e-11


def timed(label, system, start, steps, **options):
    """The last frame, and the wall and CPU seconds that the steps took."""
    comm = system.domain.comm
    solver, state = StageSolver(system, **options), start
    wall, cpu = time.perf_counter(), time.process_time()
    for _ in range(steps):
        *_, state = backward_euler(solver, state, state.time, state.time + 1)
    wall = comm.allreduce(time.perf_counter() - wall, MPI.MAX)
    cpu = comm.allreduce(time.process_time() - cpu)
    vsi.print(
        f"{label:<14}{wall:>9.1f}{cpu:>9.1f}{solver.iterations:>9}{solver.factorisations:>6}"
        f"{solver.linear_iterations:>8}"
    )
    return state.values[:, :2], np.array([wall, cpu])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=400)
    parser.add_argument("--steps", type=int, default=10)
    options = parser.parse_args()

    # The pattern at t = 10 comes from a coarse run, through splines.
    equations = as_equations("model3")
    setting = DataConditions(equations, vsi.simulate("model3", start=10, steps=0), {}, 0)
    ivp = setting.on_grid([np.linspace(0, 40, options.cells + 1)] * 2, 1)
    system = System(ivp.domain, equations)
    start = State(10.0, system.pack(ivp.start))

    vsi.print(f"Model 3, {options.cells}² cells, {options.steps} steps of 1 from t = 10")
    vsi.print(f"{'':<14}{'wall s':>9}{'CPU s':>9}{'Newton':>9}{'LU':>6}{'Krylov':>8}")
    ours, fast = timed("kept factors", system, start, options.steps)
    plain, slow = timed("plain Newton", system, start, options.steps, **PLAIN)
    difference = system.domain.comm.allreduce(np.abs(ours - plain).max(initial=0.0), MPI.MAX)
    vsi.print("Speed-up: {:.2f} by wall time, {:.2f} by CPU time".format(*slow / fast))
    vsi.print(f"Largest difference between the answers: {difference:.1e}")
    if not difference < AGREEMENT:
        raise SystemExit(f"The answers differ by more than {AGREEMENT:g}.")


if __name__ == "__main__":
    main()
