"""Decide which columns of a logger's table are sensors, and what unit they share."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import listing, matches, split_unit
from vsi_fenicsx.data.tables.columns import Table, text
from vsi_fenicsx.data.tables.numbers import is_number, is_numeric, number
from vsi_fenicsx.data.tables.roles import COUNTER, LABEL, named
from vsi_fenicsx.data.units import tidy

_COUNT = re.compile(r"(sample|scan|record|reading|row|line|sweep)?[ _]?(#|n[or]?\.?|num(ber)?)?")
_STATUS = re.compile(r"(.*[\W_])?(status|state|alarm|flag|error)s?([\W_\d].*|out)?")
_SUFFIXED = re.compile(r"(.+?)(?:\s*/\s*(\D.*)|[ _]((?:°|deg ?)[CFK]|℃))")
_WILD = re.compile(r"[?*]")
_UNQUOTABLE = re.compile(r'[,"$`\\!\ufffd]')


def matching(table: Table, names: Collection[str], patterns: Sequence[str]) -> list[str]:
    """Those of `names` that --sensors means, in the order of the columns."""
    found = set()
    for pattern in patterns:
        if not (fitting := _fitting(pattern, names)):
            raise InputError(
                f"{table.source}: --sensors {pattern!r} matches no column of readings. Choose from "
                f"{listing(names)}, with commas between and ? for any text."
            )
        found.update(fitting)
    return [name for name in names if name in found]


def likely_sensors(table: Table, names: Collection[str]) -> list[str]:
    """Those of `names` that are numeric, or are named like such a one but have no reading."""
    live = [n for n in names if _has_readings(table, n) and not _is_bookkeeping(table, n)]
    families = set(map(_family, live))
    return [name for name in names if name in live or _family(name) in families]


def one_for_each(table: Table, names: list[str], count: int, spare: Collection[str]) -> list[str]:
    """The sensors among `names` for `count` positions. A dead channel need not be given one.

    Args:
        spare: All columns that could have been chosen.
    """
    if not names:
        raise InputError(
            f"{table.source} has no column of numbers for --positions to place, among "
            f"{listing(table.columns)}. Name the sensors with --sensors."
        )
    likely = likely_sensors(table, names)
    live = [name for name in likely if _has_readings(table, name)]
    for sensors in (names, likely, live):
        if len(sensors) == count:
            return sensors
    fix = "Give one position for each, in that order, or choose the columns with --sensors"
    if len(family := largest_family(likely_sensors(table, spare))) == count:
        fix = f"Give one position for each, or choose the columns: {sensors_flag(family, spare)}"
    raise InputError(
        f"{table.source}: --positions gives {count} positions for {len(names)} "
        f"sensor{'s' * (len(names) != 1)}, {listing(names)}. {fix}."
    )


def largest_family(names: list[str]) -> list[str]:
    """The most columns whose names differ only in a number, or else in all but their unit."""
    for kind in (_family, lambda name: _name_and_unit(name)[1]):
        for key, count in Counter(map(kind, names)).most_common(1):
            if count > 1 and 2 * count > len(names):
                return [name for name in names if kind(name) == key]
    return names


def sensors_flag(sensors: list[str], spare: Collection[str]) -> str:
    """The flag that chooses just these among the `spare` columns, as a shell takes it."""
    bare = [_name_and_unit(name)[0] for name in sensors]
    for spelling in ([_family(sensors[0])], bare, sensors):
        patterns = [_UNQUOTABLE.sub("?", name) for name in spelling]
        chosen = {name for pattern in patterns for name in _fitting(pattern, spare)}
        if chosen == set(sensors):
            break
    return f'--sensors "{",".join(patterns)}"'


def shared_unit(table: Table, sensors: list[str], notes: list[str]) -> str:
    """The unit of the readings, if all headings give the same."""
    units = [tidy(table.units.get(name) or _name_and_unit(name)[1]) for name in sensors]
    if len({re.sub(r"°|deg|\s", "", unit.replace("℃", "C")) for unit in units}) == 1:
        return units[0]
    notes.append(f"The sensors' units differ, and none is applied: {listing(sorted(set(units)))}.")
    return ""


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Of "CH1 (degC)", thermistor_0/C or "T1 °C"."""
    name, unit = split_unit(heading)
    if not unit and (parts := _SUFFIXED.fullmatch(name)):
        return parts[1], parts[2] or parts[3]
    return name, unit


def _family(heading: str) -> str:
    return re.sub(r"\d+", "?", _name_and_unit(heading)[0])


def _fitting(pattern: str, names: Collection[str]) -> list[str]:
    """The headings that a pattern fits, with or without their units. Case only breaks ties."""
    if pattern in names:
        return [pattern]
    pieces = _WILD.split(" ".join(pattern.split()))
    for fold in (str, str.casefold):
        wanted = list(map(fold, pieces))
        spellings = {name: map(fold, (name, _name_and_unit(name)[0])) for name in names}
        if found := [n for n in names if any(_fits(wanted, each) for each in spellings[n])]:
            return found
    return matches(pattern, names)


def _fits(pieces: list[str], name: str) -> bool:
    """Whether a name is these pieces with any text between them."""
    if len(pieces) == 1:
        return name == pieces[0]
    if not name.startswith(pieces[0]):
        return False
    rest = name[len(pieces[0]) :]
    for piece in filter(None, pieces[1:-1]):
        _, found, rest = rest.partition(piece)
        if not found:
            return False
    return rest.endswith(pieces[-1])


def _has_readings(table: Table, name: str) -> bool:
    """Whether a column is numeric, and not one of remarks such as "2 fans"."""
    cells = table.columns[name]
    if not is_numeric(cells):
        return False
    filled = cells[cells != ""] if cells.dtype == object else cells
    return 2 * len(filled) > len(cells) or any(is_number(text(cell)) for cell in filled)


def _is_bookkeeping(table: Table, name: str) -> bool:
    """A label, a status or a count of the rows."""
    if any(named(kind, name) for kind in (LABEL, COUNTER, _STATUS)):
        return True
    if name != next(iter(table.columns)) and not named(_COUNT, name):
        return False
    counts = np.array([number(cell, ".") for cell in table.columns[name][:1000]], dtype=float)
    counts = counts[np.isfinite(counts)]
    if named(_COUNT, name):
        return not (counts % 1).any()
    # Under another name, a count is known by its steps, and by having no siblings.
    alone = list(map(_family, table.columns)).count(_family(name)) == 1
    return alone and len(counts) > 2 and bool((np.diff(counts) == 1).all())
