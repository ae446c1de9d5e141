"""A table of numbers with no headings: an image, as thermal cameras write them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.images import Calibration, check_calibrated, image_grid, stated_order
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.numbers import decimal_sign, numbers

_WIDEST_TABLE = 8  # columns: a position, a time and a few fields


def matrix(table: Table, options: ReadOptions, usual: str | None, path: Path) -> Snapshots:
    """One frame with x along a row and y down a column, unless --axis-order says otherwise."""
    decimal = table.decimal or decimal_sign(table, table.columns, usual)
    values = np.column_stack([numbers(table, name, decimal) for name in table.columns])
    if min(values.shape) == 1:
        values = values.ravel()
    order = stated_order(values.shape, options, path)
    if not order and values.ndim == 2:
        if values.shape[1] <= _WIDEST_TABLE and len(values) > 2 * values.shape[1]:
            raise InputError(
                f"{path} has no header, and so few columns that each row may be one sample. Add "
                "a row that names the columns, such as x,y,u."
            )
        if _is_ruler(values[1:, 0], values[1:, 1]) or _is_ruler(values[0, 1:], values[1, 1:]):
            raise InputError(
                f"{path}: its first row or column counts evenly, and may be coordinates and not "
                "values. Save the values alone, or as a table with named columns."
            )
    order, known = order or "yx"[-values.ndim :], Calibration(notes=list(table.notes))
    if "c" in order:
        raise InputError(f"{path} has no channels. Leave c out of --axis-order.")
    known.notes.append(f"It is a bare matrix, taken as ({', '.join(order)}).")
    check_calibrated(values.shape, order, known, options, path)
    return image_grid(
        {"u": values}, order, known, replace(options, time=None, coords=None), str(path)
    )


def _is_ruler(edge: Any, beside: Any) -> bool:
    """Whether an edge steps evenly, and jumps to the line beside it as values would not."""
    steps = np.diff(edge)
    if len(steps) < 2 or not steps[0] or not np.allclose(steps, steps[0], rtol=1e-2, atol=0):
        return False
    return bool(np.nanmax(np.abs(np.diff(beside) - steps), initial=0) > abs(steps[0]) / 2)
