"""Tables that pandas holds, whose columns have types of their own."""

from typing import Any

import numpy as np
import pandas

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.tables.columns import Table
from vsi_fenicsx.data.tables.experiments import experiments
from vsi_fenicsx.data.tables.layout import heading


def from_dataframe(frame: Any, options: ReadOptions, source: str) -> list[Snapshots]:
    """The experiments in a long or a wide table. A named index counts among its columns."""
    if frame.empty:
        raise InputError(f"{source} has no rows. Give one for each sample.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    items = [(name, frame.index.get_level_values(name)) for name in levels]
    if frame.index.name is None and frame.index.dtype.kind in "mM":
        items.append(("time", frame.index))
    items += [(_heading(key, frame.columns.names), cells) for key, cells in frame.items()]
    columns, units = {}, {}
    for key, cells in items:
        if (name := heading(str(key))) in columns:
            raise InputError(f"{source} has more than one column {listing([name])}. Rename one.")
        columns[name], units[name] = _column(cells)
    lines = np.arange(len(frame), dtype=np.int32)
    table = Table(columns, lines, source, [], options.decimal, units, place="row")
    return experiments(table, options, ".")


def _heading(key: Any, levels: Any) -> str:
    """A pivot's label, such as ("u", 0.5) under (None, "t"), as u @ t=0.5."""
    parts = list(zip(levels, key if isinstance(key, tuple) else (key,), strict=False))
    stated = [f"{level}={part}" for level, part in parts if level and not isinstance(part, str)]
    names = [str(part) for level, part in parts if not level or isinstance(part, str)]
    return " @ ".join(filter(None, [" ".join(names), ", ".join(stated)]))


def _column(cells: Any) -> tuple[Any, str]:
    """Numbers or text, and the unit that its type gives."""
    if isinstance(cells.dtype, pandas.CategoricalDtype):
        cells = cells.astype(cells.dtype.categories.dtype if not cells.hasnans else object)
    if cells.dtype.kind in "mM":
        dates = cells.dtype.kind == "M"
        seconds = (cells - cells.min() if dates else cells) / pandas.Timedelta(seconds=1)
        return seconds.to_numpy(float, na_value=np.nan), f"s since {cells.min()}" if dates else "s"
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), ""
    index, values = pandas.factorize(np.asarray(cells, dtype=object))
    words = [value if isinstance(value, float) else str(value).strip() for value in values]
    return np.array([*words, ""], dtype=object)[index], ""
