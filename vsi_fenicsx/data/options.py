"""What a user can say about a file that does not explain itself."""

import dataclasses
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.units import METRES, SECONDS, in_one_unit, tidy

_INTERNAL = ("in_series", "units")
_MEASURES = {"spacing": ("xyz", METRES), "frame_interval": ("t", SECONDS)}
_UNIT = re.compile(r"(?<=[\d.])\s*([^\W\d]+)\s*(?=,|$)")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of `load` in one spelling. `fields` maps each new name to the stored one.

    Two are not a user's. `in_series` tells a reader that its file is one of several numbered
    ones, and `units` are those typed after a spacing, an interval or positions, by axis.
    """

    fields: Mapping[str, str] | None = None
    time: str | None = None
    coords: tuple[str, ...] | None = None
    axis_order: str | None = None
    spacing: tuple[float, ...] | None = None
    frame_interval: float | None = None
    positions: tuple[float, ...] | None = None
    sensors: tuple[str, ...] | None = None
    where: tuple[str, ...] | None = None
    group: tuple[str, ...] | None = None
    average: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[float, ...] | None = None
    facet_tags: str | None = None
    tag_names: Mapping[str, int] | None = None
    mask: Any = None
    labels: Mapping[str, tuple[float | str, ...]] | None = None
    in_series: bool = False
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Accept each option as a Python value or as its command-line text."""
        known = [field.name for field in dataclasses.fields(cls) if field.name not in _INTERNAL]
        values: dict[str, Any] = {"units": {}}
        for name, value in given.items():
            if name not in known:
                raise InputError(f"There is no reading option {name!r}. Use {', '.join(known)}.")
            if value is not None and value is not False:
                try:
                    if name in _MEASURES and isinstance(value, str):
                        value = _without_unit(value, *_MEASURES[name], values["units"])
                    if name == "positions":
                        values[name] = _positions(value, values["units"])
                    else:
                        values[name] = _PARSERS.get(name, str)(value)
                except (TypeError, ValueError) as error:
                    raise InputError(f"{flag(name)} cannot be {value!r}: {error}.") from None
        return cls(**values)

    def allow(self, usable: str, source: object) -> None:
        """Refuse options that were set, but are not among the words of `usable`."""
        given = {name for name, value in vars(self).items() if value is not None}
        if unused := sorted(given - {"mask", "labels", *_INTERNAL, *usable.split()}):
            raise InputError(f"{flag(unused[0])} does not apply to {source}. Leave it out.")


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return "--" + name.replace("_", "-").replace("labels", "label")


def axis_letters(order: Any) -> str:
    """Turn "t, y, x" or ("t", "y", "x") into "tyx"."""
    letters = "".join(letter for letter in "".join(order).lower() if letter not in ", ()")
    if not letters or not set(letters) <= set("txyzc") or len(set(letters)) < len(letters):
        raise InputError("name each axis once, with the letters t, x, y and z")
    return letters


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return list(value) if hasattr(value, "__iter__") else [value]


def _names(value: Any) -> tuple[str, ...]:
    return tuple(map(str, _items(value)))


def _fields(value: Any) -> dict[str, str]:
    if isinstance(value, Mapping):
        pairs = [(str(new), str(old)) for new, old in value.items()]
    else:
        parts = (item.partition("=") for item in _names(value))
        pairs = [(new.strip(), (old or new).strip()) for new, _, old in parts]
    if not pairs or len(dict(pairs)) < len(pairs) or len({old for _, old in pairs}) < len(pairs):
        raise ValueError("name each field once, such as u,v or u=density")
    return dict(pairs)


def _tag_names(value: Any) -> dict[str, int]:
    pairs = value.items() if isinstance(value, Mapping) else (n.split("=") for n in _names(value))
    try:
        return {str(name).strip(): int(tag) for name, tag in pairs}
    except ValueError:
        raise ValueError("write it like inlet=1,outlet=2") from None


def _coords(value: Any) -> tuple[str, ...]:
    names = _names(value)
    if not 1 <= len(set(names)) == len(names) <= 3:
        raise ValueError("name one to three different coordinates, such as x,y")
    return names


def _without_unit(text: str, axes: str, known: Mapping[str, float], units: dict[str, str]) -> str:
    """The numbers of "0.5um". Their unit goes into `units`."""
    if len(typed := set(map(tidy, _UNIT.findall(text)))) > 1 or not typed <= set(known):
        raise ValueError(f"give it no unit, or one of {', '.join(known)}")
    units.update({axis: unit for unit in typed for axis in axes})
    return _UNIT.sub("", text)


def _positions(value: Any, units: dict[str, str]) -> tuple[float, ...]:
    """The numbers of "3mm,1cm" in the first unit, which goes into `units`."""
    texts = [str(item) for item in _items(value)]
    try:
        numbers = [float(_UNIT.sub("", text).replace("−", "-")) for text in texts]
    except ValueError:
        raise ValueError("write numbers with commas between, such as 3,8.5 or 3mm,8.5mm") from None
    if len(numbers) < 2 or not all(map(math.isfinite, numbers)):
        raise ValueError("give a finite position for each of two or more sensors, such as 3,8,13")
    typed = [tidy("".join(_UNIT.findall(text))) for text in texts]
    if stated := list(filter(None, typed)):
        if not set(stated) <= set(METRES):
            raise ValueError(f"give them no unit, or one of {', '.join(METRES)}")
        bare = [number for number, unit in zip(numbers, typed, strict=True) if not unit]
        if len(set(stated)) > 1 and any(bare):
            raise ValueError("where the units differ, give each position its own")
        units["x"] = stated[0]
        converted = in_one_unit(numbers, [unit or stated[0] for unit in typed], stated[0], "")
        numbers = [float(f"{number:.15g}") for number in converted]  # so that 0.7cm is 7mm
    for low, high in pairwise(sorted(numbers)):
        if math.isclose(low, high, abs_tol=1e-9 * (max(numbers) - min(numbers)), rel_tol=1e-14):
            raise ValueError(
                f"the position {low:g} is repeated. Give each sensor its own, or leave one out "
                "with --sensors"
            )
    return tuple(numbers)


def _sensors(value: Any) -> tuple[str, ...]:
    if not (names := _names(value)):
        raise ValueError("name the columns, such as CH1,CH2 or CH?")
    return names


def _positive(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError("it must be positive and finite")
    return float(value)


def _conditions(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        return tuple(f"{name}={'|'.join(_names(wanted))}" for name, wanted in value.items())
    return (value,) if isinstance(value, str) else tuple(map(str, value))


def _labels(value: Any) -> dict[str, tuple[float | str, ...]]:
    def label(item: Any) -> float | str:
        with suppress(TypeError, ValueError):
            if math.isfinite(float(item)):
                return float(item)
        return str(item)

    if not isinstance(value, Mapping):
        parts = (text.partition("=") for text in ([value] if isinstance(value, str) else value))
        value = {name.strip(): values for name, _, values in parts}
    labels = {str(name): tuple(map(label, _items(values))) for name, values in value.items()}
    if not all(name and values for name, values in labels.items()):
        raise ValueError("write it like dose=0,1,3, with a value for each file")
    return labels


def _decimal(value: Any) -> str:
    if value not in (".", ","):
        raise ValueError("use a point or a comma")
    return value


def _delimiter(value: Any) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    if len(text) != 1 or text in '"\r\n':
        raise ValueError("use one character, or the word tab or space")
    return text


_PARSERS: dict[str, Any] = {
    "fields": _fields,
    "coords": _coords,
    "axis_order": axis_letters,
    "spacing": lambda value: tuple(map(_positive, _items(value))),
    "frame_interval": _positive,
    "sensors": _sensors,
    "where": _conditions,
    "group": _names,
    "labels": _labels,
    "average": bool,
    "mask": lambda value: value,
    "tag_names": _tag_names,
    "delimiter": _delimiter,
    "decimal": _decimal,
    "missing": lambda value: tuple(map(float, _items(value))),
}
