"""Recombine test functions into standing waves, in which the residual's noise is uncorrelated.

On a box these are cosines. On any other shape they are the Laplacian's eigenfunctions within the
span of the tests.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array, Indices


class Modes:
    """Orthonormal waves made of some of the tests.

    Args:
        factors: The indices, mass and stiffness of the tests: for each axis, or for all at once.
        centres: Where each test peaks, in the shape of the array of tests, with a last axis added.
    """

    def __init__(self, factors: Sequence[tuple[Indices, Array, Array]], centres: Array):
        whole = centres.shape[:-1] if len(factors) > 1 else (-1,)
        numbers = np.arange(centres[..., 0].size).reshape(whole)
        self._tests = numbers[np.ix_(*(indices for indices, _, _ in factors))]
        self.centres = centres.reshape(-1, centres.shape[-1])[self._tests.ravel()]
        self._to_waves, self._to_places, self._roots, squares = [], [], [], []
        for _, mass, stiffness in factors:
            # Tests cut by a curved boundary can be nearly dependent. The ridge sends their
            # differences to high wavenumbers, where they get no weight.
            ridge = (1e-7 if len(factors) == 1 else 0.0) * np.diag(mass.diagonal())
            steep = 30 * np.median(stiffness.diagonal() / mass.diagonal())
            root = linalg.cholesky(mass + ridge, lower=True)
            values, vectors = linalg.eigh(stiffness + steep * ridge, mass + ridge)
            self._to_waves.append(vectors.T)
            self._to_places.append(root.T @ vectors)
            self._roots.append(root)
            squares.append(np.maximum(values, 0))
        self.wavenumber = reduce(np.add.outer, squares).ravel()  # squared

    def of_tests(self, rows: Array) -> Array:
        """From (..., all tests, columns) to (..., waves, columns)."""
        return self._apply(self._to_waves, rows.take(self._tests.ravel(), axis=-2))

    def localised(self, rows: Array) -> Array:
        """An orthogonal change from waves to rows that each lie near one of `centres`."""
        return self._apply(self._to_places, rows)

    def field(self, rows: Array) -> Array:
        """The function with these wave amplitudes, averaged around each of `centres`."""
        return self._apply(self._roots, self.localised(rows))

    def _apply(self, matrices: Sequence[Array], rows: Array) -> Array:
        shape, before = rows.shape, int(np.prod(rows.shape[:-2]))
        for matrix in matrices:
            rows = matrix @ rows.reshape(before, len(matrix), -1)
            before *= len(matrix)
        return rows.reshape(shape)
