"""One equation's regression rows from one experiment, indexed by wave in time and in space."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.triangular import triangular


class Modes:
    """Orthonormal standing waves made of some of the tests, in which noise is uncorrelated.

    On a box they are cosines, and elsewhere the Laplacian's eigenfunctions within the tests' span.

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


@dataclass(frozen=True)
class Colour:
    """Where the noise's spectrum bends, in the data's units.

    Attributes:
        length: The width of the Gaussian that has smoothed it.
        duration: How long it is correlated.
        grain: The same width for the grain, if that is confined to the first time wave.
    """

    length: float = 0.0
    duration: float = 0.0
    grain: float | None = None


@dataclass(frozen=True)
class Rows:
    """[Ξ | y] as (time waves, space waves, columns), and draws of its noise on one more axis.

    Attributes:
        frequency: The squared angular frequency of each time wave.
        local: An orthogonal matrix from time waves to rows that are local in time.
        known: The terms with fixed coefficients, which have been taken from y.
        spacing: The distance between samples, as `step` is the time between frames.
        jumps: Whether the field has shocks that the samples do not resolve.
    """

    signal: Array
    noise: Array
    modes: Modes
    frequency: Array
    local: Array
    known: Array | float = 0.0
    colour: Colour = Colour()
    spacing: float = 0.0
    step: float = 0.0
    jumps: bool = False
    time_order: int = 1

    def times(self, matrix: Array) -> "Rows":
        """The rows with their columns combined by `matrix`."""
        return replace(self, signal=self.signal @ matrix, noise=self.noise @ matrix)

    def of_terms(self, subset: Sequence[int]) -> "Rows":
        """Some of the terms' columns, and y."""
        signal, noise = (part.take([*subset, -1], axis=-1) for part in (self.signal, self.noise))
        return replace(self, signal=signal, noise=noise)

    def of_waves(self, chosen: Indices) -> "Rows":
        """Some of the space waves. They can be weighed and fitted, but no longer localised."""
        modes, known = copy(self.modes), np.broadcast_to(self.known, self.signal.shape[:2])
        modes.wavenumber = modes.wavenumber[chosen]
        signal, noise = (part.take(chosen, axis=-2) for part in (self.signal, self.noise))
        return replace(self, signal=signal, noise=noise, modes=modes, known=known[:, chosen])

    def localised(self, values: Array) -> Array:
        """Turn (..., time waves, space waves, columns) into (..., moments, places, columns)."""
        return along_time(self.local, self.modes.localised(values))

    def noise_power(self, vector: Array) -> Array:
        """The variance that noise gives each row of the residual `vector`."""
        return np.sum((self.noise @ vector) ** 2, axis=0)


def along_time(matrix: Array, values: Array) -> Array:
    """Apply `matrix` to the time axis of (..., times, waves, columns)."""
    *lead, waves, columns = values.shape
    product = matrix @ values.reshape(*lead, waves * columns)
    return product.reshape(*product.shape[:-1], waves, columns)


def weighted_factor(arrays: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The triangular factor of all experiments' weighted rows."""
    factors = [
        triangular(
            array.reshape(-1, array.shape[-1]), np.broadcast_to(weight, array.shape[:-1]).ravel()
        )
        for array, weight in zip(arrays, weights, strict=True)
    ]
    return factors[0] if len(factors) == 1 else triangular(np.vstack(factors))


def row_count(experiments: Sequence[Rows]) -> int:
    """How many rows there are."""
    return sum(rows.signal[..., 0].size for rows in experiments)
