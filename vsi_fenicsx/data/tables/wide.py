"""Wide tables, whose headings are times or positions, as long ones with one sample a row."""

import re
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.naming import listing, matches, split_unit
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.filtering import conditions
from vsi_fenicsx.data.tables.numbers import is_numeric, number, numbers
from vsi_fenicsx.data.tables.roles import COUNTER, LABEL, axis_of, coordinate_columns, named
from vsi_fenicsx.data.tables.sensors import matching
from vsi_fenicsx.data.units import METRES, SECONDS, in_one_unit, tidy

_VALUE = r"([-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s*([^\W\d]*|\(.*\)|\[.*\])"
_BARE = re.compile(_VALUE)
_STATED = re.compile(rf"([^=]+?)\s*=\s*{_VALUE}")
_PREFIXED = re.compile(rf"(t|time|x|y|z)[ _]?{_VALUE}", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """A field, if it is named, and the text and unit of each thing that is stated of it."""

    field: str
    values: dict[str, tuple[str, str]]


def parsed_heading(name: str) -> Heading | None:
    """What 2.5, "2.5 s", x=0.5, t_2.5 or "c (mM) @ t=3, k=1" says. "" keys a bare number."""
    field, _, rest = name.rpartition("@")
    rest = re.sub(r"^\d+:\s+", "", rest.strip())  # COMSOL may count its solutions
    if not field and (inner := re.fullmatch(r"(\w+) ?\((.+=.+)\)|(\w+?)[ _]([txyz] ?=.+)", rest)):
        field, rest = inner[1] or inner[3], inner[2] or inner[4]
    if bare := _BARE.fullmatch(rest):
        return Heading(field.strip(), {"": (bare[1], bare[2])})
    parts = [_STATED.fullmatch(part) for part in re.split(r"[,;]\s*(?=[^\W\d][^=,;]*=)", rest)]
    if all(parts):
        stated = [(*split_unit(part[1]), part[2], part[3]) for part in parts if part]
        values = {axis_of(key) or key: (text, unit or own) for key, own, text, unit in stated}
        return Heading(field.strip(), values)
    # In t0, t1, t2 or x1, x2, x3 the numbers may only count, and T1 is a thermometer.
    if (part := _PREFIXED.fullmatch(rest)) and part[1] != "T":
        return Heading(field.strip(), {f"{axis_of(part[1])}?": (part[2], part[3])})
    return None


def wide_headings(names: list[str]) -> dict[str, Heading]:
    """The headings that state a time or a position, if there are enough to make a table wide."""
    found = {name: parsed for name in names if (parsed := parsed_heading(name))}
    counted = [h for h in found.values() if any("?" in key for key in h.values)]
    if all(re.fullmatch(r"\d+", text + unit) for h in counted for text, unit in h.values.values()):
        found = {name: h for name, h in found.items() if h not in counted}
    return found if len(found) > 1 or any(h.field for h in found.values()) else {}


def lengthened(table: Table, options: ReadOptions) -> Table:
    """A wide table as a long one, and any other as it is."""
    headings = wide_headings(list(table.columns))
    if options.sensors:
        table = _with_sensors(table, headings, options)
        headings = {name: headings[name] for name in headings if name in table.columns}
    if not headings:
        return table
    rest = {name: cells for name, cells in table.columns.items() if name not in headings}
    stored = coordinate_columns(replace(table, columns=rest), replace(options, fields=None))
    if "t" in stored and len(stored) > 1 and all(list(h.values) == [""] for h in headings.values()):
        return table  # a long table, whose fields are called by numbers such as wavelengths
    keys = _keys(headings, stored, table.source)
    spare = [n for n in rest if n not in (*stored.values(), *(options.group or ()))]
    spare = [n for n in spare if is_numeric(rest[n]) and not (named(LABEL, n) or named(COUNTER, n))]
    if unclear := [n for n in spare if n not in " ".join(options.where or ())]:
        raise InputError(
            f"{table.source} is a wide table, but {listing(unclear)} is neither a coordinate nor "
            "headed by a time or a position. Remove it, or call it t, x, y or z if it is one."
        )
    decimal, units = table.decimal or ".", dict(table.units)
    places = {}
    for key, axis in keys.items():
        texts, own = zip(*(h.values[key] for h in headings.values()), strict=True)
        places[axis], units[axis] = _places(texts, own, axis, decimal, table.source)
    rows = list(zip(*(values.tolist() for values in places.values()), strict=True))
    slots = {row: i for i, row in enumerate(dict.fromkeys(rows))}
    fields = [heading.field or "u" for heading in headings.values()]
    if len(set(zip(fields, rows, strict=True))) < len(rows):
        raise InputError(
            f"{table.source}: two of its headings give the same {' and '.join(places)}. Write "
            "them with more digits, or keep one."
        )
    count = len(table.lines)
    check_memory(
        24 * count * len(slots) * (len(rest) + len(places) + len(set(fields))),
        f"Reading {table.source}",
    )
    columns = {name: np.tile(cells, len(slots)) for name, cells in rest.items()}
    columns |= dict(zip(places, np.repeat(np.transpose(list(slots)), count, axis=1), strict=True))
    if clashes := set(fields) & set(columns):
        raise InputError(f"{table.source} has more than one column {listing(clashes)}. Rename one.")
    columns |= {field: np.full(count * len(slots), np.nan) for field in fields}
    for name, field, row in zip(headings, fields, rows, strict=True):
        columns[field][count * slots[row] :][:count] = numbers(table, name, decimal)
        units.setdefault(field, table.units.get(name, ""))
    notes = [*table.notes, f"It is a wide table, whose headings give {' and '.join(places)}."]
    return replace(
        table, columns=columns, lines=np.tile(table.lines, len(slots)), notes=notes, units=units
    )


def _with_sensors(table: Table, headings: dict[str, Heading], options: ReadOptions) -> Table:
    """Without the columns that --sensors leaves out, where the headings give the positions."""
    if not headings:
        raise InputError(
            f"{table.source} has a column of positions, and none for each sensor. Leave --sensors "
            "out and choose columns with --fields, or give --positions too."
        )
    asked = [options.time or "", *(options.coords or ()), *(options.group or ())]
    asked += [each.column for each in conditions(options.where or ())]
    rest = [name for name in table.columns if name not in headings]
    kept = [name for name in rest if axis_of(name) or named(LABEL, name)]
    kept += [name for wanted in asked for name in matches(wanted, rest)]
    kept += matching(table, list(headings), options.sensors or ())
    return replace(table, columns={n: cells for n, cells in table.columns.items() if n in kept})


def _keys(headings: dict[str, Heading], stored: dict[str, str], source: str) -> dict[str, str]:
    """For each thing that the headings state, the column that it becomes."""
    first = next(iter(headings.values())).values
    if odd := [name for name, h in headings.items() if h.values.keys() != first.keys()]:
        raise InputError(f"{source}: the heading {odd[0]!r} is unlike the first. Write all alike.")
    keys = {key: key.rstrip("?") or ("x" if "t" in stored else "t") for key in first}
    axes = [*stored, *keys.values()]
    if not stored or len(set(axes)) < len(axes):
        raise InputError(
            f"{source} is a wide table, but does not say whether its rows are times or positions. "
            "Head its first column t or x, and the others with the other coordinate."
        )
    return keys


def _places(
    texts: tuple[str, ...], units: tuple[str, ...], axis: str, decimal: str, source: str
) -> tuple[np.ndarray, str]:
    """The numbers in the headings, which may have a decimal point though the cells have commas."""
    texts = tuple(text.rstrip(".,") for text in texts)
    signs = [sign for sign in (decimal, *".,") if all(number(t, sign) is not None for t in texts)]
    tidied = [tidy(unit) for unit in units]
    unit = next(filter(None, tidied), "")
    wrong = METRES if axis == "t" else SECONDS if axis in "xyz" else {}
    if not signs or unit in wrong:
        raise InputError(
            f"{source}: the headings {listing(map(str.__add__, texts, units))} are not values of "
            f"{axis}. Correct them, or the heading of the first column."
        )
    values = [number(text, signs[0]) or 0.0 for text in texts]
    # Zero is the same in any unit, and is often written with none.
    tidied = [each if value else unit for each, value in zip(tidied, values, strict=True)]
    return in_one_unit(values, tidied, unit, f"{source}: the headings"), unit
