"""Read numbers as people and spreadsheets write them, and stop where they are ambiguous."""

import re
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.tables.columns import Table, distinct, text

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—"})
_NUMERIC = re.compile(r"[-+−(]?\W?[.,]?\d")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_SPELLING = str.maketrans({"−": "-", "d": "e", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(\{decimal}\d*)?")
    for decimal, other in (".,", ",.")
}


def is_numeric(cells: Any) -> bool:
    """Whether a column is meant to hold numbers, though some cells may be faulty."""
    if cells.dtype != object:
        return not (np.isnan(cells[:1]).all() and np.isnan(cells).all())
    some = cells[:: max(1, len(cells) // 5003)]
    filled = some if 2 * np.count_nonzero(some != "") > len(some) else cells[cells != ""]
    sample = set(map(text, filled[:: max(1, len(filled) // 5003)].tolist()))
    known = [cell for cell in sample if cell.lower() not in MISSING]
    return bool(known) and 2 * sum(bool(_NUMERIC.match(cell)) for cell in known) >= len(known)


def starts_as_number(cell: str) -> bool:
    """Whether a cell starts as a number, a date or a time of day does."""
    return cell.strip().lstrip("+-−.,")[:1].isdigit()


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a missing one, with either decimal sign."""
    return any(number(cell.strip(), sign) is not None for sign in ".,")


def number(cell: str | float, decimal: str) -> float | None:
    """The value of one cell: NaN if it is marked as missing, and None if it is not a number."""
    if not isinstance(cell, str):
        return cell
    if cell.lower() in MISSING:
        return np.nan
    plain = cell.lower().translate(_SPELLING)
    if grouped := _GROUPED[decimal].fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    elif decimal == "," and "." in plain:
        return None
    plain = plain.replace(decimal, ".")
    return float(plain) if _PLAIN.fullmatch(plain) else None


def _with_signs(table: Table, names: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines and the cells that hold a point or a comma."""
    for name in names:
        if (cells := table.columns[name]).dtype == object:
            for line, cell in zip(table.lines, cells, strict=True):
                if isinstance(cell, str) and ("." in cell or "," in cell):
                    yield line, cell


def proven_decimal(table: Table, names: Iterable[str]) -> str | None:
    """The decimal sign, if a number in these columns can be read with only one."""
    for _, cell in _with_signs(table, names):
        point, comma = (number(cell, sign) for sign in ".,")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
    return None


def decimal_sign(table: Table, names: Collection[str], usual: str | None) -> str:
    """The sign that the numbers prove. Where 1.234 is all there is, `usual` or an error."""
    if proven := proven_decimal(table, names):
        return proven
    for line, cell in _with_signs(table, names):
        if number(cell, ".") is not None and not (usual and usual in cell):
            raise InputError(
                f"{table.source}, {table.place} {line}: {cell!r} may have decimals or thousands. "
                "Give the decimal sign that it was written with, a point or a comma, to --decimal."
            )
    return "."


def numbers(table: Table, name: str, decimal: str, *, lenient: bool = False) -> Array:
    """A column as numbers, with NaN for missing values. Do not modify it.

    Args:
        lenient: Keep a cell that is not a number, in a column of objects.
    """
    cells = table.columns[name]
    if cells.dtype != object:
        return cells
    listed = cells.tolist()
    values = [cell if type(cell) is float else _quickly(cell, decimal) for cell in listed]
    if None not in values:
        return np.array(values, dtype=float)
    if lenient:
        return np.where(np.equal(np.array(values), np.array(None)), cells, np.array(values))
    row = values.index(None)
    fix = "Correct it, or empty the cell if the value is missing"
    if "\ufffd" in cells[row]:
        fix = "The file is not UTF-8: give its --encoding, such as cp1252"
    elif is_number(cells[row]):
        fix = f"The decimal sign was taken as {decimal!r}: use one sign all through"
    raise InputError(
        f"{table.source}, {table.place} {table.lines[row]}: {cells[row][:60]!r} in column "
        f"{name!r} is not a number. {fix}."
    )


def _quickly(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str) and "_" not in cell and (decimal == "." or "." not in cell):
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    return number(cell, decimal)


def elapsed_seconds(cells: Any) -> tuple[Array, str] | None:
    """Seconds from the earliest, and that, if every cell is an ISO date: 2024-03-01 12:00."""
    if not re.match(r"\d{4}-\d\d-\d\d", text(cells[0])):
        return None
    texts, index = distinct(cells)
    try:
        moments = list(map(datetime.fromisoformat, texts))
        start = min(moments)
    except (TypeError, ValueError):
        return None
    seconds = np.array([(moment - start).total_seconds() for moment in moments])
    return seconds[index], texts[moments.index(start)]
