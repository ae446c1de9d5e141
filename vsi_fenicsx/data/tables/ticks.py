"""Give each row of one run a time of its own, though its clock was too coarse to."""

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.tables.columns import Table


def row_times(table: Table, times: Array, readings: Array, notes: list[str]) -> Array:
    """A different time for each row, or NaN for one that was only written twice."""
    steps = np.diff(times)
    newest_first = (steps <= 0).all() and steps.any()
    order = np.arange(len(times))[:: -1 if newest_first else 1]
    _refuse_restart(table.rows(order), times[order])
    if (np.diff(times[order]) < 0).any():
        order = np.argsort(times, kind="stable")
        notes.append("The rows are not in order of time, and are sorted.")
    copies = _copies(times[order], readings[order])
    if copies.any():
        notes.append(f"Rows that are written twice count once: {copies.sum()} of them.")
    order = order[~copies]
    found = np.full(len(times), np.nan)
    found[order] = times[order]
    if np.diff(times[order]).all():
        return found
    if not steps.any():
        raise InputError(
            f"{table.source}: all rows have the same time. Name a finer clock with --time, or "
            "give the time between rows with --frame-interval."
        )
    found[order] = _spread(times[order])
    notes.append(
        "Rows that share a time are spread evenly over the clock's tick. --average pools them."
    )
    return found


def _refuse_restart(table: Table, times: Array) -> None:
    """Sorting would weave two runs into one. Shuffled rows, in contrast, step back all the time."""
    behind = times < np.maximum.accumulate(times)
    stays_behind = behind[:-1] & behind[1:]
    if stays_behind.any() and 4 * np.count_nonzero(np.diff(times) < 0) < len(times):
        raise InputError(
            f"{table.source}, {table.place} {table.lines[np.argmax(stays_behind)]}: the time goes "
            "back, as if the clock was reset. Separate the runs with --group COLUMN or into "
            "files, or name a steadier clock with --time."
        )


def _copies(times: Array, readings: Array) -> np.ndarray:
    """The rows that equal the one before, unless the clock is coarse and the readings steady."""
    same_time = np.diff(times) == 0
    equal = (readings[1:] == readings[:-1]) | (np.isnan(readings[1:]) & np.isnan(readings[:-1]))
    only_copies = equal[same_time].all() and 2 * same_time.sum() < len(same_time)
    return np.r_[False, same_time & only_copies]


def _spread(times: Array) -> Array:
    """Rising times for sorted ones that repeat."""
    ticks, starts, counts = np.unique(times, return_index=True, return_counts=True)
    tick = np.diff(ticks).min()
    # The log starts and ends within a tick, so those two hold fewer rows than they have room for.
    room = counts.copy()
    room[0] = counts[:2].max()
    room[-1] = counts[-2:].max()
    starts[0] -= room[0] - counts[0]
    rows = np.arange(len(times))
    spread = times + tick * (rows - np.repeat(starts, counts)) / np.repeat(room, counts)
    if np.ptp(room) == 0:
        return spread
    # At 2.5 rows a tick, the counts alternate though the logger is steady.
    step, start = np.polyfit(rows, spread - spread[0], 1)
    steady = spread[0] + start + step * rows
    return steady if np.abs(steady - spread).max() < step else spread
