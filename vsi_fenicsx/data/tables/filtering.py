"""Keep the rows that meet conditions such as dose=10 or x>25. Nothing is evaluated as code."""

import dataclasses
import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.tables.columns import Table, distinct, text
from vsi_fenicsx.data.tables.numbers import number, numbers

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=]*?)\s*")


def filtered(table: Table, where: Iterable[str], decimal: str) -> tuple[Table, set[str]]:
    """The rows that meet all conditions, and the columns that those name."""
    named = set()
    for stated in (part for item in where for part in re.split(r",(?=[^,]*[<>=])", item)):
        if not (condition := _CONDITION.fullmatch(stated)):
            raise InputError(
                f"--where cannot be {stated!r}. Write it like dose=10, run=1|2 or x>25."
            )
        name = find(condition[1], table.columns, "--where", table.source)
        keep = _meets(table, name, condition[2], condition[3], decimal)
        if not keep.any():
            raise InputError(
                f"{table.source}: no row meets --where {stated!r}. Column {name!r} holds "
                f"{listing(map(text, dict.fromkeys(table.columns[name][: 10**5].tolist())))}."
            )
        notes = [*table.notes, f"{keep.sum()} of {len(keep)} rows meet {stated.strip()}."]
        table = dataclasses.replace(table.rows(keep), notes=notes)
        named.add(name)
    return table, named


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
