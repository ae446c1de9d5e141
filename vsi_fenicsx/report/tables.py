"""A result's or a comparison's numbers as a table for a paper: CSV or LaTeX."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.atomic import PathLike, write_text
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.conditions import label_text
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.model.tabulation import COLUMNS, comparison_records, records
from vsi_fenicsx.report.latex import LATEX
from vsi_fenicsx.report.notation import digits_for, printable
from vsi_fenicsx.report.studies import without_empty_columns
from vsi_fenicsx.report.text import all_warnings

type _Rows = Sequence[Mapping[str, Any]]

_RAISED, _LEVEL = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-"


def write_table(result: Result | Comparison, path: PathLike) -> None:
    """Write the coefficients with their intervals and units, to a .csv or .tex file. Collective.

    The LaTeX is a `tabular` that needs amsmath. Warnings are comments above it, and in a CSV file
    their codes fill a column.
    """
    check_table_name(path)
    is_result = isinstance(result, Result)
    rows = records(result) if isinstance(result, Result) else comparison_records(result)
    if Path(path).suffix.lower() == ".tex":
        warnings = all_warnings(result) if isinstance(result, Result) else result.warnings
        text = "".join(f"% WARNING: {printable(each)}\n" for each in warnings) + _latex(rows)
    else:
        text = _csv(
            [{**row, **_codes(result, row.get("field") if is_result else None)} for row in rows]
        )
    on_root(lambda: write_text(path, text))


def check_table_name(path: PathLike) -> None:
    """Refuse a name that says no format."""
    if Path(path).suffix.lower() not in (".csv", ".tex"):
        raise InputError(f"Cannot write a table as {path}. End its name in .csv or .tex.")


def _codes(result: Result | Comparison, field: str | None) -> dict[str, str]:
    own = (each.code for each in result.diagnostics if not field or each.field in (None, field))
    return {"warnings": " ".join(dict.fromkeys(own))} if result.diagnostics else {}


def _columns(rows: _Rows) -> list[str]:
    return [*dict.fromkeys(name for row in rows for name in row)] or [*COLUMNS[:6]]


def _csv(rows: _Rows) -> str:
    def cell(value: Any) -> str:
        if value is None or isinstance(value, Real):
            return "" if value is None or value != value else label_text(value)
        # A spreadsheet would run text that starts like a formula.
        text = printable(str(value))
        return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text

    writer, columns = csv.writer(stream := io.StringIO(), lineterminator="\n"), _columns(rows)
    writer.writerows(
        [map(cell, columns), *([cell(row.get(name)) for name in columns] for row in rows)]
    )
    # Without the mark, Excel misreads µm².
    return stream.getvalue() if stream.getvalue().isascii() else f"\ufeff{stream.getvalue()}"


def _latex(rows: _Rows) -> str:
    columns = [name for name in _columns(rows) if name != "upper"]
    heading = [r"95\,\% interval" if name == "lower" else _text(name) for name in columns]
    cells = [[_cell(row, name) for name in columns] for row in rows]
    table = without_empty_columns(heading, cells) or [heading]
    lines = [" & ".join(row) + r" \\" for row in table]
    opening = rf"\begin{{tabular}}{{{'l' * len(table[0])}}}"
    return "\n".join(
        [opening, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""]
    )


def _cell(row: Mapping[str, Any], column: str) -> str:
    value, digits = row.get(column), digits_for(row["lower"], row["upper"]) - 1
    if value is None or value != value or value == "":
        return ""
    if column == "lower":
        return f"$[{LATEX.number(value, digits)},\\ {LATEX.number(row['upper'], digits)}]$"
    if column == "coefficient":
        return f"${LATEX.number(value, digits)}$"
    if column in ("field", "term"):
        return f"${LATEX.symbol(value) if column == 'field' else LATEX.term(value)}$"
    if column in ("p", "weight"):
        return f"${LATEX.number(value, 2)}$"
    if column == "scatter":
        return rf"{100 * value:.1f}\,\%"
    return f"${value:.1f}$" if column == "score" and "model" in row else _text(label_text(value))


def _text(text: str) -> str:
    """Braces keep a first [ or * from being read as part of the line's end before it."""
    plain = LATEX.verbatim(text).removeprefix(r"\text")
    level = str.maketrans(_RAISED, _LEVEL)
    return re.sub(f"[{_RAISED}]+", lambda m: rf"$^{{{m[0].translate(level)}}}$", plain)
