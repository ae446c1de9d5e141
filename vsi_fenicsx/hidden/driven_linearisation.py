"""The derivatives of a driven residual by the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.hidden.course import Outcome
from vsi_fenicsx.refinement.residual import Expansion

if TYPE_CHECKING:
    from vsi_fenicsx.hidden.driven_residual import DrivenResidual

_GROUPS, _PERIODS = 32, 8


@dataclass(frozen=True)
class Table:
    """Weighted derivatives by some coefficients.

    Attributes:
        projected: Those, the errors and the doubts, with the starts projected out.
        squares: Of each derivative, before that.
        controls: The starts' change with each coefficient, and what they lack now.
    """

    projected: Array
    squares: Array
    controls: Array


class DrivenLinearisation:
    """As `Linearisation` describes it, by finite differences. The models are run together."""

    def __init__(self, residual: "DrivenResidual", weights: Array) -> None:
        self._residual, self._roots = residual, np.sqrt(weights)[:, None, None]
        self._controls = residual.restarted.controls
        self._columns = dict[Key, Array]()
        self.base: Outcome | None = None

    def _find(self, keys: Sequence[Key]) -> None:
        residual, model = self._residual, self._residual.coefficients
        new = [key for key in keys if key not in self._columns]
        others = {key: {**model, key: model.get(key, 0.0) + residual.step(key)} for key in new}
        # A watched field's own coefficients leave the free fields as they are.
        inner = [key for key in new if key[0] not in residual.names]
        outcomes = {}
        if inner or self.base is None:
            self.base, *rest = residual.outcomes(
                [model, *map(others.__getitem__, inner)], self._controls
            )
            outcomes = dict(zip(inner, rest, strict=True))
            self._misses = residual.misses(model, self.base)
        for key, other in others.items():
            change = residual.misses(other, outcomes.pop(key, self.base)) - self._misses
            self._columns[key] = change / residual.step(key)

    def table(self, keys: Sequence[Key]) -> Table:
        """For these coefficients."""
        self._find(keys)
        raw = np.array([*map(self._columns.__getitem__, keys), self._misses])
        residual = self._residual
        if residual.is_rough:
            residual = replace(residual, earlier=self.base)
        rest, controls = residual.projected(raw)
        controls[:, -1:] = self._controls - self._residual.controls
        doubts = self._residual.doubts or np.zeros((2, *self._misses.shape))
        squares = np.sum((self._roots * raw[:-1]) ** 2, axis=(1, 2, 3)) + np.finfo(float).tiny
        return Table(self._roots * np.concatenate([rest, doubts]), squares, controls)

    def expansion(self, keys: Sequence[Key], goal: float | None, boost: float = 1.0) -> Expansion:
        table = self.table(keys)
        flat = table.projected.reshape(len(table.projected), -1)
        gram = flat @ flat.T
        shares = np.diag(gram)[: len(keys)] / table.squares
        return Expansion(gram, np.pad(table.controls, [(0, 0), (0, 2)]), shares)

    def clusters(self, keys: Sequence[Key], controls: Array, basis: Array) -> list[Array]:
        """By groups of waves, and by period."""
        table, count = self.table(keys).projected, len(keys)
        table = np.concatenate([np.tensordot(basis.T, table[:count], 1), table[count : count + 1]])
        groups = [table[..., first::_GROUPS] for first in range(min(_GROUPS, table.shape[-1]))]
        parts = groups, np.array_split(table, _PERIODS, axis=2)
        return [
            np.array([np.tensordot(p[:count], p, ((1, 2, 3), (1, 2, 3))) for p in each])
            for each in parts
        ]

    def noise_curvature(self, keys: Sequence[Key], curvature: Array) -> Array:
        return np.zeros_like(curvature)
