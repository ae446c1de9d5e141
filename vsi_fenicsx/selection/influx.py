"""The score of one boundary: the equation with or without a flux, against an unknown influx."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Estimated
from vsi_fenicsx.selection.fits import Priors, Subset
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import least_squares

_MOST_FLUXES = 2
_MISFIT_MARGIN = 4.0


@dataclass(frozen=True)
class BoundaryLaw:
    """The best fluxes at a boundary, and their score. `bare` is the score with none."""

    fluxes: Subset
    score: float
    bare: float


def unknown_score(laws: Sequence[BoundaryLaw]) -> float:
    """That of an unknown influx, which explains all that the equations' laws would leave."""
    return constants.INFLUX + constants.INFLUX_SHARE * sum(law.bare for law in laws)


def boundary_law(edge: Rows, inside: Estimated, prices: Sequence[float], priors: Priors) -> BoundaryLaw:
    """Score the rows of the tests that touch one boundary.

    Args:
        edge: With the columns of the fit `inside`, then one for each of the fluxes' `prices`.
        priors: The fluxes' bounds.
    """
    count = len(inside.fit.coefficients)
    vector = np.r_[-inside.fit.coefficients, np.zeros(len(prices)), 1.0]
    residual, terms = edge.signal @ vector, edge.signal[..., :count]
    # Terms that cancel can be far larger than their sum.
    largest = np.sum((terms * inside.fit.coefficients) ** 2, axis=(0, 1)).max(initial=0)
    size = min(largest, 25 * np.sum(edge.change**2)) + np.sum(edge.change**2)
    slack = (constants.WALL_ERROR**2 + _MISFIT_MARGIN * inside.unexplained) * size
    noise = inside.weighting.noise_scale * edge.noise_power(vector)
    weights = (noise + slack / constants.FREEDOM + np.finfo(float).tiny ** 0.5) ** -0.5
    expected = edge.band_sums(weights**2 * noise)
    chance = 3 * np.sqrt(2 * edge.band_sums((weights**2 * noise) ** 2))
    # The coefficients may move, as far as the rows inside allow.
    moves = (weights[..., None] * terms).reshape(weights.size, count) @ inside.root
    target = (weights * residual).ravel()

    def score(fluxes: Subset) -> float:
        own = weights[..., None] * edge.signal[..., [count + j for j in fluxes]]
        matrix = np.c_[moves, own.reshape(weights.size, len(fluxes))]
        prior = np.eye(moves.shape[1], matrix.shape[1])
        values = least_squares(np.vstack([matrix, prior]), np.r_[target, np.zeros(len(prior))])
        low, high = priors.limits(fluxes)
        values[len(prior) :] = np.clip(values[len(prior) :], low, high)
        left = edge.band_sums((target - matrix @ values).reshape(weights.shape) ** 2)
        proven = np.maximum(left - (1 + constants.NOISE_DOUBT) * expected - chance, 0).sum()
        strain = np.sum(values[: len(prior)] ** 2)
        return _student(proven + strain) + sum(prices[j] for j in fluxes)

    subsets = [s for n in range(_MOST_FLUXES + 1) for s in combinations(range(len(prices)), n)]
    scores: Array = np.round([*map(score, subsets)], 4)
    return BoundaryLaw(subsets[int(scores.argmin())], float(scores.min()), float(scores[0]))


def _student(squares: float) -> float:
    """−2 log likelihood under Student's t: χ² while that is small, and then its logarithm."""
    return float(constants.FREEDOM * np.log1p(squares / constants.FREEDOM))
