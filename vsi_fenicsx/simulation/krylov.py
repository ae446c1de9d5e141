"""GMRES that weighs each field by its own size, as a linear solver for PETSc."""

from collections.abc import Callable

from mpi4py import MPI  # isort: skip  # noqa: F401
import numpy as np
from petsc4py import PETSc

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.simulation.nodes import largest
from vsi_fenicsx.simulation.system import System


class ScaledGmres:
    """The context of a Python `KSP`. It is preconditioned on the left, and never restarts.

    It thus minimises an estimate of each field's relative error. In PETSc's own norm a large field
    hides a small one, which only an almost exact preconditioner makes up for.

    Attributes:
        sizes: The magnitude of each field.
    """

    def __init__(self, system: System, precondition: Callable[[Array], Array]) -> None:
        self._system, self._precondition = system, precondition
        self.sizes = np.zeros(len(system.names))
        self._basis = np.empty((0, 0))  # kept, as fresh pages cost as much as the sums over them

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve to the tolerance of `ksp`, within its limit of iterations. Collective."""
        with np.errstate(all="ignore"):  # what overflows ends as a failure to converge
            count, converged = self._iterate(ksp, load, solution)
        reasons = PETSc.KSP.ConvergedReason
        ksp.setIterationNumber(count)
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if converged else reasons.DIVERGED_MAX_IT)

    def _iterate(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> tuple[int, bool]:
        comm, width = self._system.domain.comm, len(self._system.components)
        matrix, (reduction, *_, limit) = ksp.getOperators()[0], ksp.getTolerances()
        first = self._precondition(load.array_r.reshape(-1, width))
        scale = np.tile(self._scales(first), len(first))
        if len(self._basis) < limit:
            self._basis = np.empty((limit, first.size))
        basis, hessenberg = self._basis, np.zeros((limit + 1, limit))
        vector = first.ravel() / scale
        start = length = np.sqrt(comm.allreduce(vector @ vector))
        solution.zeroEntries()
        if not 0 < start < np.inf:
            return 0, start == 0
        image = load.duplicate()
        try:
            for n in range(1, limit + 1):
                np.divide(vector, length, out=basis[n - 1])
                np.multiply(basis[n - 1], scale, out=solution.array)
                matrix.mult(solution, image)
                vector = self._precondition(image.array_r.reshape(-1, width)).ravel() / scale
                # Less its identity part, little cancels, and one pass of Gram-Schmidt is enough.
                vector -= basis[n - 1]
                overlaps = comm.allreduce(basis[:n] @ vector)
                vector -= overlaps @ basis[:n]
                length = np.sqrt(comm.allreduce(vector @ vector))
                if not np.isfinite(length):
                    break
                overlaps[-1] += 1
                hessenberg[: n + 1, n - 1] = *overlaps, length
                small, target = hessenberg[: n + 1, :n], np.eye(n + 1)[0]
                weights = np.linalg.lstsq(small, target)[0]
                if comm.bcast(np.linalg.norm(small @ weights - target) <= reduction):
                    np.multiply(start * weights @ basis[:n], scale, out=solution.array)
                    return n, True
        finally:
            image.destroy()
        solution.zeroEntries()
        return n, False

    def _scales(self, update: Array) -> Array:
        """The size of each component. A second derivative has its field's, over a cell's area."""
        system = self._system
        changes = largest(system.domain.comm, update)
        scales = np.r_[self.sizes, np.zeros(len(system.auxiliaries))]
        for i, component in enumerate(system.components):
            if not isinstance(component, str) and component[0] in system.components:
                scales[i] = scales[system.components.index(component[0])] / system.auxiliary_scale
            scales[i] = max(scales[i], changes[i])
        return np.where(scales, scales, 1.0)
