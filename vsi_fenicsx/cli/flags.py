"""What the commands share: the flags that say how to read data, and the syntax of values."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.data.snapshots import Snapshots
_FLAGS: dict[str, dict[str, Any]] = {
    "fields": {"metavar": "NAMES", "help": "fields to read, in order; u=density renames one"},
    "time": {"metavar": "NAME", "help": "variable or column that holds the times"},
    "coords": {"metavar": "NAMES", "help": "variables or columns that hold x, y and z"},
    "axis_order": {"metavar": "ORDER", "help": "order of the arrays' axes, such as tyx"},
    "spacing": {"metavar": "DX[,DY[,DZ]]", "help": "between samples or pixels: 0.5 or 0.5um"},
    "frame_interval": {"metavar": "DT", "help": "time between frames: 2 or 2min"},
    "positions": {
        "metavar": "X1,X2,…",
        "help": "of a table's sensors, in the order of their columns: 3,8,13 or 3mm,8mm,13mm",
    },
    "sensors": {
        "metavar": "NAMES",
        "help": "columns that are sensors, with ? for any text; by default all numeric but time",
    },
    "missing": {"metavar": "VALUES", "help": "values that mean 'not measured', such as -9999"},
    "mask": {
        "metavar": "FILE",
        "help": "picture or .npy file, or a stack of one a frame, with 0 outside the region to use",
    },
    "where": {
        "metavar": "CONDITION",
        "action": "append",
        "help": "keep a table's rows that meet it, such as dose=10 or 'x>25'; may be repeated",
    },
    "group": {"metavar": "NAMES", "help": "columns that tell experiments apart, or HDF5 groups"},
    "labels": {
        "metavar": "NAME=V1,V2,…",
        "action": "append",
        "help": "the condition of each file, in their order, such as dose=0,1,3; may be repeated",
    },
    "average": {"action": "store_true", "help": "average rows that share a time and a place"},
    "sheet": {"metavar": "NAME", "help": "worksheet of an .xlsx file"},
    "encoding": {"metavar": "NAME", "help": "encoding of a text table, such as cp1252"},
    "delimiter": {"metavar": "SIGN", "help": "sign between a table's columns, or tab or space"},
    "decimal": {"metavar": "SIGN", "help": "a table's decimal sign: a point or a comma"},
    "facet_tags": {"metavar": "NAME_OR_FILE", "help": "boundary tags of an XDMF mesh"},
    "tag_names": {"metavar": "NAMES", "help": "names for boundary tags, such as inlet=1,outlet=2"},
}
_SPELT = {"labels": "label"}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_experiments` understands."""
    group = parser.add_argument_group("reading data", "needed only where a file leaves it open")
    for name, settings in _FLAGS.items():
        group.add_argument("--" + _SPELT.get(name, name).replace("_", "-"), dest=name, **settings)
    # Before Python 3.14, argparse takes the value in --positions -5,0,5 for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def read_experiments(paths: Sequence[str] | str, options: argparse.Namespace) -> "list[Snapshots]":
    """Read every experiment in `paths` as the flags say. Collective."""
    from vsi_fenicsx.data.loading import load_experiments

    return load_experiments(paths, **{name: getattr(options, name, None) for name in _FLAGS})


def flag_named(text: str, flag: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value


def flag_range(text: str, flag: str) -> tuple[float, float]:
    """The ends of LOW:HIGH. One that is left out is infinite."""
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"{flag} takes a range such as 0:10, 0: or :10, not {text!r}.")
    return flag_number(low or "-inf", flag), flag_number(high or "inf", flag)


def flag_number(text: str, flag: str) -> float:
    """A number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def numbers_by_name(texts: Iterable[str], flag: str) -> dict[str, float]:
    """Several of NAME=NUMBER."""
    pairs = (flag_named(text, flag) for text in texts)
    return {name: flag_number(value, flag) for name, value in pairs}


def boundary_choice(entries: Iterable[str]) -> dict[str, str]:
    """Several of [NAME=]KIND, perhaps with commas between."""
    sides = (text.rpartition("=") for entry in entries for text in entry.split(","))
    return {name.strip() or "all": kind.strip() for name, _, kind in sides}


def adder(group: Any) -> Callable[..., None]:
    """A function that adds a flag from "NAME [ALIAS] [VALUE]" and its help.

    A flag with no value is a switch, and one whose value ends in "…" may be repeated.
    """

    def add(usage: str, summary: str, **settings: Any) -> None:
        names = [word for word in usage.split() if word.startswith("--")]
        if value := " ".join(usage.split()[len(names) :]):
            settings["metavar"] = value.removesuffix("…")
        if value.endswith("…"):
            settings |= {"action": "append", "default": []}
        elif not value and "choices" not in settings:
            settings.setdefault("action", "store_true")
        group.add_argument(*names, help=summary, **settings)

    return add
