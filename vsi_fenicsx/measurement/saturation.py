"""Restore samples that the detector clipped: Tobit regression with a Gaussian-process prior."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage
from scipy.special import log_ndtr

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.model import nearest_filled
from vsi_fenicsx.measurement.outliers import Patch

_MARGIN = 8  # unobserved pixels around a frame, so that the prior assumes nothing of its edges
_ITERATIONS = 80
_LEARNING_ROUNDS = 3


class Declipper:
    """Learns the field's spectrum from a few clipped `frames`, by the EM algorithm.

    Args:
        level: Readings this high are only known to be at least this high.
        noise: The standard deviation of the noise there.
    """

    def __init__(self, frames: Sequence[Array], level: float, noise: float) -> None:
        self._level, self._noise, shape = level, noise, frames[0].shape
        self._shape = tuple(fft.next_fast_len(n + 2 * _MARGIN, real=True) for n in shape)
        self._inside = tuple(slice(_MARGIN, _MARGIN + n) for n in shape)
        self._taper = np.ones(())
        for n in shape:
            self._taper = np.multiply.outer(self._taper, _flat_topped(n))
        self._learn([nearest_filled(frame) for frame in frames])
        for _ in range(_LEARNING_ROUNDS):
            self._learn([self._restored(frame) for frame in frames])

    def __call__(self, frame: Array) -> Patch:
        """The clipped samples, each with its expected value."""
        places = np.flatnonzero(frame >= self._level)
        return places, self._restored(frame).ravel()[places] if places.size else np.zeros(0)

    def _learn(self, frames: Sequence[Array]) -> None:
        """The Wiener filter of these frames."""
        centred = (self._taper * (u - np.average(u, weights=self._taper)) for u in frames)
        power = np.mean([np.abs(fft.fftn(u, self._shape)) ** 2 for u in centred], axis=0)
        power = ndimage.uniform_filter(power / np.sum(self._taper**2), 3, mode="wrap")
        signal = np.maximum(power[..., : self._shape[-1] // 2 + 1] / self._noise**2 - 1.3, 1e-3)
        self._filter = signal / (1 + signal)
        self._filter.flat[0] = 1.0

    def _restored(self, frame: Array) -> Array:
        """EM steps with Nesterov's momentum: expect the unseen samples, then smooth."""
        widths = [(_MARGIN, m - n - _MARGIN) for m, n in zip(self._shape, frame.shape, strict=True)]
        samples = np.pad(frame, widths, constant_values=np.nan)
        clipped = np.nonzero(samples >= self._level)
        exact = samples < self._level
        field = before = np.pad(nearest_filled(frame), widths, "reflect")
        for step in range(_ITERATIONS):
            ahead = field + step / (step + 3) * (field - before)
            expected = np.where(exact, samples, ahead)
            above = (ahead[clipped] - self._level) / self._noise
            mills = np.exp(-(above**2) / 2 - log_ndtr(above)) / np.sqrt(2 * np.pi)
            expected[clipped] += self._noise * mills
            before, field = field, fft.irfftn(self._filter * fft.rfftn(expected), self._shape)
        return expected[self._inside]


def _flat_topped(count: int) -> Array:
    """A smooth window that rises over the outer quarters."""
    inward = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(4 * inward / count, 1)) ** 4
