"""Constraints on the terms and coefficients of all equations together."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from vsi_fenicsx.discovery.posterior import joint_prior, limits_of
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.unknowns import nonlinear_keys, weights_of
from vsi_fenicsx.library.terms import rate_name
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.initial_guesses import flattened, still_fields
from vsi_fenicsx.selection.fits import Priors
from vsi_fenicsx.selection.joint import JointPrior


@dataclass(frozen=True)
class Constraints:
    """What may be in a model.

    Attributes:
        complexity: Of every coefficient that may be fitted.
        kept: Those of them that every model has.
        trusted: The terms of each equation that the regression found without a warning.
        joint: Gives the prior of a fit with unknowns or equalities, which keeps its terms.
        nonlinear: The parameters that may only change so fast.
    """

    complexity: Mapping[Key, float]
    kept: Collection[Key]
    bounds: Mapping[Key, tuple[float, float]]
    fixed: Coefficients
    trusted: Collection[Key]
    joint: Callable[[Sequence[Key]], JointPrior] | None = None
    nonlinear: Collection[Key] = ()

    @classmethod
    def of(cls, problem: Problem, result: Result) -> Self:
        """From the regression's problem and its result."""
        names, targets = problem.names, problem.targets
        free = [((t.field, names[j]), t.priors, i) for t in targets for i, j in enumerate(t.free)]
        # Any terms that cancel would fit a steady field, and a flux through a seam means nothing.
        still = still_fields(result)
        sides = [side for side, kind in result.boundaries.items() if kind != "periodic"]
        seams = {name for name in names if problem.misses(name, sides)}
        found = flattened(result.coefficients)
        free = [(k, p, i) for k, p, i in free if k in found or not (k[0] in still or k[1] in seams)]
        fixed = {(t.field, names[j]): value for t in targets for j, value in t.fixed.items()}
        if problem.unknowns or problem.equalities:
            keys = [*(key for key in found if key not in fixed), *weights_of(problem)]
            joint = partial(joint_prior, problem)
            return cls(
                dict.fromkeys(keys, 0.0),
                set(keys),
                limits_of(problem),
                fixed,
                (),
                joint,
                nonlinear_keys(problem),
            )
        return cls(
            {key: priors.complexity[i] for key, priors, i in free},
            {key for key, priors, i in free if i in priors.kept},
            {key: priors.bounds[i] for key, priors, i in free if i in priors.bounds},
            fixed,
            {key for key in found if all(each.field != key[0] for each in result.diagnostics)},
        )

    @property
    def selects(self) -> bool:
        """Whether the terms are open to choice."""
        return len(self.kept) < len(self.complexity)

    def is_link(self, field: str) -> bool:
        """Whether a field's equation only says that its derivative is its rate."""
        return any(name == rate_name(field) for name, _ in (*self.complexity, *self.fixed))

    def adjustable(self, keys: Iterable[Key]) -> list[Key]:
        """Those of `keys` that may be fitted, in a fixed order."""
        return sorted(key for key in set(keys) if key in self.complexity)

    def limits(self, key: Key) -> tuple[float, float]:
        """The bounds of one coefficient."""
        return self.bounds.get(key, (-np.inf, np.inf))

    def priors(self, keys: Sequence[Key]) -> Priors:
        """The priors of a regression whose columns are `keys`."""
        return Priors(
            tuple(i for i, key in enumerate(keys) if key in self.kept),
            {i: self.bounds[key] for i, key in enumerate(keys) if key in self.bounds},
            {i: self.complexity[key] for i, key in enumerate(keys)},
        )
