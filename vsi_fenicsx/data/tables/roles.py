"""Decide which columns of a table hold the time and the position."""

import re
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find_axis, find_coordinates, listing, split_unit
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.tables.columns import Table, distinct
from vsi_fenicsx.data.units import METRES, SECONDS, tidy

LABEL = re.compile(
    r"(experiment|replicate|rep|run|trial|well|batch|condition|treatment|group)[ _]?(id|no)?"
)
COUNTER = re.compile(r"id|index|row|frame|(node|point|sample)[ _]?(id)?|unnamed: \d+")
_CLOCK = re.compile(
    r"sec(ond)?s?|min(ute)?s|minute|(hour|hr|day|week|year)s?|date[ _]?(time)?|elapsed([ _]?time)?"
)
_RULER = re.compile(r"position|distance|depth")
_SUFFIXED = re.compile(r"(.+?)\s*(?:_|/| in | )\s*([^\W\d_]+)")
_TEMPERATURE = re.compile(r"(°|deg\w*)? ?[CFK]|celsius|kelvin|℃", re.IGNORECASE)


def named(pattern: re.Pattern[str], name: str) -> bool:
    """Whether a heading, less its unit, is one of a kind."""
    return bool(pattern.fullmatch(split_unit(name)[0].casefold()))


def coordinate_unit(name: str) -> tuple[str, str]:
    """The name and the unit in "x (mm)", x_mm or "time/s". A column "hour" is in hours."""
    bare, unit = split_unit(name)
    if not unit and (parts := _SUFFIXED.fullmatch(bare)) and tidy(parts[2]) in SECONDS | METRES:
        return parts[1], parts[2]
    return bare, unit or (bare if named(_CLOCK, bare) and tidy(bare) in SECONDS else "")


@lru_cache(maxsize=4096)
def axis_of(name: str) -> str | None:
    """Which of t, x, y and z a heading may mean."""
    bare = coordinate_unit(name)[0]
    usual = (axis for axis in ("t", *AXES) if find_axis(axis, [bare], ""))
    return next(usual, "t" if named(_CLOCK, bare) else "x" if named(_RULER, bare) else None)


def coordinate_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """Map those of t, x, y and z that the table has to their headings."""
    names = list(table.columns)
    if "x" in names and "t" in names and not options.coords:  # then a capital is a species
        names = [name for name in names if name not in ("X", "Y", "Z") or name == options.time]
    fields = set((options.fields or {}).values())
    names = [name for name in names if name not in fields]
    capitals = [] if options.time else [name for name in names if split_unit(name)[0] == "T"]
    free = [name for name in names if name not in capitals]
    stored = find_coordinates(free, options.time, options.coords, table.source)
    for axis in ("t", *(() if options.coords else AXES)):
        likely = [n for n in free if n not in stored.values() and axis_of(n) == axis]
        if set(stored) - {"t"}:  # beside a named position, a depth may be a measurement
            likely = [name for name in likely if not named(_RULER, coordinate_unit(name)[0])]
        if axis not in stored and len(likely) > 1:
            raise InputError(
                f"{table.source}: {axis} may be in {listing(likely)}. Combine them in one column "
                f"{axis}, or if one holds all of it, name that with "
                f"{'--time' if axis == 't' else '--coords'}."
            )
        if axis not in stored and likely:
            stored[axis] = likely[0]
    if "t" not in stored and len(capitals) == 1 and _is_time(table, capitals[0], stored.values()):
        stored["t"] = capitals[0]
    if stored.get("t") == "t" and not options.time and len(stored) > 1:
        _refuse_second_clock(table, free, [name for axis, name in stored.items() if axis != "t"])
    return {axis: stored[axis] for axis in ("t", *AXES) if axis in stored}


def _refuse_second_clock(table: Table, names: Collection[str], places: Collection[str]) -> None:
    """Beside an hour that already tells the frames apart, t may be a temperature."""
    for name in (n for n in names if named(_CLOCK, n)):
        levels, slots = distinct(table.columns[name])
        if not 1 < len(levels) < len(distinct(table.columns["t"])[0]):
            continue
        slots = np.array([slots, *(distinct(table.columns[place])[1] for place in places)])
        if np.unique(slots, axis=1).size == slots.size:
            raise InputError(
                f"{table.source}: the time may be in {name!r} or in 't'. Name it with --time. If "
                "'t' is a measurement, also rename it, as in --fields \"T=t\"."
            )


def _is_time(table: Table, name: str, places: Collection[str]) -> bool:
    """Whether a column T is the time: only if no other column steps as a time would."""
    if _TEMPERATURE.fullmatch(split_unit(name)[1] or table.units.get(name, "")):
        return False
    rivals = [n for n in repeating(table) if n not in places and not named(LABEL, n)]
    if not places:
        return True
    if not rivals:  # a single frame
        return len(distinct(table.columns[name])[0]) == 1
    count = len(distinct(table.columns[name])[0])
    others = [n for n in rivals if n != name and not named(COUNTER, n)]
    return name in rivals and all(len(distinct(table.columns[n])[0]) > count for n in others)


def repeating(table: Table) -> list[str]:
    """The columns whose values change and mostly recur, as a long table's coordinates do."""
    counts = {name: np.bincount(distinct(cells)[1]) for name, cells in table.columns.items()}
    return [name for name, n in counts.items() if len(n) > 1 and 2 * len(n) <= n.sum()]


def refuse_unplaced(table: Table, stored: Collection[str]) -> None:
    """Stop if the time or the position is unknown. A flag is offered only where it can help."""
    needs = ["the time with --time"] * ("t" not in stored)
    needs += ["the position with --coords"] * (not set(stored) - {"t"})
    if not needs:
        return
    fix = f"Name {' and '.join(needs)}. Each row must be one sample, at one time and position."
    if not repeating(table):
        fix = (
            "Each row must be one sample, with a time t and a position x. Or head each column of "
            "a wide table with its position or its time, as in x=0.25 or t=10."
        )
    raise InputError(f"{table.source} has the columns {listing(table.columns)}. {fix}")
