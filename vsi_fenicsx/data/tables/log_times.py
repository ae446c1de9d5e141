"""Find the columns that hold a logger's time, and turn them into one number for each row."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.tables.columns import Table, distinct, text
from vsi_fenicsx.data.tables.numbers import is_numeric, number
from vsi_fenicsx.data.tables.roles import axis_of, coordinate_unit
from vsi_fenicsx.data.tables.stamps import DAY, Stamp, calendars, stamp, unwrapped
from vsi_fenicsx.data.units import SECONDS, tidy

_TIME = re.compile(r"(.*[\W_])?(time|elapsed|runtime|uptime)([\W_].*)?|zeit|tiempo|x_value")
_MILLISECONDS = re.compile(r"ms|msec|millis|milliseconds?")
_MINUTES_FIRST = re.compile(r"\b(mm?|min):s", re.IGNORECASE)
_LOOKED_AT = 200


@dataclass(frozen=True)
class LogTimes:
    """Each row's time, which is NaN for a row that has none, and the column that gave it."""

    column: str
    values: Array
    unit: str
    notes: tuple[str, ...] = ()


def time_columns(table: Table, options: ReadOptions) -> list[str]:
    """The columns that tell the time, or a part of it such as the date."""
    stated = options.time and find(options.time, table.columns, "--time", table.source)
    return [name for name in table.columns if name == stated or _tells_time(table, name)]


def log_times(table: Table, columns: list[str], options: ReadOptions) -> LogTimes:
    """The times by the column that is asked for, or else by the finest of `columns`."""
    dates = [name for name in columns if _holds_dates(table, name)]
    clocks = [name for name in columns if name not in dates and _stamps(table, name)]
    counts = [name for name in columns if name not in (*dates, *clocks)]
    parts = [name for name in counts if _holds_milliseconds(table, name)]
    if options.time:
        name = find(options.time, columns, "--time", table.source)
    else:
        whole = [name for name in counts if name not in parts]
        likely = [*whole, *clocks, *dates] or parts
        name = max(likely, key=lambda name: len(distinct(table.columns[name])[0]))
    if name in dates and clocks:
        name = clocks[0]
    if _stamps(table, name):
        times = _from_stamps(table, name, dates[0] if dates and name in clocks else None)
    else:
        times = _from_numbers(table, name)
    if parts and " since " in times.unit and np.nanmax(times.values % 1) == 0:
        return replace(times, values=times.values + _from_numbers(table, parts[0]).values / 1000)
    return times


def names_time(name: str) -> bool:
    """Whether a heading is one that loggers give to their time. T is a thermometer."""
    bare = coordinate_unit(name)[0]
    return bare != "T" and (axis_of(name) == "t" or bool(_TIME.fullmatch(bare.casefold())))


def _tells_time(table: Table, name: str) -> bool:
    if _stamps(table, name) or " since " in table.units.get(name, ""):
        return True
    cells = table.columns[name]
    if not (is_numeric(cells[:1]) or is_numeric(cells)):  # a footer may outweigh a short log
        return False
    if coordinate_unit(name)[0] == "T":
        return tidy(_unit(table, name)) in SECONDS
    return names_time(name) or bool(_MILLISECONDS.fullmatch(name.casefold()))


def _unit(table: Table, name: str) -> str:
    own = "ms" if _MILLISECONDS.fullmatch(name.casefold()) else coordinate_unit(name)[1]
    return table.units.get(name) or own


def _stamps(table: Table, name: str) -> list[Stamp]:
    """Some of a column's dates or times of day, if that is what it mostly holds."""
    cells = table.columns[name]
    if cells.dtype != object:
        return []
    some = [cell for cell in cells[:: 1 + len(cells) // _LOOKED_AT] if text(cell)[:1].isalnum()]
    found = list(filter(None, map(stamp, some)))
    return found if 2 * len(found) > sum(text(cell)[0].isdigit() for cell in some) else []


def _holds_dates(table: Table, name: str) -> bool:
    """Whether a column holds dates alone. Workbooks and DataFrames give those as midnights."""
    cells = table.columns[name]
    if " since " in table.units.get(name, ""):
        return not (cells % DAY > 0).any()
    found = _stamps(table, name)
    return bool(found) and all(each.date and not each.seconds for each in found)


def _holds_milliseconds(table: Table, name: str) -> bool:
    """Whether a column holds only what is left over from another's whole seconds."""
    if not _MILLISECONDS.fullmatch(name.casefold()):
        return False
    return not (_from_numbers(table, name).values >= 1000).any()


def _from_numbers(table: Table, name: str) -> LogTimes:
    cells = table.columns[name]
    if cells.dtype == object:
        cells = np.array([number(cell, table.decimal or ".") for cell in cells], dtype=float)
    return LogTimes(name, np.where(np.isfinite(cells), cells, np.nan), _unit(table, name))


def _from_stamps(table: Table, name: str, date_column: str | None) -> LogTimes:
    cells = table.columns[name]
    stamps = list(map(stamp, cells))
    dated = 2 * sum(bool(each and each.date) for each in stamps) > len(list(filter(None, stamps)))
    # A closing line may give the length of the run in the same column.
    rows = [i for i, each in enumerate(stamps) if each and bool(each.date) == dated]
    found = list(filter(None, (stamps[i] for i in rows)))
    seconds = np.array([each.seconds or 0.0 for each in found])
    notes = []
    if dated:
        date_column = None
        seconds = _with_dates(table, name, [each.date for each in found], seconds)
    elif date_column:
        seconds = _with_date_column(table.rows(rows), date_column, seconds)
        notes.append(f"The date is in {date_column!r}.")
    elif not all(each.short for each in found):
        seconds = unwrapped(seconds, DAY)
    elif _in_minutes(table, name, found):
        seconds = unwrapped(seconds / 60, SECONDS["h"])
        notes.append(f"{name!r} is taken as minutes and seconds.")
    else:
        seconds = unwrapped(seconds, DAY)
        notes.append(f"{name!r} is taken as hours and minutes. If not, head it 'Time (mm:ss)'.")
    values = np.full(len(cells), np.nan)
    values[rows] = np.round(seconds - np.nanmin(seconds), 9)
    first = int(np.nanargmin(values))
    origin = f"{_date_at(table, date_column, first)} {cells[first]}".strip()
    return LogTimes(name, values, f"s since {origin}", tuple(notes))


def _in_minutes(table: Table, name: str, found: list[Stamp]) -> bool:
    """Whether 26:39 is minutes and seconds."""
    heading = f"{name} {table.units.get(name, '')}"
    if "h:m" in heading.casefold():
        return False
    if _MINUTES_FIRST.search(heading):
        return True
    return any(each.fractional or (each.seconds or 0) > DAY for each in found)


def _date_at(table: Table, name: str | None, row: int) -> str:
    if not name:
        return ""
    found = stamp(table.units.get(name, "").partition(" since ")[2] or table.columns[name][row])
    return found.date if found else ""


def _with_date_column(table: Table, name: str, seconds: Array) -> Array:
    cells: Any = table.columns[name]
    if cells.dtype != object:
        return seconds + cells
    stamps = {cell: stamp(cell) for cell in set(cells)}
    rows, dates = [], list[str]()
    for row, cell in enumerate(cells):
        if (found := stamps[cell]) and found.date:
            dates.append(found.date)
        elif dates and not text(cell):  # written only where it changes
            dates.append(dates[-1])
        else:
            continue
        rows.append(row)
    values = np.full(len(cells), np.nan)
    values[rows] = _with_dates(table, name, dates, seconds[rows])
    return values


def _with_dates(table: Table, name: str, dates: list[str], seconds: Array) -> Array:
    """Where 01/02 may be either day, the reading in which the log runs on through midnight."""
    readings = sorted((days + seconds for days in calendars(dates)), key=np.ptp)
    cause = "are not all dates of one kind"
    if readings:
        shortest = readings[0]
        agreed = all(np.array_equal(shortest, other) for other in readings)
        if agreed or np.diff(np.sort(shortest)).max() < DAY:
            return shortest
        cause = "may have the day or the month first"
    raise InputError(
        f"{table.source}: {listing(dict.fromkeys(dates))} in column {name!r} {cause}. Write them "
        "as in 2024-03-01, or name another column with --time."
    )
