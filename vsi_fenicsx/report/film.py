"""The report's frames: data, forecast and difference, small enough to embed."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.report.raster import Raster, pictures, raster_for, value_range

MAX_FRAMES, MAX_FIELDS = 24, 8
_SIDE = 160  # pixels, for up to two fields; more fields share as many
_GAP = 255  # the transparent palette entry


@dataclass(frozen=True)
class Panel:
    """One quantity through time: for each frame an image's URI, an SVG path in 1-D, or None."""

    title: str
    low: float
    high: float
    colours: list[str]
    frames: list[str | None]


@dataclass(frozen=True)
class Film:
    """Panels by field, at `times`. `notes` say what was left out."""

    raster: Raster
    times: list[float]
    panels: dict[str, list[Panel]]
    notes: list[str]


def make_film(data: Snapshots, forecast: Snapshots | None, first: Sequence[str]) -> Film:
    """Sample the data and its forecast, taking the fields in `first` first. Collective."""
    names = sorted(data.names, key=lambda name: name not in first)[:MAX_FIELDS]
    raster = raster_for(data, int(_SIDE * min(1, 2 / len(names)) ** 0.5))
    pairs = _paired_frames(data, forecast)
    frames = list(pairs)
    known = [i for i, frame in enumerate(frames) if pairs[frame] is not None]
    panels = {}
    for name in names:
        seen = pictures(data, raster, name, frames)
        everywhere = range(len(frames))
        panels[name] = [_panel("data", seen, everywhere, len(frames), value_range(seen), "viridis")]
        if forecast is None or name not in forecast.names or not known:
            continue
        predicted = pictures(forecast, raster, name, [j for j in pairs.values() if j is not None])
        difference = predicted - seen[known]
        reach = float(np.nanmax(np.abs(difference), initial=0)) or 1.0
        panels[name] += [
            _panel("forecast", predicted, known, len(frames), value_range(seen), "viridis"),
            _panel("forecast − data", difference, known, len(frames), (-reach, reach), "RdBu_r"),
        ]
    notes = [
        f"{shown} of {total} {what} are shown."
        for shown, total, what in (
            (len(frames), len(data.times), "frames"),
            (len(names), len(data.names), "fields"),
        )
        if shown < total
    ]
    return Film(raster, [float(data.times[frame]) for frame in frames], panels, notes)


def data_uri(content: bytes, kind: str) -> str:
    """A file as the address of itself."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _paired_frames(data: Snapshots, forecast: Snapshots | None) -> dict[int, int | None]:
    """The data's frames to show, in order, each with the forecast's frame if it has one."""
    if forecast is None or len(forecast.times) == 0:
        return dict.fromkeys(evenly(len(data.times), MAX_FRAMES))
    if forecast.dim != data.dim:
        raise InputError(f"The forecast is {forecast.dim}-D, but the data is {data.dim}-D.")
    tolerance = 1e-3 * np.diff(data.times).min(initial=np.ptp(data.times))
    matches = np.searchsorted((data.times[1:] + data.times[:-1]) / 2, forecast.times)
    if np.abs(data.times[matches] - forecast.times).max() > tolerance:
        raise InputError("The forecast has times that the data lacks. Forecast the data's times.")
    # A forecast that stopped early leaves frames after it as well as before.
    others = np.setdiff1d(np.arange(len(data.times)), matches)
    shown = evenly(len(matches), MAX_FRAMES // 2)
    pairs: dict[int, int | None] = {int(matches[j]): j for j in shown}
    pairs |= dict.fromkeys(int(others[i]) for i in evenly(len(others), MAX_FRAMES - len(shown)))
    return dict(sorted(pairs.items()))


def _panel(
    title: str,
    stack: Array,
    places: Sequence[int],
    count: int,
    limits: tuple[float, float],
    colour_map: str,
) -> Panel:
    low, high = limits
    frames: list[str | None] = [None] * count
    for place, values in zip(places, stack, strict=True):
        if np.isfinite(values).any():
            with np.errstate(over="ignore"):
                shares = (values - low) / (high - low)
            frames[place] = _line(shares) if values.ndim == 1 else _image(shares, colour_map)
    colours = [to_hex(colour) for colour in colormaps[colour_map](np.linspace(0, 1, 17))]
    return Panel(title, low, high, colours, frames)


def _image(shares: Array, colour_map: str) -> str:
    levels = np.nan_to_num(np.rint(shares.clip(0, 1) * (_GAP - 1)), nan=_GAP).astype(np.uint8)
    image = Image.fromarray(np.ascontiguousarray(levels.T[::-1]))
    palette = colormaps[colour_map](np.arange(_GAP + 1) / (_GAP - 1), bytes=True)
    image.putpalette(palette[:, :3].tobytes())
    image.save(buffer := io.BytesIO(), "png", transparency=_GAP)
    return data_uri(buffer.getvalue(), "image/png")


def _line(shares: Array) -> str:
    """A path in a 1000 × 1000 box. A gap lifts the pen, and a lone sample is a dot."""
    across = np.linspace(0, 1000, len(shares))
    steps, drawing = [], False
    for x, y in zip(across, 1000 * (1 - shares.clip(-10, 10)), strict=True):
        if not np.isnan(y):
            steps.append(f"L{x:.0f} {y:.0f}" if drawing else f"M{x:.0f} {y:.0f}h0")
        drawing = not np.isnan(y)
    return "".join(steps)
