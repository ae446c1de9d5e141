"""Decide what each column of a table is, and split its rows into experiments."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import choose_fields, find, find_coordinates, listing, split_unit
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.filtering import filtered, label
from vsi_fenicsx.data.tables.layout import Table
from vsi_fenicsx.data.tables.numbers import decimal_sign, elapsed_seconds, is_numeric, numbers
from vsi_fenicsx.data.tables.samples import Samples

_LABEL = re.compile(
    r"(experiment|replicate|rep|run|trial|well|batch|condition|treatment|group)[ _]?(id|no)?"
)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?")
_COUNTER = re.compile(r"id|index|row|frame|(node|point|sample)[ _]?(id)?|unnamed: \d+")


def experiments(table: Table, options: ReadOptions, usual_decimal: str | None) -> list[Snapshots]:
    """Turn a table with one sample a row into snapshots, one for each group of rows."""
    source = table.source
    stored = _coordinate_columns(table, options)
    numeric = [name for name, cells in table.columns.items() if is_numeric(cells)]
    for name in table.columns:
        if name not in numeric:
            _refuse_summary(table, name)
    telling = [name for name in (*stored.values(), *numeric) if name in numeric]
    decimal = options.decimal or decimal_sign(table, telling, usual_decimal)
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

    places = [_coordinate(table, axis, name, decimal, notes) for axis, name in stored.items()]
    values = {name: _field(table, key, decimal, options) for name, key in chosen.items()}
    found = []
    for title, rows in _split(table, groups, decimal).items():
        samples = Samples(
            {axis: column[rows] for axis, column in zip(stored, places, strict=True)},
            {name: column[rows] for name, column in values.items()},
        )
        if not options.average:
            _refuse_mixture(table, rows, samples, others, spare, groups)
        found.append(samples.snapshots(f"{source} [{title}]" if groups else source, notes))
    return found


def _coordinate_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    names = list(table.columns)
    if "x" in names and "t" in names and not options.coords:  # then a capital is a species
        names = [name for name in names if name not in ("X", "Y", "Z") or name == options.time]
    fields = set((options.fields or {}).values())
    free = [name for name in names if name not in fields]
    stored = find_coordinates(free, options.time, options.coords, table.source)
    needs = ["the time with --time"] * ("t" not in stored)
    needs += ["the position with --coords"] * (not set(stored) - {"t"})
    if needs:
        raise InputError(
            f"{table.source} has the columns {listing(table.columns)}. Name {' and '.join(needs)}. "
            "Each row must be one sample: a time, a position and the values there."
        )
    return stored


def _named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(split_unit(name)[0].casefold()))


def _is_bookkeeping(table: Table, name: str, conditioned: Collection[str]) -> bool:
    cells = table.columns[name]
    fixed = name in conditioned and (cells == cells[0]).all()
    return bool(fixed) or _named(_LABEL, name) or _named(_COUNTER, name)


def _coordinate(table: Table, axis: str, name: str, decimal: str, notes: list[str]) -> Array:
    if axis == "t" and (seconds := elapsed_seconds(table.columns[name])) is not None:
        notes.append(f"t is in seconds from {table.columns[name][np.argmin(seconds)]}.")
        return seconds
    values = numbers(table, name, decimal)
    _refuse(table, name, ~np.isfinite(values), "Every row needs a finite time and position")
    return values


def _field(table: Table, name: str, decimal: str, options: ReadOptions) -> Array:
    values = numbers(table, name, decimal)
    values[np.isin(values, options.missing or ())] = np.nan
    _refuse(table, name, np.isinf(values), "It is infinite: empty the cell if it is missing")
    return values


def _refuse(table: Table, name: str, faulty: Any, fix: str) -> None:
    if faulty.any():
        row = np.argmax(faulty)
        raise InputError(
            f"{table.source}, line {table.lines[row]}: column {name!r} holds "
            f"{table.columns[name][row]!r}. {fix}."
        )


def _refuse_summary(table: Table, name: str) -> None:
    """A closing row of totals has a time and a position too, and would pass for a sample."""
    cells = table.columns[name]
    for cell in cells[-3:].tolist():
        if _SUMMARY.fullmatch(cell.casefold()) and (cells == cell).sum() == 1:
            _refuse(table, name, cells == cell, "Remove that row: it is not a sample")


def _split(table: Table, groups: list[str], decimal: str) -> Mapping[str, Any]:
    """The rows of each group by its title, in an order that does not depend on theirs."""
    if not groups:
        return {"": np.arange(len(table.lines))}
    keys = []
    for name in groups:
        column = table.columns[name]
        _refuse(table, name, column == "", "Every row needs its group: fill the cell in")
        _refuse(table, name, np.strings.find(column, "\ufffd") >= 0, "Give the file's --encoding")
        labels = {cell: label(cell, decimal) for cell in set(column.tolist())}
        keys.append([labels[cell] for cell in column.tolist()])
    rows: dict[tuple[Any, ...], list[int]] = {}
    for row, key in enumerate(zip(*keys, strict=True)):
        rows.setdefault(key, []).append(row)
    return {
        ", ".join(
            f"{name}={value if isinstance(value, str) else repr(value).removesuffix('.0')}"
            for name, value in zip(groups, key, strict=True)
        ): np.array(rows[key])
        for key in sorted(rows, key=lambda key: [(isinstance(v, str), v) for v in key])
    }


def _refuse_mixture(
    table: Table,
    rows: Any,
    samples: Samples,
    others: list[str],
    spare: list[str],
    groups: list[str],
) -> None:
    """Stop where the rows seem to come from several experiments."""
    repeat = samples.first_repeat()
    labels = []
    for name in others if repeat else [name for name in spare if _named(_LABEL, name)]:
        count = len(set(table.columns[name][rows].tolist()))
        if count > 1 and (_named(_LABEL, name) or count**2 <= len(rows)):
            labels.append(name)
    if not repeat and not labels:
        return
    cause = f"its rows differ in {listing(labels)}"
    if repeat:
        first, second = table.lines[rows[list(repeat)]]
        cause = f"lines {first} and {second} are duplicates, with the same time and position"
    example = f'--group "{",".join([*groups, *labels])}"' if labels else "--group COLUMN"
    raise InputError(
        f"{table.source}: {cause}. Separate experiments with {example}, keep some rows with "
        "--where, or pool them with --average."
    )
