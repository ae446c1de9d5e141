"""Fast diagonalisation: invert a stage's Jacobian on a box as if its coefficients were constant.

In the product of the axes' eigenbases such an operator is one small matrix for each mode. Terms
with odd derivatives, and those on the boundary, are left to the Krylov method.
"""

from functools import reduce
from math import prod

from mpi4py import MPI  # isort: skip
import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.simulation.eigenbases import eigenbasis
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.system import System

type Sides = list[tuple[bool, bool]]


def fixed_sides(system: System, lattice: Lattice) -> Sides | None:
    """Which ends of each axis have Dirichlet values; None if the axes do not separate. Collective.

    They do not on part of a box, with a radius, or where a fixed side also fixes a slope.
    """
    domain, fixed = system.domain, system.conditions.fixed
    whole = domain.space.dofmap.index_map.size_global == prod(map(len, lattice.axes))
    if domain.dim == 1 or domain.radial or not whole:
        return None
    if fixed is None:
        return [(False, False)] * domain.dim
    sides, explained = [], np.zeros_like(fixed)
    for index, nodes in zip(lattice.indices, lattice.axes, strict=True):
        ends = index == 0, index == len(nodes) - 1
        low, high = (domain.comm.allreduce(bool(fixed[e].all()), MPI.LAND) for e in ends)
        explained |= (low & ends[0]) | (high & ends[1])
        sides.append((low, high))
    stray = domain.comm.allreduce(bool((fixed != explained)[: domain.owned].any()), MPI.LOR)
    empty = any(len(nodes) <= 2 for nodes in lattice.axes)
    return None if stray or empty or system.auxiliaries else sides


class Diagonalisation:
    """The preconditioner. All methods are collective.

    Each rank transforms some planes across x, and then some lines along x.
    """

    def __init__(self, system: System, lattice: Lattice, sides: Sides) -> None:
        comm, self._fields = system.domain.comm, len(system.names)
        self._bases = [
            eigenbasis(nodes, system.domain.degree, axis in system.conditions.periodic, sides[axis])
            for axis, nodes in enumerate(lattice.axes)
        ]
        shape = [len(basis.masses) for basis in self._bases]
        index = np.array(lattice.indices)[:, system.kept] - np.array(sides)[:, :1]
        inside = ((index >= 0) & (index < np.array(shape)[:, None])).all(axis=0)
        self._free = slice(None) if inside.all() else np.flatnonzero(inside)
        length, across = shape[0], prod(shape[1:])
        planes, lines = (n * np.arange(comm.size + 1) // comm.size for n in (length, across))
        my_planes, my_lines = (np.arange(*ends[comm.rank :][:2]) for ends in (planes, lines))
        places = np.ravel_multi_index(tuple(index[:, inside]), shape)
        self._to_planes = _Redistribution(comm, places, planes * across)
        places = (my_planes[:, None] + length * np.arange(across)).ravel()
        self._to_lines = _Redistribution(comm, places, lines * length)
        width = len(system.components)
        self._planes = (len(my_planes), *shape[1:], width)
        self._lines = (len(my_lines), length, width)
        others = np.unravel_index(np.repeat(my_lines, length), shape[1:])
        modes = [
            *zip(self._bases, [np.tile(np.arange(length), len(my_lines)), *others], strict=True)
        ]
        self._masses = reduce(np.multiply, (basis.masses[i] for basis, i in modes))
        self._factors = np.array(
            [np.ones_like(self._masses), *(basis.eigenvalues[i] for basis, i in modes)]
        )

    def update(self, coefficients: Array, weight: float) -> None:
        """Take the weight of a stage, and what `Symbol.mean_coefficients` gives."""
        stage, fields = coefficients.copy(), np.arange(self._fields)
        stage[:, fields] *= -weight
        stage[0, fields, fields] += 1
        blocks = np.tensordot(stage, self._factors * self._masses, (0, 0))
        with np.errstate(all="ignore"):  # a singular mode shows as a failure to converge
            _invert(blocks)
        self._inverses = blocks

    def __call__(self, residual: Array) -> Array:
        """The solution, with a row for each owned node. The row of a fixed node is the identity."""
        first, others = self._bases[0], [*enumerate(self._bases)][1:]
        values = self._to_planes.forward(residual[self._free]).reshape(self._planes)
        for axis, basis in others:
            values = basis.analyse(values, axis)
        values = first.analyse(self._to_lines.forward(values).reshape(self._lines), 1)
        columns = np.ascontiguousarray(values.reshape(-1, self._lines[-1]).T)
        values = np.einsum("ijn,jn->in", self._inverses, columns).T.reshape(self._lines)
        values = self._to_lines.back(first.synthesise(values, 1)).reshape(self._planes)
        for axis, basis in others:
            values = basis.synthesise(values, axis)
        if isinstance(self._free, slice):
            return self._to_planes.back(values)
        solution = residual.copy()
        solution[self._free] = self._to_planes.back(values)
        return solution


def _invert(blocks: Array) -> None:
    """Gauss-Jordan elimination of (row, column, mode) in place, ten times as fast as LAPACK.

    It starts with the auxiliary fields, whose pivots are masses, and so needs no row exchanges.
    """
    for k in reversed(range(len(blocks))):
        pivot = blocks[k, k].copy()
        blocks[k, k] = 1
        blocks[k] /= pivot
        for i in (i for i in range(len(blocks)) if i != k):
            factor = blocks[i, k].copy()
            blocks[i, k] = 0
            blocks[i] -= factor * blocks[k]


class _Redistribution:
    """Moves each row to its place in a global order, of which rank r holds ends[r]:ends[r + 1]."""

    def __init__(self, comm: MPI.Comm, places: Indices, ends: Indices) -> None:
        self._comm, self._sent = comm, np.argsort(places)
        parts = np.split(places[self._sent], np.searchsorted(places[self._sent], ends[1:-1]))
        arrivals = comm.alltoall(parts)
        self._out, self._in = (np.array([*map(len, each)]) for each in (parts, arrivals))
        self._arrived = np.concatenate(arrivals) - ends[comm.rank]
        self._unsent, self._placed = np.argsort(self._sent), np.argsort(self._arrived)

    def forward(self, rows: Array) -> Array:
        return self._move(rows, self._sent, self._out, self._in, self._placed)

    def back(self, rows: Array) -> Array:
        return self._move(rows, self._arrived, self._in, self._out, self._unsent)

    def _move(
        self, rows: Array, before: Indices, sent: Indices, received: Indices, after: Indices
    ) -> Array:
        width = rows.shape[-1]
        rows, moved = rows.reshape(-1, width).take(before, axis=0), np.empty((len(after), width))
        self._comm.Alltoallv([rows, sent * width], [moved, received * width])
        return moved.take(after, axis=0)
