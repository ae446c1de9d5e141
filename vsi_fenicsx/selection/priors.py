"""What the user knows of one equation's coefficients, by column."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from vsi_fenicsx.selection.triangular import Array

type Subset = tuple[int, ...]


@dataclass(frozen=True)
class Priors:
    """Beliefs about the columns.

    Attributes:
        kept: The columns that are in every model.
        bounds: (lower, upper) for some columns.
        complexity: For each column, how far it is from a plain linear term.
        high_order: The columns with third or fourth derivatives.
    """

    kept: Subset = ()
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    complexity: Mapping[int, float] = field(default_factory=dict)
    high_order: Subset = ()

    def limits(self, subset: Iterable[int]) -> Array:
        """The lower bounds of these columns, and their upper bounds."""
        return np.reshape([self.bounds.get(j, (-np.inf, np.inf)) for j in subset], (-1, 2)).T
