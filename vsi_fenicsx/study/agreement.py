"""Whether experiments share their coefficients, and what doubt about that does to the intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.discovery.results import coefficient_names
from vsi_fenicsx.model.covariance import covariance_of
from vsi_fenicsx.model.diagnostics import too_noisy
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.result import Result, numbers_of, with_numbers
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.population import Population
from vsi_fenicsx.study.function_means import compared
from vsi_fenicsx.study.table import floored

# Probabilities that there is no scatter.
_RULED_OUT = 0.02  # below it, each experiment gets coefficients of its own
_ESTABLISHED = 0.7  # above it, the intervals are those of shared coefficients


@dataclass(frozen=True)
class Agreement:
    """By the name of each number and function: the probability that it is shared, and so on.

    Attributes:
        widening: The factor by which the doubt about that widens its interval.
        scatter: The estimate of the relative scatter.
    """

    probability: Mapping[str, float]
    widening: Mapping[str, float]
    scatter: Mapping[str, float]

    @classmethod
    def of(
        cls,
        pooled: Result,
        alone: Sequence[Mapping[str, Parameter]],
        functions: Sequence[Mapping[str, Function]],
    ) -> "Agreement":
        """From the numbers and functions that the experiments give alone with its terms."""
        samples = dict[str, Population | None]()
        for name, shared in numbers_of(pooled).items():
            own = [each[name] for each in alone if name in each]
            values = np.array([[each.value for each in own]])
            errors = np.array([[np.ptp(each.interval) / (2 * Z) for each in own]])
            if errors.all() and len(own) > 1:
                sizes, design = np.full(values.shape, abs(shared.value)), np.ones((len(own), 1))
                samples[name] = Population(values, floored(errors, values), sizes, design)
        for name in pooled.functions if len(functions) > 1 else ():
            samples[name] = compared(
                [each[name] for each in functions], np.zeros(len(functions), int)
            )
        found = {name: each for name, each in samples.items() if each}
        return cls(
            {name: float(np.median(each.agreement)) for name, each in found.items()},
            {name: float(np.median(_widening(each))) for name, each in found.items()},
            {name: float(np.median(each.scatter)) for name, each in found.items()},
        )

    @property
    def is_ruled_out(self) -> bool:
        """Whether some number clearly differs between the experiments."""
        return min(self.probability.values(), default=1.0) < _RULED_OUT

    def applied(self, result: Result, limits: Mapping[str, tuple[float, float]]) -> Result:
        """A result of shared coefficients, with the scatter, and intervals that allow for it."""
        numbers, before = {}, numbers_of(result)
        for name in (name for name in before if name in self.scatter):
            old = before[name]
            ends = old.value + self.widening[name] * (np.array(old.interval) - old.value)
            low, high = np.clip(ends, *limits.get(name, (-np.inf, np.inf))).tolist()
            ends_ = (low, high) if self.widening[name] > 1 else old.interval
            numbers[name] = replace(old, interval=ends_, scatter=self.scatter[name])
        functions = {n: _widened(f, self.widening.get(n, 1.0)) for n, f in result.functions.items()}
        result = replace(with_numbers(result, numbers), functions=functions)
        if covariance := result.covariance:
            factors = [self.widening.get(name, 1.0) for name in covariance.names]
            matrix = np.array(covariance) * np.outer(factors, factors)
            result = replace(result, covariance=covariance_of(covariance.names, matrix))
        doubts = list(result.diagnostics)
        for field, equation in result.equations.items():
            if not any((each.code, each.field) == ("too-noisy", field) for each in doubts):
                sizes = {
                    t: (e.coefficient, float(np.ptp(e.interval)) / 2)
                    for t, e in equation.terms.items()
                }
                doubts += too_noisy(field, sizes)
        return result.diagnosed(doubts)


def rows_alone(regression: Regression) -> list[dict[str, Parameter]]:
    """What each experiment's own rows of a regression give. Collective."""

    def numbers() -> list[dict[str, Parameter]]:
        problem = regression.evidence.problem
        found = [dict[str, Parameter]() for _ in problem.experiments]
        for fit in regression.fits.values():
            for own, estimated in zip(found, fit.apart, strict=False):
                values, halves = (
                    estimated.fit.coefficients,
                    Z * np.linalg.norm(estimated.root, axis=1),
                )
                for name, value, half in zip(
                    coefficient_names(problem, fit), values.tolist(), halves.tolist(), strict=True
                ):
                    own[name] = Parameter(value, (value - half, value + half))
        return found

    return on_root(numbers, regression.problem.comm)


def _widening(population: Population) -> Array:
    whole, shared = (
        population.half_widths(np.eye(1), is_shared=each)[:, 0] for each in (False, True)
    )
    return np.where(population.agreement < _ESTABLISHED, np.maximum(whole / shared, 1), 1.0)


def _widened(function: Function, factor: float) -> Function:
    if factor == 1 or function.lower is None:
        return function
    values = np.array(function.values)
    lower, upper = (
        values + factor * (np.array(t) - values) for t in (function.lower, function.upper)
    )
    return replace(function, lower=lower, upper=upper)
