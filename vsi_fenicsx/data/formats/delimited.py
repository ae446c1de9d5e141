"""CSV and its relatives, in whatever encoding and with whatever delimiter they were saved."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import MAX_TABLE_BYTES, check_held
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.experiments import experiments
from vsi_fenicsx.data.tables.layout import HEADER_ROWS, Row, collect, find_header

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a long-format text table."""
    check_held(path.stat().st_size, str(path), MAX_TABLE_BYTES)
    # No code page is guessed. A byte that is not UTF-8 is refused later, if it matters.
    with path.open(encoding=_encoding(path, options.encoding), errors="replace") as file:
        top = list(islice(file, HEADER_ROWS))
        delimiter = options.delimiter or _delimiter(top, options)
        rows = _rows(chain(top, file), delimiter, str(path))
        table = collect(rows, options, str(path), padded=False)
    return experiments(table, options, "." if delimiter == "," else None)


def _encoding(path: Path, stated: str | None) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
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

    def merit(delimiter: str) -> tuple[int, bool, int]:
        rows = list(enumerate(csv.reader(top, delimiter=delimiter, skipinitialspace=True)))
        (known, words), _ = find_header(rows, options)
        # Spaces also occur within headings, so they count only where no other sign divides them.
        return min(known, 2), delimiter != " " and words > 1, words

    return max("\t;,| ", key=merit)


def _rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    lines = (line.replace("\x1a", "") for line in lines)  # the end-of-file mark of DOS
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Look for an unclosed quote.") from None
