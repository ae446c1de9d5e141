"""The noise of one field: its spectrum in space and time, and how it grows with the signal."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy import fft

from vsi_fenicsx.core.arrays import Array

# Even exact data is given this much noise, relative to its spread. It shows how sharply each term
# reacts to short waves.
TRACE = 1e-9


def squared_wavenumbers(shape: tuple[int, ...]) -> Array:
    """|k|² of each mode that `rfftn` gives of a frame, with lengths in pixels."""
    frequencies = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    return reduce(np.add.outer, [(2 * np.pi * f) ** 2 for f in frequencies])


def gaussian_power(shape: tuple[int, ...], lengths: Array | float) -> Array:
    """At those modes, the spectrum of unit noise smoothed by a Gaussian, for each of `lengths`."""
    widths = np.reshape(lengths, np.shape(lengths) + (1,) * len(shape))
    power = np.ones(())
    for axis, n in enumerate(shape, -len(shape)):
        offsets = (n * fft.fftfreq(n)).reshape(n, *[1] * (-1 - axis))
        kernel = np.exp(-((offsets / widths) ** 2) / 2)
        waves = fft.rfft(kernel) if axis == -1 else fft.fft(kernel, axis=axis)
        power = power * (waves.real**2 / np.sum(kernel**2, axis, keepdims=True))
    return power


@dataclass(frozen=True)
class Texture:
    """A stationary random field: a white part, and a part smoothed over `length` pixels.

    `white` and `smooth` are their variances.
    """

    white: float = 0.0
    smooth: float = 0.0
    length: float = 0.0

    @property
    def variance(self) -> float:
        """Of one sample."""
        return self.white + self.smooth

    def with_variance(self, variance: float) -> "Texture":
        """The same shape of spectrum at another level."""
        if not self.smooth:
            return Texture(variance)
        share = self.smooth / self.variance
        return replace(self, white=(1 - share) * variance, smooth=share * variance)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """One frame of it."""
        white = rng.standard_normal(shape)
        if not self.smooth:
            return np.sqrt(self.white) * white
        power = self.white + self.smooth * gaussian_power(shape, self.length)
        return fft.irfftn(fft.rfftn(white) * np.sqrt(power), shape, range(len(shape)))


@dataclass(frozen=True)
class Noise:
    """The sum of a part that changes between frames and a grain that does not.

    Attributes:
        memory: The correlation of the changing part in consecutive frames, as in an AR(1) process.
        levels: Values of the field, at which the changing part's variance is `ratios` times its
            mean. It is linear between them.
        step: What readings are rounded to, or 0. Its error is included in `changing`.
    """

    changing: Texture
    grain: Texture = Texture()
    memory: float = 0.0
    levels: tuple[float, ...] = ()
    ratios: tuple[float, ...] = ()
    step: float = 0.0

    @property
    def size(self) -> float:
        """The standard deviation of a sample's error."""
        return float(np.sqrt(self.changing.variance + self.grain.variance))

    @property
    def is_white(self) -> bool:
        """Whether the samples of one frame have equal and independent errors."""
        return not (self.changing.smooth or self.grain.smooth or self.levels)

    @property
    def is_undithered(self) -> bool:
        """Whether rounding is nearly all of the error."""
        return self.step**2 / 12 > 0.9 * self.size**2

    def rounding_error(self, field: Array, rng: np.random.Generator) -> Array:
        """The error of rounding a smooth `field`, with the lattice moved at random at each site.

        With the same `rng` for all frames, an error lasts for as long as the field is calm.
        """
        return self.step * ((field / self.step + rng.random(field.shape)) % 1 - 0.5)

    def relative_variance(self, values: Array) -> Array:
        """At each sample, the changing part's variance over its mean."""
        return np.interp(values, self.levels, self.ratios) if self.levels else np.ones_like(values)

    def draw(self, values: Array, rng: np.random.Generator, *, grain: bool = False) -> Array:
        """One frame of the changing part at samples with these `values`, or else the `grain`."""
        if grain:
            return self.grain.draw(values.shape, rng)
        return self.changing.draw(values.shape, rng) * np.sqrt(self.relative_variance(values))
