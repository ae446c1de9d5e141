"""Distributed sparse algebra on many columns at once.

A matrix holds what this rank's cells contribute, over its nodes and their ghosts. A tiny one is
dense, as a call of SciPy's costs more than all of its arithmetic.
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

type Matrix = csr_array | Array

# In unknowns: the most for a dense matrix, for an explicit inverse, and for LU on every rank.
_TINY, _INVERTED, _SMALL = 104, 256, 12_000
_SINGULAR = "A time step's matrix is singular, or memory ran out."
_NOT_FINITE = "A term has no finite derivative on the trajectory."


def is_tiny(size: int, exchange: Exchange) -> bool:
    """Whether a matrix of so many rows is best kept dense."""
    return size <= _TINY and exchange.comm.size == 1


def compact(matrix: csr_array, exchange: Exchange) -> Matrix:
    """The matrix in the form that multiplies fastest."""
    return matrix.toarray() if is_tiny(matrix.shape[0], exchange) else matrix


class Assembler:
    """Assembles one bilinear form again and again. Creating it is collective."""

    def __init__(self, form: dolfinx.fem.Form) -> None:
        self._form, self._matrix = form, dolfinx.fem.create_matrix(form)
        self._entries = self._matrix.data
        self._entries[:] = np.arange(1, len(self._entries) + 1)
        numbered = self._matrix.to_scipy(ghosted=True).tocsr(copy=True)
        self._size = numbered.shape[0]
        self._pattern = csr_array(numbered[:, : self._size])  # only other ranks reach the rest
        self._order = self._pattern.data.astype(np.intp) - 1

    def _values(self) -> Array:
        self._entries[:] = 0
        dolfinx.fem.assemble_matrix(self._matrix, self._form)
        return self._entries.take(self._order)

    def __call__(self) -> csr_array:
        """This rank's part of the matrix."""
        arrays = self._values(), self._pattern.indices.copy(), self._pattern.indptr.copy()
        matrix = csr_array(arrays, shape=self._pattern.shape)
        matrix.eliminate_zeros()
        return matrix

    def dense(self) -> Array:
        """The same as an array."""
        matrix = np.zeros(self._size**2)
        matrix[self._places] = self._values()
        return matrix.reshape(self._pattern.shape)

    @cached_property
    def _places(self) -> Indices:
        return np.ravel_multi_index(self._pattern.tocoo().coords, self._pattern.shape)


class Factors:
    """The LU factors of a matrix, without the rows and columns of fixed values. Collective.

    Args:
        width: The number of components at a node.
        fixed: Marks components at each node, ghosts included.

    Raises:
        ComputationError: If the matrix is singular or not finite.
    """

    def __init__(
        self, matrix: Matrix, exchange: Exchange, width: int = 1, fixed: Mask | None = None
    ) -> None:
        held = np.zeros(exchange.local * width, dtype=bool) if fixed is None else fixed.ravel()
        self._solver: _Inverse | _SparseFactors
        if len(held) <= _INVERTED and exchange.comm.size == 1:
            self._solver = _Inverse(matrix, held)
        else:
            self._solver = _SparseFactors(csr_array(matrix), exchange, width, held)

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The solution for each column of `loads`. It is zero where values are fixed."""
        return self._solver.solve(loads, transposed)


class _Inverse:
    """The inverse itself, with which a solve is one product."""

    def __init__(self, matrix: Matrix, held: Mask) -> None:
        free = np.ix_(~held, ~held)
        block = (matrix if isinstance(matrix, np.ndarray) else matrix.toarray())[free]
        if not np.isfinite(block).all():
            raise ComputationError(_NOT_FINITE)
        # Rows carry the units of their fields, which must not steer the pivoting.
        sizes = np.sqrt(np.abs(block.diagonal()))
        sizes[sizes == 0] = 1
        scales = np.outer(sizes, sizes)
        self._inverse = np.zeros(matrix.shape)
        try:
            self._inverse[free] = np.linalg.inv(block / scales) / scales
        except np.linalg.LinAlgError:
            raise ComputationError(_SINGULAR) from None

    def solve(self, loads: Array, transposed: bool) -> Array:
        inverse = self._inverse.T if transposed else self._inverse
        return inverse.dot(loads.reshape(len(inverse), -1)).reshape(loads.shape)


class _SparseFactors:
    """Numbers the entries across the ranks, and hands them to the LU package that suits."""

    def __init__(self, matrix: csr_array, exchange: Exchange, width: int, held: Mask) -> None:
        comm, self._width, self._size = exchange.comm, width, exchange.owned * width
        self._fixed = np.flatnonzero(held[: self._size])
        numbers = (exchange.numbers[:, None] * width + np.arange(width)).ravel()
        entries = matrix.tocoo()
        used = ~held[entries.row] & ~held[entries.col]
        rows, columns = (numbers[np.r_[i[used], self._fixed]] for i in entries.coords)
        values = np.r_[entries.data[used], np.ones(len(self._fixed))]
        if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
            raise ComputationError(_NOT_FINITE)
        # PETSc's own LU does not pivot, so SciPy's is the better one where it has no other.
        packages = [name for name in lu_solvers(comm.size) if name != "petsc"]
        self._solver: _Replicated | _Distributed
        if packages and exchange.total * width > _SMALL:
            self._solver = _Distributed(comm, self._size, width, rows, columns, values, packages[0])
        else:
            self._solver = _Replicated(comm, self._size, rows, columns, values)

    def solve(self, loads: Array, transposed: bool) -> Array:
        columns = loads.reshape(self._size, prod(loads.shape[1:]) // self._width).copy()
        columns[self._fixed] = 0
        return self._solver.solve(columns, transposed).reshape(loads.shape)


class _Replicated:
    """SuperLU on every rank, each solving for some of the columns.

    In a small system, a parallel LU's messages would cost more than its arithmetic.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, rows: Indices, columns: Indices, values: Array
    ) -> None:
        ends = np.cumsum(comm.allgather(size))
        self._comm, self._cuts = comm, ends[:-1]
        i, j, entries = (self._whole(part) for part in (rows, columns, values))
        matrix = csc_array((entries, (i, j)), shape=(ends[-1],) * 2)
        # Rows and columns carry the units of their fields, which must not steer the pivoting.
        self._left, self._right = _equilibrium(matrix)
        try:
            # The pattern is symmetric, and an ordering that knows so halves the fill.
            scaled = csc_array(matrix * self._left * self._right.T)
            self._lu = splu(scaled, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise ComputationError(_SINGULAR) from None

    def _whole(self, part: NDArray[Any]) -> NDArray[Any]:
        return part if self._comm.size == 1 else np.concatenate(self._comm.allgather(part))

    def solve(self, loads: Array, transposed: bool) -> Array:
        before, after = (self._right, self._left) if transposed else (self._left, self._right)
        comm = self._comm
        if comm.size > 1:
            loads = np.vstack(comm.alltoall(np.array_split(loads, comm.size, axis=1)))
        solution = after * self._lu.solve(before * loads, "NT"[transposed]) if loads.size else loads
        if comm.size > 1:
            solution = np.hstack(comm.alltoall(np.split(solution, self._cuts)))
        return np.ascontiguousarray(solution)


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
