"""Standing waves made of the test functions, in which the regression's rows are taken."""

from collections.abc import Sequence
from functools import reduce
from math import gamma, pi

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array, Indices

type Factor = tuple[Indices, Array, Array, Array]


class Modes:
    """The smoothest orthonormal functions within the span of some tests.

    Between walls they are cosines. Elsewhere they taper, and follow the shape of the domain.

    Args:
        factors: The tests' indices, mass, stiffness and roughness: by axis, or for all at once.
        centres: Where each test peaks, in the shape of the array of tests, with a last axis added.

    Attributes:
        wavenumber: Of each wave, squared.
        rank: How many waves are longer. Those that tie have the same rank.
    """

    def __init__(self, factors: Sequence[Factor], centres: Array):
        whole = centres.shape[:-1] if len(factors) > 1 else (-1,)
        numbers = np.arange(centres[..., 0].size).reshape(whole)
        self._tests = numbers[np.ix_(*(indices for indices, *_ in factors))]
        self.centres = centres.reshape(-1, centres.shape[-1])[self._tests.ravel()]
        self._to_waves, self._to_places, self._roots, squares = [], [], [], []
        for _, mass, stiffness, roughness in factors:
            # Tests cut by a curved boundary can be nearly dependent. The ridge sends their
            # differences to high wavenumbers, where they get no weight.
            ridge = (1e-7 if len(factors) == 1 else 0.0) * np.diag(mass.diagonal())
            stiffness, roughness = (
                gram + 30 * np.median(gram.diagonal() / mass.diagonal()) * ridge
                for gram in (stiffness, roughness)
            )
            root = linalg.cholesky(mass + ridge, lower=True)
            vectors = linalg.eigh(roughness, mass + ridge)[1]
            self._to_waves.append(vectors.T)
            self._to_places.append(root.T @ vectors)
            self._roots.append(root)
            squares.append(np.maximum(np.sum(vectors * (stiffness @ vectors), axis=0), 0))
        self.wavenumber = reduce(np.add.outer, squares).ravel()
        self.rank = np.searchsorted(np.sort(self.wavenumber), self.wavenumber * (1 - 1e-4))

    @property
    def index(self) -> Array:
        """About how many half waves of each cross the domain."""
        dim = self.centres.shape[1]
        ball = pi ** (dim / 2) / gamma(dim / 2 + 1)
        return 2 * (self.rank / ball) ** (1 / dim)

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
