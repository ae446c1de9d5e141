"""The posterior odds of models, from the misfit of their simulations.

What noise does not explain is model discrepancy: error of discretisation, or a law that is only
approximate. It has a shape, so it counts as only a few independent values of unknown size.
"""

from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array

FREEDOM = 40.0  # ν: independent values that the discrepancy amounts to
PRECISION = 1e-3  # ε: no law is taken to hold more closely, relative to the time derivative
APPROXIMATION = 0.05  # δ: the most discrepancy, as a share of its square, beyond what is proven
RESEMBLANCE = 20.0  # ρ: a small discrepancy can hide so many times itself among the terms
COMPLEXITY = 0.25  # the cost of each degree above linear, as a share of a term's
SMALL_ERROR = 3e-4  # what discretisation may leave, as a share of the time derivative's square


@dataclass(frozen=True)
class Criterion:
    """Scores are −2 log of the posterior odds. No change of units alters them.

    Attributes:
        variance: σ², what noise alone lets a useless term take off the loss, on average.
        misfit: The loss that neither noise nor any of the terms explains.
        signal: The square of the time derivative.
        candidates: How many terms there are to choose from.
        truncation: The loss that is known to be error of discretisation.
    """

    variance: float
    misfit: float
    signal: float
    candidates: int
    truncation: float = 0.0

    @property
    def _floor(self) -> float:
        """The discrepancy that cannot be told from none."""
        allowance = PRECISION**2 * self.signal + self.truncation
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
