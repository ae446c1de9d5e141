"""Find a table's header among titles and blank rows, and collect the columns below it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched, chain, islice
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import find_axis, listing, matches
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES

type Row = tuple[int, list[str]]

HEADER_ROWS = 200
TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text by heading, and each row's line number in the file."""

    columns: dict[str, Any]
    lines: Any
    source: str
    notes: list[str]


def heading(cell: str) -> str:
    """A header cell without stray spaces, or the mark that makes a header a comment."""
    return " ".join(cell.replace("\ufeff", "").replace("\u200b", "").lstrip("#% ").split())


def header_score(cells: Sequence[str], options: ReadOptions) -> tuple[int, int]:
    """How much a row looks like the header: its coordinates, then its words."""
    names = [name for name in map(heading, cells) if name]
    words = [name for name in names if name[0].isalpha()]
    stated = [*filter(None, [options.time]), *(options.coords or ())]
    usual = [*([] if options.time else ["t"]), *([] if options.coords else AXES)]
    known = sum(bool(matches(wanted, names)) for wanted in stated)
    known += sum(any(find_axis(axis, [name], "") for name in words) for axis in usual)
    return (known if len(names) > 1 else 0), len(words)


def find_header(rows: Sequence[Row], options: ReadOptions) -> tuple[tuple[int, int], int]:
    """The score and the index of the first of the best rows."""
    scores = [header_score(cells, options) for _, cells in rows]
    known = max(scores, default=(0, 0))[0]
    if known > 1:  # further words do not count, or a repeated header could win
        index = next(i for i, score in enumerate(scores) if score[0] == known)
        return scores[index], index
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def collect(rows: Iterable[Row], options: ReadOptions, source: str, *, padded: bool) -> Table:
    """Gather the columns. If not `padded`, a row that stops short is a sign of damage."""
    remaining = iter(rows)
    top = list(islice(remaining, HEADER_ROWS))
    score, index = find_header(top, options)
    if not any(score):
        raise InputError(
            f"{source} has no header. Add a row that names the columns, such as t,x,u, with one "
            "sample in each row below it."
        )
    header = [heading(cell) for cell in top[index][1]]
    while not header[-1]:
        header.pop()
    names = [name for name in header if name]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{source} has more than one column {listing(repeated)}. Rename one.")
    notes = []
    if any("".join(cells).strip() for _, cells in top[:index]):
        notes.append(f"The header is on line {top[index][0]}; the text above it is passed over.")
    body = _body(chain(top[index + 1 :], remaining), header, source, padded, notes)
    lines, blocks = [], []
    for batch in batched(body, 2**9):
        lines.append(np.array([line for line, _ in batch]))
        blocks.append(np.strings.strip(np.array([cells for _, cells in batch], dtype=TEXT)))
    if not blocks:
        raise InputError(f"{source} has a header, {listing(names)}, but no rows. Export it again.")
    columns = {}
    for i, name in enumerate(header):
        column = np.concatenate([block[:, i] for block in blocks])
        if name:
            columns[name] = column
        elif (column != "").any():
            notes.append(f"Column {i + 1} has no heading, and is passed over.")
    return Table(columns, np.concatenate(lines), source, notes)


def _body(
    rows: Iterable[Row], header: list[str], source: str, padded: bool, notes: list[str]
) -> Iterator[Row]:
    width, started = len(header), False
    for line, cells in rows:
        text = "".join(cells).strip()
        if not text or (text[0] == "#" and not (len(cells) == width and _has_number(cells[1:]))):
            continue  # a comment, but not a row whose label is #1
        if text[0].isalpha() and [heading(cell) for cell in cells[:width]] == header:
            continue  # files that were joined end to end
        if not started and not _has_number(cells):
            notes.append(f"Line {line}, {listing(filter(None, cells))}, is taken for units.")
            continue
        started = True
        if len(cells) != width:
            if "".join(cells[width:]).strip() or (len(cells) < width and not padded):
                raise InputError(
                    f"{source}, line {line}: the row has {len(cells)} cells, {listing(cells)}, but "
                    f"the header has {width}. Complete or remove the row, and quote any cell that "
                    "holds the delimiter."
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _has_number(cells: Iterable[str]) -> bool:
    return any(cell.strip().lstrip("+-−.,")[:1].isdigit() for cell in cells)
