"""What the experiments give alone, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.model.covariance import among
from vsi_fenicsx.model.result import numbers_of
from vsi_fenicsx.selection import constants
from vsi_fenicsx.study.alone import Alone


@dataclass(frozen=True)
class Table:
    """Arrays are shaped (numbers, experiments).

    Attributes:
        covariances: Each experiment's, of its numbers.
        common: The part of each error that replicates may have in common.
        labels: The values of the labels that stand in terms.
    """

    names: Sequence[str]
    values: Array
    covariances: Array
    common: Array
    labels: Mapping[str, Array]

    @classmethod
    def of(cls, fits: Sequence[Alone], labels: Mapping[str, Array]) -> Self:
        """From fits of the same terms."""
        numbers = [numbers_of(each.result) for each in fits]
        names = [*numbers[0]]
        shape = len(names), len(fits)
        return cls(
            names,
            np.reshape([[own[name].value for own in numbers] for name in names], shape),
            np.array([among(each.result.covariance, names) for each in fits]),
            np.reshape([[each.common.get(name, 0.0) for each in fits] for name in names], shape),
            labels,
        )

    @property
    def is_fitted(self) -> list[bool]:
        """For each number, whether it has an error. One that was given has none."""
        return np.einsum("eii->ie", self.covariances).any(axis=1).tolist()

    @property
    def errors(self) -> Array:
        """Standard errors."""
        return floored(np.sqrt(np.einsum("eii->ie", self.covariances)), self.values)


def floored(errors: Array, values: Array) -> Array:
    """No measured law holds more closely than the score's floor, so no less is scatter."""
    return np.hypot(errors, constants.PRECISION * values) + np.finfo(float).tiny ** 0.25
