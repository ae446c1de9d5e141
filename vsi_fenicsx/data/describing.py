"""What some data holds: the range and spread of each field, and a few lines that say so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.loading import as_snapshots
from vsi_fenicsx.data.snapshots import AXES, Snapshots

_MOST_NOTES = 20


def describe(data: Any) -> str:
    """Each experiment's layout, ranges and reader's notes. Collective; reads every frame."""
    return "\n\n".join(map(_describe, as_snapshots(data)))


def _describe(data: Snapshots) -> str:
    rows = [("t", _spacing(data.times, "frame")), *zip(AXES, _extents(data), strict=False)]
    rows.append(("boundaries", ", ".join(data.boundaries)))
    if data.units:
        rows.append(("units", _units(data)))
    rows += [
        (f"label {name}", f"{value:.12g}" if isinstance(value, float) else str(value))
        for name, value in data.labels.items()
    ]
    rows += [(f"field {name}", _values(data, name)) for name in data.names]
    rows += [("note", note) for note in data.notes]
    width = max(len(label) for label, _ in rows)
    lines = [
        f"{data.source}: {data.layout()}",
        *(f"  {label:{width}}  {text}" for label, text in rows),
    ]
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def reading_notes(experiments: Sequence[Snapshots]) -> tuple[str, ...]:
    """Sentences on the times, the units and what the readers assumed, each said once."""
    first, *others = experiments
    more = f", and {len(others)} more experiment{'s' * (len(others) > 1)}" * bool(others)
    notes = [f"Read {first.source}: {first.layout()}; t = {_spacing(first.times, 'frame')}{more}."]
    notes += [f"Units: {_units(data)}." for data in experiments if data.units]
    notes = list(dict.fromkeys([*notes, *(note for data in experiments for note in data.notes)]))
    rest = [f"`vsi inspect` shows {len(notes) - _MOST_NOTES} more notes."]
    return tuple(notes[:_MOST_NOTES] + rest * (len(notes) > _MOST_NOTES))


def _units(data: Snapshots) -> str:
    return ", ".join(f"{key} in {unit}" for key, unit in data.units.items())


def _extents(data: Snapshots) -> list[str]:
    ends = np.array(data.box)
    ends[np.abs(ends) < 1e-12 * np.ptp(ends, axis=0)] = 0  # computed nodes miss 0 by rounding
    return [_spacing(axis, "point") for axis in data.axes] or [f"{a:g} to {b:g}" for a, b in ends.T]


def _spacing(values: Array, noun: str) -> str:
    if len(values) == 1:
        return f"{values[0]:g}, 1 {noun}"
    steps = np.diff(values)
    step = f"step {steps.mean():g}"
    if np.ptp(steps) > 1e-4 * steps.mean():
        step = f"uneven steps of {steps.min():g} to {steps.max():g}"
    return f"{values[0]:g} to {values[-1]:g}, {len(values)} {noun}s, {step}"


def _values(data: Snapshots, name: str) -> str:
    found = field_statistics(data, name)
    if found.missing == 1:
        return "all missing"
    text = f"{found.low:g} to {found.high:g}, standard deviation {found.deviation:g}"
    if found.low == found.high:
        text = f"constant at {found.low:g}"
    return text + (f", {100 * found.missing:.3g} % missing" if found.missing else "")


@dataclass(frozen=True)
class Statistics:
    """Of the samples that are not NaN. `missing` is the share of those that are."""

    low: float
    high: float
    deviation: float
    missing: float


def field_statistics(data: Snapshots, name: str) -> Statistics:
    """Go through a field of any snapshots once, sharing the work between ranks. Collective."""
    progress = Progress(f"Reading {name}", len(data.times))

    def row(frame: int) -> tuple[float, ...]:
        values = data.owned(data.read(name, frame))
        known = values[~np.isnan(values)]
        moments = (known.mean(), known.var()) if known.size else (0, 0)
        progress.update(frame + 1)
        ends = known.min(initial=np.inf), known.max(initial=-np.inf)
        return values.size, known.size, *moments, *ends

    table = np.concatenate(data.over_frames(row, range(len(data.times))))
    sizes, counts, means, variances, lows, highs = table.T
    if not counts.any():
        return Statistics(np.nan, np.nan, np.nan, 1.0)
    mean = np.average(means, weights=counts)
    deviation = np.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
    return Statistics(lows.min(), highs.max(), deviation, 1 - counts.sum() / sizes.sum())
