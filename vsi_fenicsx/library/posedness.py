"""Whether an equation lets ever shorter waves grow ever faster, at the values that the data has."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.utils.stacks import StackDict

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.library.facts import Facts, directions, written
from vsi_fenicsx.library.terms import Auxiliary, Term, root_field

_SHORT = 1e4  # a wavenumber at which only a term's highest derivatives count
_NUDGE = 1e-6 / _SHORT**2
_SLIGHT = 0.05  # of the fastest rate; a diffusivity that vanishes with the field may dip below 0


class Symbols:
    """The terms' principal symbols about uniform states. Rank-local.

    Args:
        states: Each field's value in each state.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        facts: Mapping[str, Facts],
        states: Mapping[str, Array],
        dim: int,
        tags: Mapping[str, int],
    ) -> None:
        self._terms, self._facts = {term.name: term for term in terms}, facts
        self._states, self._dim, self._tags = states, dim, tags
        self._rates = cache(self._growth_rates)

    def amplifying(self, field: str, coefficients: Mapping[str, float]) -> str | None:
        """The term that does most to make the equation of `field` ill-posed, if it is."""
        orders = {name: self._facts[name].order for name in coefficients}
        for order in sorted({n for n in orders.values() if n and n % 2 == 0}, reverse=True):
            names = [name for name in orders if orders[name] == order]
            symbols = [self._rates(name, field) for name in names]
            rates = np.array([coefficients[n] * s for n, s in zip(names, symbols, strict=True)])
            net = rates.sum(axis=0)
            if not np.isfinite(net).all() or not net.any():
                return None  # these terms cannot be judged, or act through another field
            if net.max() > _SLIGHT * np.abs(net).max():
                return names[int(np.argmax(rates[:, net.argmax()]))]
            if (net.reshape(len(directions(self._dim)), -1) < 0).any(axis=1).all():
                return None  # they damp short waves in every direction
        return None

    def _growth_rates(self, name: str, field: str) -> Array:
        """At which a term makes short waves of a field grow, by direction and state."""
        facts, count = self._facts[name], len(self._states[field])
        if facts.unknowns or facts.uses_position or facts.uses_time or facts.rates:
            return np.full(len(directions(self._dim)) * count, np.nan)
        form, variables, asked, _ = written(self._terms[name], self._states, self._dim, self._tags)
        integrands = [i.integrand() for i in expand_derivatives(form).integrals_by_type("cell")]

        def value(k: Array, state: int, nudge: float) -> float:
            # Real exponentials stand in for waves, so i is missing from each derivative.
            sizes: dict[str | Auxiliary, float] = {field: nudge}
            waves: dict[Any, Any] = {variables.w: _wave(1.0, 1.0, -k)}
            for u, values in self._states.items():
                own = sizes.get(u, 0.0)
                waves[variables.fields[u]] = _wave(float(values[state]) + own, own, k)
            for (base, axis), symbol in asked.items():
                square = float(np.sum(k**2 if axis is None else k[axis] ** 2))
                size = -sizes[base] * square if root_field((base, axis)) == field else 0.0
                sizes[base, axis], waves[symbol] = size, _wave(size, size, k)
            return sum(f.evaluate((0.0,) * self._dim, waves, (), StackDict()) for f in integrands)

        try:
            changes = [
                value(k, state, _NUDGE) - value(k, state, -_NUDGE)
                for k in _SHORT * directions(self._dim)
                for state in range(count)
            ]
        except (ArithmeticError, ValueError, TypeError):  # it has no value at a uniform state
            changes = [np.nan] * len(directions(self._dim)) * count
        return (-1) ** (facts.order // 2) * np.real(changes) / (2 * _NUDGE * _SHORT**facts.order)


def _wave(value: float, amplitude: float, k: Array) -> Callable[..., float]:
    return lambda x, axes=(): amplitude * prod(float(k[i]) for i in axes) if axes else value
