"""Join snapshots of one frame each, as from numbered files, into one experiment."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.numbering import frame_times
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.points import from_points
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.units import SECONDS


def joined(
    names: Sequence[str],
    read: Callable[[int], list[Snapshots]],
    options: ReadOptions,
    source: str,
    *,
    movable: bool,
) -> Snapshots:
    """One experiment whose frames stay in their files. Rank-local.

    Args:
        read: Gives what the file with that index in `names` holds.
        movable: The samples may lie elsewhere in each frame, as a table's may.
    """

    @lru_cache(maxsize=1)  # files are opened again as needed, as there may be thousands
    def frame(index: int) -> Snapshots:
        found = read(index)
        if len(found) > 1 or len(found[0].times) > 1:
            raise InputError(
                f"{source}: {names[index]} holds several frames or experiments, and so is not "
                "one frame of a series. Name only the files of one series."
            )
        return found[0]

    first, stored, fixed, held = frame(0), [], True, list[Snapshots]()
    interval = options.frame_interval
    check_size(len(names), tuple(map(len, first.axes)), len(first.names), source)
    for index in range(len(names)):
        data = frame(index)
        fixed &= _check_alike(first, data, movable)
        stored.append(data.times[0] + _delay(first, data))
        held += [data] * movable
    if len(set(stored)) == 1 and held and not options.fields:
        _refuse_clock(held, source)
    notes = [f"{len(names)} numbered parts are its frames.", *first.notes]
    times = np.array(frame_times(names, stored, interval, source, notes))
    order = np.argsort(times).tolist()
    units = {key: unit for key, unit in first.units.items() if key != "t" or not interval}

    def values(name: str, index: int) -> Array:
        return (held[order[index]] if held else frame(order[index])).read(name, 0)

    if fixed:
        series = replace(first, times=times[order], source=source, notes=tuple(notes), units=units)
        return series.computed({name: partial(values, name) for name in first.names})
    return from_points(
        t=times[order],
        points=[held[index].sites(0) for index in order],
        fields={n: [values(n, i).ravel() for i in range(len(order))] for n in first.names},
        source=source,
        notes=notes,
        units=units,
    )


def _check_alike(first: Snapshots, data: Snapshots, movable: bool) -> bool:
    """Refuse a frame that cannot follow `first`, and say whether it lies on the same grid."""
    same = 0 < len(first.axes) == len(data.axes) and all(map(np.array_equal, first.axes, data.axes))
    depths = {getattr(each.fields[each.names[0]], "dtype", None) for each in (first, data)}
    for differs, what in (
        (set(first.names) != set(data.names), "fields"),
        (first.dim != data.dim or not (same or movable), "size or spacing"),
        (first.units != data.units, "units"),
        (len(depths) > 1 and all(np.dtype(depth).kind == "u" for depth in depths), "bit depth"),
    ):
        if differs:
            raise InputError(
                f"{data.source} and {first.source} differ in their {what}, so they are not frames "
                "of one series. Name only the files of one series."
            )
    return same


def _refuse_clock(frames: list[Snapshots], source: str) -> None:
    """A column with one value in each table, and another in the next, is no field."""
    for name in frames[0].names:
        ends = [
            (np.fmin.reduce(v, None), np.fmax.reduce(v, None))
            for v in (f.read(name, 0) for f in frames)
        ]
        if all(low == high for low, high in ends) and len(set(ends)) == len(ends):
            raise InputError(
                f"{source}: {name!r} has one value in each table. If it is the time, name it with "
                "--time. If not, choose the fields with --fields."
            )


def _delay(first: Snapshots, data: Snapshots) -> float:
    """How much later than `first` a frame's clock starts."""
    if first.epoch == data.epoch:
        return 0.0
    import pandas

    try:
        delay = pandas.Timestamp(data.epoch) - pandas.Timestamp(first.epoch)
        return delay / pandas.Timedelta(seconds=SECONDS[first.units["t"]])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{data.source} counts time from {data.epoch!r}, and {first.source} from "
            f"{first.epoch!r}. Write all their times from one origin."
        ) from None
