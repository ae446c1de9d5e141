"""Spell units one way, and bring lengths or times that a file mixes to one unit."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError

type Powers = dict[str, float]

SECONDS = {"ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
SECONDS |= {"min": 60.0, "h": 3600.0, "day": 86400.0}
METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "inch": 0.0254}
_SPELLINGS = {
    "": r"1|-|none|unitless|dimensionless|gray value",
    "µs": r"usec|microseconds?",
    "ms": r"msec|milliseconds?",
    "s": r"secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"hrs?|hours?",
    "day": r"days?",
    "nm": r"nanomet(er|re)s?",
    "µm": r"microns?|micromet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
}
_RAISED, _LEVEL = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-"
_FACTOR = re.compile(r"(/?)\s*([^\W\d]+|°[CF]|%|\[\w+\])\^?(-?\d)?(?:\s*[*·.]\s*|\s+|(?=/)|$)")


def tidy(unit: Any) -> str:
    """A unit's symbol, or "" if it says nothing. Of "days since 2000" that is "day"."""
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit or "")
    text = text.partition(" since ")[0].strip().strip("[]")
    if text.startswith("(") and text.endswith(")") and text.count("(") == 1:
        text = text[1:-1]
    text = re.sub(r"\\u00[Bb]5|μ|\bu(?=[mMs]\b)", "µ", text)
    if "\ufffd" in text or "," in text:  # an unknown code page, or the arguments of u(x,t)
        return ""
    usual = (name for name, words in _SPELLINGS.items() if re.fullmatch(words, text.lower()))
    return next(usual, text)


def ratio(old: str, new: str) -> float | None:
    """How many of the unit `new` make one `old`, if that is known."""
    if old == new:
        return 1.0
    return next((t[old] / t[new] for t in (SECONDS, METRES) if old in t and new in t), None)


def in_one_unit(values: Sequence[float], units: Sequence[str], unit: str, label: str) -> Array:
    """Values that each have a unit of their own, in `unit`."""
    factors = [ratio(each, unit) for each in units]
    if None in factors:
        mixed = ", ".join(repr(each) for each in dict.fromkeys([unit, *units]))
        raise InputError(f"{label} mix the units {mixed}. Write them all in one unit.")
    return np.multiply(values, np.array(factors))


def align_lengths(places: dict[str, Any], units: dict[str, str], notes: list[str]) -> None:
    """Bring y and z to the unit of x, without which a Laplacian would have no meaning."""
    stated = [axis for axis in "xyz" if axis in places and tidy(units.get(axis))]
    for axis in stated[1:]:
        old, new = tidy(units[axis]), tidy(units[stated[0]])
        if (factor := ratio(old, new)) is None:
            notes.append(f"{axis} is in {old} but {stated[0]} in {new}: lap and div mix them.")
        elif old != new:
            places[axis], units[axis] = factor * np.asarray(places[axis]), new
            notes.append(f"{axis} is converted from {old} to {new}, the unit of {stated[0]}.")


def delivered(stated: Mapping[str, str], names: Mapping[str, str]) -> dict[str, Any]:
    """The `units` and `epoch` of snapshots. `names` maps their names to the keys of `stated`."""
    units = {name: unit for name, key in names.items() if (unit := tidy(stated.get(key)))}
    return {"units": units, "epoch": str(stated.get("t", "")).partition(" since ")[2].strip()}


def product(first: Powers, second: Powers, power: float = 1) -> Powers:
    """The first unit, times the second to a power."""
    sums = {k: round(first.get(k, 0) + power * second.get(k, 0), 9) for k in first | second}
    return {name: value for name, value in sums.items() if value}


def powers_of(unit: str) -> Powers:
    """The factors of a unit such as cells/mm^2 or "kg m-3". One that is unclear stays whole."""
    text = unit.replace("**", "^").translate(str.maketrans(_RAISED, _LEVEL))
    text = re.sub(r"/\(([^()/]*)\)$", lambda below: "/" + "/".join(below[1].split()), text)
    parts, found = (
        list(_FACTOR.finditer(text := re.sub(r"^1\s*(?=/)", "", text))),
        dict[str, float](),
    )
    below = [bool(part[1]) for part in parts]
    # In J/kg K the last factor may lie on either side, and "grey levels" is no product.
    words = " " in text and not re.search(r"[\d/*·]", text)
    if "".join(part[0] for part in parts) != text or below != sorted(below) or words:
        return {unit if re.fullmatch(r"\[.*\]|\w+", unit) else f"({unit})": 1}
    for sign, name, power in (part.groups() for part in parts):
        found = product(
            found, {name if "[" in name else tidy(name) or name: int(power or 1)}, -1 if sign else 1
        )
    return found


def spelt(powers: Powers) -> str:
    """As µm²/s or 1/(s mM)."""

    def factor(name: str, power: float) -> str:
        raised = f"{power:g}".translate(str.maketrans(_LEVEL, _RAISED))
        return name + ("" if power == 1 else f"^{power:g}" if power % 1 else raised)

    above = " ".join(factor(name, power) for name, power in powers.items() if power > 0)
    below = [factor(name, -power) for name, power in powers.items() if power < 0]
    if not below:
        return above
    return f"{above or 1}/" + (f"({' '.join(below)})" if len(below) > 1 else below[0])
