"""run_py_pde.py SIZE END BACKEND FOLDER: Model 3 by py-pde, from start.npy to end.npy."""

import sys
from pathlib import Path

import numpy as np
import pde

D, S, MOBILITY, KAPPA = 0.4, 0.7, 0.1, 10
A, B = "(2*C1 - 1)", "(2*C2 - 1)"
BOWL = f"({12 * D / S**4} * ({A}**2 + {B}**2) - {6 * D / S**2})"
SLOPES = {
    "C1": f"{BOWL} * {A} - {12 * D / S**3} * {A} * {B}",
    "C2": f"{BOWL} * {B} + {6 * D / S**3} * ({B}**2 - {A}**2)",
}

if __name__ == "__main__":
    size, end, backend, folder = sys.argv[1:]
    start = np.load(Path(folder, "start.npy"))
    grid = pde.CartesianGrid([(0, float(size))] * 2, start.shape[1:])
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
    rates = {c: f"{MOBILITY} * laplace({g} - {KAPPA} * laplace({c}))" for c, g in SLOPES.items()}
    # Its default: explicit Euler steps of adaptive size.
    last = pde.PDE(rates, bc={"derivative": 0}).solve(
        state, t_range=float(end), backend=backend, tracker=None
    )
    np.save(Path(folder, "end.npy"), last.data)
