"""The checks of an equation that the default method has fitted.

Every module here has `check(evidence)`, which yields diagnostics. They run in alphabetical order.
"""

import pkgutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.terms import Variation
from vsi_fenicsx.model.diagnostics import STEADY_STATE, Diagnostic, diagnostic
from vsi_fenicsx.model.result import Estimate


@dataclass(frozen=True)
class Evidence:
    """What a check may look at."""

    problem: Problem
    fit: EquationFit

    @property
    def field(self) -> str:
        """Whose equation it is."""
        return self.fit.target.field

    @property
    def selects(self) -> bool:
        """Whether the terms were chosen from the data, rather than named."""
        return self.problem.named is None

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The equation, by term."""
        best = self.fit.selection.fit
        names = self.problem.names
        return self.fit.target.estimates(
            names, best.subset, best.coefficients, self.fit.half_widths
        )

    @property
    def hint(self) -> str:
        """What to try if terms are missing."""
        flows = any(f.order == 1 and not f.on_boundary for f in self.problem.facts.values())
        narrow = self.selects and not flows and not self.problem.elsewhere
        return " If anything drifts or flows, try --library transport." * narrow

    def names(self, columns: Iterable[int]) -> list[str]:
        """The terms of some columns of the selection."""
        terms = [self.problem.terms[self.fit.target.free[j]] for j in columns]
        return [term.unknown if isinstance(term, Variation) else term.name for term in terms]

    @property
    def sizes(self) -> Array:
        """Of the selected coefficients. A mode of an unknown counts as large as the unknown."""
        best, target = self.fit.selection.fit, self.fit.target
        values = target.coefficients(self.problem.names, best.subset, best.coefficients)
        terms = [self.problem.terms[target.free[j]] for j in best.subset]

        def size(term: Variation) -> float:
            unknown = self.problem.unknowns[term.unknown]
            modes = [
                t
                for t in terms
                if isinstance(t, Variation) and (t.of, t.unknown) == (term.of, term.unknown)
            ]
            change = sum(values[mode.name] * mode.direction for mode in modes)
            weights = values[term.of] * unknown.spline.weights.ravel() + change
            return unknown.mean_size(unknown.spline.design(unknown.axes) @ weights)

        return np.abs([size(t) if isinstance(t, Variation) else values[t.name] for t in terms])


def diagnose(evidence: Evidence) -> Iterator[Diagnostic]:
    """The findings of all checks. An equation with no signal or no terms needs no others."""
    fit, selection = evidence.fit, evidence.fit.selection
    if fit.still and selection.fit.loss >= 0.5 * selection.null.loss:
        yield diagnostic(
            STEADY_STATE,
            evidence.field,
            "it does not change in time beyond its noise. A steady state fixes only the ratios of "
            "the terms, so no equation can be read from it. Record a transient.",
        )
    elif not selection.fit.subset and not fit.target.fixed:
        yield diagnostic(
            "no-terms",
            evidence.field,
            "no term explains its time derivative. The library lacks the terms, the noise is too "
            f"high, or the frames are too far apart.{evidence.hint}",
        )
    else:
        for module in pkgutil.iter_modules(__path__):
            yield from import_module(f"{__name__}.{module.name}").check(evidence)
