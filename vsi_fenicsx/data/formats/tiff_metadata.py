"""What ImageJ's and OME's metadata say of a TIFF's steps, times and grey levels."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.images import Calibration
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.units import in_one_unit, ratio, tidy

# The curves of Analyze > Calibrate, by the number that ImageJ stores as cf.
_CURVES: dict[int, Callable[..., Any]] = {
    **dict.fromkeys((0, 1, 2, 3), lambda x, *c: np.polynomial.polynomial.polyval(x, c)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, x0, a, b, c: np.where(x > x0, a * (x - x0) ** b * np.exp((x0 - x) / c), 0),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: np.where(x > a, c * ((a - x) / (x - d)) ** (1 / b), 0),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
}
_UNCALIBRATED = 20


def calibration(file: Any, options: ReadOptions, path: Path) -> Calibration:
    """The steps along the axes that have one, and the times of the planes."""
    found: dict[str, tuple[Any, str]] = {}
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[0]
        keys = {"t": "TimeIncrement", **{axis: f"PhysicalSize{axis.upper()}" for axis in AXES}}
        for axis, key in keys.items():
            found[axis] = (pixels.get(key), pixels.get(f"{key}Unit", "s" if axis == "t" else "µm"))
    elif meta := file.imagej_metadata:
        found["t"] = (meta.get("finterval"), meta.get("tunit", "s"))
        unit, tags = meta.get("unit", ""), file.pages.first.tags
        found["z"] = (meta.get("spacing"), meta.get("zunit", unit))
        for axis in "xy":
            count, length = tags.valueof(f"{axis.upper()}Resolution", (0, 1))
            if count and (unit or count != length):
                found[axis] = (length / count, meta.get(f"{axis}unit", unit))
    steps = {axis: float(step) for axis, (step, _) in found.items() if step and float(step) > 0}
    units = {axis: tidy(found[axis][1]) for axis in steps}
    notes = [f"The file's step in {a} is {steps[a]:g} ({units[a] or 'no unit'})." for a in steps]
    if any(ratio(units[a], units.get("x", units[a])) is None for a in AXES if a in units):
        steps = {a: step for a, step in steps.items() if a == "t"}  # only --spacing can settle it
    known = Calibration(steps=steps, units=units, notes=notes)
    across, down = (file.pages.first.tags.valueof(f"{a}Resolution", (1, 1)) for a in "XY")
    if all((*across, *down)):
        known.aspect = across[0] * down[1] / (across[1] * down[0])
    if file.is_ome:
        _plane_times(pixels, known, options, path)
    return known


def _plane_times(pixels: Any, known: Calibration, options: ReadOptions, path: Path) -> None:
    """TimeIncrement is the interval that was asked for, and DeltaT is when a plane was taken."""
    planes = [plane for plane in pixels.findall("{*}Plane") if plane.get("DeltaT")]
    units = [tidy(plane.get("DeltaTUnit", "s")) for plane in planes]
    if not planes:
        return
    unit, count = known.units.get("t", units[0]), int(pixels.get("SizeT", 1))
    values = [float(plane.get("DeltaT")) for plane in planes]
    if count > 1 and len(planes) > 1 and len(set(values)) == 1:  # placeholders
        return
    clocks: dict[Any, Any] = defaultdict(lambda: np.full(count, np.nan))
    for plane, time in zip(
        planes, in_one_unit(values, units, unit, f"{path}: DeltaT"), strict=True
    ):
        clocks[plane.get("TheC"), plane.get("TheZ")][int(plane.get("TheT", 0))] = time
    complete = [times for times in clocks.values() if np.isfinite(times).all()]
    if not complete or (np.diff(complete) <= 0).any():
        if options.frame_interval:
            known.notes.append("Its planes' own times are incomplete or out of order, and unused.")
            return
        raise InputError(
            f"{path}: the times of its planes, DeltaT, are incomplete or do not rise, so the true "
            "times are unknown. Export it again with the time of every plane."
        )
    known.times, known.units["t"] = np.mean(complete, axis=0), unit
    if count > 1:
        mean = np.ptp(known.times) / (count - 1)
        known.notes.append(f"The planes' own times, DeltaT, lie {mean:g} {unit} apart on average.")
    if (lag := np.ptp(complete, axis=0).max()) > 0:
        known.notes.append(f"A frame's planes span up to {lag:g} {unit}; it takes their mean time.")


def level_table(meta: Mapping[str, Any], dtype: Any, known: Calibration, path: Path) -> Any:
    """What each grey level stands for, if ImageJ has calibrated them."""
    code = meta.get("cf", _UNCALIBRATED)
    if code == _UNCALIBRATED or dtype.kind == "f":  # ImageJ ignores the curve of a 32-bit image
        return None
    if dtype.kind != "u" or dtype.itemsize > 2 or code not in _CURVES:
        raise InputError(
            f"{path} has a grey-level calibration, cf={code}, that cannot be applied. Convert it "
            "to 32-bit in ImageJ, which applies it, and save it again."
        )
    levels = np.arange(256.0**dtype.itemsize)
    coefficients = [float(meta[f"c{i}"]) for i in range(9) if f"c{i}" in meta]
    with np.errstate(all="ignore"):
        table = _CURVES[code](levels, *coefficients)
    table = np.where(np.isfinite(table), table, np.nan)
    known.units["u"] = str(meta.get("vunit", ""))
    known.notes.append(f"The grey levels pass through ImageJ's calibration curve (cf={code}).")
    return np.maximum(table, 0) if meta.get("zeroclip") else table
