"""What a user can say of the instrument."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from vsi_fenicsx.core.errors import InputError

_MOST_PIXELS = 20.0
# The range of each part that is one number.
_RANGES = {
    "correlation": (0.0, _MOST_PIXELS),
    "memory": (0.0, 0.99),
    "grain": (0.0, np.inf),
    "shot": (0.0, np.inf),
    "rounding": (0.0, np.inf),
    "outliers": (0.0, np.inf),
    "saturation": (-np.inf, np.inf),
    "blur": (0.0, _MOST_PIXELS),
    "light": (1.0, 6.0),
}


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """What is known of the instrument. None leaves a part to the data, and False switches it off.

    A pixel is the distance between two samples of a grid. Values apply to every field.

    Attributes:
        correlation: The width in pixels of the Gaussian that has smoothed the noise.
        memory: The correlation of the noise in one frame with that in the next.
        grain: The standard deviation of a pattern that is the same in every frame.
        shot: How much the noise's variance grows for each unit of signal.
        rounding: The step that readings are rounded to.
        outliers: How many times the local scatter a sample must be off, to be replaced.
        bad_frames: The frames to leave out, counted from 0.
        saturation: The reading at which the detector clips.
        gain: For each frame, the factor by which it is too bright.
        shift: For each frame, how many pixels it has moved along each axis.
        blur: The standard deviation in pixels of the Gaussian that has smoothed the field.
        light: The degree of a polynomial gain over the view, which is fitted to the background
            of the first frame, or of those before a sudden change.
        sensor_offset: For a few sensors, the standard deviation of their offsets. Or a list of
            the offsets themselves, by rising position, where reading = gain · u + offset.
        sensor_gain: The same for their gains, as 0.02 or as [1.0, 0.98, 1.03].
        sensor_lag: The same for the times by which they read late.
    """

    correlation: float | None = None
    memory: float | None = None
    grain: float | None = None
    shot: float | None = None
    rounding: float | None = None
    outliers: float | None = None
    bad_frames: Sequence[int] | Literal[False] | None = None
    saturation: float | None = None
    gain: Sequence[float] | Literal[False] | None = None
    shift: Sequence[Sequence[float]] | Literal[False] | None = None
    blur: float | None = None
    light: int | None = None
    sensor_offset: float | Sequence[float] | None = None
    sensor_gain: float | Sequence[float] | None = None
    sensor_lag: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in _RANGES:
                _require_within(name, value, *_RANGES[name])
            elif name.startswith("sensor_") and np.ndim(value) == 0:
                _require_within(name, value, 0.0, np.inf)
            else:
                object.__setattr__(self, name, _checked_list(name, value))
        if self.light and self.light % 1:
            raise InputError(f"light is {self.light!r}, but must be a whole degree, such as 2.")

    @classmethod
    def parts(cls) -> tuple[str, ...]:
        """The names of the parts."""
        return tuple(part.name for part in fields(cls))

    @classmethod
    def off(cls, **given: Any) -> Self:
        """Independent noise and nothing else, but for the parts that are `given`."""
        none: dict[str, Any] = dict.fromkeys(cls.parts(), False)
        return cls(**none | given)

    def up_to(self, frame: int) -> Self:
        """The same for a series that ends with this frame."""
        return replace(
            self,
            bad_frames=self.bad_frames and [bad for bad in self.bad_frames if bad <= frame],
            gain=self.gain and self.gain[: frame + 1],
            shift=self.shift and self.shift[: frame + 1],
        )

    def given(self) -> dict[str, Any]:
        """The parts that have a value."""
        values = {name: getattr(self, name) for name in self.parts()}
        return {name: v for name, v in values.items() if v is not None and v is not False}


def _require_within(name: str, value: Any, low: float, high: float) -> None:
    number = isinstance(value, Real) and value is not True and np.isfinite(float(value))
    if not number or not low <= value <= high:
        span = f" from {low:g} to {high:g}" if high < np.inf else ", 0 or more" * (low == 0)
        raise InputError(f"{name} is {value!r}, but must be a finite number{span}.")


def _checked_list(name: str, value: Any) -> tuple[Any, ...]:
    try:
        array = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    valid, wanted = {
        "bad_frames": (np.all((array >= 0) & (array == np.round(array))), "frame numbers from 0"),
        "gain": (np.all(array > 0), "a positive factor for each frame"),
        "shift": (True, "for each frame, a number of pixels along each axis"),
        "sensor_offset": (True, "an offset for each sensor"),
        "sensor_gain": (np.all(array > 0), "a positive factor for each sensor"),
        "sensor_lag": (True, "a time for each sensor"),
    }[name]
    if (
        value is True
        or not (valid and np.isfinite(array).all())
        or array.ndim > 1 + (name == "shift")
    ):
        raise InputError(f"{name} must list {wanted}.")
    if name == "shift":
        return tuple(map(tuple, np.c_[array].tolist()))
    return tuple((array.astype(int) if name == "bad_frames" else array).tolist())
