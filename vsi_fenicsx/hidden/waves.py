"""The smooth standing waves of a box's elements, in which hidden fields and residuals are kept."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.simulation.eigenbases import eigenbasis
from vsi_fenicsx.simulation.lattice import Lattice

_SHELL = 8  # waves that share a symbol, at least


class Waves:
    """Orthonormal products of each axis's eigenfunctions, the longest first. Rank-local.

    Arrays have the nodes or the waves on their last axis.

    Args:
        rows: The domain's node for each row of nodal values.
        counts: How many waves each axis has. Those beyond the ellipse through them are left out.

    Attributes:
        squares: Each one's squared wavenumber.
        shells: Numbers the groups of waves that are about equally long.
    """

    def __init__(
        self, lattice: Lattice, rows: Indices, periodic: Sequence[bool], counts: Sequence[int]
    ) -> None:
        self._vectors, squares, reach = list[Array](), [], []
        for nodes, wraps, count in zip(lattice.axes, periodic, counts, strict=True):
            basis = eigenbasis(nodes, lattice.domain.degree, wraps, (False, False))
            count += wraps and not count % 2  # a sine comes with its cosine
            self._vectors.append(basis.synthesise(np.eye(len(basis.masses))[:, :count], 0))
            squares.append(np.maximum(basis.eigenvalues[:count], 0))
            reach.append(squares[-1] / squares[-1][-1])
        self._shape = tuple(len(each) for each in self._vectors)
        self._counts = tuple(each.shape[1] for each in self._vectors)
        places = tuple(own[rows] % n for own, n in zip(lattice.indices, self._shape, strict=True))
        self._places = np.ravel_multi_index(places, self._shape)
        self._rows = np.argsort(self._places)
        every, inside = (reduce(np.add.outer, each).ravel() for each in (squares, reach))
        order = np.argsort(np.round(every / every.max(), 9), kind="stable")
        self._kept = order[inside[order] <= 1 + 1e-9]
        self.squares = every[self._kept]
        lengths = np.unique(np.round(self.squares / every.max(), 6), return_inverse=True)[1]
        firsts = np.searchsorted(lengths, lengths)
        # The longest waves differ most from each other, so they share least.
        self.shells = np.unique(
            np.where(firsts < _SHELL**2, firsts, firsts // _SHELL * _SHELL), return_inverse=True
        )[1]

    def of_loads(self, loads: Array) -> Array:
        """The integral against each wave, from those against the nodes' functions."""
        values = loads.reshape(-1, loads.shape[-1])[:, self._rows].reshape(-1, *self._shape)
        values = _along_axes(values, self._vectors)
        return values.reshape(len(values), -1)[:, self._kept].reshape(*loads.shape[:-1], -1)

    def nodal(self, amplitudes: Array) -> Array:
        """The field that has these amplitudes."""
        values = np.zeros((amplitudes.size // len(self._kept), np.prod(self._counts)))
        values[:, self._kept] = amplitudes.reshape(len(values), -1)
        values = values.reshape(-1, *self._counts)
        values = _along_axes(values, [vectors.T for vectors in self._vectors])
        return values.reshape(len(values), -1)[:, self._places].reshape(*amplitudes.shape[:-1], -1)

    def of_lattice(self, values: Array) -> Array:
        """Nodal values, from an array over the whole lattice."""
        return values[tuple(map(slice, self._shape))].ravel()[self._places]

    def on_lattice(self, values: Array, shape: Sequence[int]) -> Array:
        """The inverse of that. A periodic axis gets its last node back."""
        widths = [(0, n - own) for n, own in zip(shape, self._shape, strict=True)]
        return np.pad(values[self._rows].reshape(self._shape), widths, "wrap")

    def shell_means(self, values: Array) -> Array:
        """For each wave, the mean of a value over its shell."""
        return (np.bincount(self.shells, values) / np.bincount(self.shells))[self.shells]


def _along_axes(values: Array, matrices: Sequence[Array]) -> Array:
    """Multiply by one matrix along each axis but the first, without transposing the values."""
    shape = list(values.shape)
    values = values.reshape(-1, shape[-1]) @ matrices[-1]
    for axis in range(len(matrices) - 1, 0, -1):
        values = matrices[axis - 1].T @ values.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return values.reshape(shape[0], -1)
