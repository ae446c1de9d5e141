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
_LEAST_POWER = 300.0
_SHARED, _DEVIATIONS = 2.0, 3.0
_MISFIT_MARGIN, _MOST_MISFIT = 4.0, 1e-3  # a wall may miss as the inside does, if that is little


@dataclass(frozen=True)
class BoundaryLaw:
    """One equation's best fluxes at a boundary, and their score.

    Attributes:
        bare: The χ² that is left with no flux.
        power: The χ² of the time derivative there, which says how well a law can be tested.
    """

    fluxes: Subset
    score: float
    bare: float
    power: float


def unknown_score(laws: Sequence[BoundaryLaw]) -> float:
    """Occam's factor of a smooth influx that explains all that is left with no flux.

    The clearer it is, the more of its modes are measured and the more each costs. Rows that can
    test nothing only bring noise, so there it costs nothing.
    """
    if max(law.power for law in laws) < _LEAST_POWER:
        return 0.0
    clarity = np.log1p(sum(law.bare for law in laws))
    return float(constants.INFLUX + (clarity / constants.INFLUX_DECAY) ** 2)


def wall_credit(laws: Sequence[BoundaryLaw]) -> float:
    """−2 log of the chance that a crop's edge would pass for this bare wall."""
    return float(np.log(max(law.power for law in laws) / constants.FREEDOM))


def boundary_law(edge: Rows, inside: Estimated, priors: Priors) -> BoundaryLaw:
    """Score the rows of the tests that touch one boundary.

    Args:
        edge: With the columns of the fit `inside`, and then those of the fluxes.
        priors: Of the fluxes.
    """
    count = len(inside.fit.coefficients)
    every = tuple(range(edge.signal.shape[-1] - count - 1))
    vector = np.r_[-inside.fit.coefficients, np.zeros(len(every)), 1.0]
    # The coefficients' error shows here too.
    noise = inside.weighting.noise_scale * edge.noise_power(vector)
    noise += np.sum((edge.signal[..., :count] @ inside.root) ** 2, axis=-1)
    weights = (
        noise + _slack(edge, inside) / constants.FREEDOM + np.finfo(float).tiny ** 0.5
    ) ** -0.5
    columns = (weights[..., None] * edge.signal).reshape(weights.size, -1)

    def residual(fluxes: Subset) -> Array:
        matrix, target = columns[:, [count + j for j in fluxes]], columns @ vector
        values = np.clip(least_squares(matrix, target), *priors.limits(fluxes))
        return (target - matrix @ values).reshape(weights.shape) ** 2

    least, expected = residual(every), weights**2 * noise
    # The few tests across a boundary all feel the noise of the same samples.
    measured = 1 + len(weights) / len(edge.sources[0].draws)
    chance = _DEVIATIONS * np.sqrt(2 * _SHARED * measured * edge.band_sums(expected**2))
    allowed = (1 + constants.NOISE_DOUBT) * edge.band_sums(expected) + chance
    proven = np.maximum(edge.band_sums(least) - allowed, 0).sum()
    subsets = [s for n in range(_MOST_FLUXES + 1) for s in combinations(every, n)]
    lacking = [
        (residual(s).sum() - least.sum()) / _SHARED - 2 * (len(every) - len(s)) for s in subsets
    ]
    squares = proven + np.maximum(lacking, 0)
    prices = [
        constants.OPEN_FLUX * (1 + constants.COMPLEXITY * priors.complexity[j]) for j in every
    ]
    # Student's t: χ² while that is small, and then its logarithm.
    scores = constants.FREEDOM * np.log1p(squares / constants.FREEDOM)
    scores = np.round(scores + [sum(prices[j] for j in s) for s in subsets], 4)
    power = float(np.sum((weights * edge.change) ** 2))
    return BoundaryLaw(subsets[scores.argmin()], float(scores.min()), float(squares[0]), power)


def _slack(edge: Rows, inside: Estimated) -> float:
    """The squared residual that the fit to a wall's samples, and the misfit inside, account for."""
    values, change = inside.fit.coefficients, np.sum(edge.change**2)
    largest = np.sum((edge.signal[..., : len(values)] * values) ** 2, axis=(0, 1)).max(initial=0)
    size = largest + change
    return float(
        (constants.WALL_ERROR**2 + _MISFIT_MARGIN * min(inside.unexplained, _MOST_MISFIT)) * size
    )
