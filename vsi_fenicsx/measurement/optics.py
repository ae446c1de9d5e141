"""Undo a frame's shift and blur, by a Fourier filter along each axis."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.splines import Axis

_MOST_GAIN = 30.0  # no wave is restored from less than one part in so many


def nearest_filled(frame: Array) -> Array:
    """The frame with the nearest sample in each gap."""
    missing = np.isnan(frame)
    if not missing.any() or missing.all():
        return np.nan_to_num(frame)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return frame[tuple(nearest)]


def refocused(
    frame: Array, axes: Sequence[Axis], shift: Array, blur: Array, bandwidth: Array
) -> Array:
    """The frame as it was before it moved by `shift` and was smoothed by a Gaussian.

    Args:
        blur: The Gaussian's variance along each axis. All lengths are in pixels.
        bandwidth: The highest wavenumber of the signal. Beyond it there is only noise, which
            is not amplified.
    """
    values = nearest_filled(frame)
    for i, axis in enumerate(axes):
        if not (shift[i] or blur[i]):
            continue
        count = len(axis.samples)
        if axis.period is None:
            ring = np.r_[:count, count - 2 : 0 : -1]
        else:
            ring = np.arange(len(axis.stations) - 1)
        k = 2 * np.pi * fft.rfftfreq(len(ring))
        exponent = blur[i] * k**2 / 2 / (1 + (k / bandwidth[i]) ** 12)
        exponent /= (1 + (exponent / np.log(_MOST_GAIN)) ** 8) ** (1 / 8)
        waves = fft.rfft(np.moveaxis(values, i, -1)[..., ring])
        change = fft.irfft(waves * np.expm1(exponent + 1j * k * shift[i]), len(ring))
        values = values + np.moveaxis(change[..., np.arange(count) % len(ring)], -1, i)
    return np.where(np.isnan(frame), np.nan, values)
