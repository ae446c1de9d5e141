"""Distributed sparse algebra on many columns at once.

A matrix holds what this rank's cells contribute, over its nodes and their ghosts. A tiny one is
dense, as a call of SciPy's costs more than all of its arithmetic, and one of large cells stays a
block for each cell. Values have a row for each owned node, and any further axes.
"""

from collections.abc import Iterable
from functools import cached_property
from math import prod
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, Indices, Mask
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.solvers import lu_solvers
from vsi_fenicsx.refinement.cell_matrices import CellMatrix, Cells
from vsi_fenicsx.refinement.multifrontal import Analysis, Multifrontal, inverted
from vsi_fenicsx.simulation.nodes import Exchange

type Matrix = csr_array | Array | CellMatrix

# In unknowns: the most for a dense matrix, for an explicit inverse, and for a dense front.
_TINY, _INVERTED, _SMALL = 104, 256, 1600
_LARGE_CELL = 9  # nodes; the blocks of smaller cells overlap too much
_SINGULAR = "A time step's matrix is singular, or memory ran out."
_NOT_FINITE = "A term has no finite derivative on the trajectory."


class Algebra(Exchange):
    """An exchange that also knows the cells, and so how best to keep and factor a matrix."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        super().__init__(space)
        self.cells = Cells(space)

    @cached_property
    def analysis(self) -> Analysis:
        """What all factorisations share. Collective."""
        return Analysis(self.cells, self)

    def compact(self, matrix: csr_array, width: int = 1) -> Matrix:
        """The matrix in the form that multiplies fastest."""
        if matrix.shape[0] <= _TINY and self.comm.size == 1:
            return matrix.toarray()
        is_large = self.cells.nodes.shape[1] >= _LARGE_CELL
        return self.cells.split(matrix, width) if is_large else matrix


def combined(first: Matrix, others: Iterable[tuple[float, Matrix]]) -> Matrix:
    """A matrix plus multiples of others, all in one form."""
    total: Any = first
    for factor, matrix in others:
        total = total + factor * matrix
    return total


def scaled_rows(matrix: Matrix, weights: Array) -> Matrix:
    """The matrix with the rows of each component times its weight."""
    if isinstance(matrix, CellMatrix):
        factors = np.tile(weights, matrix.cells.nodes.shape[1])
        return CellMatrix(matrix.cells, matrix.blocks * factors[:, None])
    return matrix * np.tile(weights, matrix.shape[0] // len(weights))[:, None]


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
        self._in_cells: Indices | None = None

    def _values(self, order: Indices) -> Array:
        self._entries[:] = 0
        dolfinx.fem.assemble_matrix(self._matrix, self._form)
        return self._entries.take(order)

    def __call__(self) -> csr_array:
        """This rank's part of the matrix."""
        pattern = self._pattern
        arrays = self._values(self._order), pattern.indices.copy(), pattern.indptr.copy()
        matrix = csr_array(arrays, shape=pattern.shape)
        matrix.eliminate_zeros()
        return matrix

    def added_to(self, matrix: Matrix) -> Matrix:
        """The sum with another matrix, in that one's form."""
        if isinstance(matrix, csr_array):
            return matrix + self()
        if isinstance(matrix, np.ndarray):
            total = matrix.copy()
            total.flat[self._places] += self._values(self._order)
            return total
        cells, width = matrix.cells, matrix.width
        if self._in_cells is None:
            self._in_cells = cells.entries(self._pattern, width).astype(np.intp) - 1
        blocks = self._values(self._in_cells)
        blocks *= cells.shares(width)
        blocks += matrix.blocks
        return CellMatrix(cells, blocks)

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
        self, matrix: Matrix, algebra: Algebra, width: int = 1, fixed: Mask | None = None
    ) -> None:
        held = np.zeros(algebra.local * width, dtype=bool) if fixed is None else fixed.ravel()
        self._size, self._width = algebra.owned * width, width
        self._solver: _Inverse | Multifrontal | _Distributed
        if len(held) <= _INVERTED and algebra.comm.size == 1:
            self._solver = _Inverse(matrix, held)
            return
        if not isinstance(matrix, CellMatrix):
            matrix = algebra.cells.split(csr_array(matrix), width)
        if algebra.anywhere(not np.isfinite(matrix.blocks).all()):
            raise ComputationError(_NOT_FINITE)
        # PETSc's own LU does not pivot.
        packages = [name for name in lu_solvers(algebra.comm.size) if name != "petsc"]
        if packages and algebra.analysis.widest * width > _SMALL:
            self._solver = _Distributed(matrix, algebra, held, packages[0])
            return
        self._solver = Multifrontal(matrix, algebra.analysis, held)
        if self._solver.is_singular:
            raise ComputationError(_SINGULAR)

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The solution for each column of `loads`. It is zero where values are fixed."""
        columns = loads.reshape(self._size, prod(loads.shape[1:]) // self._width)
        return self._solver.solve(columns, transposed).reshape(loads.shape)


class _Inverse:
    """The inverse itself, with which a solve is one product."""

    def __init__(self, matrix: Matrix, held: Mask) -> None:
        free = np.ix_(~held, ~held)
        block = (matrix if isinstance(matrix, np.ndarray) else matrix.tocsr().toarray())[free]
        if not np.isfinite(block).all():
            raise ComputationError(_NOT_FINITE)
        self._inverse = np.zeros(matrix.shape)
        try:
            self._inverse[free] = inverted(block)
        except np.linalg.LinAlgError:
            raise ComputationError(_SINGULAR) from None

    def solve(self, loads: Array, transposed: bool) -> Array:
        return (self._inverse.T if transposed else self._inverse).dot(loads)


class _Distributed:
    """A parallel LU package, through PETSc."""

    def __init__(self, local: CellMatrix, exchange: Exchange, held: Mask, package: str) -> None:
        comm, width, size = exchange.comm, local.width, exchange.owned * local.width
        self._fixed = np.flatnonzero(held[:size])
        numbers = (exchange.numbers[:, None] * width + np.arange(width)).ravel()
        entries = local.tocsr().tocoo()
        used = ~held[entries.row] & ~held[entries.col] & (entries.data != 0)
        rows, columns = (numbers[np.r_[i[used], self._fixed]] for i in entries.coords)
        values = np.r_[entries.data[used], np.ones(len(self._fixed))]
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
        given.getDenseArray()[self._fixed] = 0
        if transposed and self._package == "mumps":  # the others cannot reuse their factors
            self._solver.matSolveTranspose(given, found)
        else:
            (self._transposed if transposed else self._solver).matSolve(given, found)
        solution = np.array(found.getDenseArray(), order="C")
        given.destroy()
        found.destroy()
        return solution
