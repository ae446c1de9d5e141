"""Have pandas parse rows, and accept the result only if each line was one whole row."""

import io
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.data.tables.numbers import MISSING

_CASES = (str, str.upper, str.title)
_MISSING = sorted({spell(mark) for mark in MISSING for spell in _CASES} | {"NaN"})
_PIECE_BYTES = 2**18


@dataclass(frozen=True)
class Text:
    """UTF-8 lines: a block in memory, or a file after its first `skipped` lines."""

    source: bytes | Path
    skipped: int = 0

    def count(self, signs: str) -> list[int]:
        """How often each of these ASCII characters occurs."""
        counts = [0] * len(signs)
        with (
            io.BytesIO(self.source)
            if isinstance(self.source, bytes)
            else self.source.open("rb") as file
        ):
            for _ in range(self.skipped):
                file.readline()
            while piece := file.read(_PIECE_BYTES):
                for i, code in enumerate(signs.encode()):
                    if code in piece:
                        counts[i] += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == code))
        return counts


def tidy_columns(
    text: Text, header: list[str], numeric: Collection[str], delimiter: str, decimal: str
) -> dict[str, Any] | None:
    """The columns, if every line is one whole row with numbers where they belong."""
    if not numeric or delimiter == decimal or not delimiter.isascii():
        return None
    zeros, quotes, spaces = text.count('\0" ')
    if zeros or (frame := _parsed(text, header, numeric, delimiter, decimal, spaces > 0)) is None:
        return None
    count, width = frame.shape
    if width < len(header) or (quotes and count != text.count("\n")[0]):
        return None
    cells = [_cells(frame[i]) for i in range(width)]
    if not all(_empty(column).all() for column in cells[len(header) :]):
        return None
    # pandas pads a short row, a comment and a blank line with empty cells.
    if (blank := _empty(cells[len(header) - 1])).any():
        if delimiter == " " or quotes:
            return None
        for column in cells[: len(header) - 1]:
            blank &= _empty(column)
        count -= int(np.argmin(blank[::-1]))  # those at the end do no harm
        if blank[:count].any() or text.count(delimiter)[0] != count * (width - 1):
            return None
    return {name: cells[i][:count] for i, name in enumerate(header) if name}


def _parsed(
    text: Text,
    header: list[str],
    numeric: Collection[str],
    delimiter: str,
    decimal: str,
    spaced: bool,
) -> Any:
    import pandas

    exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    try:
        return pandas.read_csv(
            io.BytesIO(text.source) if isinstance(text.source, bytes) else text.source,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            skiprows=text.skipped,
            compression=None,
            dtype={i: float if name in numeric else "category" for i, name in enumerate(header)},
            decimal=decimal,
            skipinitialspace=spaced,  # which is a third slower
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={i: _MISSING for i, name in enumerate(header) if name in numeric},
            **({} if exact else {"float_precision": "round_trip"}),
        )
    except (ValueError, RuntimeError):  # the latter if it can start no thread
        return None


def _cells(column: Any) -> Any:
    if column.dtype.kind == "f":
        return column.to_numpy()
    column = column.astype("category").cat
    words = [str(word).strip() for word in column.categories]
    return np.array([*words, ""], dtype=object)[column.codes.to_numpy()]


def _empty(cells: Any) -> Any:
    return cells == "" if cells.dtype == object else np.isnan(cells)
