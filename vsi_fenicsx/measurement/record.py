"""A measurement model as a result records it: in figures, and in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.noise import Noise
from vsi_fenicsx.measurement.noise_estimation import FAINT

_NOTICEABLE = 0.1  # a share of the noise's variance, or a correlation
_FRAMES_NAMED = 8


def measurement_record(
    model: MeasurementModel,
    frames: Sequence[int],
    spread: Mapping[str, float],
    borne_out: Mapping[str, bool],
) -> dict[str, Any]:
    """The parts in use, as JSON values. "found" lists them in words.

    Args:
        borne_out: For the fields with an equation, whether its residual shows their noise. If it
            does not, the noise was only the pattern's own roughness.
    """
    record: dict[str, Any] = {"found": [], "fields": {}}
    words: dict[str, list[str]] = {}
    for name, noise in model.noise.items():
        real = borne_out.get(name, True) and noise.size > FAINT * spread[name]
        parts = [*(_noise_parts(noise) if real else ()), *_sample_parts(model, name)]
        record["fields"][name] = {key: value for key, value, _ in parts}
        for _, _, text in parts:
            words.setdefault(text, []).append(name)
    for key, value, text in _frame_parts(model, list(frames)):
        record[key] = value
        record["found"].append(text)
    if model.bad_frames:
        record["bad_frames"] = list(model.bad_frames)
    for reason, lost, text in _left_out(model.left_out):
        record.setdefault("left_out", {})[reason] = lost
        record["found"].append(text)
    for text, names in words.items():
        record["found"].append(text + f" ({', '.join(names)})" * (len(names) < len(model.noise)))
    return record


def _noise_parts(noise: Noise) -> Iterator[tuple[str, Any, str]]:
    changing, grain = noise.changing, noise.grain
    if changing.smooth:
        yield "correlation", changing.length, f"noise correlated over {_pixels(changing.length)}"
    if noise.memory > _NOTICEABLE and not noise.is_undithered:
        yield "memory", noise.memory, f"noise correlated by {noise.memory:.2f} between frames"
    if grain.variance > _NOTICEABLE * noise.size**2 and not noise.is_undithered:
        size = float(np.sqrt(grain.variance))
        yield "grain", size, f"a fixed grain of {size:.2g}"
    if noise.levels:
        slope = float(np.polyfit(noise.levels, noise.ratios, 1)[0] * changing.variance)
        yield "shot", slope, f"noise that {'grows' if slope > 0 else 'falls'} with the signal"
    if noise.step**2 / 12 > _NOTICEABLE * changing.variance:
        yield "rounding", noise.step, f"rounding to steps of {noise.step:.2g}"


def _sample_parts(model: MeasurementModel, name: str) -> Iterator[tuple[str, Any, str]]:
    if count := model.outliers.get(name):
        yield "outliers", count, f"{count} outlier{'s' * (count > 1)} replaced"
    if name in model.saturation:
        level, share = model.saturation[name]
        yield (
            "saturation",
            level,
            f"saturation at {level:.4g} in {100 * share:.2g} % of the samples",
        )
    if share := model.filled.get(name, 0.0):
        yield "filled", share, f"{100 * share:.0f} % of the samples missing, and bridged in time"


def _frame_parts(model: MeasurementModel, frames: list[int]) -> Iterator[tuple[str, Any, str]]:
    if (distortion := model.distortion) is not None:
        if distortion.blur.any():
            widths = np.sqrt(distortion.blur)
            yield "blur", widths.tolist(), f"blur of {_pixels(widths.max())}"
        if (distortion.gain != 1).any():
            gain = {"factor": distortion.gain.tolist(), "offset": distortion.offset.tolist()}
            size = 100 * np.sqrt(distortion.gain[frames].var(axis=0).mean())
            yield "gain", gain, f"a gain that varies by {size:.2g} % between frames"
        if light := distortion.light:
            fall = max(each.fall for each in light.values())
            figures = {"degree": max(each.degree for each in light.values()), "fall": fall}
            yield "light", figures, f"light that falls by {100 * fall:.2g} % over the view"
        if distortion.shift.any():
            size = np.sqrt(np.mean(distortion.shift[frames] ** 2))
            yield "shift", distortion.shift.tolist(), f"frames that shake by {_pixels(size)}"


def _left_out(reasons: Mapping[int, str]) -> Iterator[tuple[str, list[int], str]]:
    """Each reason, with its frames and in words."""
    for reason in dict.fromkeys(reasons[frame] for frame in sorted(reasons)):
        frames = sorted(int(frame) for frame in reasons if reasons[frame] == reason)
        which = f"frame{'s' * (len(frames) > 1)} {', '.join(map(str, frames))}"
        if len(frames) > _FRAMES_NAMED:
            which = f"{len(frames)} frames"
        yield reason, frames, f"{which} left out ({reason})"


def _pixels(width: float) -> str:
    number = f"{width:#.2g}".rstrip(".")
    return f"{number} pixel{'s' * (float(number) > 1)}"
