"""The value of an unknown: a uniform cubic B-spline in each of its arguments.

A parameter has no arguments, and one weight. Past its range a spline goes on along its tangent for
a little way, as noise takes a field there, and is then constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from numpy.polynomial import polynomial

from vsi_fenicsx.core.arrays import Array, Indices, along_axes, dense_kron

INTERVALS = {0: 0, 1: 25, 2: 10, 3: 3}  # along each axis, by the number of arguments
_TANGENT = 0.1  # as a share of the range
# By power of the place within an interval, the four B-splines that reach it.
_PIECES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SLOPES = [polynomial.polyder(_PIECES, m) for m in range(3)]


@dataclass(frozen=True, eq=False)
class Spline:
    """A function of the arguments `of`, with an axis of `weights` for each."""

    of: tuple[str, ...]
    ranges: tuple[tuple[float, float], ...]
    weights: Array

    @classmethod
    def constant(
        cls, value: float, of: Sequence[str] = (), ranges: Sequence[tuple[float, float]] = ()
    ) -> Self:
        """The same value everywhere."""
        shape = (INTERVALS[len(of)] + 3,) * len(of)
        return cls(tuple(of), tuple(ranges), np.full(shape, float(value)))

    @classmethod
    def through(cls, of: Sequence[str], axes: Sequence[Array], values: Array) -> Self:
        """The closest spline to a table that is interpolated linearly."""
        count = 2 * INTERVALS[len(of)] + 3
        ranges = tuple((float(x[0]), float(x[-1])) for x in axes)
        spline, maps = cls(tuple(of), ranges, np.zeros((count,) * len(of))), []
        for i, x in enumerate(axes):
            # A fine table is fitted at its own points, which spares it the error of its chords.
            fine = len(x) >= 1.5 * count and np.ptp(np.diff(x)) < 1e-6 * np.ptp(x)
            at = x if fine else np.linspace(x[0], x[-1], 4 * count)
            chords = np.column_stack([np.interp(at, x, unit) for unit in np.eye(len(x))])
            maps.append(np.linalg.lstsq(spline.basis(i, at), chords)[0])
        return replace(spline, weights=along_axes(maps, values))

    def with_weights(self, weights: Array | Sequence[float]) -> Self:
        """The same basis with other weights, in any shape."""
        return replace(self, weights=np.reshape(weights, self.weights.shape).astype(float))

    def share(self, axis: int, at: Any) -> Any:
        """Where values of one argument lie in its range, from 0 to 1."""
        low, high = self.ranges[axis]
        return (at - low) / (high - low)

    def local(self, axis: int, at: Array, order: int = 0) -> tuple[Indices, Array]:
        """The four B-splines that reach each value, and their derivatives by its `share`.

        The second has the shape (order + 1, values, 4).
        """
        count = self.weights.shape[axis] - 3
        place = np.nan_to_num(count * self.share(axis, at))
        within = np.clip(place, 0, count)
        first = np.minimum(within.astype(int), count - 1)
        powers = polynomial.polyvander(within - first, 3)
        value, slope, bend = (powers[:, : 4 - m] @ _SLOPES[m] for m in range(3))
        past, most = (place - within)[:, None], _TANGENT * count
        value += np.clip(past, -most, most) * slope
        parts = value, count * slope * (np.abs(past) < most), count**2 * bend * (past == 0)
        return first[:, None] + np.arange(4), np.array(parts[: order + 1])

    def basis(self, axis: int, at: Array) -> Array:
        """Each B-spline of one axis at these values."""
        columns, values = self.local(axis, at)
        matrix = np.zeros((len(at), self.weights.shape[axis]))
        np.put_along_axis(matrix, columns, values[0], axis=1)
        return matrix

    def design(self, axes: Sequence[Array]) -> Array:
        """The matrix from the weights to the values on a grid."""
        return dense_kron([self.basis(i, x) for i, x in enumerate(axes)])

    def expression(self, arguments: Sequence[Any], weights: Any) -> Any:
        """The spline in UFL. `weights` is a flat constant, so new values compile nothing."""
        entries: list[Any] = [weights[k] for k in range(self.weights.size)]
        for axis in reversed(range(len(self.of))):
            count = self.weights.shape[axis] - 3
            place = count * self.share(axis, arguments[axis])
            within = _clipped(place, 0, count)
            past = _clipped(place - within, -_TANGENT * count, _TANGENT * count)
            r = within - _chosen(place, [*map(float, range(count))])
            powers = [1, r + past, r * (r + 2 * past), r * r * (r + 3 * past)]
            pieces = [
                sum(c * p for c, p in zip(row, powers, strict=True)) for row in _PIECES.T.tolist()
            ]
            lines = [entries[k : k + count + 3] for k in range(0, len(entries), count + 3)]
            entries = [
                sum(piece * _chosen(place, line[j : j + count]) for j, piece in enumerate(pieces))
                for line in lines
            ]
        return entries[0]


def _clipped(value: Any, low: float, high: float) -> Any:
    return ufl.max_value(ufl.min_value(value, float(high)), float(low))


def _chosen(place: Any, options: Sequence[Any], first: int = 0) -> Any:
    """The option for the interval that `place` lies in."""
    if (half := len(options) // 2) == 0:
        return options[0]
    lower, upper = (
        _chosen(place, options[:half], first),
        _chosen(place, options[half:], first + half),
    )
    return ufl.conditional(ufl.lt(place, first + half), lower, upper)
