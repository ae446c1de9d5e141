"""What the user knows of one equation's coefficients, by column."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from vsi_fenicsx.core.arrays import Array

type Subset = tuple[int, ...]


@dataclass(frozen=True)
class Priors:
    """Beliefs about the columns.

    Attributes:
        kept: The columns that are in every model.
        bounds: (lower, upper) for some columns.
        complexity: For each column, how far it is from a plain linear term.
        high_order: The columns with third or fourth derivatives.
        is_ill_posed: Tells whether these columns with these signs amplify short waves unchecked.
        imitated: A root of the covariance of the coefficients that errors of calibration imitate.
    """

    kept: Subset = ()
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    complexity: Mapping[int, float] = field(default_factory=dict)
    high_order: Subset = ()
    is_ill_posed: Callable[[Subset, tuple[bool, ...]], bool] | None = field(
        default=None, compare=False
    )
    imitated: Array | None = field(default=None, compare=False)

    def of(self, subset: Subset) -> "Priors":
        """The beliefs about these columns alone, numbered anew."""
        return Priors(
            tuple(i for i, j in enumerate(subset) if j in self.kept),
            {i: self.bounds[j] for i, j in enumerate(subset) if j in self.bounds},
            {i: self.complexity[j] for i, j in enumerate(subset) if j in self.complexity},
        )

    def limits(self, subset: Iterable[int]) -> Array:
        """The lower bounds of these columns, and their upper bounds."""
        return np.reshape([self.bounds.get(j, (-np.inf, np.inf)) for j in subset], (-1, 2)).T
