"""Corrected least squares: errors-in-variables regression, for columns that are noisy.

Noise in the columns inflates the loss of large coefficients, so plain least squares shrinks them
and recruits false terms to cancel noise. Given a sample E of that noise, minimising
‖y − Ξθ‖² − ‖e − Eθ‖² removes the inflation.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.triangular import column_sizes, triangular

type Subset = tuple[int, ...]
# In a direction that is nearly all noise, a full correction would divide by nothing.
_MOST_NOISE = 0.95
RIDGE = 1e-13  # keeps equal columns solvable, at the level of round-off


@dataclass(frozen=True)
class Priors:
    """Beliefs about the columns.

    Attributes:
        kept: The columns that are in every model.
        bounds: (lower, upper) for some columns.
        complexity: For each column, how far it is from a plain linear term.
        prices: For each column, −2 log of its prior odds.
        is_ill_posed: Tells whether these columns, with these coefficients, amplify short waves.
    """

    kept: Subset = ()
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    complexity: Mapping[int, float] = field(default_factory=dict)
    prices: Mapping[int, float] = field(default_factory=dict)
    is_ill_posed: Callable[[Subset, Array], bool] | None = field(default=None, compare=False)

    def of(self, subset: Subset) -> "Priors":
        """The beliefs about these columns alone, numbered anew."""

        def own[T](by_column: Mapping[int, T]) -> dict[int, T]:
            return {i: by_column[j] for i, j in enumerate(subset) if j in by_column}

        kept = tuple(i for i, j in enumerate(subset) if j in self.kept)
        return Priors(kept, own(self.bounds), own(self.complexity), own(self.prices))

    def limits(self, subset: Iterable[int]) -> Array:
        """The lower bounds of these columns, and their upper bounds."""
        return np.reshape([self.bounds.get(j, (-np.inf, np.inf)) for j in subset], (-1, 2)).T


@dataclass(frozen=True)
class Fit:
    """One model.

    Attributes:
        loss: The squared residual.
        excess: What is left of it without the part that noise explains.
        freedom: The number of terms, counting for more those that noise blurs.
    """

    subset: Subset
    coefficients: Array
    loss: float
    excess: float
    freedom: float

    @property
    def noise(self) -> float:
        """The part of the loss that noise explains."""
        return self.loss - self.excess

    def vector(self, width: int) -> Array:
        """The vector that turns [Ξ | y] into the residual."""
        vector = np.zeros(width)
        vector[list(self.subset)], vector[-1] = -self.coefficients, 1.0
        return vector


class System:
    """Triangular factors of [Ξ | y] and of its noise. Inside, every column has length 1."""

    def __init__(self, signal: Array, noise: Array, priors: Priors) -> None:
        self.priors, self.width = priors, signal.shape[1]
        self.sizes = column_sizes(signal)
        self.signal = triangular(np.vstack([signal / self.sizes, RIDGE * np.eye(self.width)]))
        self.noise = noise / self.sizes
        self.live = [j for j in range(self.width - 1) if signal[:, j].any() or j in priors.kept]

    def with_noise(self, scale: float) -> "System":
        """The same with this many times the variance of the noise."""
        scaled = copy(self)
        scaled.noise = np.sqrt(scale) * self.noise
        return scaled

    def without(self, column: int) -> "System":
        """The same, in which a search cannot take this column."""
        smaller = copy(self)
        smaller.live = [j for j in self.live if j != column]
        return smaller

    def fit(self, subset: Iterable[int]) -> Fit:
        """The best coefficients of these columns."""
        return self.fit_all([tuple(sorted(subset))])[0]

    def fit_all(self, subsets: Iterable[Subset]) -> list[Fit]:
        """Fits of many subsets, smallest first."""
        by_size = groupby(sorted(subsets, key=lambda subset: (len(subset), subset)), key=len)
        return [fit for _, group in by_size for fit in self._fit_equal(list(group))]

    def corrected(self, subset: Sequence[int]) -> tuple[Array, Array]:
        """A matrix and target whose plain least squares is the corrected one, in scaled units."""
        columns = [[*subset, -1]]
        matrix, target, *_ = _corrected(self.signal.T[columns], self.noise.T[columns])
        return matrix[0], target[0]

    def independent_rows(self, subset: Sequence[int]) -> Array:
        """Rows [A | b], in the data's units, with the corrected solution and its scatter."""
        columns = [[*subset, -1]]
        matrix, target, _, shares = _corrected(self.signal.T[columns], self.noise.T[columns])
        # Noise in the terms scatters the score, but adds nothing to its slope.
        return np.sqrt(1 - shares.T) * np.c_[matrix[0], target[0]] * self.sizes[columns]

    def curvature(self, subset: Sequence[int]) -> Array:
        """The matrix T, in the data's units, for which the corrected loss has Hessian 2 TᵀT."""
        return self.corrected(subset)[0] * self.sizes[list(subset)]

    def _fit_equal(self, subsets: Sequence[Subset]) -> list[Fit]:
        columns = np.array([[*subset, -1] for subset in subsets])
        signal, noise = self.signal.T[columns], self.noise.T[columns]
        matrices, targets, least, shares = _corrected(signal, noise)
        scaled = np.linalg.solve(matrices, targets[:, :, None])[:, :, 0]
        indices = np.array(subsets, dtype=int)
        units = self.sizes[-1] / self.sizes[indices]
        for i, subset in enumerate(subsets if self.priors.bounds else ()):
            low, high = self.priors.limits(subset) / units[i]
            if np.any(scaled[i] < low) or np.any(scaled[i] > high):
                scaled[i] = bounded(matrices[i], targets[i], low, high)
                least[i] += np.sum((matrices[i] @ scaled[i] - targets[i]) ** 2)
        residuals = signal[:, -1] - np.einsum("mj,mjk->mk", scaled, signal[:, :-1])
        figures = [
            np.sum(residuals**2, axis=1) * self.sizes[-1] ** 2,
            least * self.sizes[-1] ** 2,
            np.sum(1 / (1 - shares), axis=1),
        ]
        rows = zip(subsets, scaled * units, np.transpose(figures).tolist(), strict=True)
        return [Fit(subset, coefficients, *numbers) for subset, coefficients, numbers in rows]


def _corrected(signal: Array, noise: Array) -> tuple[Array, Array, Array, Array]:
    """For each system of a stack: T, t, the least loss, and each direction's share of noise."""
    r = np.linalg.qr(signal.swapaxes(1, 2), mode="r")
    upper, explained, rest = r[:, :-1, :-1], r[:, :-1, -1], r[:, -1, -1]
    directions, sizes, images = np.linalg.svd(
        np.linalg.solve(upper.swapaxes(1, 2), noise[:, :-1]), full_matrices=False
    )
    # Everything is measured from the plain solution, so that no small loss is a difference.
    plain = np.einsum("mij,mi->mj", directions, explained)
    shares = np.minimum(sizes**2, _MOST_NOISE)
    left = noise[:, -1] - np.einsum("mj,mjk->mk", np.sqrt(shares) * plain, images)
    pull = np.sqrt(shares) * np.einsum("mjk,mk->mj", images, left)
    roots = np.sqrt(1 - shares)
    least = rest**2 - np.sum(left**2, axis=1) - np.sum((pull / roots) ** 2, axis=1)
    matrix = roots[:, :, None] * (directions.swapaxes(1, 2) @ upper)
    return matrix, roots * plain - pull / roots, least, shares


def bounded(matrix: Array, target: Array, low: Array, high: Array) -> Array:
    """Least squares within bounds."""
    from scipy.optimize import lsq_linear

    return lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-14).x
