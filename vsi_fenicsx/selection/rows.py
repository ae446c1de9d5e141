"""One equation's regression rows from one experiment, indexed by wave in time and in space."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.modes import Modes
from vsi_fenicsx.selection.triangular import triangular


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
