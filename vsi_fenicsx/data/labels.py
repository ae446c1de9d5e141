"""Labels say what an experiment's conditions were: from a table's group columns, or as given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import split_unit
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.data.units import tidy

type Label = float | str


def with_labels(data: Snapshots, labels: Mapping[str, Label]) -> Snapshots:
    """With further labels. "dose (µM)" is the label dose, and a unit."""
    named, units = dict(data.labels), dict(data.units)
    for heading, value in labels.items():
        name, unit = split_unit(heading)
        named[name] = value
        if tidy(unit) and name not in (*data.names, "t", *AXES):
            units[name] = tidy(unit)
    return replace(data, labels=named, units=units)


def dealt_labels(given: Mapping[str, Sequence[Label]], count: int) -> list[dict[str, Label]]:
    """The labels of each of so many experiments. A single value is for all."""
    for name, values in given.items():
        if len(values) not in (1, count):
            raise InputError(
                f"--label {name} has {len(values)} values for {count} experiment"
                f"{'s' * (count > 1)}. Give one for each file, in their order, or one for all."
            )
    return [{name: each[i % len(each)] for name, each in given.items()} for i in range(count)]
