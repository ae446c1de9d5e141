"""Distributed sparse algebra on many columns at once.

A matrix is a SciPy matrix of what this rank's cells contribute, over its nodes and their ghosts.
Values have a row for each owned node, and any further axes.
"""

from functools import cached_property
from math import prod
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from vsi_fenicsx.core.arrays import Array, Indices, Mask
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.solvers import lu_solvers
from vsi_fenicsx.simulation.nodes import Exchange

_SMALL = 5000  # unknowns
_SINGULAR = "A time step's matrix is singular, or memory ran out."


class Assembler:
    """Assembles one bilinear form again and again. Creating it is collective."""

    def __init__(self, form: dolfinx.fem.Form) -> None:
        self._form, self._matrix = form, dolfinx.fem.create_matrix(form)

    def __call__(self) -> csr_array:
        """This rank's part of the matrix."""
        self._matrix.set_value(0.0)
        dolfinx.fem.assemble_matrix(self._matrix, self._form)
        part = self._matrix.to_scipy(ghosted=True).tocsr(copy=True)
        part.eliminate_zeros()  # among them all columns that only other ranks reach
        arrays = (part.data.copy(), part.indices.copy(), part.indptr)
        return csr_array(arrays, shape=(part.shape[0],) * 2)


class Factors:
    """The LU factors of a matrix, without the rows and columns of fixed values. Collective.

    Args:
        width: The number of components at a node.
        fixed: Marks components at each node, ghosts included.

    Raises:
        ComputationError: If the matrix is singular or not finite.
    """

    def __init__(
        self, matrix: csr_array, exchange: Exchange, width: int = 1, fixed: Mask | None = None
    ) -> None:
        comm, self._width, self._size = exchange.comm, width, exchange.owned * width
        held = np.zeros(exchange.local * width, dtype=bool) if fixed is None else fixed.ravel()
        self._fixed = np.flatnonzero(held[: self._size])
        numbers = (exchange.numbers[:, None] * width + np.arange(width)).ravel()
        entries = matrix.tocoo()
        used = ~held[entries.row] & ~held[entries.col]
        rows, columns = (numbers[np.r_[i[used], self._fixed]] for i in entries.coords)
        values = np.r_[entries.data[used], np.ones(len(self._fixed))]
        if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
            raise ComputationError("A term has no finite derivative on the trajectory.")
        # PETSc's own LU does not pivot, so SciPy's is the better one where it has no other.
        packages = [name for name in lu_solvers(comm.size) if name != "petsc"]
        self._solver: _Replicated | _Distributed
        if packages and exchange.total * width > _SMALL:
            self._solver = _Distributed(comm, self._size, width, rows, columns, values, packages[0])
        else:
            self._solver = _Replicated(comm, self._size, rows, columns, values)

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The solution for each column of `loads`. It is zero where values are fixed."""
        columns = loads.reshape(self._size, prod(loads.shape[1:]) // self._width).copy()
        columns[self._fixed] = 0
        return self._solver.solve(columns, transposed).reshape(loads.shape)


class _Replicated:
    """SuperLU on every rank. In a small system, messages would cost more than the arithmetic."""

    def __init__(
        self, comm: MPI.Comm, size: int, rows: Indices, columns: Indices, values: Array
    ) -> None:
        ends = np.cumsum(comm.allgather(size))
        self._comm, self._mine = comm, slice(ends[comm.rank] - size, ends[comm.rank])
        i, j, entries = (self._whole(part) for part in (rows, columns, values))
        matrix = csc_array((entries, (i, j)), shape=(ends[-1],) * 2)
        # Rows and columns carry the units of their fields, which must not steer the pivoting.
        self._left, self._right = _equilibrium(matrix)
        try:
            self._lu = splu(csc_array(matrix * self._left * self._right.T))
        except RuntimeError:
            raise ComputationError(_SINGULAR) from None

    def _whole(self, part: NDArray[Any]) -> NDArray[Any]:
        return part if self._comm.size == 1 else np.concatenate(self._comm.allgather(part))

    def solve(self, loads: Array, transposed: bool) -> Array:
        before, after = (self._right, self._left) if transposed else (self._left, self._right)
        solution = after * self._lu.solve(before * self._whole(loads), "NT"[transposed])
        return np.ascontiguousarray(solution[self._mine])


def _equilibrium(matrix: csc_array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the largest entry of each near 1."""
    entries, (left, right) = matrix.tocoo(), np.ones((2, matrix.shape[0]))
    for _ in range(4):
        sizes = np.abs(entries.data) * left[entries.row] * right[entries.col]
        for factors, places in ((left, entries.row), (right, entries.col)):
            largest = np.zeros(len(factors))
            np.maximum.at(largest, places, sizes)
            factors /= np.sqrt(np.where(largest, largest, 1))
    return left[:, None], right[:, None]


class _Distributed:
    """A parallel LU package, through PETSc."""

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        width: int,
        rows: Indices,
        columns: Indices,
        values: Array,
        package: str,
    ) -> None:
        PETSc.garbage_cleanup(comm)  # in parallel, factors that were dropped wait for this
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(((size, None),) * 2, bsize=width)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        self._comm, self._package, self._matrix = comm, package, matrix
        self._solver = self._factorised(matrix)

    def _factorised(self, matrix: PETSc.Mat) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        method = solver.getPC()
        method.setType("lu")
        method.setFactorSolverType(self._package)
        if self._package == "mumps":
            method.setFactorSetUpSolverType()
            method.getFactorMatrix().setMumpsIcntl(14, 100)  # room for pivoting
        solver.setUp()
        if self._comm.allreduce(bool(method.getFailedReason()), MPI.LOR):
            raise ComputationError(_SINGULAR)
        return solver

    @cached_property
    def _transposed(self) -> PETSc.KSP:
        return self._factorised(self._matrix.transpose(PETSc.Mat()))

    def solve(self, loads: Array, transposed: bool) -> Array:
        sizes = (len(loads), None), (None, loads.shape[1])
        given, found = (PETSc.Mat().createDense(sizes, comm=self._comm) for _ in range(2))
        given.getDenseArray()[:] = loads
        if transposed and self._package == "mumps":  # the others cannot reuse their factors
            self._solver.matSolveTranspose(given, found)
        else:
            (self._transposed if transposed else self._solver).matSolve(given, found)
        solution = np.array(found.getDenseArray(), order="C")
        given.destroy()
        found.destroy()
        return solution
