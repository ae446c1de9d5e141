"""Parse a text table's body: by pandas, whole or in blocks, or row by row where it is untidy."""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.layout import Layout, Row
from vsi_fenicsx.data.tables.numbers import is_numeric, numbers, proven_decimal
from vsi_fenicsx.data.tables.stamps import stamp
from vsi_fenicsx.data.tables.tidy import Text, tidy_columns

_BLOCK_CHARACTERS = 2**21


def with_body(
    top: Table,
    layout: Layout,
    file: io.TextIOWrapper,
    line: int,
    delimiter: str,
    split: Callable[[Iterable[str], int], Iterator[Row]],
) -> Table:
    """The table whose first rows are `top`, and whose others follow in `file` from `line`.

    Args:
        split: Divides lines of text, of which the first has a given number, into cells.
    """
    numeric = [name for name, cells in top.columns.items() if is_numeric(cells) or not any(cells)]
    if layout.least:  # pandas would give up on a logger's clock, which only looks like a number
        numeric = [name for name in numeric if not any(map(stamp, top.columns[name][:1]))]
    sign = top.decimal or proven_decimal(top, numeric) or ("." if delimiter == "," else None)
    parts = [top]
    while block := file.read(_BLOCK_CHARACTERS):
        if (
            len(parts) == 1
            and sign
            and (whole := _whole(top, layout, file, numeric, delimiter, sign))
        ):
            return whole
        block += file.readline()
        if '"' in block and block.count('"') % 2:  # a cell goes on in the next lines
            for more in iter(file.readline, ""):
                block += more
                if more.count('"') % 2 or len(block) > 2 * _BLOCK_CHARACTERS + 2**17:
                    break
        columns = None
        if sign or ("." not in block and "," not in block):
            columns = tidy_columns(
                Text(block.encode()), layout.header, numeric, delimiter, sign or "."
            )
        if columns:
            count = len(next(iter(columns.values())))
            parts.append(
                replace(top, columns=columns, lines=np.arange(line, line + count, dtype=np.int32))
            )
        else:
            count = block.count("\n")
            part = layout.table(split(io.StringIO(block), line), top.source, top.notes)
            sign = sign or proven_decimal(part, numeric)
            parts.append(_converted(part, numeric, sign))
        line += count
    if len(parts) == 1:
        return top
    parts = [_converted(part, numeric, sign) for part in parts]
    # One column at a time, so that its parts are freed before the next is joined.
    joined = {
        name: np.concatenate([p.columns.pop(name) for p in parts]) for name in list(top.columns)
    }
    lines = np.concatenate([part.lines for part in parts])
    return replace(top, columns=joined, lines=lines, decimal=sign)


def _whole(
    top: Table,
    layout: Layout,
    file: io.TextIOWrapper,
    numeric: list[str],
    delimiter: str,
    sign: str,
) -> Table | None:
    """The whole table in one call, which pandas shares between cores, if it starts as `top`."""
    if (
        not file.encoding.startswith("utf-8")
        or not len(top.lines)
        or file.newlines not in ("\n", "\r\n")
    ):
        return None
    first, count = int(top.lines[0]), len(top.lines)
    text = Text(Path(file.name).resolve(), first - 1)
    if not (columns := tidy_columns(text, layout.header, numeric, delimiter, sign)):
        return None
    for name, cells in _converted(top, numeric, sign).columns.items():
        found, numbered = columns[name][:count], cells.dtype != object
        if found.dtype != cells.dtype or not np.array_equal(found, cells, equal_nan=numbered):
            return None
    lines = np.arange(first, first + len(columns[name]), dtype=np.int32)
    return replace(top, columns=columns, lines=lines, decimal=sign)


def _converted(part: Table, numeric: list[str], sign: str | None) -> Table:
    """With numbers for text. A faulty cell stays, to be refused if its column is used."""
    columns = dict(part.columns)
    for name in numeric if sign else ():
        columns[name] = numbers(part, name, sign or ".", lenient=True)
    return replace(part, columns=columns)
