"""Multifrontal LU with explicit inverses, in which a solve is a few batches of dense products.

Ranks eliminate their own nodes side by side, so a solve needs only one message.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI  # isort: skip
import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, Indices, Mask
from vsi_fenicsx.refinement.cell_matrices import CellMatrix, Cells, components, summation
from vsi_fenicsx.refinement.dissection import Batch, Level, dissected
from vsi_fenicsx.simulation.nodes import Exchange


@dataclass(frozen=True)
class _Access:
    """Where a level finds its values in a table that is in the order of elimination.

    Attributes:
        border: The rows of all its fronts' borders.
        summation: Adds what the fronts give those to the rows from `end` on.
    """

    end: int
    border: Indices
    summation: csr_array


class Analysis:
    """All that depends on the mesh alone. Creating it is collective.

    Attributes:
        sources: The owned node in each row of the order of elimination, or −1.
        rows: The row of each owned node.
        widest: The most nodes in any rank's front.
        targets: Gives, for a level's number and a width, `_targets`.
    """

    def __init__(self, cells: Cells, exchange: Exchange) -> None:
        self.exchange, self.levels = exchange, dissected(cells, exchange)
        batches = [batch for level in self.levels for batch in level.batches]
        order = np.concatenate([batch.pivots.ravel() for batch in batches])
        rows = np.zeros(exchange.local + 1, dtype=np.intp)
        rows[order] = np.arange(len(order))
        rows[-1] = len(order) - 1  # padding may point to any later row, as its entries are zero
        self.sources, self.rows = (
            np.where(order < exchange.owned, order, -1),
            rows[: exchange.owned],
        )
        self.accesses, end = list[_Access](), 0
        for level in self.levels:
            end += sum(batch.pivots.size for batch in level.batches)
            border = rows[np.concatenate([batch.border.ravel() for batch in level.batches])]
            self.accesses.append(_Access(end, border, summation(border - end, len(order) - end)))
        self.widest: int = max(exchange.comm.allgather(max(batch.size for batch in batches)))
        self.targets = cache(self._targets)

    def _targets(self, number: int, width: int) -> Indices:
        """Where each entry of the children's matrices goes in the level's, if both lie flat."""
        level = self.levels[number]
        counts = [len(batch.pivots) for batch in level.batches]
        sizes = width * np.repeat([batch.size for batch in level.batches], counts)
        starts = np.cumsum(sizes**2) - sizes**2
        children = [b.border for b in self.levels[number - 1].batches] if number else [level.places]
        targets, first = [], 0
        for count, nodes in (table.shape for table in children):
            parents = level.parents[first : first + count, None]
            columns = components(level.places[first : first + count, :nodes], width)
            rows = starts[parents] + sizes[parents] * columns
            targets.append((rows[:, :, None] + columns[:, None]).ravel())
            first += count
        return np.concatenate(targets)


@dataclass(frozen=True)
class _Elimination:
    """For fronts [[A, B], [C, D]] with the pivots first: A⁻¹, CA⁻¹ and A⁻¹B.

    Attributes:
        pivots: Their unknowns in the order of elimination.
        border: Theirs among those of the level's borders.
    """

    inverse: Array
    lower: Array
    upper: Array
    pivots: slice
    border: slice

    @property
    def transposed(self) -> "_Elimination":
        return _Elimination(self.inverse.mT, self.upper.mT, self.lower.mT, self.pivots, self.border)


class Multifrontal:
    """The factors of a matrix, whose rows and columns for `held` become the identity's. Collective.

    Attributes:
        is_singular: The same on all ranks.
    """

    def __init__(self, matrix: CellMatrix, analysis: Analysis, held: Mask) -> None:
        self._analysis, self._width, self._is_held = analysis, matrix.width, held
        self._held = np.flatnonzero(held[: analysis.exchange.owned * matrix.width])
        self._steps: list[list[_Elimination]] = []
        self.is_singular, entries = False, matrix.blocks
        if held.any():
            is_free = ~held[components(matrix.cells.nodes, matrix.width)]
            entries = entries * is_free[:, :, None] * is_free[:, None]
        for number, level in enumerate(analysis.levels):
            size = sum(len(b.pivots) * (b.size * matrix.width) ** 2 for b in level.batches)
            fronts = np.bincount(analysis.targets(number, matrix.width), entries.ravel(), size)
            entries = self._eliminate(level, fronts.astype(float, copy=False))
        self._transposed = [[step.transposed for step in steps] for steps in self._steps]
        self.is_singular = analysis.exchange.anywhere(self.is_singular)

    def _eliminate(self, level: Level, fronts: Array) -> Array:
        """Note a level's steps, and give its Schur complements. Both arrays lie flat."""
        width, steps = self._width, list[_Elimination]()
        shapes = [(len(b.border), *[b.border.shape[1] * width] * 2) for b in level.batches]
        sizes = [len(b.pivots) * (b.size * width) ** 2 for b in level.batches]
        ends = np.cumsum([0, *map(np.prod, shapes)])
        complements = np.empty(ends[-1])
        first, passed = self._steps[-1][-1].pivots.stop if self._steps else 0, 0
        for i, part in enumerate(np.split(fronts, np.cumsum(sizes)[:-1])):
            batch, n = level.batches[i], level.batches[i].pivots.shape[1] * width
            front = part.reshape(len(batch.pivots), batch.size * width, batch.size * width)
            inverse = self._inverse(front[:, :n, :n], batch, level.is_shared)
            lower, upper = front[:, n:, :n] @ inverse, inverse @ front[:, :n, n:]
            complement = complements[ends[i] : ends[i + 1]].reshape(shapes[i])
            np.matmul(front[:, n:, :n], upper, out=complement)
            np.subtract(front[:, n:, n:], complement, out=complement)
            pivots = slice(first, first + batch.pivots.size * width)
            border = slice(passed, passed + batch.border.size * width)
            steps.append(_Elimination(inverse, lower, upper, pivots, border))
            first, passed = pivots.stop, border.stop
        self._steps.append(steps)
        return complements

    def _inverse(self, blocks: Array, batch: Batch, is_shared: bool) -> Array:
        # Padding has no equation of its own, but a shared node may be another rank's.
        is_idle = np.r_[self._is_held, [not is_shared] * self._width]
        diagonal = np.arange(blocks.shape[1])
        blocks[:, diagonal, diagonal] += is_idle[components(batch.pivots, self._width)]
        if is_shared:
            self._analysis.exchange.comm.Allreduce(MPI.IN_PLACE, blocks)
        try:
            return inverted(blocks)
        except np.linalg.LinAlgError:  # the other ranks go on, so this one must too
            self.is_singular = True
            return np.zeros(blocks.shape)

    def solve(self, loads: Array, transposed: bool) -> Array:
        """The solution for each column of `loads`, which has a row for each owned unknown."""
        analysis, width, count = self._analysis, self._width, loads.shape[1]
        levels = [
            *zip(self._transposed if transposed else self._steps, analysis.accesses, strict=True)
        ]
        padded = np.concatenate([loads, np.zeros((width, count))])
        padded[self._held] = 0
        by_node = padded.reshape(-1, width * count).take(analysis.sources, axis=0)
        values = by_node.reshape(-1, count)
        for steps, access in levels[:-1]:
            passed = np.empty((len(access.border) * width, count))
            for step in steps:
                fronts, rows, columns = step.lower.shape
                pivots = values[step.pivots].reshape(fronts, columns, count)
                np.matmul(step.lower, pivots, out=passed[step.border].reshape(fronts, rows, count))
            by_node[access.end :] -= access.summation @ passed.reshape(-1, width * count)
        if analysis.levels[-1].is_shared:
            analysis.exchange.comm.Allreduce(MPI.IN_PLACE, values[self._steps[-1][0].pivots])
        for steps, access in reversed(levels):
            known = by_node.take(access.border, axis=0).reshape(-1, count)
            for step in steps:
                fronts, rows, columns = step.upper.shape
                pivots = values[step.pivots].reshape(fronts, rows, count)
                pull = step.upper @ known[step.border].reshape(fronts, columns, count)
                np.subtract(step.inverse @ pivots, pull, out=pivots)
        return by_node.take(analysis.rows, axis=0).reshape(loads.shape)


def inverted(matrices: Array) -> Array:
    """The inverse of each. Rows carry the units of their fields, which must not steer pivoting."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    sizes[sizes == 0] = 1
    scales = sizes[..., None] * sizes[..., None, :]
    return np.linalg.inv(matrices / scales) / scales
