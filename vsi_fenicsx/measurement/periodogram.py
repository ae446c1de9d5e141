"""Periodograms of frames, and the textures that fit them."""

import numpy as np
from numpy import fft

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.noise import Texture, gaussian_power, squared_wavenumbers

CLEAR = 1.5  # variances that differ by less than this factor are taken to be equal
_RINGS = 16
_LENGTHS = np.geomspace(0.35, 6.0, 100)  # in pixels
_REACH = 1.6  # a smooth part is extrapolated from no less than exp(−1.6²) of its power
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


class Rings:
    """Periodograms of frames, averaged over rings of equal wavenumber."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._axes = shape, range(-len(shape), 0)
        self.squares = squared_wavenumbers(shape)
        count = min(_RINGS, max(shape) // 6)
        ring = np.minimum(np.sqrt(self.squares) / np.pi * count, count).astype(int)
        # Most modes of a real transform stand for their mirror images too.
        modes = 2 - (2 * np.arange(ring.shape[-1]) % shape[-1] == 0)
        members = np.array([(modes * (ring == i)).ravel() for i in np.unique(ring)])
        self.counts = members.sum(axis=1)
        self._shares = (members / self.counts[:, None]).T

    def mean(self, values: Array) -> Array:
        """Over each ring, for one spectrum or a stack of them."""
        return values.reshape(*values.shape[: -len(self._shape)], -1) @ self._shares

    def power(self, frames: Array, taper: Array | float = 1.0) -> Array:
        """Of one frame or of each. White noise gives its variance in every ring."""
        present = np.isfinite(frames)
        waves = fft.rfftn(np.where(present, taper * frames, 0.0), axes=self._axes)
        energy = np.sum(present * np.square(taper), axis=tuple(self._axes))
        return self.mean(waves.real**2 + waves.imag**2) / energy[..., None]

    def usual_power(self, frames: Array) -> Array | None:
        """Of the frames that are mostly whole, without those that are far stronger."""
        whole = _mostly_whole(frames)
        if not len(whole):
            return None
        powers = self.power(whole)
        usual = powers <= np.median(powers, axis=0) * (2 + 20 / self.counts)
        return np.sum(usual * powers, axis=0) / usual.sum(axis=0)

    def of_texture(self, texture: Texture) -> Array:
        """The power that it has."""
        smooth = self.mean(gaussian_power(self._shape, texture.length or _LENGTHS[0]))
        return texture.white + texture.smooth * smooth

    def texture(self, power: Array, first: int, doubt: Array) -> Texture | None:
        """The texture nearest to `power` from ring `first` on, given its `doubt`.

        Power that falls too steeply is the tail of the signal, so such rings are passed over.
        """
        wavenumbers = np.sqrt(self.mean(self.squares))
        gaussians = self.mean(gaussian_power(self._shape, _LENGTHS))
        for start in range(first, len(power) - 3):
            texture = _nearest_texture(power[start:], gaussians[:, start:], doubt[start:])
            if not texture.smooth or texture.length * wavenumbers[start] < _REACH:
                return texture
        return None

    def is_everywhere(
        self, frames: Array, band: Array, taper: Array | float = 1.0, white: float = 0.0
    ) -> bool:
        """Whether the frames' waves in `band` are spread as noise is. Signal sits at features.

        Args:
            white: The share of their power that is known to be noise.
        """
        window, ratios = np.broadcast_to(taper, self._shape), []
        for frame in _mostly_whole(frames)[:16]:
            passed = band * fft.rfftn(window * np.nan_to_num(frame))
            waves = fft.irfftn(passed, self._shape, self._axes)
            seen = np.isfinite(frame) & (window > 0.1)
            squares = (waves[seen] / window[seen]) ** 2
            ratios.append(
                np.median(squares) / (_MEDIAN_SQUARE * squares.mean() + np.finfo(float).tiny)
            )
        return bool(np.median(ratios) > white + (1 - white) / CLEAR)


def _mostly_whole(frames: Array) -> Array:
    """Those with over half as many samples as the fullest."""
    counts = np.isfinite(frames).reshape(len(frames), -1).sum(axis=1)
    return frames[counts > counts.max() / 2]


def _nearest_texture(power: Array, gaussians: Array, doubt: Array) -> Texture:
    """Non-negative least squares for the two variances, at each of the lengths."""
    target, flat, curves = power / doubt, 1 / doubt, gaussians / doubt
    tiny = np.finfo(float).tiny
    bent = curves - np.outer(curves @ flat, flat) / (flat @ flat)
    smooth = np.maximum(bent @ target / (np.sum(bent**2, axis=1) + tiny), 0)
    white = (target - smooth[:, None] * curves) @ flat / (flat @ flat)
    alone = np.maximum(curves @ target / (np.sum(curves**2, axis=1) + tiny), 0)
    smooth = np.where(white < 0, alone, smooth)
    white = np.maximum(white, 0)
    misfit = target - white[:, None] * flat - smooth[:, None] * curves
    best = np.argmin(np.sum(misfit**2, axis=1))
    return Texture(float(white[best]), float(smooth[best]), float(_LENGTHS[best]))
