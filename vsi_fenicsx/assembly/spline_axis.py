"""Quadratic B-splines along one axis of a grid: from samples to weights, and on to curvatures."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from vsi_fenicsx.core.arrays import Array, midpoints
from vsi_fenicsx.measurement.splines import Splines


class SplineAxis:
    """Knots lie halfway between the samples, where interpolation is stable.

    Values and weights are arrays whose first index runs along the axis.

    Args:
        level: Whether the lower and the upper end have the condition ∇u·n = 0.

    Attributes:
        trial: All the B-splines, two more than the samples.
        tests: Those that meet the condition. At a level end, the last two B-splines are one.
        centres: Where each test lies.
    """

    def __init__(self, samples: Array, level: Sequence[bool]) -> None:
        self.samples, self._level = samples, np.array(level)
        knots = np.r_[[samples[0]] * 3, midpoints(samples), [samples[-1]] * 3]
        low, high = self._level.astype(int)
        self._fold = np.clip(np.arange(len(samples) + 2), low, len(samples) + 1 - high) - low
        self.trial, self.tests = Splines(knots, degree=2), Splines(knots, self._fold, degree=2)
        self._greville = midpoints(knots[1:-1])
        self.centres = np.r_[samples[0], self._greville[1 + low : -1 - high], samples[-1]]

    def weights(self, values: Array, *, control: bool, level: bool = False) -> Array:
        """Of the spline through the values, or of the one that has them as `control` variables.

        Its slope at an end is a cubic's, unless `level` imposes that end's condition.
        """
        x = self.samples
        slopes = np.array([_slope(x[end], values[end]) for end in (np.s_[:4], np.s_[:-5:-1])])
        slopes[self._level & level] = 0
        if not control:
            ends = [(1, slopes[0])], [(1, slopes[1])]
            return make_interp_spline(x, values, 2, self.trial.knots, ends, check_finite=False).c
        weights = make_interp_spline(x, values, 1, check_finite=False)(self._greville)
        for end, inner in ((0, 1), (-1, -2)):
            weights[end] = weights[inner] + slopes[end] * (x[end] - self._greville[inner])
        return weights

    def curvature(self, weights: Array, radial: int = 0) -> Array:
        """The weights of −(u″ + radial u′ / x), projected onto the tests.

        Cell by cell it is of second order in the spacing, and its projection of fourth.
        """
        nodes, shares = np.polynomial.legendre.leggauss(4)
        halves = np.diff(self.trial.breaks)[:, None] / 2
        x = (midpoints(self.trial.breaks)[:, None] + halves * nodes).ravel()
        tests = self.tests.design(x)
        integral = tests.T @ sparse.diags_array((halves * shares).ravel() * x**radial)
        operator = self.trial.design(x, 2)
        if radial:
            operator += sparse.diags_array(radial / x) @ self.trial.design(x, 1)
        load = integral @ operator @ weights.reshape(len(weights), -1)
        return -splu((integral @ tests).tocsc()).solve(load)[self._fold].reshape(weights.shape)


def _slope(x: Array, values: Array) -> Array:
    """At x[0], of the polynomial through the values."""
    step = x[1] - x[0]
    stencil = np.linalg.inv(np.vander((x - x[0]) / step, increasing=True))[1]
    return np.tensordot(stencil / step, values, 1)
