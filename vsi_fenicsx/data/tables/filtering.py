"""Pick rows by conditions such as dose=10 or x>25, or by group. Nothing is evaluated as code."""

import dataclasses
import operator
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.tables.columns import Table, distinct, text
from vsi_fenicsx.data.tables.numbers import number, numbers

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=]*?)\s*")


@dataclasses.dataclass(frozen=True)
class Condition:
    """One condition as it was typed, and its parts."""

    text: str
    column: str
    sign: str
    value: str


def conditions(where: Iterable[str]) -> list[Condition]:
    """Each condition in the values of --where."""
    found = []
    for stated in (part for item in where for part in re.split(r",(?=[^,]*[<>=])", item)):
        if not (condition := _CONDITION.fullmatch(stated)):
            raise InputError(
                f"--where cannot be {stated!r}. Write it like dose=10, run=1|2 or x>25."
            )
        found.append(Condition(stated, *condition.groups()))
    return found


def filtered(table: Table, where: Iterable[str], decimal: str) -> tuple[Table, set[str]]:
    """The rows that meet all conditions, and the columns that those name."""
    named = set()
    for condition in conditions(where):
        stated = condition.text
        name = find(condition.column, table.columns, "--where", table.source)
        keep = _meets(table, name, condition.sign, condition.value, decimal)
        if not keep.any():
            raise InputError(
                f"{table.source}: no row meets --where {stated!r}. Column {name!r} holds "
                f"{listing(map(text, dict.fromkeys(table.columns[name][: 10**5].tolist())))}."
            )
        notes = [*table.notes, f"{keep.sum()} of {len(keep)} rows meet {stated.strip()}."]
        table = dataclasses.replace(table.rows(keep), notes=notes)
        named.add(name)
    return table, named


@dataclasses.dataclass(frozen=True)
class Group:
    """The rows of one experiment, and what they hold in each group column."""

    labels: Mapping[str, float | str]
    rows: Any

    @property
    def title(self) -> str:
        """As dose=1, well=2."""
        return ", ".join(f"{name}={text(value)}" for name, value in self.labels.items())


def split(table: Table, groups: list[str], decimal: str) -> list[Group]:
    """The groups, in an order that does not depend on that of the rows."""
    if not groups:
        return [Group({}, slice(None))]
    ranks, values = [], []
    for name in groups:
        cells, index = distinct(table.columns[name])
        empty, garbled = np.transpose([(not text(c), "\ufffd" in text(c)) for c in cells])
        table.refuse(name, empty[index], "Every row needs its group: fill the cell in")
        table.refuse(name, garbled[index], "Give the file's --encoding")
        labels = [label(cell, decimal) for cell in cells]
        ordered = sorted(set(labels), key=lambda value: (isinstance(value, str), value))
        places = {value: i for i, value in enumerate(ordered)}
        ranks.append(
            np.array([places[each] for each in labels], np.min_scalar_type(len(places)))[index]
        )
        values.append(ordered)
    order = np.lexsort(ranks[::-1])
    cuts = np.flatnonzero(np.any([np.diff(rank[order]) for rank in ranks], axis=0)) + 1
    columns = list(zip(groups, values, ranks, strict=True))
    return [
        Group({name: each[rank[rows[0]]] for name, each, rank in columns}, rows)
        for rows in np.split(order, cuts)
    ]


def label(cell: str | float, decimal: str) -> float | str:
    """What a cell is compared by, so that 10 and 10.0 are the same label."""
    value = number(cell, decimal)
    return " ".join(text(cell).split()) if value is None or np.isnan(value) else value


def _meets(table: Table, name: str, sign: str, wanted: str, decimal: str) -> Any:
    if sign in _ORDERINGS:
        bound = label(wanted, ".")
        if isinstance(bound, str) or "," in wanted:
            raise InputError(f"--where {name}{sign}{wanted} needs a number such as 2.5.")
        return _ORDERINGS[sign](numbers(table, name, decimal), bound)
    cells, index = distinct(table.columns[name])
    choices = {label(choice.strip(), ".") for choice in wanted.split("|")}
    if decimal == ",":  # as it stands in the file
        choices |= {label(choice.strip(), ",") for choice in wanted.split("|") if "," in choice}
    equal = np.array([label(cell, decimal) in choices or cell == wanted for cell in cells])[index]
    return ~equal if sign == "!=" else equal
