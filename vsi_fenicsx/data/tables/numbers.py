"""Read numbers as people and spreadsheets write them, and stop where they are ambiguous."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.tables.layout import TEXT, Table

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—"})
_NUMERIC = re.compile(r"[-+−(]?\W?[.,]?\d")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_SPELLING = str.maketrans({"−": "-", "d": "e", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(\{decimal}\d*)?")
    for decimal, other in (".,", ",.")
}


def is_numeric(cells: Any) -> bool:
    """Whether a column is meant to hold numbers, though some cells may be faulty."""
    known = [cell for cell in _distinct(cells) if cell.lower() not in _MISSING]
    return bool(known) and 2 * sum(bool(_NUMERIC.match(cell)) for cell in known) >= len(known)


def _distinct(cells: Any) -> set[str]:
    filled = cells[cells != ""]
    return set(filled[:: max(1, len(filled) // 5003)].tolist())


def number(cell: str, decimal: str) -> float | None:
    """The value of one cell: NaN if it is marked as missing, and None if it is not a number."""
    if cell.lower() in _MISSING:
        return np.nan
    text = cell.lower().translate(_SPELLING)
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def decimal_sign(table: Table, names: Iterable[str], usual: str | None) -> str:
    """The sign that the numbers prove. Where 1.234 is all there is, `usual` or an error."""
    doubtful = None
    for name in names:
        cells = table.columns[name]
        for row in np.flatnonzero(_has(cells, ".") | _has(cells, ",")):
            point, comma = (number(cells[row], sign) for sign in ".,")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point is not None and not doubtful and not (usual and usual in cells[row]):
                doubtful = (table.lines[row], cells[row])
    if doubtful:
        raise InputError(
            f"{table.source}, line {doubtful[0]}: {doubtful[1]!r} may have decimals or thousands. "
            "Give the decimal sign: --decimal . or --decimal ,"
        )
    return "."


def _has(cells: Any, sign: str) -> Any:
    return np.strings.find(cells, sign) >= 0


def numbers(table: Table, name: str, decimal: str) -> Array:
    """A column as numbers, with NaN for missing values."""
    cells = table.columns[name]
    if not (_has(cells, "," if decimal == "." else ".") | _has(cells, "_")).any():
        try:
            plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
            return np.where(cells == "", np.array("nan", TEXT), plain).astype(np.float64)
        except ValueError:
            pass
    values = [number(cell, decimal) for cell in cells.tolist()]
    if None in values:
        row = values.index(None)
        fix = "Correct it, or empty the cell if the value is missing"
        if "\ufffd" in cells[row]:
            fix = "The file is not UTF-8: give its --encoding, such as cp1252"
        elif number(cells[row], "," if decimal == "." else ".") is not None:
            fix = f"The decimal sign was taken as {decimal!r}: use one sign, or give --decimal"
        raise InputError(
            f"{table.source}, line {table.lines[row]}: {cells[row][:60]!r} in column {name!r} is "
            f"not a number. {fix}."
        )
    return np.array(values)


def elapsed_seconds(cells: Any) -> Array | None:
    """Seconds from the earliest, if every cell is an ISO date such as 2024-03-01 12:00."""
    if not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        return None
    try:
        moments = {cell: datetime.fromisoformat(cell) for cell in set(cells.tolist())}
        start = min(moments.values())
    except (TypeError, ValueError):
        return None
    return np.array([(moments[cell] - start).total_seconds() for cell in cells.tolist()])
