"""A table's columns, each of float64 or of objects: trimmed text, and perhaps some floats."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError


@dataclass(frozen=True)
class Table:
    """Columns by heading, and each row's line number in the file.

    Attributes:
        decimal: The decimal sign, once it is settled.
        units: By heading, those that stand apart from the headings.
        place: What `lines` counts.
    """

    columns: dict[str, Any]
    lines: Any
    source: str
    notes: list[str]
    decimal: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    place: str = "line"

    def rows(self, picked: Any) -> "Table":
        """Some of its rows."""
        columns = {name: cells[picked] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[picked])

    def refuse(self, name: str, faulty: Any, fix: str) -> None:
        """Stop at the first faulty cell of a column, if there is one."""
        if faulty.any():
            row = np.argmax(faulty)
            raise InputError(
                f"{self.source}, {self.place} {self.lines[row]}: column {name!r} holds "
                f"{text(self.columns[name][row])!r}. {fix}."
            )


def text(cell: Any) -> str:
    """A cell as it might have been written."""
    if isinstance(cell, str):
        return cell
    return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0")


def distinct(cells: Any) -> tuple[list[Any], Any]:
    """The different cells of a column, and each row's index among them."""
    if cells.dtype != object:
        values = np.unique(cells)
        return values.tolist(), np.searchsorted(values, cells)
    listed = cells.tolist()
    places = {cell: i for i, cell in enumerate(dict.fromkeys(listed))}
    return list(places), np.fromiter(map(places.__getitem__, listed), np.intp, len(listed))
