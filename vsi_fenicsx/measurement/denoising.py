"""Smooth a very noisy line of samples in space and time together, but spare its shocks.

Noise enters nonlinear terms squared and cubed, so under heavy noise it pays to remove what can be.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.splines import Axis, fitting_splines

MOST_SAMPLES = 1_000_000
_FINER = 2.0  # heavy noise hides detail that nonlinear terms still feel
_STEEPEST = 0.02
_SIGNIFICANT = 3.0


class Denoiser:
    """A linear smoother of (t, x) arrays, adapted to `values`.

    Args:
        intervals: Along each axis, those of the splines that keep what stands above the noise.

    Attributes:
        calm: `values` with as little noise as can be.
        has_jumps: Whether the smoothing would miss more than noise at the steepest places. The
            samples there are kept as they are.
    """

    def __init__(self, values: Array, axes: Sequence[Axis], intervals: Sequence[int]) -> None:
        coarse, self._bases = (
            [_basis(axis, round(n * factor)) for axis, n in zip(axes, intervals, strict=True)]
            for factor in (1, _FINER)
        )
        self.calm = _projected(values, coarse)
        slopes = np.abs(np.gradient(self.calm, axis=1))
        # The ends of a fit are noisy, and would pass for steep.
        slopes /= np.linalg.norm(np.gradient(coarse[1], axis=0), axis=1)
        slopes /= np.linalg.norm(coarse[0], axis=1)[:, None]
        steep = slopes >= np.quantile(slopes, 1 - _STEEPEST)
        squares = (values - _projected(values, self._bases)) ** 2
        freedom = 1 - np.outer(*(np.sum(basis**2, axis=1) for basis in self._bases))
        count = freedom[steep].sum()
        expected = squares.sum() * count / max(freedom.sum(), 1)
        self.has_jumps = bool(
            count > 1 and squares[steep].sum() > expected * (1 + _SIGNIFICANT * np.sqrt(2 / count))
        )
        width = len(axes[1].samples) / self._bases[1].shape[1]
        near = ndimage.maximum_filter(steep * float(self.has_jumps), 2 * round(width) + 1)
        self._kept = ndimage.gaussian_filter(near, 1.0)

    def __call__(self, values: Array) -> Array:
        """The smoothed array."""
        smooth = _projected(values, self._bases)
        return smooth + self._kept * (values - smooth)


def _basis(axis: Axis, intervals: int) -> Array:
    return np.linalg.qr(
        fitting_splines(axis, min(intervals, len(axis.samples))).dense(axis.samples)
    )[0]


def _projected(values: Array, bases: Sequence[Array]) -> Array:
    in_time, in_space = bases
    return in_time @ (in_time.T @ values @ in_space) @ in_space.T
