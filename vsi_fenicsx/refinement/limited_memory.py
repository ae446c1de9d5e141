"""A limited-memory preconditioner (block L-BFGS), as in variational data assimilation.

A trajectory remembers a few changes of its start far longer than the rest. Conjugate gradients
must find those, and they stay much the same from one Gauss-Newton iteration to the next.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mpi4py import MPI  # isort: skip

from vsi_fenicsx.core.arrays import Array

_MOST_DIRECTIONS = 300


@dataclass(frozen=True)
class Secants:
    """Directions S and their images Y under a symmetric matrix, with SᵀY = 1."""

    directions: Array
    images: Array


class LimitedMemory:
    """What earlier solves have shown of a matrix. All calls are collective."""

    def __init__(self, comm: MPI.Comm, blocks: Iterable[Secants] = ()) -> None:
        self._comm, self._blocks = comm, deque(blocks)

    def copy(self) -> "LimitedMemory":
        """One that learns by itself from here on."""
        return LimitedMemory(self._comm, self._blocks)

    def learn(self, block: Secants) -> None:
        """Add a block, and forget the oldest if there are too many."""
        self._blocks.append(block)
        while sum(each.images.shape[1] for each in [*self._blocks][1:]) > _MOST_DIRECTIONS:
            self._blocks.popleft()

    def solve(self, loads: Array, guess: Callable[[Array], Array]) -> Array:
        """Roughly the inverse times `loads`, from a `guess` at it, by the two-loop recursion."""
        total, shares = self._comm.allreduce, []
        for block in reversed(self._blocks):
            shares.append(total(block.directions.T @ loads))
            loads = loads - block.images @ shares[-1]
        solution = guess(loads)
        for block in self._blocks:
            solution += block.directions @ (shares.pop() - total(block.images.T @ solution))
        return solution
