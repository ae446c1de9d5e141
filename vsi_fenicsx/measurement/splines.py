"""Quintic B-splines along one axis: those that fit the data, and those that test the residual."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from vsi_fenicsx.core.arrays import Array, Indices

DEGREE = 5
_STABLE_SHARE = 0.7  # with more splines than this share of the samples, interpolate instead
_END_SAMPLES = 3


@dataclass(frozen=True)
class Axis:
    """Where the samples lie along one axis. `period` is set if the axis wraps around."""

    samples: Array
    period: float | None = None

    @property
    def stations(self) -> Array:
        """The samples, closed by the image of the first if a periodic axis does not repeat it."""
        start, last_step = self.samples[0], self.samples[-1] - self.samples[-2]
        if self.period is None or start + self.period - self.samples[-1] < last_step / 2:
            return self.samples
        return np.append(self.samples, start + self.period)

    def breaks(self, intervals: int) -> Array:
        """Ends of intervals that hold equally many samples, so they follow an uneven grid."""
        stations = self.stations
        places = np.linspace(0, len(stations) - 1, intervals + 1)
        return np.interp(places, np.arange(len(stations)), stations)

    @property
    def most_intervals(self) -> int:
        """The most intervals that are fitted by least squares. More means interpolation."""
        return int(_STABLE_SHARE * len(self.stations)) - DEGREE


@dataclass(frozen=True)
class Splines:
    """A basis. Column `fold[i]` is the sum of the B-splines i that map to it."""

    knots: Array
    fold: Indices | None = None
    degree: int = DEGREE

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._raw_size if self.fold is None else int(self.fold.max()) + 1

    @property
    def _raw_size(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def breaks(self) -> Array:
        """The ends of the intervals."""
        return self.knots[self.degree : len(self.knots) - self.degree]

    def design(self, x: Array, derivative: int = 0) -> sparse.csr_array:
        """Values or derivatives at `x`, a row for each point."""
        columns, values = self._nonzero(np.clip(x, *self.breaks[[0, -1]]), derivative)
        starts = np.arange(len(x) + 1) * (self.degree + 1)
        matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(x), self.size))
        matrix.sum_duplicates()
        return matrix

    def dense(self, x: Array, derivative: int = 0) -> Array:
        """Values or derivatives at `x`, a row for each point."""
        columns, values = self._nonzero(np.ravel(x), derivative)
        places = columns + self.size * np.arange(len(columns))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), len(columns) * self.size)
        return np.asarray(sums, dtype=float).reshape(*np.shape(x), self.size)

    def gram(self, derivative: int = 0) -> Array:
        """Integrals of the products of two functions' derivatives."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        values = self.dense((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return values.T @ (values * (half * weights).reshape(-1, 1))

    def _nonzero(self, x: Array, derivative: int) -> tuple[Indices, Array]:
        """The columns and values of the B-splines at each point, by de Boor's recurrence.

        SciPy has it too, but importing `scipy.interpolate` takes longer than a small fit.
        """
        k = self.degree
        interval = np.searchsorted(self.breaks[1:-1], x, "right")
        knots = self.knots[interval + np.arange(1, 2 * k + 1)[:, None]]
        values = np.zeros((k + 1, len(x)))
        values[0] = derivative <= k
        for degree in range(1, k + 1):
            left, right = knots[k - degree : k], knots[k : k + degree]
            shares = values[:degree] / (right - left)
            differentiate = degree > k - derivative
            values[:degree] = shares * (-degree if differentiate else right - x)
            values[1 : degree + 1] += shares * (degree if differentiate else x - left)
        raw = interval[:, None] + np.arange(k + 1)
        return raw if self.fold is None else self.fold[raw], values.T


def fitting_splines(axis: Axis, intervals: int) -> Splines:
    """A basis to project samples onto. Past `axis.most_intervals`, it interpolates them."""
    interpolate = intervals > axis.most_intervals
    if axis.period is not None:
        return extended_splines(axis.stations if interpolate else axis.breaks(intervals), "wrap")
    degree, skip = min(DEGREE, len(axis.samples) - 1), (DEGREE + 1) // 2
    # A knot closer to an end than this many samples makes the fit amplify noise there.
    count = len(axis.samples) - 1
    margin = min(max(count / intervals, _END_SAMPLES), count / 2)
    places = np.linspace(margin, count - margin, intervals - 1)
    inner = np.interp(places, np.arange(count + 1), axis.samples)
    inner = axis.samples[skip:-skip] if interpolate else inner
    first, last = (np.full(degree + 1, end) for end in axis.samples[[0, -1]])
    return Splines(np.concatenate([first, inner, last]), degree=degree)


def extended_splines(breaks: Array, ends: Literal["wrap", "symmetric"]) -> Splines:
    """Splines that are periodic, or even about both ends and so have no slope there."""
    count = len(breaks) - 1
    steps = np.pad(np.diff(breaks), DEGREE, mode=ends)
    before, after = np.cumsum(steps[:DEGREE][::-1])[::-1], np.cumsum(steps[-DEGREE:])
    knots = np.r_[breaks[0] - before, breaks, breaks[-1] + after]
    centres = np.arange(count + DEGREE) - DEGREE // 2
    if ends == "wrap":
        return Splines(knots, centres % count)
    return Splines(knots, count - np.abs(centres % (2 * count) - count))


def ladder(first: int, last: int) -> list[int]:
    """Whole numbers from `first` to `last`, each about a fifth above the one before."""
    if last < first:
        return []
    rungs = np.geomspace(first, last, int(np.log(last / first) / np.log(1.2)) + 2)
    return sorted(set(np.round(rungs).astype(int).tolist()))
