"""CSV and its relatives, in whatever encoding and with whatever delimiter they were saved."""

import codecs
import csv
import gzip
import io
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats import comsol
from vsi_fenicsx.data.limits import MAX_TABLE_BYTES, check_held, check_memory
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.blocks import with_body
from vsi_fenicsx.data.tables.experiments import experiments
from vsi_fenicsx.data.tables.layout import HEADER_ROWS, Row, find_header, find_layout
from vsi_fenicsx.data.tables.matrix import matrix
from vsi_fenicsx.data.tables.numbers import is_number

_LONGEST_LINE = 2**24
_CELL_BYTES = 24  # as parsed, as joined, and while the rows are sorted
_DEFLATE_RATIO = 1032  # the most that gzip's method can reach
_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a long or a wide text table, or a bare matrix."""
    source, notes = str(path), list[str]()
    with _unpacked(path) as raw:
        size = raw.seek(0, io.SEEK_END)
        check_held(size, source, MAX_TABLE_BYTES, copies=0)
        # No code page is guessed. A byte that is not UTF-8 is refused later, if it matters.
        file = io.TextIOWrapper(raw, _encoding(raw, path, options.encoding), errors="replace")
        top = _first_lines(file, path)
        if stated := comsol.facts(top):
            layout, start, delimiter = comsol.layout(top, stated, source)
            rows = list(_rows(delimiter, source, top[start:], start + 1))
        else:
            delimiter = options.delimiter or _delimiter(top, options)
            rows = list(_rows(delimiter, source, top, 1))
            layout, start = find_layout(rows, options, source, notes, padded=False)
            rows = rows[start:]
        cells = len(rows) * len(layout.header) * size / max(1, sum(map(len, top[start:])))
        check_memory(_CELL_BYTES * cells, f"Reading {path}")
        table = replace(layout.table(rows, source, notes), decimal=options.decimal)
        table = with_body(
            table, layout, file, len(top) + 1, delimiter, partial(_rows, delimiter, source)
        )
    usual = "." if delimiter == "," or stated else None
    if layout.bare:
        return [matrix(table, options, usual, path)]
    if stated:
        if len(table.lines) != int(stated["Nodes"]):
            raise EOFError(f"it has {len(table.lines)} of its {stated['Nodes']} rows")
        # A node on the border of two domains has a row for each. Parameters tell runs apart.
        options = replace(
            options, average=options.average or not any(", " in name for name in layout.header)
        )
    return experiments(table, options, usual)


def _unpacked(path: Path) -> IO[bytes]:
    """The file, or if it is gzipped a scratch file of its text."""
    file = path.open("rb")
    if not file.peek(2).startswith(b"\x1f\x8b"):
        return file
    with file, ExitStack() as stack:
        packed, scratch = path.stat().st_size, stack.enter_context(tempfile.NamedTemporaryFile())
        # The size at its end is only that of the last member, and wraps at 4 GiB.
        stated = int.from_bytes(os.pread(file.fileno(), 4, max(0, packed - 4)), "little")
        with gzip.open(file) as text:
            while piece := text.read(2**24):
                scratch.write(piece)
                done = scratch.tell()
                likely = done * packed / file.tell()
                sure = max(done, stated * (stated <= min(2 * likely, _DEFLATE_RATIO * packed)))
                size = likely if likely > 2 * MAX_TABLE_BYTES else sure
                check_held(size, f"{path}, unpacked,", MAX_TABLE_BYTES, copies=0)
        stack.pop_all()
    return scratch


def _first_lines(file: IO[str], path: Path) -> list[str]:
    """Enough to show the layout, and not ending inside a quoted cell."""
    top, quotes, size = list[str](), 0, 0
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{path} has a line of over {_LONGEST_LINE:,} characters. Give it one sample a row."
            )
        top.append(line)
        quotes, size = quotes + line.count('"'), size + len(line)
        if len(top) >= HEADER_ROWS * (1 + quotes % 2) or (size > 2**20 and len(top) > 20):
            break
    return top


def _encoding(file: IO[bytes], path: Path, stated: str | None) -> str:
    file.seek(0)
    start = file.read(4096)
    file.seek(0)
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    if stated:
        try:
            "".encode(stated)
        except LookupError:
            raise InputError(f"--encoding {stated!r} is unknown. Try cp1252 or utf-16.") from None
        return stated
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd or start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is not a text table. Correct its extension, or give --encoding.")
    return "utf-8"


def _delimiter(top: list[str], options: ReadOptions) -> str:
    """The one that Excel's sep= line declares, or else the one that best reveals a header."""
    if top and (declared := re.fullmatch(r'"?sep=(.)"?\n?', top[0])):
        return declared[1]

    body = [line for line in top if re.match(r'[\s"]*[-+.]?\d', line)] or top

    if options.positions:  # a logger's titles may name more coordinates than its header does
        for sign in "\t;|,":
            divided = sum(sign in line for line in body)
            if 2 * divided > len(body) and sum(sign in line for line in top) > divided:
                return sign

    def merit(delimiter: str) -> tuple[int, bool, bool, int]:
        # One that occurs only in the headings divides no row.
        signs = delimiter + "\t" * (delimiter == " ")
        if not any(sign in line for line in body for sign in signs):
            return 0, False, False, -1
        rows = list(enumerate(csv.reader(top, delimiter=delimiter, skipinitialspace=True)))
        (known, words), _ = find_header(rows, options)
        last = next((cells for _, cells in reversed(rows) if "".join(cells).strip()), [])
        # With no header, it is the first sign that leaves several cells, all of them numbers.
        bare = len(last) > 1 and all(map(is_number, last)) and not known
        # Spaces also occur within headings, so they count only where no other sign divides them.
        return min(known, 2), bare, delimiter != " " and words > 1 and not bare, words * (not bare)

    merits = {sign: merit(sign) for sign in "\t;,| "}
    return max(merits, key=merits.__getitem__)


def _rows(delimiter: str, source: str, lines: Iterable[str], first: int) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    lines = (line.replace("\x1a", "") for line in lines)  # the end-of-file mark of DOS
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + first
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Look for an unclosed quote.") from None
