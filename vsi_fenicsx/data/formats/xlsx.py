"""Tables in Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import openpyxl

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import MAX_TABLE_BYTES, check_held
from vsi_fenicsx.data.naming import find, listing
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.experiments import experiments
from vsi_fenicsx.data.tables.layout import HEADER_ROWS, Row, find_header, find_layout


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the sheet that is asked for, or the only one that holds a table of samples."""
    with zipfile.ZipFile(path) as archive:
        check_held(
            sum(info.file_size for info in archive.infolist()), str(path), MAX_TABLE_BYTES, copies=3
        )
    with (
        warnings.catch_warnings(action="ignore"),  # about styles and other things not read
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
    ):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        title = _choose(sheets, options, path)
        rows, notes = _rows(sheets[title], options), list[str]()
        top = list(islice(rows, HEADER_ROWS))
        layout, start = find_layout(
            top, replace(options, in_series=False), str(path), notes, padded=True
        )
        table = layout.table(chain(top[start:], rows), str(path), notes)
    if len(sheets) > 1:
        table.notes.append(f"The sheet is {title!r}.")
    return experiments(table, options, ".")


def _choose(sheets: dict[str, Any], options: ReadOptions, path: Path) -> str:
    if options.sheet:
        return find(options.sheet, sheets, "--sheet", str(path))
    scores = {
        title: find_header(list(islice(_rows(sheet, options), HEADER_ROWS)), options)[0]
        for title, sheet in sheets.items()
    }
    likely = [title for title, (known, _) in scores.items() if known > 1]
    likely = likely or [title for title, score in scores.items() if any(score)] or list(sheets)[:1]
    if len(likely) > 1:
        raise InputError(f"{path} has tables on {listing(likely)}. Choose one with --sheet.")
    return likely[0]


def _rows(sheet: Any, options: ReadOptions) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        yield line, [_text(value, options.decimal or ".") for value in values]


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else str(value)
