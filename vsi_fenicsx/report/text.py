"""A result as plain text, and the tables and sentences that the other formats share."""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.diagnostics import COLLINEAR, FORECAST_FAILED
from vsi_fenicsx.model.result import Equation, Result
from vsi_fenicsx.model.tabulation import bare_terms, has_own_answer
from vsi_fenicsx.report import studies
from vsi_fenicsx.report.notation import UNICODE, decimal, printable
from vsi_fenicsx.report.sensors import sensor_table
from vsi_fenicsx.report.unknowns import (
    function_line,
    function_range,
    function_table,
    number_cells,
    parameter_table,
    scatter_cell,
)

_WIDTH = 100
_RIVALS, _CLOSE = 2, 1.25  # how many are printed, and how many times the loss they may have
_OUTCOMES = {
    "ill-posed": "the equations are ill-posed",
    "blow-up": "the forecast blew up",
    "failed": "the forecast could not be computed",
}


def result_text(result: Result) -> str:
    """Equations, tables and decisions. Warnings come last, where they stay in view."""
    blocks = _answer(result)
    # A study has sensors for each experiment. The report lists them.
    blocks += [
        _aligned(table) for table in [sensor_table(result)] if table and not result.replicates
    ]
    blocks.append(_wrapped(" ".join(result.notes)))
    blocks.append(_wrapped(" ".join(decisions(result))))
    blocks.append("\n".join(_wrapped(line) for line in validation_lines(result.validation)))
    return _between_warnings(blocks, all_warnings(result), "these equations")


def comparison_text(comparison: Comparison) -> str:
    """The ranking, each model's equations, and what to measure next."""
    blocks = [_aligned(studies.ranking_table(comparison))]
    for each in comparison.models:
        blocks.append(f"{printable(each.name)}:\n" + "\n\n".join(_answer(each.result)))
    blocks.append(_wrapped(" ".join(comparison.notes)))
    blocks.append(_wrapped(studies.divergence_sentence(comparison)))
    return _between_warnings(blocks, comparison.warnings, "this ranking")


def _between_warnings(blocks: Sequence[str], warnings: Sequence[str], subject: str) -> str:
    count = "1 WARNING" if len(warnings) == 1 else f"{len(warnings)} WARNINGS"
    first = f"!! {count} below: read before you use {subject}." * bool(warnings)
    last = "\n".join(_wrapped(f"!! WARNING: {text}", "!!   ") for text in warnings)
    return "\n\n".join(filter(None, [first, *blocks, last]))


def _answer(result: Result) -> list[str]:
    """The equations with their tables: the result's own, and those of its conditions."""
    if has_own_answer(result):
        blocks = [_equation(result, field) for field in result.equations]
        blocks += [_aligned(table) for table in [parameter_table(result)] if table]
        blocks += [
            _wrapped(f"{function_line(name, each)}, {function_range(each)}:")
            + f"\n{_aligned(function_table(name, each))}"
            for name, each in result.functions.items()
        ]
    else:
        parts = studies.titled_parts(result)
        width = max(len(title) for title, _ in parts) + 1
        lines = [
            f"{title + ':':{width}} "
            + UNICODE.equation(u, e.coefficients, e.time_order, bare_terms(part, e), e.digits)
            for title, part in parts
            for u, e in part.equations.items()
        ]
        blocks = ["\n".join(lines)]
    return blocks + [_aligned(table) for table in [studies.condition_table(result)] if table]


def _equation(result: Result, field: str) -> str:
    """With its table, and in a result that is in doubt, the other models that come close."""
    equation = result.equations[field]
    bare, order = bare_terms(result, equation), equation.time_order
    lines = [UNICODE.equation(field, equation.coefficients, order, bare, equation.digits)]
    is_still = field in result.hidden and not equation.terms
    if (len(bare) < len(equation.terms) or not bare) and not is_still:
        lines.append(_aligned(term_table(equation, bare)))
    limit = _CLOSE * (equation.loss or 0.0)
    doubts = [each for each in result.diagnostics if (each.code, each.field) == (COLLINEAR, field)]
    named = {term for each in doubts for term in each.terms}
    close = [
        rival
        for rival in equation.rivals
        if rival.coefficients
        and (rival.loss <= limit or set(rival.coefficients) ^ set(equation.terms) <= named)
    ]
    for rival in close[:_RIVALS] if result.warnings else ():
        text = UNICODE.equation(field, rival.coefficients, order, bare, equation.digits)
        lines.append(f"  Rival: {text}")
    return "\n".join(lines)


def all_warnings(result: Result) -> list[str]:
    """The result's warnings, and a failed validation if they do not already tell of it."""
    warnings, validation = list(result.warnings), result.validation
    if validation and validation["status"] != "ok":
        # A version 1 file has no codes, but its warning quotes the validation.
        quoted = str(validation.get("message") or "\0")
        if not any(d.code == FORECAST_FAILED or quoted in d.message for d in result.diagnostics):
            warnings.append(validation_lines(validation)[0])
    return warnings


def decisions(result: Result) -> list[str]:
    """What was chosen from the data, as sentences."""
    listed = result.settings.get("decisions") or []
    radial = [f"Geometry: {result.geometry}, with x as the radius."] * (
        result.geometry != "cartesian"
    )
    return radial + [
        str(item) for item in (listed if isinstance(listed, list | tuple) else [listed])
    ]


def term_table(equation: Equation, bare: Collection[str] = ()) -> list[list[str]]:
    """A heading and a row for each selected term, without the columns that nothing fills."""
    rows = []
    for name, estimate in equation.terms.items():
        share = percent(equation.frequencies[name]) if name in equation.frequencies else ""
        share = "given" if name in equation.forced else share
        if name not in bare:
            value, interval = number_cells(estimate.coefficient, estimate.interval, equation.digits)
            cells = [printable(name), value, printable(estimate.unit), interval]
            rows.append([*cells, scatter_cell(estimate.scatter), share])
    heading = ["term", "coefficient", "unit", "95 % interval", "scatter", "selected"]
    return studies.without_empty_columns(heading, rows)


def percent(share: float) -> str:
    """A share in whole per cent, which reads 0 or 100 only if it is."""
    if math.isnan(share):
        return ""
    return f"{min(max(100 * share, 1), 99) if 0 < share < 1 else 100 * share:.0f} %"


def validation_lines(validation: Mapping[str, Any] | None) -> list[str]:
    """How the forecast of unseen frames went."""
    if not validation:
        return []
    status, message = validation["status"], validation.get("message") or ""
    if status != "ok":
        return [f"Validation failed: {_OUTCOMES.get(status, status)}. {message}".strip()]
    count, start = len(validation.get("times", ())), validation.get("start_time")
    frames = f" of {count} unseen frame{'s' * (count != 1)}" if count else ""
    origin = "" if start is None else f" from t = {start:g}"
    lines = [f"Validation, by a forecast{frames}{origin} (root-mean-square errors):"]
    for name, errors in validation.get("fields", {}).items():
        labels = {
            "forecast_error": "forecast",
            "persistence_error": '"nothing changes"',
            "noise": "noise",
        }
        parts = [
            f"{label} {decimal(errors[key], 3)}"
            for key, label in labels.items()
            if errors.get(key) is not None
        ]
        lines.append(f"  {name}: {', '.join(parts)}")
    return lines


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return "  No term was selected."
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    return "\n".join("  " + "   ".join(line).rstrip() for line in lines)


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
