"""Decide what each column of a table is, and split its rows into experiments."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.labels import with_labels
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import choose_fields, find, listing, split_unit
from vsi_fenicsx.data.options import ReadOptions, flag
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.columns import Table, distinct, text
from vsi_fenicsx.data.tables.filtering import filtered, split
from vsi_fenicsx.data.tables.log_header import lacks_positions
from vsi_fenicsx.data.tables.logs import ask_for_positions, lengthened_log
from vsi_fenicsx.data.tables.numbers import decimal_sign, elapsed_seconds, is_numeric, numbers
from vsi_fenicsx.data.tables.roles import (
    COUNTER,
    LABEL,
    coordinate_columns,
    coordinate_unit,
    named,
    refuse_unplaced,
)
from vsi_fenicsx.data.tables.samples import Samples
from vsi_fenicsx.data.tables.wide import lengthened
from vsi_fenicsx.data.units import align_lengths

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?")


def experiments(table: Table, options: ReadOptions, usual_decimal: str | None) -> list[Snapshots]:
    """Turn a long or a wide table into snapshots, one for each group of rows."""
    source = table.source
    if not len(table.lines):
        raise InputError(
            f"{source} has a header, {listing(table.columns)}, but no rows. Export it again."
        )
    if options.positions:
        log = lengthened_log(table, options, usual_decimal)
        return [_named(data, log.sensors) for data in _from_long(log.table, log.options)]
    if lacks_positions(table.columns, options):
        ask_for_positions(table, options)
    numeric = [name for name, cells in table.columns.items() if is_numeric(cells)]
    for name in table.columns:
        if name not in numeric:
            _refuse_summary(table, name)
    decimal = table.decimal or options.decimal or decimal_sign(table, numeric, usual_decimal)
    return _from_long(lengthened(replace(table, decimal=decimal), options), options)


def _named(data: Snapshots, sensors: Mapping[float, str]) -> Snapshots:
    """With the names of those sensors that --where has left."""
    places = data.axes or [data.sites(frame) for frame in range(len(data.times))]
    left = np.unique(np.concatenate(places))
    return replace(data, sensor_names=tuple(sensors[x] for x in left))


def _from_long(table: Table, options: ReadOptions) -> list[Snapshots]:
    source, decimal = table.source, table.decimal or "."
    numeric = [name for name, cells in table.columns.items() if is_numeric(cells)]
    stored = coordinate_columns(table, options)
    refuse_unplaced(table, {*stored, *["t"] * options.in_series})
    for name in ("spacing", "axis_order", *["frame_interval"] * (not options.in_series)):
        if getattr(options, name):
            raise InputError(
                f"{flag(name)} does not apply to {source}, which has columns for its times "
                "and positions. Leave it out."
            )
    table, conditioned = filtered(table, options.where or (), decimal)
    groups = [find(name, table.columns, "--group", source) for name in options.group or ()]
    notes = [*table.notes, *([] if decimal == "." else ["The decimal sign is a comma."])]
    notes += [f"{axis} is stored as {name!r}." for axis, name in stored.items() if name != axis]

    others = [name for name in table.columns if name not in (*stored.values(), *groups)]
    likely = others
    if not options.fields:
        likely = [name for name in others if name in numeric]
        likely = [name for name in likely if not _is_bookkeeping(table, name, conditioned)]
    chosen = choose_fields(likely, options.fields, source, notes)
    if any("\ufffd" in name for name in chosen):
        raise InputError(f"{source} is not UTF-8. Give its --encoding, such as cp1252.")
    spare = [name for name in others if name not in chosen.values()]
    if spare and not options.fields:
        notes.append(f"Not fields, and passed over: {listing(spare)}.")
    check_size(1, (), len(chosen), source)

    units = {a: table.units.get(n) or coordinate_unit(n)[1] for a, n in stored.items()}
    units |= {n: table.units.get(key) or split_unit(key)[1] for n, key in chosen.items()}
    places = {a: _coordinate(table, a, name, decimal, units) for a, name in stored.items()}
    places = {"t": np.zeros(len(table.lines)), **places} if "t" not in places else places
    if options.frame_interval and np.ptp(places["t"]) > 0:
        raise InputError(f"--frame-interval does not apply to {source}, which has its own times.")
    if " since " in units.get("t", ""):
        notes.append(f"t is in seconds from {units['t'].partition(' since ')[2]}.")
    align_lengths(places, units, notes)
    values = {name: _field(table, key, decimal, options) for name, key in chosen.items()}
    found = []
    for group in split(table, groups, decimal):
        rows = group.rows
        samples = Samples(
            {axis: column[rows] for axis, column in places.items()},
            {name: column[rows] for name, column in values.items()},
        )
        if "t" not in stored and samples.first_repeat():
            refuse_unplaced(table, stored)
        if not options.average:
            _refuse_mixture(table, rows, samples, others, spare, groups, list(stored.values())[1:])
        data = samples.snapshots(f"{source} [{group.title}]" if groups else source, notes, units)
        found.append(with_labels(data, group.labels))
    return found


def _is_bookkeeping(table: Table, name: str, conditioned: Collection[str]) -> bool:
    cells = table.columns[name]
    fixed = name in conditioned and (cells == cells[0]).all()
    return bool(fixed) or named(LABEL, name) or named(COUNTER, name)


def _coordinate(table: Table, axis: str, name: str, decimal: str, units: dict[str, str]) -> Array:
    if axis == "t" and (dates := elapsed_seconds(table.columns[name])):
        units["t"] = f"s since {dates[1]}"
        return dates[0]
    values = numbers(table, name, decimal)
    table.refuse(name, ~np.isfinite(values), "Every row needs a finite time and position")
    return values


def _field(table: Table, name: str, decimal: str, options: ReadOptions) -> Array:
    values = numbers(table, name, decimal)
    if options.missing:
        values = np.where(np.isin(values, options.missing), np.nan, values)
    table.refuse(name, np.isinf(values), "It is infinite: empty the cell if it is missing")
    return values


def _refuse_summary(table: Table, name: str) -> None:
    """A closing row of totals has a time and a position too, and would pass for a sample."""
    cells = table.columns[name]
    for cell in map(text, cells[-3:].tolist()):
        if _SUMMARY.fullmatch(cell.casefold()) and (cells == cell).sum() == 1:
            table.refuse(name, cells == cell, "Remove that row: it is not a sample")


def _refuse_mixture(
    table: Table,
    rows: Any,
    samples: Samples,
    others: list[str],
    spare: list[str],
    groups: list[str],
    space: list[str],
) -> None:
    """Stop where the rows seem to come from several experiments."""
    repeat, lines = samples.first_repeat(), table.lines[rows]
    labels = []
    for name in others if repeat else [name for name in spare if named(LABEL, name)]:
        count = len(distinct(table.columns[name][rows])[0])
        if count > 1 and (named(LABEL, name) or count**2 <= len(lines)):
            labels.append(name)
    if not repeat and not labels:
        return
    cause = f"its rows differ in {listing(labels)}"
    if repeat:
        first, second = lines[list(repeat)]
        cause = (
            f"{table.place}s {first} and {second} are duplicates, with the same time and position"
        )
    example = f'--group "{",".join([*groups, *labels])}"' if labels else "--group COLUMN"
    fix = (
        f"separate experiments with {example}, keep some rows with --where, or pool repeated "
        "readings with --average"
    )
    if axes := [n for n in labels if is_numeric(table.columns[n]) and not named(LABEL, n)]:
        named_so = f"name it to --coords with {listing(space)}"
        fix = f"if {listing(axes)} is a position, {named_so}. If not, {fix}"
    raise InputError(f"{table.source}: {cause}. {fix[0].upper()}{fix[1:]}.")
