"""Restore samples that the detector clipped: Tobit regression with a Gaussian-process prior."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage
from scipy.special import erfcx

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.model import nearest_filled
from vsi_fenicsx.measurement.outliers import Patch

_MARGIN = 8  # unobserved pixels around a frame, so that the prior assumes nothing of its edges
_ITERATIONS = 80
_SETTLED = 0.025  # of the noise: a step this small ends them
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
        self._filter = (signal / (1 + signal)).astype(np.float32)
        self._filter.flat[0] = 1.0

    def _restored(self, frame: Array) -> Array:
        """EM steps with Nesterov's momentum: expect the unseen samples, then smooth."""
        widths = [(_MARGIN, m - n - _MARGIN) for m, n in zip(self._shape, frame.shape, strict=True)]
        # In units of the noise and about the level, single precision is ample, and twice as fast.
        scaled = (frame - self._level) / self._noise
        samples = np.pad(scaled, widths, constant_values=np.nan)
        unseen = np.flatnonzero(~(samples < 0))
        clipped = samples.flat[unseen] >= 0
        expected = np.pad(nearest_filled(scaled), widths, "reflect").astype(np.float32).ravel()
        field = before = expected[unseen]
        for step in range(_ITERATIONS):
            ahead = field + step / (step + 3) * (field - before)
            above = ahead[clipped].astype(float)
            ahead[clipped] += np.sqrt(2 / np.pi) / erfcx(-above / np.sqrt(2))  # the Mills ratio
            expected[unseen] = ahead
            waves = self._filter * fft.rfftn(expected.reshape(self._shape))
            before, field = field, fft.irfftn(waves, self._shape).take(unseen)
            moves = (field - before)[clipped]
            if step > _ITERATIONS // 8 and moves @ moves <= _SETTLED**2 * moves.size:
                break
        return self._level + self._noise * expected.reshape(self._shape)[self._inside].astype(float)


def _flat_topped(count: int) -> Array:
    """A smooth window that rises over the outer quarters."""
    inward = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(4 * inward / count, 1)) ** 4
