"""The flags that say how to read data, shared by every command that takes some."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vsi_fenicsx.data.snapshots import Snapshots

_FLAGS: dict[str, dict[str, Any]] = {
    "fields": {"metavar": "NAMES", "help": "fields to read, in order; u=density renames one"},
    "time": {"metavar": "NAME", "help": "variable or column that holds the times"},
    "coords": {"metavar": "NAMES", "help": "variables or columns that hold x, y and z"},
    "axis_order": {"metavar": "ORDER", "help": "order of the arrays' axes, such as tyx"},
    "spacing": {"metavar": "DX[,DY[,DZ]]", "help": "distance between samples or pixels"},
    "frame_interval": {"metavar": "DT", "help": "time between frames"},
    "missing": {"metavar": "VALUES", "help": "values that mean 'not measured', such as -9999"},
    "where": {
        "metavar": "CONDITION",
        "action": "append",
        "help": "keep a table's rows that meet it, such as dose=10 or 'x>25'; may be repeated",
    },
    "group": {"metavar": "NAMES", "help": "columns that tell experiments apart, or HDF5 groups"},
    "average": {"action": "store_true", "help": "average rows that share a time and a place"},
    "sheet": {"metavar": "NAME", "help": "worksheet of an .xlsx file"},
    "encoding": {"metavar": "NAME", "help": "encoding of a text table, such as cp1252"},
    "delimiter": {"metavar": "SIGN", "help": "sign between a table's columns, or tab or space"},
    "decimal": {"metavar": "SIGN", "help": "a table's decimal sign: a point or a comma"},
    "facet_tags": {"metavar": "NAME_OR_FILE", "help": "boundary tags of an XDMF mesh"},
    "tag_names": {"metavar": "NAMES", "help": "names for boundary tags, such as inlet=1,outlet=2"},
}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_experiments` understands."""
    group = parser.add_argument_group("reading data", "needed only where a file leaves it open")
    for name, settings in _FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def read_experiments(paths: Sequence[str] | str, options: argparse.Namespace) -> "list[Snapshots]":
    """Read every experiment in `paths` as the flags say. Collective."""
    from vsi_fenicsx.data.loading import load_experiments

    return load_experiments(paths, **{name: getattr(options, name, None) for name in _FLAGS})
