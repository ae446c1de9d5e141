"""Tables in Parquet."""

from pathlib import Path

from vsi_fenicsx.data.extras import optional
from vsi_fenicsx.data.limits import MAX_TABLE_BYTES, check_held
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots

_COPIES = 5  # in Arrow, in pandas, and while the rows are sorted


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the whole table, as a DataFrame."""
    with optional("pyarrow.parquet", path).ParquetFile(path) as file:
        about = file.metadata
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        cells = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        size = max(8 * cells, sum(group.total_byte_size for group in groups))
        check_held(size, str(path), MAX_TABLE_BYTES, _COPIES)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    from vsi_fenicsx.data.tables.dataframes import from_dataframe

    return from_dataframe(frame, options, str(path))
