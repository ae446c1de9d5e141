"""The unknowns of a result: parameters inside terms, and functions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.typed_json import Bound

_TABLES = ("values", "lower", "upper", "density")


@dataclass(frozen=True)
class Parameter:
    """A number inside a term, with a 95 % interval. `scatter` is as for `Estimate`."""

    value: float
    interval: tuple[Bound, Bound] = (math.nan, math.nan)
    unit: str = ""
    scatter: float | None = None


@dataclass(frozen=True)
class Function:
    """A function that was learnt, as a table over the range that the data visits.

    Call it with an array for each argument. It is NaN outside that range.

    Attributes:
        of: Its arguments: fields, x, y, z or t.
        axes: The table's points along each.
        values: Nested as the axes are. `lower` and `upper` are the pointwise 95 % band.
        density: How much of the data lies at each point, relative to the most.
        formula: A short one that stays within the band, as text that a term may hold.
        up_to_constant: Whether only its differences matter. Its mean over the data is then 0.
    """

    of: tuple[str, ...]
    axes: tuple[tuple[float, ...], ...]
    values: Any
    lower: Any = None
    upper: Any = None
    density: Any = None
    formula: str | None = None
    up_to_constant: bool = False

    def __post_init__(self) -> None:
        rising = all(len(x) > 1 and np.all(np.diff(x) > 0) for x in self.axes)
        if not (0 < len(set(self.of)) == len(self.of) == len(self.axes) <= 3 and rising):
            raise InputError(
                "A function needs one to three arguments, and an axis that rises for each."
            )
        object.__setattr__(self, "axes", tuple(map(_nested, map(np.asarray, self.axes))))
        for key in _TABLES:
            if (table := getattr(self, key)) is None and key != "values":
                continue
            try:
                table = np.array(table)
            except ValueError:
                table = np.zeros(0)
            fits = table.shape == tuple(map(len, self.axes)) and table.dtype.kind in "if"
            if not (fits and np.isfinite(table).all()):
                raise InputError(
                    f"A function's {key} must be a finite number at each point of its axes."
                )
            object.__setattr__(self, key, _nested(table))

    def __call__(self, *arguments: Any) -> Array:
        """Its values, by linear interpolation."""
        return self._at(self.values, arguments)

    def band(self, *arguments: Any) -> tuple[Array, Array]:
        """The lower and the upper end of the pointwise 95 % band."""
        return self._at(self.lower, arguments), self._at(self.upper, arguments)

    def __repr__(self) -> str:
        spans = (f"{name} = {x[0]:g}:{x[-1]:g}" for name, x in zip(self.of, self.axes, strict=True))
        return f"<Function of {', '.join(spans)}>"

    def _at(self, table: Any, arguments: tuple[Any, ...]) -> Array:
        if len(arguments) != len(self.of):
            raise InputError(f"This function takes {', '.join(self.of)}. Give a value for each.")
        points = np.stack(np.broadcast_arrays(*arguments), axis=-1).astype(float)
        if table is None:
            return np.nan * points[..., 0]
        from scipy.interpolate import RegularGridInterpolator

        lookup = RegularGridInterpolator(self.axes, np.array(table), bounds_error=False)
        return lookup(points).reshape(points.shape[:-1])[()]


def _nested(table: Array) -> tuple[Any, ...]:
    return tuple(map(_nested, table)) if table.ndim > 1 else tuple(table.astype(float).tolist())
