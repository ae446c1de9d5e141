"""Find variables by name, and give fields names that can stand inside a term's name."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES

_UNIT = re.compile(r"(.*?\S)\s*(?:\((.*)\)|\[(.*)\])", re.DOTALL)
_BRACKETS = str.maketrans("（）［］", "()[]")  # as Chinese and Japanese keyboards type them
_RESERVED = "*^(),"
_TIME_NAMES = ("t", "time", "times", "tt", "tspan", "timestamp", "tcoordinate")
_SPACE_NAMES: tuple[str, ...] = (
    "{0}",
    "{0}{0}",
    "pos{0}",
    "{0}pos",
    "position{0}",
    "{0}position",
    "{0}coord",
)
_SPACE_NAMES += ("{0}coordinate",)


def split_unit(label: str) -> tuple[str, str]:
    """Split "density (cells/mm^2)" into its name and its unit, which may be empty."""
    text = " ".join(unicodedata.normalize("NFC", label).translate(_BRACKETS).split())
    match = _UNIT.fullmatch(text)
    return (match[1], match[2] or match[3] or "") if match else (text, "")


def listing(names: Iterable[object]) -> str:
    """Names for a message: quoted, and cut short if there are many."""
    items = [repr(str(name)[:60]) for name in names]
    return ", ".join(items[:12]) + (", …" if len(items) > 12 else "") if items else "nothing"


@lru_cache(maxsize=4096)
def _loose(label: str) -> str:
    return re.sub(r"[\s_-]", "", label).casefold()


def matches(wanted: str, names: Collection[str]) -> list[str]:
    """The names that `wanted` means: itself, else whatever differs in unit, case or spaces."""
    return (
        [name for name in names if name == wanted]
        or [name for name in names if split_unit(name)[0] == wanted]
        or [name for name in names if _loose(name) == _loose(wanted)]
        or [name for name in names if _loose(split_unit(name)[0]) == _loose(wanted)]
    )


def find(wanted: str, names: Collection[str], option: str, source: str) -> str:
    """The one name that the value `wanted` of a flag means."""
    found = matches(wanted, names)
    if len(found) > 1:
        raise InputError(f"{source}: {option} {wanted!r} fits {listing(found)}. Spell it in full.")
    if not found:
        raise InputError(f"{source} has no {wanted!r} for {option}. Choose from {listing(names)}.")
    return found[0]


def find_axis(axis: str, names: Collection[str], source: str) -> str | None:
    """The name that conventionally means t, x, y or z, if there is one."""
    spellings = _TIME_NAMES if axis == "t" else [form.format(axis) for form in _SPACE_NAMES]
    if axis in names:
        return axis
    found = [name for spelling in spellings for name in matches(spelling, names)]
    if axis == "t" and len(found) > 1:
        found = [name for name in found if split_unit(name)[0] != "T"]  # a temperature
    if len(found) > 1:
        option = "--time" if axis == "t" else "--coords"
        raise InputError(f"{source}: {axis} may be {listing(found)}. Choose with {option}.")
    return found[0] if found else None


def find_coordinates(
    names: Collection[str], time: str | None, coords: Iterable[str] | None, source: str
) -> dict[str, str]:
    """Map those of t, x, y and z that are present to their stored names."""
    found = {}
    if time:
        found["t"] = find(time, names, "--time", source)
    for axis, name in zip(AXES, coords or (), strict=False):
        found[axis] = find(name, names, "--coords", source)
    if len(set(found.values())) < len(found):
        raise InputError(f"{source}: --time and --coords name the same variable twice.")
    for axis in ("t", *(() if coords else AXES)):
        free = [name for name in names if name not in found.values()]
        if axis not in found and (guess := find_axis(axis, free, source)):
            found[axis] = guess
    return {axis: found[axis] for axis in ("t", *AXES) if axis in found}


def choose_fields(
    names: Collection[str], wanted: Mapping[str, str] | None, source: str, notes: list[str]
) -> dict[str, str]:
    """Map the name of each field to its stored name, in order, noting units and new names."""
    chosen: dict[str, str] = {}
    for new, old in (wanted or {name: name for name in names}).items():
        stored = find(old, names, "--fields", source)
        name = split_unit(new)[0] if new == old else new
        if name in chosen:
            raise InputError(
                f"{source}: {chosen[name]!r} and {stored!r} would both be called {name!r}. "
                f'Rename them, as in --fields "u={chosen[name]},v={stored}".'
            )
        check_field_name(name, source, stored)
        if name != stored:
            notes.append(f"Field {name} is stored as {stored!r}.")
        chosen[name] = stored
    if not chosen:
        raise InputError(f"{source} has coordinates but no field. Add the measured values.")
    return chosen


def check_field_name(name: str, source: str, stored: str) -> None:
    """Refuse a name that would give two terms the same name."""
    if name.strip() in ("", "1") or set(name) & set(_RESERVED) or not name.isprintable():
        raise InputError(
            f"{source}: a field cannot be called {name!r}, as term names are built from 1 and "
            f'the signs {" ".join(_RESERVED)}. Rename it, as in --fields "u={stored}".'
        )
