"""Nested dissection: the order in which a multifrontal factorisation eliminates a mesh's nodes.

A rank's cells are halved again and again. Each part is a front, which eliminates the nodes that lie
only in it, and hands the rest on. The nodes that ranks share come last, in one front that all hold.
Tables of nodes are padded with −1.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil, log2

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, Mask
from vsi_fenicsx.refinement.cell_matrices import Cells
from vsi_fenicsx.simulation.nodes import Exchange

# In nodes. Below these sizes of the first fronts and of the last, calls cost more than arithmetic.
_LEAF, _ROOT = 10, 64
_CALL = 1500  # pairs of nodes that cost about as much as the calls for one more batch


@dataclass(frozen=True)
class Batch:
    """Fronts of about one size, with a row for each.

    Attributes:
        pivots: The nodes that a front eliminates.
        border: Its other nodes.
    """

    pivots: Indices
    border: Indices

    @property
    def size(self) -> int:
        """The nodes in one front."""
        return self.pivots.shape[1] + self.border.shape[1]


@dataclass(frozen=True)
class Level:
    """Fronts that do not depend on each other. Their children are the last level's, or the cells.

    Attributes:
        parents: The front that takes each child.
        places: Where each node of a child's border is in that front, whose pivots come first.
        is_shared: Whether this is the front that all ranks hold.
    """

    batches: list[Batch]
    parents: Indices
    places: Indices
    is_shared: bool = False

    @cached_property
    def border(self) -> Indices:
        """That of all fronts."""
        most = max(batch.border.shape[1] for batch in self.batches)
        tables = [batch.border for batch in self.batches]
        gaps = [((0, 0), (0, most - table.shape[1])) for table in tables]
        return np.vstack(
            [np.pad(t, gap, constant_values=-1) for t, gap in zip(tables, gaps, strict=True)]
        )


def dissected(cells: Cells, exchange: Exchange) -> list[Level]:
    """The levels, in the order of elimination. Collective."""
    is_ghost = np.arange(exchange.local) >= exchange.owned
    is_shared = exchange.spread(exchange.collect(is_ghost.astype(float))) > 0
    levels = _own_levels(cells, is_shared) if len(cells.nodes) else []
    if exchange.comm.size == 1:
        return levels
    children = levels[-1].border if levels else cells.nodes
    return [*levels, _shared_level(children, is_shared, exchange)]


def _own_levels(cells: Cells, is_shared: Mask) -> list[Level]:
    """Each level joins up to four fronts of the one before, until one is left."""
    labels = _bisected(cells.middles, max(ceil(log2(cells.count / _LEAF)), 0))
    levels = [_joined(cells.nodes, labels, is_shared)]
    while len(children := levels[-1].border) > 1:
        coarser = np.zeros(len(children), dtype=np.intp)
        if len(np.unique(children)) > _ROOT:
            coarser[levels[-1].parents] = labels >> 2
        labels = coarser
        levels.append(_joined(children, labels, is_shared))
    return levels


def _bisected(points: Array, depth: int) -> Indices:
    """A bit for each halving across the longest axis. A cut does not run through a row of cells."""
    labels = np.zeros(len(points), dtype=np.intp)
    if depth == 0 or len(points) < 2:
        return labels
    extents = np.ptp(points, axis=0)
    x = points[:, extents.argmax()]
    middle, slack = np.sort(x)[len(x) // 2], 1e-6 * extents.max()
    cuts = x > middle - slack, x > middle + slack
    is_above = min(cuts, key=lambda cut: abs(2 * np.count_nonzero(cut) - len(cut)))
    labels[~is_above] = _bisected(points[~is_above], depth - 1)
    labels[is_above] = _bisected(points[is_above], depth - 1) + 2 ** (depth - 1)
    return labels


def _joined(children: Indices, labels: Indices, is_shared: Mask) -> Level:
    """A front for each label, which takes the rows of `children` that have it."""
    count, is_real = len(is_shared), children >= 0
    parents = np.unique(labels, return_inverse=True)[1]
    pairs, of_children = np.unique(
        (parents[:, None] * count + children)[is_real], return_inverse=True
    )
    fronts, nodes = np.divmod(pairs, count)
    is_pivot = (np.bincount(nodes, minlength=count)[nodes] == 1) & ~is_shared[nodes]
    # The pairs are sorted, so each front's pivots and border can be counted off.
    ranks = np.zeros(len(pairs), dtype=np.intp)
    for chosen in (is_pivot, ~is_pivot):
        ranks[chosen] = np.arange(chosen.sum()) - np.searchsorted(fronts[chosen], fronts[chosen])
    tables = np.full((2, parents.max() + 1, ranks.max() + 1), -1)
    tables[1 - is_pivot, fronts, ranks] = nodes
    sizes = np.count_nonzero(tables >= 0, axis=2)
    order = np.lexsort(sizes[::-1])
    batches, widths = [], np.zeros(len(order), dtype=np.intp)
    for first, last in pairwise(_batch_ends(sizes[:, order].T)):
        members = order[first:last]
        pivots, border = sizes[:, members].max(axis=1)
        batches.append(Batch(tables[0, members, :pivots], tables[1, members, :border]))
        widths[members] = pivots
    places = np.zeros_like(children)
    places[is_real] = (ranks + ~is_pivot * widths[fronts])[of_children]
    return Level(batches, np.argsort(order)[parents], places)


def _batch_ends(sizes: Indices) -> list[int]:
    """Cut sorted rows of (pivots, border) wherever padding would cost more than another batch."""

    def cost(first: int, last: int) -> int:
        pivots, border = sizes[first:last].max(axis=0)
        return int((last - first) * pivots * (pivots + 2 * border))

    changes = (np.flatnonzero(np.diff(sizes, axis=0).any(axis=1)) + 1).tolist()
    ends = [0]
    for first, last in pairwise([*changes, len(sizes)]):
        if cost(ends[-1], last) > cost(ends[-1], first) + cost(first, last) + _CALL:
            ends.append(first)
    return [*ends, len(sizes)]


def _shared_level(children: Indices, is_shared: Mask, exchange: Exchange) -> Level:
    """The front of the nodes that any ranks share. Collective."""
    numbers = np.unique(np.concatenate(exchange.comm.allgather(exchange.numbers[is_shared])))
    pivots = np.full((1, len(numbers)), -1)
    pivots[0, np.searchsorted(numbers, exchange.numbers[is_shared])] = np.flatnonzero(is_shared)
    places = np.searchsorted(numbers, exchange.numbers[children])
    return Level([Batch(pivots, pivots[:, :0])], np.zeros(len(children), np.intp), places, True)
