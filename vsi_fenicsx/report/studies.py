"""What text and HTML say of conditions, replicates and rival models."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.conditions import label_text, title
from vsi_fenicsx.model.result import Condition, Result
from vsi_fenicsx.model.tabulation import has_own_answer, label_columns, records
from vsi_fenicsx.report.notation import decimal, printable
from vsi_fenicsx.report.unknowns import number_cells, scatter_cell


def titled_parts(result: Result) -> list[tuple[str, Result | Condition]]:
    """The equations to show: the result's own, or else each condition's under its title."""
    if has_own_answer(result):
        return [("", result)]
    return [(printable(title(each.values)), each) for each in result.conditions]


def p_cell(p: float | None) -> str:
    """A p-value, to two digits."""
    return "" if p is None else "< 1e-15" if p < 1e-15 else f"{p:.2g}"


def condition_table(result: Result) -> list[list[str]]:
    """A heading, and each term's rows for the conditions, or nothing."""
    columns = [*label_columns(result).values()]
    found = [row for row in records(result) if columns and row[columns[0]] is not None]
    order = [*dict.fromkeys(map(_quantity, found))]
    rows, last = [], None
    for row in sorted(found, key=lambda row: order.index(_quantity(row))):
        is_first, last = _quantity(row) != last, _quantity(row)
        value, interval = number_cells(row["coefficient"], (row["lower"], row["upper"]))
        owner = f"{row['field']}: " * bool(row["field"] and len(result.equations) > 1)
        names = [owner + row["term"], *(label_text(row[column]) for column in columns)]
        numbers = [str(row.get("replicates", "")), value, row["unit"], interval]
        tests = [scatter_cell(row.get("scatter")), p_cell(row.get("p"))]
        rows.append([*map(printable, [*names, *numbers]), *(cell * is_first for cell in tests)])
    heading = ["term", *map(printable, columns), "replicates", "coefficient", "unit"]
    return without_empty_columns([*heading, "95 % interval", "scatter", "p"], rows)


def _quantity(row: Mapping[str, Any]) -> tuple[str, str]:
    """A function's rows belong together, whatever their places."""
    return row["field"], row["term"] if row["field"] else row["term"].partition("(")[0]


def replicate_table(result: Result) -> list[list[str]]:
    """A heading, and what each experiment gives alone, or nothing."""
    names = [*dict.fromkeys(name for each in result.replicates for name in each.values)]
    rows = []
    for each in result.replicates:
        numbers = [each.values.get(name) for name in names]
        cells = [
            f"{decimal(n.value)} ± {(n.interval[1] - n.interval[0]) / 2:.2g}" if n else ""
            for n in numbers
        ]
        rows.append([printable(title(each.labels) or each.source), *cells])
    return without_empty_columns(["experiment", *map(printable, names)], rows)


def without_empty_columns(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """The heading and the rows, or nothing if there are no rows."""
    filled = [j for j in range(len(heading)) if any(row[j] for row in rows)]
    return [[row[j] for j in filled] for row in (heading, *rows)] if rows else []


def weight_cell(weight: float) -> str:
    """A weight in per cent, which never reads as certain."""
    return "< 0.1 %" if weight < 1e-3 else "> 99.9 %" if weight > 0.999 else f"{100 * weight:.1f} %"


def ranking_table(comparison: Comparison) -> list[list[str]]:
    """A heading, and a row for each model."""
    best, rows = comparison.models[0], []
    for each in comparison.models:
        codes = ", ".join(dict.fromkeys(found.code for found in each.result.diagnostics))
        numbers = [f"{each.score:.1f}", f"{each.score - best.score:.1f}", weight_cell(each.weight)]
        rows.append([printable(each.name), *numbers, printable(codes)])
    return without_empty_columns(["model", "score", "behind", "weight", "warnings"], rows)


def divergence_sentence(comparison: Comparison) -> str:
    """Where and when to measure next, or nothing."""
    if (gap := comparison.divergence) is None or len(comparison.models) < 2:
        return ""
    first, second = comparison.models[:2]
    units = first.result.units

    def amount(name: str, value: float) -> str:
        return f"{value:.4g} {units.get(name, '')}".strip()

    place = ", ".join(f"{a} = {amount(a, x)}" for a, x in zip("xyz", gap.place, strict=False))
    when = f"t = {amount('t', gap.time)}" + ", after the data ends," * (gap.time > gap.last_time)
    place += f", in [{title(gap.labels)}]" * bool(gap.labels)
    size = amount(gap.field, float(f"{gap.size:.2g}"))
    sentence = (
        f"The forecasts of {first.name} and {second.name} differ most in {gap.field} at {when} "
        f"and {place}: by {size}"
    )
    ratio = gap.size / gap.noise if gap.noise else math.inf
    if ratio < 1:
        return f"{sentence}, which is less than the noise. Another start may tell them apart."
    times = f", or {float(f'{ratio:.2g}'):g} times the noise" * (ratio < math.inf)
    return f"{sentence}{times}. That is where to measure next."
