"""Keep the rows that meet conditions such as dose=10 or x>25. Nothing is evaluated as code."""

import dataclasses
import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.tables.layout import Table
from vsi_fenicsx.data.tables.numbers import number, numbers

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=]*?)\s*")


def filtered(table: Table, where: Iterable[str], decimal: str) -> tuple[Table, set[str]]:
    """The rows that meet all conditions, and the columns that those name."""
    named = set()
    for text in (part for item in where for part in re.split(r",(?=[^,]*[<>=])", item)):
        if not (condition := _CONDITION.fullmatch(text)):
            raise InputError(f"--where cannot be {text!r}. Write it like dose=10, run=1|2 or x>25.")
        name = find(condition[1], table.columns, "--where", table.source)
        keep = _meets(table, name, condition[2], condition[3], decimal)
        if not keep.any():
            raise InputError(
                f"{table.source}: no row meets --where {text!r}. Column {name!r} holds "
                f"{listing(dict.fromkeys(table.columns[name].tolist()))}."
            )
        columns = {key: cells[keep] for key, cells in table.columns.items()}
        notes = [*table.notes, f"{keep.sum()} of {len(keep)} rows meet {text.strip()}."]
        table = dataclasses.replace(table, columns=columns, lines=table.lines[keep], notes=notes)
        named.add(name)
    return table, named


def label(cell: str, decimal: str) -> float | str:
    """What a cell is compared by, so that 10 and 10.0 are the same label."""
    value = number(cell, decimal)
    return " ".join(cell.split()) if value is None or np.isnan(value) else value


def _meets(table: Table, name: str, sign: str, wanted: str, decimal: str) -> Any:
    if sign in _ORDERINGS:
        bound = label(wanted, ".")
        if isinstance(bound, str) or "," in wanted:
            raise InputError(f"--where {name}{sign}{wanted} needs a number such as 2.5.")
        return _ORDERINGS[sign](numbers(table, name, decimal), bound)
    cells = table.columns[name].tolist()
    labels = {cell: label(cell, decimal) for cell in set(cells)}
    choices = {label(choice.strip(), ".") for choice in wanted.split("|")}
    equal = np.array([labels[cell] in choices or cell == wanted for cell in cells])
    return ~equal if sign == "!=" else equal
