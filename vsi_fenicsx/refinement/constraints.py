"""Constraints on the terms and coefficients of all equations together, and a step within them."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.discovery.posterior import joint_prior, limits_of
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.unknowns import nonlinear_keys, weights_of
from vsi_fenicsx.library.terms import rate_name
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.fits import Priors
from vsi_fenicsx.selection.joint import JointFit, JointPrior, joint_fit, safe_share, squares
from vsi_fenicsx.selection.score import size_price

_STRIDE = 1.0  # the most that one step changes a logarithm


@dataclass(frozen=True)
class Solution:
    """The minimum of a quadratic and the priors. Its variables are coefficients or their logs.

    Attributes:
        start: The variables' present values.
        slopes: The derivative of each coefficient by its variable.
        promised: What the whole step is to gain.
        safe_share: The longest part of it that may be taken.
    """

    start: Array
    logs: Mask
    slopes: Array
    found: JointFit
    promised: float
    safe_share: float

    def _variables(self, share: float) -> Array:
        return self.found.values - (1 - share) * (self.found.values - self.start)

    @property
    def linear_step(self) -> Array:
        """The whole step in the coefficients, to first order."""
        return self.slopes * (self.found.values - self.start)

    def coefficients(self, share: float) -> Array:
        """After this share of the step."""
        variables = self._variables(share)
        return np.where(self.logs, np.exp(variables * self.logs), variables)

    def penalty(self, share: float) -> float:
        """That of the priors, there."""
        return squares(self.found.penalty, self._variables(share))


@dataclass(frozen=True)
class Constraints:
    """What may be in a model.

    Attributes:
        prices: Of every coefficient that may be fitted. Those that every model has cost nothing.
        trusted: The terms that a regression found without a warning.
        logs: The coefficients that are fitted as logarithms, as they are positive and may span
            decades.
    """

    problem: Problem
    prices: Mapping[Key, float]
    fixed: Coefficients
    trusted: Collection[Key] = ()
    logs: Collection[Key] = field(default_factory=frozenset)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """All that the problem allows."""
        prices, fixed = dict.fromkeys(weights_of(problem), 0.0), {}
        for target in problem.targets:
            for i, j in enumerate(target.free):
                prices[target.field, problem.names[j]] = target.priors.prices.get(i, 0.0)
            for j, value in target.fixed.items():
                fixed[target.field, problem.names[j]] = value
        return cls(problem, prices, fixed)

    @property
    def kept(self) -> list[Key]:
        """The coefficients that every model has."""
        return [key for key, price in self.prices.items() if not price]

    @property
    def selects(self) -> bool:
        """Whether the terms are open to choice."""
        return any(self.prices.values())

    def is_link(self, name: str) -> bool:
        """Whether a field's equation only says that its derivative is its rate."""
        return any(owner == rate_name(name) for owner, _ in (*self.prices, *self.fixed))

    def adjustable(self, keys: Iterable[Key]) -> list[Key]:
        """Those of `keys` that may be fitted, in a fixed order."""
        return sorted(key for key in set(keys) if key in self.prices)

    def chosen(self, keys: Iterable[Key]) -> list[Key]:
        """Those of `keys` that the trajectories must earn."""
        return [k for k in self.adjustable(keys) if self.prices[k] and k not in self.trusted]

    def after(self, keys: Iterable[Key]) -> Self:
        """Those for a model with these terms. An equation that lacked one is trusted no longer."""
        refuted = {name for name, _ in self.chosen(keys)}
        return replace(self, trusted={key for key in self.trusted if key[0] not in refuted})

    def price(self, keys: Sequence[Key]) -> float:
        """−2 log of the prior odds of these terms. A regression has paid for those it trusts."""
        chosen = self.chosen(keys)
        free = [key for key in self.adjustable(keys) if self.prices[key]]
        sizes = sum(map(size_price, Counter(name for name, _ in free).values()))
        paid = constants.RIVALRY * (len(free) - len(chosen))
        return sum(self.prices[key] for key in chosen) + paid + sizes

    def priors(self, keys: Sequence[Key]) -> Priors:
        """The priors of a regression whose columns are `keys`."""
        limits = limits_of(self.problem)
        return Priors(
            tuple(i for i, key in enumerate(keys) if not self.prices[key]),
            {i: limits[key] for i, key in enumerate(keys) if key in limits},
        )

    def solved(self, keys: Sequence[Key], rows: Array, values: Array) -> Solution:
        """The minimum of the rows [A | b], which were linearised at these values."""
        logs = np.array([key in self.logs for key in keys], dtype=bool)
        slopes = np.where(logs, values, 1.0)
        start = np.where(logs, np.log(slopes), values)

        def rewritten(matrix: Array, levels: Array) -> Array:
            return np.c_[matrix * slopes, levels + matrix @ (slopes * start - values)]

        prior = joint_prior(self.problem, keys)
        rows, ties = (
            rewritten(rows[:, :-1], rows[:, -1]),
            rewritten(prior.constraints, prior.levels),
        )
        limits = prior.limits.copy()
        with np.errstate(divide="ignore"):
            limits[:, logs] = np.log(np.maximum(limits[:, logs], 0))
        found = joint_fit(rows, JointPrior(prior.splines, ties[:, :-1], ties[:, -1], limits))
        whole = np.vstack([rows, found.penalty])
        slow = np.array([key in nonlinear_keys(self.problem) for key in keys], dtype=bool) & ~logs
        stride = np.abs(found.values - start)[logs].max(initial=_STRIDE) / _STRIDE
        share = min(safe_share(start[slow], found.values[slow]), 1 / stride)
        promised = squares(whole, start) - squares(whole, found.values)
        return Solution(start, logs, slopes, found, promised, share)
