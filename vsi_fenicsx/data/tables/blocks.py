"""Parse the body of a text table a block at a time: by pandas, or row by row where it is untidy."""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.layout import Layout, Row
from vsi_fenicsx.data.tables.numbers import MISSING, is_numeric, numbers, proven_decimal

_BLOCK_CHARACTERS = 2**20
_MISSING = sorted(
    {spell(mark) for mark in MISSING for spell in (str, str.upper, str.title)} | {"NaN"}
)


def with_body(
    top: Table,
    layout: Layout,
    file: IO[str],
    line: int,
    delimiter: str,
    split: Callable[[Iterable[str], int], Iterator[Row]],
) -> Table:
    """The table whose first rows are `top`, and whose others follow in `file` from `line`.

    Args:
        split: Divides lines of text, of which the first has a given number, into cells.
    """
    numeric = [name for name, cells in top.columns.items() if is_numeric(cells) or not any(cells)]
    sign = top.decimal or proven_decimal(top, numeric) or ("." if delimiter == "," else None)
    parts = [top]
    while block := file.read(_BLOCK_CHARACTERS):
        block += file.readline()
        if '"' in block and block.count('"') % 2:  # a cell goes on in the next lines
            for more in iter(file.readline, ""):
                block += more
                if more.count('"') % 2 or len(block) > 2 * _BLOCK_CHARACTERS + 2**17:
                    break
        columns = None
        if sign or ("." not in block and "," not in block):
            columns = _tidy_columns(block, layout, numeric, delimiter, sign or ".")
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


def _converted(part: Table, numeric: list[str], sign: str | None) -> Table:
    """With numbers for text. A faulty cell stays, to be refused if its column is used."""
    columns = dict(part.columns)
    for name in numeric if sign else ():
        columns[name] = numbers(part, name, sign or ".", lenient=True)
    return replace(part, columns=columns)


def _tidy_columns(
    block: str, layout: Layout, numeric: list[str], delimiter: str, decimal: str
) -> dict[str, Any] | None:
    """The columns, if every line is one whole row with numbers where they belong."""
    import pandas

    if "\0" in block or not numeric or delimiter == decimal or not delimiter.isascii():
        return None
    header, content = layout.header, block.encode()
    kinds = {i: np.float64 if name in numeric else object for i, name in enumerate(header)}
    exact = {} if _version(pandas) >= (3, 1) else {"float_precision": "round_trip"}
    try:
        frame = pandas.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=kinds,
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={i: _MISSING for i, name in enumerate(header) if name in numeric},
            **exact,
        )
    except ValueError:
        return None
    count, width = frame.shape
    if width < len(header) or ('"' in block and count != block.count("\n")):
        return None
    cells = [frame[i].to_numpy() for i in range(width)]
    empty = [c == "" if c.dtype == object else pandas.isna(c) for c in cells]
    if not all(column.all() for column in empty[len(header) :]):
        return None
    # pandas pads a short row, a comment and a blank line with empty cells.
    if empty[len(header) - 1].any():
        found = len(block.split()) - count if delimiter == " " else block.count(delimiter)
        if found != count * (width - 1) or np.all(empty, axis=0).any() or '"' in block:
            return None
    columns = {name: cells[i] for i, name in enumerate(header) if name}
    for name in (name for name in columns if name not in numeric):
        index, words = pandas.factorize(columns[name])
        columns[name] = np.array([word.strip() for word in words], dtype=object)[index]
    return columns


def _version(module: Any) -> tuple[int, ...]:
    return tuple(int(part) for part in module.__version__.split(".")[:2])
