"""COMSOL's spreadsheet export: lines of % comments, of which the last names the columns."""

import csv
import re

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.tables.layout import Layout

_FACT = re.compile(r'%\s*([A-Z][\w ]*?)\s*[:,;\t]\s*"?(.*?)"?[\s,;]*')
_STATED = r"[^\s=,]+=[^\s,]+(?: (?!\S+ \(.*?\) @|\S+ @)[^\s=,@]+(?=,| |$))?"
_COLUMN = re.compile(rf"\S+(?: \(\S*\))?(?: @ (?:\d+: )?{_STATED}(?:, {_STATED})*)?")


def facts(top: list[str]) -> dict[str, str]:
    """What the comments of such a file state, or nothing if it is another kind of file."""
    comments = (_FACT.fullmatch(line.rstrip("\n")) for line in top if line.startswith("%"))
    found = {match[1]: match[2] for match in comments if match}
    return found if {"Dimension", "Nodes", "Expressions"} <= set(found) else {}


def layout(top: list[str], stated: dict[str, str], source: str) -> tuple[Layout, int, str]:
    """Its columns, the number of lines above its rows, and the sign between their cells."""
    start = next((i for i, line in enumerate(top) if line.strip(",; \t\n") and line[0] != "%"), 0)
    line = next(line for line in reversed(top[:start] or [""]) if line[:1] in "%").lstrip("% ")
    delimiter = next((sign for sign in "\t;," if sign in top[start]), " ")
    if delimiter == " ":  # headings hold spaces, and only one may part them
        names = _COLUMN.findall(" ".join(line.split()))
    else:
        names = []
        for cell in next(csv.reader([line], delimiter=delimiter), []):
            if "=" in cell and "@" not in cell and names:  # a parameter, after an unquoted comma
                names[-1] += f", {cell.strip()}"
            elif cell.strip():
                names.append(cell.strip())
    dim = int(stated["Dimension"])
    if not start or len(names) != dim + int(stated["Expressions"]):
        raise InputError(
            f"{source} is from COMSOL, but its columns cannot be told apart. Export it in the "
            "Spreadsheet format, as a .csv file with its header."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{source} repeats a column. Export each expression and time once.")
    if not {name.lower() for name in names[:dim]} <= set("xyz"):
        raise InputError(
            f"{source} has the coordinates {', '.join(names[:dim])}, which are not Cartesian. "
            "Export it along x, y and z."
        )
    units = dict.fromkeys(names[:dim], stated.get("Length unit", ""))
    return Layout(names, padded=False, units=units), start, delimiter
