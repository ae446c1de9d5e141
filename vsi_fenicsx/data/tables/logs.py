"""A data logger's table, with a row for each time and a column for each sensor, as a long one."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.naming import find, listing, matches, split_unit
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.tables.columns import Table, text
from vsi_fenicsx.data.tables.filtering import conditions, filtered, split
from vsi_fenicsx.data.tables.log_times import LogTimes, log_times, names_time, time_columns
from vsi_fenicsx.data.tables.numbers import (
    decimal_sign,
    is_numeric,
    numbers,
    proven_decimal,
    starts_as_number,
)
from vsi_fenicsx.data.tables.roles import LABEL, axis_of, named, repeating
from vsi_fenicsx.data.tables.sensors import (
    largest_family,
    likely_sensors,
    matching,
    one_for_each,
    sensors_flag,
    shared_unit,
)
from vsi_fenicsx.data.tables.ticks import row_times

_OVERLOAD = 9.9e37  # what SCPI instruments write for infinity, and 9.91e37 for NaN
_MARK = re.compile(r"\D*|[^\W\d]+[ -]?\d+|#.*")  # OPEN, ---, Err 3 or #DIV/0!
_THREE_DECIMALS = re.compile(r"[-+−]? ?\d+([.,])\d{3}")
_SPACED_SIGN = re.compile(r"^([-+])\s+")


@dataclass(frozen=True)
class Log:
    """A long table, the options that are left to read it with, and each position's sensor."""

    table: Table
    options: ReadOptions
    sensors: dict[float, str]


def lengthened_log(table: Table, options: ReadOptions, usual_decimal: str | None) -> Log:
    """The readings of the sensors that `options` places, one in each row."""
    positions, source = options.positions or (), table.source
    if options.coords:
        raise InputError("--coords and --positions both give the positions. Leave one out.")
    clocks = time_columns(table, options)
    groups = [find(name, table.columns, "--group", source) for name in options.group or ()]
    sensors = _sensors(table, options, [*clocks, *groups])
    field = _field_name(table, options, [*clocks, *groups])
    table = replace(table, notes=list(table.notes))
    decimal = (
        table.decimal or options.decimal or _decimal(table, [*sensors, *clocks], usual_decimal)
    )
    table = replace(table, decimal=decimal)
    times = _times(table, clocks, sensors, options)
    table = _samples(table, times, sensors)

    # A condition on the time or the position waits until the rows have their own.
    own = [name for name in table.columns if name != times.column]
    stated = conditions(options.where or ())
    early = [each.text for each in stated if matches(each.column, own)]
    table, _ = filtered(table, early, decimal)
    readings = np.column_stack([_readings(table, name) for name in sensors])
    moments = table.columns[times.column].copy()
    for rows in () if options.average else (each.rows for each in split(table, groups, decimal)):
        moments[rows] = row_times(table.rows(rows), moments[rows], readings[rows], table.notes)

    labels = [name for name in table.columns if name in groups or named(LABEL, name)]
    kept = {name: table.columns[name] for name in labels if name not in sensors}
    kept[times.column] = moments
    _note_choice(table, sensors, [*kept, *clocks], options)
    units = {times.column: times.unit, "x": options.units.get("x", "")}
    units[field] = split_unit(field)[1] or shared_unit(table, sensors, table.notes)
    rows = np.flatnonzero(~np.isnan(moments))
    check_memory(24 * readings.size * (len(kept) + 2), f"Reading {source}")
    table = replace(table, columns=kept).rows(np.repeat(rows, len(sensors)))
    rising = np.argsort(positions)
    columns = table.columns | {"x": np.tile(np.sort(positions), len(rows))}
    columns[field] = readings[rows][:, rising].ravel()
    left = replace(
        options,
        time=times.column,
        coords=("x",),
        fields={field: field},
        where=tuple(each.text for each in stated if each.text not in early),
        frame_interval=None,
    )
    notes = list(dict.fromkeys(table.notes))
    table = replace(table, columns=columns, units=units, notes=notes)
    return Log(table, left, {positions[i]: sensors[i] for i in rising})


def ask_for_positions(table: Table, options: ReadOptions) -> None:
    """Stop with the flags to copy, if a table that has no positions may be a logger's."""
    clocks = time_columns(table, options)
    spare = [name for name in table.columns if name not in clocks]
    if options.sensors:
        sensors = matching(table, spare, options.sensors)
    else:
        sensors = largest_family(likely_sensors(table, spare))
    recurring = set(repeating(table))
    if not options.sensors and (len(sensors) < 2 or (recurring and not clocks)):
        return
    example = ",".join(str(i + 1) for i in range(len(sensors)))
    other = "head each column with its position, as in x=0.25"
    if recurring & set(sensors) and recurring & set(clocks):
        other = "if one column holds the position, name it with --coords"
    raise InputError(
        f"{table.source} does not say where its sensors are: {listing(sensors)}. Add "
        f"{sensors_flag(sensors, spare)} --positions {example} with their true positions, in that "
        f"order; a unit may follow, as in 3mm. Or {other}."
    )


def _sensors(table: Table, options: ReadOptions, taken: Collection[str]) -> list[str]:
    spare = [name for name in table.columns if name not in taken]
    count = len(options.positions or ())
    if options.sensors:
        return one_for_each(table, matching(table, spare, options.sensors), count, spare)
    names = likely_sensors(table, spare)
    if placed := [name for name in names if axis_of(name) == "x"]:
        raise InputError(
            f"{table.source} has its positions in the column {listing(placed)}. Leave --positions "
            "out, or choose the columns that it places with --sensors."
        )
    if len(names) != count:  # a column that picks the rows may be no sensor
        picking = [matches(each.column, names) for each in conditions(options.where or ())]
        names = [name for name in names if [name] not in picking]
    return one_for_each(table, names, count, spare)


def _field_name(table: Table, options: ReadOptions, taken: Collection[str]) -> str:
    fields = options.fields or {"u": "u"}
    name, stored = next(iter(fields.items()))
    if len(fields) > 1 or stored not in (name, "u") or name in ("t", "x", *taken):
        raise InputError(
            f"{table.source}: with --positions, the sensors read one field, and --fields gives it "
            "a name of its own, as in --fields T. Choose the columns with --sensors."
        )
    return name


def _decimal(table: Table, names: list[str], usual: str | None) -> str:
    """The sign that the numbers prove, or else the one they have: a logger marks no thousands."""
    if usual or proven_decimal(table, names):
        return decimal_sign(table, names, usual)
    for name in names:
        for cell in table.columns[name]:
            if isinstance(cell, str) and (found := _THREE_DECIMALS.fullmatch(cell)):
                table.notes.append(f"{cell!r} is taken to have decimals. If not, give --decimal.")
                return found[1]
    return "."


def _times(table: Table, clocks: list[str], sensors: list[str], options: ReadOptions) -> LogTimes:
    if options.frame_interval:
        # A row in which every sensor failed still took its turn, but a footer did not.
        numeric = [name for name, cells in table.columns.items() if is_numeric(cells)]
        counted = _starting_as_numbers(table, numeric) & ~_is_summary(table, sensors)
        values = np.where(counted, options.frame_interval * (np.cumsum(counted) - 1.0), np.nan)
        notes = (f"The times in {listing(clocks)} are replaced by even steps.",) * bool(clocks)
        return LogTimes("t", values, options.units.get("t", ""), notes)
    # One that only has the name of a time is refused below, with a cell to show why.
    clocks = clocks or [name for name in table.columns if names_time(name)]
    if not clocks:
        raise InputError(
            f"{table.source} has no column of times among {listing(table.columns)}. Name it with "
            "--time, or give the time between rows with --frame-interval."
        )
    times = log_times(table, clocks, options)
    doubtful = table.rows(np.isnan(times.values))
    read = _starting_as_numbers(doubtful, sensors)
    faulty = read & _starting_as_numbers(doubtful, [times.column])
    if np.isnan(times.values).all():
        faulty[:] = True
    fix = "Write a time as 12.5, 12:26:39.5 or 2024-03-01 12:26, or name another column with --time"
    doubtful.refuse(times.column, faulty, fix)
    return times


def _starting_as_numbers(table: Table, names: Collection[str]) -> Any:
    """The rows in which any of these columns holds something like a number."""
    found = np.zeros(len(table.lines), dtype=bool)
    for name in names:
        found[~found] = [starts_as_number(text(cell)) for cell in table.columns[name][~found]]
    return found


def _is_summary(table: Table, sensors: list[str]) -> Any:
    """The rows with a word such as Mean in a first column of numbers."""
    name, cells = next(iter(table.columns.items()))
    if cells.dtype != object or name in sensors or not is_numeric(cells):
        return np.zeros(len(cells), dtype=bool)
    return np.array([text(cell)[:1].isalpha() for cell in cells])


def _samples(table: Table, times: LogTimes, sensors: list[str]) -> Table:
    """The rows that have a time, with that as a number."""
    others = np.isnan(times.values) | _is_summary(table, sensors)
    for row in np.flatnonzero(others):
        cells = {name: text(column[row]) for name, column in table.columns.items()}
        if any(cell != name and cell in sensors for name, cell in cells.items()) and (
            sum(cell in cells for cell in cells.values()) > 1
        ):
            raise InputError(
                f"{table.source}, {table.place} {table.lines[row]}: a new header puts the columns "
                "in another order. Split the file there."
            )
    if others.all():
        raise InputError(f"{table.source} has no row of readings. Export it again.")
    table.notes.extend(times.notes)
    if others.any():
        lines = listing(table.lines[others]).replace("'", "")
        place = table.place + "s" * int(others.sum() > 1)
        table.notes.append(f"Not whole samples, and passed over: {place} {lines}.")
    return replace(table, columns=table.columns | {times.column: times.values}).rows(~others)


def _readings(table: Table, name: str) -> Array:
    """A sensor's numbers, with NaN where the logger wrote a word or a mark in place of one."""
    values = numbers(table, name, table.decimal or ".", lenient=True)
    if values.dtype == object:
        words = {cell for cell in values if isinstance(cell, str)}
        if marks := sorted(filter(_MARK.fullmatch, words)):
            table.notes.append(f"In {name!r}, taken as gaps: {listing(marks)}.")
        mended = {word: "" if word in marks else _SPACED_SIGN.sub(r"\1", word) for word in words}
        cells = np.array([mended.get(cell, cell) for cell in values], dtype=object)
        values = numbers(replace(table, columns={name: cells}), name, table.decimal or ".")
    if (overloads := np.abs(values) >= _OVERLOAD).any():
        table.notes.append(f"In {name!r}, overloads are taken as gaps.")
    values = np.where(overloads, np.nan, values)
    if np.isnan(values).all():
        table.notes.append(f"{name!r} has no readings.")
    return values


def _note_choice(
    table: Table, sensors: list[str], used: Collection[str], options: ReadOptions
) -> None:
    pairs = zip(sensors, options.positions or (), strict=True)
    table.notes.append(f"The sensors are {', '.join(f'{n!r} at {x:g}' for n, x in pairs)}.")
    asked = [
        matching(table, sensors, [name])[0] for name in options.sensors or () if name in sensors
    ]
    if asked != sorted(asked, key=sensors.index):
        table.notes.append("--positions follows the order of the columns, not that of --sensors.")
    if spare := [name for name in table.columns if name not in (*sensors, *used)]:
        table.notes.append(f"Not sensors, and passed over: {listing(spare)}.")
