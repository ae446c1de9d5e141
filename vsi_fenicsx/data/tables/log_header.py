"""Find a logger's header. Its names say little, so it is known by the samples below it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median, mode

from vsi_fenicsx.data.naming import matches
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.tables.log_times import names_time
from vsi_fenicsx.data.tables.numbers import starts_as_number
from vsi_fenicsx.data.tables.roles import axis_of
from vsi_fenicsx.data.tables.stamps import stamp
from vsi_fenicsx.data.tables.wide import wide_headings


@dataclass(frozen=True)
class LogHeader:
    """Where the header is among the rows, and what the samples below it look like.

    Attributes:
        usual_cells: How many cells most of them have.
        stamped: They start with a date or a time of day.
    """

    index: int
    usual_cells: int
    stamped: bool


def lacks_positions(names: Iterable[str], options: ReadOptions) -> bool:
    """Whether neither a column nor the headings themselves say where the samples are."""
    names = list(filter(None, names))
    placed = any(axis_of(name) in AXES for name in names)
    return not (options.coords or placed or wide_headings(names))


def log_header(rows: Sequence[list[str]], time: str | None) -> LogHeader | None:
    """Of the rows above the first sample, the one with a name for each of its cells.

    Args:
        time: The heading of the times, if the user gave it.
    """
    numbered = [[i for i, cell in enumerate(row) if starts_as_number(cell)] for row in rows]
    samples = [i for i, places in enumerate(numbered) if len(places) > 1]
    if not samples:
        return None
    # Settings above the header hold numbers too, but fewer, or after a word. In a tie, go by the
    # last rows.
    lead = mode(numbered[i][0] for i in reversed(samples))
    samples = [i for i in samples if numbered[i][0] == lead]
    usual = median(len(numbered[i]) for i in samples)
    samples = [i for i in samples if 2 * len(numbered[i]) > usual]
    width = max(len(_filled(rows[i])) for i in samples)

    def merit(index: int) -> tuple[bool, int, int]:
        names = _filled(rows[index])
        known = bool(matches(time, names)) if time else any(map(names_time, names))
        timed = known and 2 * len(names) > width and not any(map(stamp, names))
        # A row of units repeats itself, and a title lies further up.
        return timed, min(len(set(names)), width), index

    above = [i for i in range(samples[0]) if _filled(rows[i]) and lead not in numbered[i]]
    if not above:
        return None
    usual_cells = mode(len(rows[i]) for i in samples)
    stamped = bool(stamp(rows[samples[0]][0].strip()))
    return LogHeader(max(above, key=merit), usual_cells, stamped)


def _filled(cells: list[str]) -> list[str]:
    return list(filter(None, map(str.strip, cells)))
