"""A result's numbers as the rows of one table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.result import Condition, Equation, Result

COLUMNS = ("field", "term", "coefficient", "lower", "upper", "unit", "scatter", "replicates", "p")
_SHARES = 0.1, 0.5, 0.9  # of a function's range


def bare_terms(result: Result | Condition, equation: Equation) -> list[str]:
    """The terms whose unknowns take the place of a coefficient."""
    if not (result.functions or result.parameters):
        return []
    return [
        name
        for name, each in equation.terms.items()
        if each.coefficient == 1 and not each.interval[0] < each.interval[1]
    ]


def has_own_answer(result: Result) -> bool:
    """Whether its equations hold in all conditions, rather than being only their mean."""
    return not result.conditions or set(result.conditions[0].values) <= set(result.variables)


def label_columns(result: Result) -> dict[str, str]:
    """The column of each label that tells conditions apart. None takes another's name."""
    by = result.conditions[0].values if result.conditions else {}
    return {name: f"{name} (condition)" if name in COLUMNS else name for name in by}


def records(result: Result) -> list[dict[str, Any]]:
    """A row for each number of each condition, and for each of a law or of a plain result.

    A parameter has no field. A function has a row for a few values of its arguments.
    """
    columns, parts = label_columns(result), list[tuple[Mapping[str, Any], Result | Condition]]()
    parts += [(each.values, each) for each in result.conditions]
    if has_own_answer(result):
        parts.append(({}, result))
    tests = {name: each.p for own in result.differences.values() for name, each in own.items()}
    rows = []
    for labels, part in parts:
        count = part.replicates if isinstance(part, Condition) else len(result.replicates)
        for field, name, key, number in _numbers(part):
            row = {column: labels.get(label) for label, column in columns.items()}
            values = field, name, number.value, *number.interval, number.unit
            row |= dict(zip(COLUMNS, values, strict=False))
            if result.replicates:
                row |= {"scatter": number.scatter, "replicates": count}
            if result.differences:
                own = result.differences.get(field, {}).get(key)
                row["p"] = (own and own.p if field else tests.get(key)) if labels else None
            rows.append(row)
    return rows


def comparison_records(comparison: Comparison) -> list[dict[str, Any]]:
    """Each model's rows, after its name, score and weight."""
    return [
        {"model": each.name, "score": each.score, "weight": each.weight} | row
        for each in comparison.models
        for row in records(each.result)
    ]


def _numbers(part: Result | Condition) -> Iterator[tuple[str, str, str, Parameter]]:
    """Each one's field, its name, the name of its test, and itself."""
    for field, equation in part.equations.items():
        for term, e in equation.terms.items():
            if term not in bare_terms(part, equation):
                yield field, term, term, Parameter(e.coefficient, e.interval, e.unit, e.scatter)
    for name, parameter in part.parameters.items():
        yield "", name, name, parameter
    for name, function in part.functions.items():
        for place, number in _values(function):
            yield "", f"{name}({place})", name, number


def _values(function: Function) -> Iterator[tuple[str, Parameter]]:
    for share in _SHARES:
        ends = np.array([(axis[0], axis[-1]) for axis in function.axes])
        point = ends[:, 0] + share * np.ptp(ends, axis=1)
        digits = 2 - np.floor(np.log10(np.ptp(ends, axis=1))).astype(int)
        point = [round(float(x), int(n)) for x, n in zip(point, digits, strict=True)]
        low, high = map(float, function.band(*point))
        place = ", ".join(f"{name}={x:.12g}" for name, x in zip(function.of, point, strict=True))
        yield place, Parameter(float(function(*point)), (low, high))
