"""Find a table's header among titles and blank rows, and collect the columns below it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import batched

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import listing, matches, split_unit
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.log_header import LogHeader, lacks_positions, log_header
from vsi_fenicsx.data.tables.numbers import is_number, starts_as_number
from vsi_fenicsx.data.tables.roles import axis_of
from vsi_fenicsx.data.tables.wide import parsed_heading

type Row = tuple[int, list[str]]

HEADER_ROWS = 200
_WORD = re.compile(r"[^\W\d_]")


def heading(cell: str) -> str:
    """A header cell without stray spaces, or the mark that makes a header a comment."""
    return " ".join(cell.replace("\ufeff", "").replace("\u200b", "").lstrip("#% ").split())


def header_score(cells: Sequence[str], options: ReadOptions) -> tuple[int, int]:
    """How much a row looks like the header: its coordinates, then its words."""
    if not (options.time or options.coords or _WORD.search("".join(cells))):
        return 0, 0
    names = [name for name in map(heading, cells) if name]
    words = [name for name in names if name[0].isalpha()]
    stated = [*filter(None, [options.time]), *(options.coords or ())]
    usual = {*([] if options.time else ["t"]), *([] if options.coords else AXES)}
    known = sum(bool(matches(wanted, names)) for wanted in stated)
    known += len(usual & set(map(axis_of, words)))
    if known == 1 and sum(bool(parsed_heading(name)) for name in names[-8:]) > 1:
        known += 1  # a wide table's other coordinate
    return (known if len(names) > 1 else 0), len(words)


def find_header(rows: Sequence[Row], options: ReadOptions) -> tuple[tuple[int, int], int]:
    """The score and the index of the first of the best rows."""
    scores = [header_score(cells, options) for _, cells in rows]
    known = max(scores, default=(0, 0))[0]
    if known > 1:  # further words do not count, or a repeated header could win
        index = next(i for i, score in enumerate(scores) if score[0] == known)
        return scores[index], index
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


@dataclass(frozen=True)
class Layout:
    """A table's headings, "" for a column that has none.

    Attributes:
        padded: Rows may stop short. Otherwise that is a sign of damage.
        bare: The file has no header, so the headings are only the columns' numbers.
        least: In a logger's file, the cells that a sample has. A row with fewer is a remark or
            was cut off, and is emptied, so that it has no time.
    """

    header: list[str]
    padded: bool
    units: dict[str, str] = field(default_factory=dict)
    bare: bool = False
    least: int = 0

    def table(self, rows: Iterable[Row], source: str, notes: list[str]) -> Table:
        """Gather the columns of the rows that hold samples."""
        lines, blocks = list[int](), [np.empty((0, len(self.header)), dtype=object)]
        for batch in batched(self._body(rows, source), 2**12):
            lines += [line for line, _ in batch]
            blocks.append(np.array([list(map(str.strip, c)) for _, c in batch], dtype=object))
        columns = {}
        for i, name in enumerate(self.header):
            column = np.concatenate([block[:, i] for block in blocks])
            note = f"Column {i + 1} has no heading, and is passed over."
            if name:
                columns[name] = column
            elif any(column) and note not in notes:
                notes.append(note)
        return Table(columns, np.array(lines, dtype=np.int32), source, notes, units=self.units)

    def _body(self, rows: Iterable[Row], source: str) -> Iterator[Row]:
        header, width = self.header, len(self.header)
        for line, cells in rows:
            if _is_blank(cells, width):
                continue
            if not _has_number(cells[:1]) and list(map(heading, cells[:width])) == header:
                continue  # files that were joined end to end
            if self.least and self._is_remark(cells):
                cells = [""] * width
            if len(cells) != width:
                short = len(cells) < (self.least or width) and not self.padded
                if short or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{source}, line {line}: the row has {len(cells)} cells, {listing(cells)}, "
                        f"but the {'first' if self.bare else 'header'} has {width}. Complete or "
                        "remove the row, and quote any cell that holds the delimiter."
                    )
                cells = (cells + [""] * width)[:width]
            yield line, cells

    def _is_remark(self, cells: list[str]) -> bool:
        if len(cells) < self.least:
            return not self.padded
        return bool("".join(cells[len(self.header) :]).strip()) and not _has_number(cells[:1])


def find_layout(
    top: Sequence[Row], options: ReadOptions, source: str, notes: list[str], *, padded: bool
) -> tuple[Layout, int]:
    """The layout that a table's first rows show, and how many of them precede its samples."""
    score, index = find_header(top, options)
    may_be_bare = (options.in_series or options.axis_order) and not options.positions
    if not score[0] and may_be_bare and (found := _bare(top, notes)):
        return found
    if not any(score):
        fix = (
            "Add a row that names the columns, such as t,x,u, with one sample in each row below it"
        )
        raise InputError(f"{source} has no header. {fix}.")
    log = _as_log(top, index, options)
    index = log.index if log else index
    header = [heading(cell) for cell in top[index][1]]
    while len(header) > 1 and not header[-1]:
        header.pop()
    if log and log.stamped and not header[0]:
        header[0] = "timestamp"
    header = _told_apart(header) if log else header
    if repeated := sorted(name for name, n in Counter(header).items() if name and n > 1):
        raise InputError(f"{source} has more than one column {listing(repeated)}. Rename one.")
    if any("".join(cells).strip() for _, cells in top[:index]):
        notes.append(f"The header is on line {top[index][0]}; the text above it is passed over.")
    units: dict[str, str] = {}
    for line, cells in top[(start := index + 1) :]:
        if not _is_blank(cells, len(header)) and list(map(heading, cells[: len(header)])) != header:
            if _has_number(cells):
                break
            if log and not "".join(cells[1:]).strip():  # such as "Logging started"
                start += 1
                continue
            notes.append(f"Line {line}, {listing(filter(None, cells))}, is taken for units.")
            units = units or dict(zip(header, map(str.strip, cells), strict=False))
        start += 1
    least = min(log.usual_cells, len(header)) if log else 0
    return Layout(header, padded, units, least=least), start


def _as_log(top: Sequence[Row], index: int, options: ReadOptions) -> LogHeader | None:
    """The header of a logger's file, unless the row at `index` heads a table with positions."""
    if not (options.positions or lacks_positions(map(heading, top[index][1]), options)):
        return None
    return log_header([cells for _, cells in top], options.time)


def _told_apart(header: list[str]) -> list[str]:
    """Some loggers head every channel Value, Unit. Those become Value 1, Unit 1, Value 2, …."""
    counts, seen = Counter(filter(None, header)), Counter[str]()
    names = []
    for name in header:
        seen[name] += 1
        bare, unit = split_unit(name)
        numbered = f"{bare} {seen[name]}" + f" ({unit})" * bool(unit)
        names.append(numbered if counts[name] > 1 else name)
    return names


def _bare(top: Sequence[Row], notes: list[str]) -> tuple[Layout, int] | None:
    """The layout of a matrix, if no text above it has a word for each of its columns."""
    filled = [(i, cells) for i, (_, cells) in enumerate(top) if "".join(cells).strip()]
    for place, (start, cells) in enumerate(filled):
        if _has_number(cells) and all(map(is_number, cells)):
            width = max(len(row) - (not row[-1].strip()) for _, row in filled[place:])
            above = [sum(bool(cell.strip()) for cell in row) for _, row in filled[:place]]
            if above and above[-1] >= width > 1:
                return None
            if above:
                notes.append(
                    f"The values start on line {top[start][0]}; the text above is passed over."
                )
            return Layout([str(i + 1) for i in range(width)], padded=False, bare=True), start
    return None


def _is_blank(cells: list[str], width: int) -> bool:
    """An empty row or a comment, but not a row whose label is #1."""
    text = "".join(cells).strip()
    return not text or (text[0] == "#" and not (len(cells) == width and _has_number(cells[1:])))


def _has_number(cells: Iterable[str]) -> bool:
    return any(map(starts_as_number, cells))
