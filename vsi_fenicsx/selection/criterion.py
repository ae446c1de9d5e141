"""How many terms the data supports."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.triangular import Array

# Error that is not noise has a shape, which any term may resemble. To be more than a resemblance,
# a term must divide the error by exp(cost). Small error is probably discretisation, ours or the
# data's, and that resembles the terms closely.
_LARGE_ERROR_COST = 0.4
_SMALL_ERROR_COST = 3.0
SMALL_ERROR = 3e-4  # as a share of the time derivative's square
_DECISIVE = 0.02  # a term that gains this share is worth its cost however much error is left
_COMPLEXITY_COST = 0.25
_DEVIATIONS = 2.0
_NOISE_DOUBT = 0.15  # a residual may exceed the estimated noise by this share and still be noise
_ROUND_OFF = 1e-18


@dataclass(frozen=True)
class Criterion:
    """A score, lowest for the best model, that no change of units alters.

    Where noise dominates, a term must gain `threshold`, as in an extended BIC. Where other error
    does, it must remove a fixed share of that error.

    Attributes:
        threshold: The gain that noise, or discretisation, can give a useless term.
        unexplained: The loss that neither noise nor any of the terms explains.
        null_loss: The square of the time derivative.
        row_variance: What one useless term takes off the loss, on average.
    """

    threshold: float
    unexplained: float
    null_loss: float
    row_variance: float

    def scores(self, fits: Sequence[Fit]) -> Array:
        """The score of each fit, in units of the cost of one term."""
        small = SMALL_ERROR * self.null_loss
        # The error of a grid or a time step is itself a high derivative, so one must outdo it.
        excess = _credible(fits) + (small + self.unexplained) * np.array(
            [fit.high_order for fit in fits]
        )
        error = self.unexplained + excess - excess.min()
        # The integral of 1 / (the gain that a term needs), which rises with the error in two
        # straight pieces and then stays level.
        knee = self.threshold + _SMALL_ERROR_COST * small
        rise = (
            _DECISIVE * self.null_loss + 2 * self.threshold + _LARGE_ERROR_COST * self.unexplained
        )
        large = small + rise / _LARGE_ERROR_COST
        misfit = (
            np.log(self.threshold + _SMALL_ERROR_COST * np.minimum(error, small))
            / _SMALL_ERROR_COST
            + np.log1p(_LARGE_ERROR_COST * (np.clip(error, small, large) - small) / knee)
            / _LARGE_ERROR_COST
            + np.maximum(error - large, 0) / (knee + rise)
        )
        # Blurred terms are easier to fit to noise, but no easier to fit to other error.
        blur = self.threshold / (self.threshold + _LARGE_ERROR_COST * self.unexplained)
        sizes, freedoms, complexities = np.transpose(
            [(len(fit.subset), fit.freedom, fit.complexity) for fit in fits]
        )
        return misfit + sizes + blur * (freedoms - sizes) + _COMPLEXITY_COST * complexities

    def choose(self, fits: Sequence[Fit]) -> Fit:
        """The fit with the lowest score, unless a quieter one of its size is within chance of it.

        Where a field is almost at rest, its own equation is nearly zero and can be added to any
        other. That costs only noise, and fits as well or better half the time.
        """
        scores = np.round(self.scores(fits), 7)
        best = fits[int(np.argmin(scores))]
        quieter = [
            i
            for i, fit in enumerate(fits)
            if len(fit.subset) == len(best.subset)
            and fit.complexity <= best.complexity + 1
            and fit.noise < 0.95 * best.noise
            and fit.excess < best.excess + self.chance(fit, best)
        ]
        return fits[min(quieter, key=scores.__getitem__)] if quieter else best

    def chance(self, one: Fit, other: Fit) -> float:
        """How far two fits' excesses can differ only because they let in different noise."""
        return _DEVIATIONS * np.sqrt(8 * self.row_variance * abs(one.noise - other.noise))


def _credible(fits: Sequence[Fit]) -> Array:
    """Each excess, raised for a model that passes only because it lets in much more noise.

    Huge coefficients multiply a slight error in the noise's size into any excess at all, so one
    that is far below zero counts as that far above.
    """
    loss, excess = np.transpose([(fit.loss, fit.excess) for fit in fits])
    floor = min(excess[np.argmin(loss)], 0) - 0.25 * loss.min()
    return floor + np.abs(excess - floor) + 0.03 * np.maximum(loss - excess - 2 * loss.min(), 0)


def unexplained(fit: Fit, rows: int, noise_scale: float) -> float:
    """The part of a fit's loss that is clearly more than the noise that the samples showed."""
    return max(0.0, fit.loss - noise_allowance(rows) * fit.noise / max(noise_scale, 1) ** 2)


def noise_allowance(rows: int) -> float:
    """How many times the estimated noise a loss may be, and still be only noise."""
    return 1 + _NOISE_DOUBT + 3 * np.sqrt(4 / rows)


def criterion(
    fits: Sequence[Fit], null_loss: float, rows: int, row_variance: float | None, noise_scale: float
) -> Criterion:
    """The criterion for `fits`, one of which has all the terms.

    Args:
        row_variance: What one useless term takes off the loss, if the rows are not independent.
        noise_scale: How much more noise the fits assume than the samples showed.
    """
    terms = max(len(fit.subset) for fit in fits)
    usable = [fit for fit in fits if len(fit.subset) <= rows / 2] or [fits[0]]
    best = min(usable, key=lambda fit: fit.loss / max(rows - len(fit.subset), 1))
    variance = row_variance or best.loss / max(rows - len(best.subset), 1)
    threshold = variance * (np.log(rows) + 2 * np.log(max(terms, 2)))
    threshold += _ROUND_OFF * null_loss + np.finfo(float).tiny ** 0.5
    return Criterion(threshold, unexplained(best, rows, noise_scale), null_loss, variance)
