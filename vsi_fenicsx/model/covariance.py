"""The covariance of a result's numbers, named "FIELD:TERM" or by the parameter's name."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError


@dataclass(frozen=True)
class Covariance:
    """Of the fitted coefficients and parameters. `numpy.array` gives the matrix.

    It holds every doubt that the intervals do: each is 1.96 standard deviations to either side,
    unless a bound cuts it short or it is of a logarithm.

    Attributes:
        names: "FIELD:TERM" for a coefficient, and its own name for a parameter.
    """

    names: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if {len(self.matrix), len(set(self.names)), *map(len, self.matrix)} != {len(self.names)}:
            raise InputError("A covariance needs a row and a column for each of its names.")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.matrix, dtype=dtype or float).reshape(2 * [len(self.names)])

    def to_dataframe(self) -> Any:
        """The matrix as a pandas DataFrame, with the names on both axes."""
        import pandas

        return pandas.DataFrame(np.array(self), self.names, self.names)


def qualified(field: str, term: str) -> str:
    """The name of a coefficient."""
    return f"{field}:{term}"


def covariance_of(names: Sequence[str], matrix: Array) -> Covariance:
    """From an array."""
    return Covariance(tuple(names), tuple(map(tuple, matrix.tolist())))


def from_roots(roots: Mapping[str, Array]) -> Covariance:
    """From each name's row of a root of the matrix."""
    root = np.array([*roots.values()]) if roots else np.zeros((0, 0))
    return covariance_of([*roots], root @ root.T)


def among(covariance: Covariance | None, names: Sequence[str]) -> Array:
    """The matrix of these names, with zeros for those that it lacks."""
    if not (covariance and covariance.names and names):
        return np.zeros(2 * [len(names)])
    choice = np.array([[name == each for each in covariance.names] for name in names], float)
    return choice @ np.nan_to_num(np.array(covariance)) @ choice.T


def combined(parts: Iterable[Covariance | None]) -> Covariance:
    """Independent parts side by side. Of two with one name, the later counts."""
    names, matrix = list[str](), np.zeros((0, 0))
    for part in filter(None, parts):
        kept = [name for name in names if name not in part.names]
        matrix = np.pad(among(covariance_of(names, matrix), kept), (0, len(part.names)))
        matrix[len(kept) :, len(kept) :] = np.array(part)
        names = [*kept, *part.names]
    return covariance_of(names, matrix)


def renamed(covariance: Covariance | None, new: Callable[[str], str | None]) -> Covariance | None:
    """Under other names. Those that get None are left out."""
    if covariance is None:
        return None
    names = {name: other for name in covariance.names if (other := new(name))}
    return covariance_of([*names.values()], among(covariance, [*names]))
