"""The measurement model of one experiment, and the samples with its faults undone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.lighting import Lighting
from vsi_fenicsx.measurement.noise import Noise
from vsi_fenicsx.measurement.outliers import Patch
from vsi_fenicsx.measurement.splines import Axis

AS_ASKED = "as asked"
BEFORE_CHANGE, AFTER_CHANGE = "before a sudden change", "after a sudden change"
_MOST_GAIN = 30.0  # no wave is restored from less than one part in so many


@dataclass(frozen=True, eq=False)
class Distortion:
    """What was done to whole frames: reading = offset + gain · (field, blurred and moved).

    Attributes:
        axes: The grid, with its periods.
        bandwidth: Along each axis, the highest wavenumber of the signal, in radians a pixel.
        gain: As (frames, fields), like `offset`.
        shift: In pixels, as (frames, axes).
        blur: Along each axis, the variance of a Gaussian in square pixels.
        light: By the field's number, a further gain that varies over the view.
    """

    axes: tuple[Axis, ...]
    bandwidth: Array
    gain: Array
    offset: Array
    shift: Array
    blur: Array
    light: Mapping[int, Lighting] = field(default_factory=dict)

    @property
    def is_none(self) -> bool:
        """Whether frames are as they should be."""
        parts = self.gain != 1, self.offset, self.shift, self.blur
        return not (self.light or any(part.any() for part in parts))

    def undone(self, values: Array, frame: int, field_number: int) -> Array:
        """One field of one frame, restored."""
        values = self.levelled(values, frame, field_number)
        if not (self.shift[frame].any() or self.blur.any()):
            return values
        return refocused(values, self.axes, self.shift[frame], self.blur, self.bandwidth)

    def levelled(self, values: Array, frame: int, field_number: int) -> Array:
        """The same, with only its light, gain and offset undone."""
        if field_number in self.light:
            values = values / self.light[field_number].gain
        gain, offset = self.gain[frame, field_number], self.offset[frame, field_number]
        return values if gain == 1 and not offset else (values - offset) / gain

    def sharpened(self, noise: Array) -> Array:
        """What undoing the blur makes of noise. Undoing the rest leaves its statistics alone."""
        if not self.blur.any():
            return noise
        return refocused(noise, self.axes, 0 * self.blur, self.blur, self.bandwidth)


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """Everything that lies between the true field and the readings. The same on every rank.

    Attributes:
        patches: New values for single samples, by field and frame.
        outliers: How many of each field's samples were replaced as outliers.
        saturation: For each field that clips: the level, and the share of samples at it.
        filled: For each field whose gaps were filled from other frames, their share.
        bad_frames: Those that are left out as faulty, as asked, or beyond a sudden change.
        left_out: For them and for frames with too few samples, the reason.
        gaps: Whether a grid's readings hold any NaN.
        suspects: Those of "gain" and "shift" that seem to vary, and await a fit.
        streams: The random stream of each field's simulated noise.
    """

    noise: Mapping[str, Noise]
    patches: Mapping[tuple[str, int], Patch] = field(default_factory=dict)
    outliers: Mapping[str, int] = field(default_factory=dict)
    saturation: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    filled: Mapping[str, float] = field(default_factory=dict)
    bad_frames: tuple[int, ...] = ()
    suspects: tuple[str, ...] = ()
    distortion: Distortion | None = None
    streams: Mapping[str, int] = field(default_factory=dict)
    gaps: bool = False
    left_out: Mapping[int, str] = field(default_factory=dict)

    def corrected(self, data: Snapshots) -> Snapshots:
        """The readings, with each frame restored as it is read."""
        if not self.patches and (self.distortion is None or self.distortion.is_none):
            return data
        return data.computed({name: partial(self._frame, data, name) for name in data.names})

    def _frame(self, data: Snapshots, name: str, frame: int) -> Array:
        values = patched(data.read(name, frame), self.patches.get((name, frame)))
        if self.distortion is None:
            return values
        return self.distortion.undone(values, frame, data.names.index(name))


def patched(values: Array, patch: Patch | None) -> Array:
    """`values` with the patch applied, as a copy if that changes them."""
    if patch is None or not len(patch[0]):
        return values
    values = values.copy()
    values.flat[patch[0]] = patch[1]
    return values


def nearest_filled(frame: Array) -> Array:
    """The frame with the nearest sample in each gap."""
    missing = np.isnan(frame)
    if not missing.any() or missing.all():
        return np.nan_to_num(frame)
    from scipy import ndimage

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
        ring, change = _filter(axis, shift[i], blur[i], bandwidth[i])
        waves = fft.rfft(np.moveaxis(values, i, -1)[..., ring])
        added = fft.irfft(waves * change, len(ring))[..., np.arange(len(axis.samples)) % len(ring)]
        values = values + np.moveaxis(added, -1, i)
    return np.where(np.isnan(frame), np.nan, values)


def _filter(
    axis: Axis, shift: float, blur: float, bandwidth: float
) -> tuple[Indices, NDArray[np.complex128]]:
    """The samples that close the axis into a ring, and the relative change of each wave on it."""
    count = len(axis.samples)
    if axis.period is None:
        ring = np.r_[:count, count - 2 : 0 : -1]
    else:
        ring = np.arange(len(axis.stations) - 1)
    k = 2 * np.pi * fft.rfftfreq(len(ring))
    exponent = blur * k**2 / 2 / (1 + (k / bandwidth) ** 12)
    exponent /= (1 + (exponent / np.log(_MOST_GAIN)) ** 8) ** (1 / 8)
    return ring, np.expm1(exponent + 1j * k * shift)
