"""Identify from inside an ordinary DOLFINx program. Three lines belong to vsi_fenicsx."""

from pathlib import Path

from mpi4py import MPI  # isort: skip
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import TestFunction, dot, dx, grad

import vsi_fenicsx as vsi

# Two colonies grow and spread, by Fisher's equation with quadratic elements and Crank-Nicolson.
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [12, 8]], [24, 16])
space = fem.functionspace(domain, ("Lagrange", 2))
u, old, w, dt = fem.Function(space), fem.Function(space), TestFunction(space), 0.2
u.interpolate(
    lambda x: (
        0.9 * np.exp(-((x[0] - 3) ** 2) - (x[1] - 3) ** 2)
        + 0.4 * np.exp(-((x[0] - 9) ** 2 + (x[1] - 5) ** 2) / 2)
    )
)


def rate(v):
    return (-0.3 * dot(grad(v), grad(w)) + 0.8 * v * (1 - v) * w) * dx


problem = NonlinearProblem(
    (u - old) / dt * w * dx - 0.5 * (rate(u) + rate(old)),
    u,
    petsc_options_prefix="fisher_",
    petsc_options={"snes_error_if_not_converged": True, "snes_rtol": 1e-11, "ksp_rtol": 1e-8},
)

recorder = vsi.Recorder()
for step in range(20):
    recorder.add(step * dt, u=u)
    old.x.array[:] = u.x.array
    problem.solve()

# The fields stay in their own space, and the residual shows which time scheme made them.
result = vsi.identify(recorder)
vsi.print(result)

Path("output").mkdir(exist_ok=True)
result.save("output/own_time_loop.json")
