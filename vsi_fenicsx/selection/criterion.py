"""The posterior odds of models, from the likelihood that docs/method.md states.

What noise does not explain is model discrepancy: error of discretisation, or a law that is only
approximate. It has a shape, so it counts as only a few independent values of unknown size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Fit

FREEDOM = 40.0  # ν: independent values that the discrepancy amounts to
PRECISION = 1e-3  # ε: no law is taken to hold more closely, relative to the time derivative
APPROXIMATION = 0.05  # δ: the most discrepancy, as a share of its square, beyond what is proven
RESEMBLANCE = 20.0  # ρ: a small discrepancy can hide so many times itself among the terms
COMPLEXITY = 0.25  # the cost of each degree above linear, as a share of a term's
NOISE_DOUBT = 0.15  # η: the share by which the variance of the noise may be misjudged
_DEVIATIONS = 2.0
# Misfit as a share of the time derivative's square: what discretisation may leave, and what draws a
# warning. These are 1.7 and 3 % of its size.
SMALL_ERROR, UNEXPLAINED = 3e-4, 1e-3


@dataclass(frozen=True)
class Criterion:
    """Scores are −2 log of the posterior odds. No change of units alters them.

    Attributes:
        variance: σ², what noise alone lets a useless term take off the loss, on average.
        misfit: The loss that neither noise nor any of the terms explains.
        signal: The square of the time derivative.
        candidates: How many terms there are to choose from.
        truncation: The loss that is known to be error of discretisation.
        grain: The loss from a fixed grain. It is one draw, and may well follow the pattern, so
            it counts as discrepancy.
        anchor: The model that the weights were made for.
    """

    variance: float
    misfit: float
    signal: float
    candidates: int
    truncation: float = 0.0
    grain: float = 0.0
    anchor: Fit | None = None

    @property
    def _floor(self) -> float:
        """The discrepancy that cannot be told from none."""
        allowance = PRECISION**2 * self.signal + self.truncation + self.grain
        allowance += min(RESEMBLANCE * self.misfit, SMALL_ERROR * self.signal)
        return FREEDOM * self.variance + allowance + np.finfo(float).tiny ** 0.5

    @property
    def dispersion(self) -> float:
        """τ², what noise and discrepancy together let a useless term take off the loss."""
        return (self._floor + self.misfit) / FREEDOM

    @property
    def cost(self) -> float:
        """Of one term: Occam's factor under Zellner's g-prior, and the search among candidates."""
        return float(np.log1p(self.signal / self.dispersion) + 2 * np.log(max(self.candidates, 2)))

    @property
    def threshold(self) -> float:
        """What a plain term must take off the loss, to be worth its cost."""
        least, most = FREEDOM * self.dispersion, APPROXIMATION * self.signal
        beyond = self.cost - float(self.deviance(most))
        if beyond > 0:
            return most + beyond * (least + most) / FREEDOM
        return float(least * np.expm1(self.cost / FREEDOM))

    def deviance(self, excess: Array | float) -> Array:
        """−2 log likelihood of a loss that exceeds the least by `excess`, at its likeliest τ."""
        least, most = FREEDOM * self.dispersion, APPROXIMATION * self.signal
        within = np.minimum(excess, most)
        return FREEDOM * (np.log1p(within / least) + (excess - within) / (least + most))

    def price(self, terms: Array | float, complexity: Array | float) -> Array:
        """−2 log prior odds of so many terms."""
        return self.cost * np.add(terms, COMPLEXITY * np.asarray(complexity))

    def doubt(self, noise: Array | float) -> Array:
        """How wrong a corrected loss can be, if its model lets in `noise` more than another."""
        noise = np.maximum(noise, 0)
        return NOISE_DOUBT * noise + _DEVIATIONS * np.sqrt(8 * self.variance * noise)

    def scores(self, fits: Sequence[Fit]) -> Array:
        """The score of each fit, lowest for the best."""
        excess, noise, sizes, freedom, complexity = np.transpose(
            [(f.excess, f.noise, len(f.subset), f.freedom, f.complexity) for f in fits]
        )
        if self.anchor is not None:
            # A noisier model's lead counts only as far as its own correction cannot explain it.
            # Nor does its lag, if it only lacks terms: they may do no more than cancel noise.
            doubt, lag = self.doubt(noise - self.anchor.noise), excess - self.anchor.excess
            lacking = [set(fit.subset) <= set(self.anchor.subset) for fit in fits]
            excess = excess - np.clip(lag, -doubt, doubt * lacking)
        # Terms that noise blurs are easier to fit to noise, but no easier to fit to discrepancy.
        terms = sizes + (freedom - sizes) * self.variance / self.dispersion
        return self.deviance(excess - excess.min()) + self.price(terms, complexity)

    def choose(self, fits: Sequence[Fit]) -> Fit:
        """The fit with the lowest score."""
        return fits[int(np.argmin(np.round(self.scores(fits), 6)))]


def unexplained(fit: Fit, rows: int, noise_scale: float) -> float:
    """The part of a fit's loss that is clearly more than the noise that the samples showed."""
    return max(0.0, fit.loss - noise_allowance(rows) * fit.noise / max(noise_scale, 1) ** 2)


def noise_allowance(rows: int) -> float:
    """How many times the estimated noise a loss may be, and still be only noise."""
    return 1 + NOISE_DOUBT + 3 * np.sqrt(4 / rows)


def criterion(
    fits: Sequence[Fit],
    signal: float,
    rows: int,
    noise_scale: float,
    weighted_for: Fit | None = None,
    variance: float | None = None,
) -> Criterion:
    """The criterion for `fits`, one of which has all the terms.

    Args:
        noise_scale: How much more noise the fits assume than the samples showed.
        weighted_for: The model that the weights were made for, if any.
        variance: σ², if the rows are not independent.
    """
    usable = [fit for fit in fits if len(fit.subset) <= rows / 2] or [fits[0]]
    best = min(usable, key=lambda fit: fit.loss / max(rows - len(fit.subset), 1))
    return Criterion(
        variance or best.loss / max(rows - len(best.subset), 1),
        unexplained(best, rows, noise_scale),
        signal,
        max(len(fit.subset) for fit in fits),
        anchor=weighted_for or best,
    )
