"""What text, LaTeX and HTML say of parameters and learnt functions."""

import math
from collections.abc import Iterator

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.model.functions import Function
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.report.notation import UNICODE, Notation, decimal, digits_for, printable

_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95


def number_cells(value: float, interval: tuple[float, float], least: int = 4) -> list[str]:
    """A value and its interval, to the digits that tell the ends apart."""
    digits = max(digits_for(*interval), least)
    ends = ", ".join(decimal(end, digits) for end in interval)
    return [decimal(value, digits), "" if any(map(math.isnan, interval)) else f"[{ends}]"]


def scatter_cell(scatter: float | None) -> str:
    """The scatter between replicates, in per cent."""
    return "" if scatter is None else f"{100 * scatter:.{int(scatter < 0.1)}f} %"


def parameter_table(result: Result) -> list[list[str]]:
    """A heading and a row for each parameter, or nothing."""
    has_scatter = any(each.scatter is not None for each in result.parameters.values())
    rows = [
        [
            printable(name + f" ({each.unit})" * bool(each.unit)),
            *number_cells(each.value, each.interval),
            *[scatter_cell(each.scatter)] * has_scatter,
        ]
        for name, each in result.parameters.items()
    ]
    return (
        [["parameter", "value", "95 % interval", *["scatter"] * has_scatter], *rows] if rows else []
    )


def function_line(name: str, function: Function, notation: Notation = UNICODE) -> str:
    """The function with its formula, if it has one."""
    head = notation.head(name, function.of)
    return (
        f"{head} {notation.about} {notation.term(function.formula)}" if function.formula else head
    )


def function_range(function: Function) -> str:
    """Where it holds, in words."""
    spans = (
        f"{a} from {x[0]:.4g} to {x[-1]:.4g}"
        for a, x in zip(function.of, function.axes, strict=True)
    )
    return printable(f"for {' and '.join(spans)}" + ", up to a constant" * function.up_to_constant)


def function_table(name: str, function: Function) -> list[list[str]]:
    """A heading, and its values at a few places across the data."""
    rows = []
    for point in _places(function):
        value, (low, high) = function(*point), function.band(*point)
        rows.append([*map(decimal, point), *number_cells(float(value), (float(low), float(high)))])
    return [[*map(printable, function.of), printable(name), "95 % band"], *rows]


def _places(function: Function) -> Iterator[Array]:
    """Quantiles of one argument, or the places where a function of several takes its quantiles."""
    values = np.array(function.values)
    density = np.ones(values.shape) if function.density is None else np.array(function.density)
    order = np.arange(values.size) if values.ndim == 1 else np.argsort(values, None, kind="stable")
    shares = np.cumsum(np.abs(density).ravel()[order] + 1e-9)
    for k in dict.fromkeys(order[np.searchsorted(shares, shares[-1] * np.array(_QUANTILES))]):
        indices = np.unravel_index(k, values.shape)
        yield np.array([x[i] for x, i in zip(function.axes, indices, strict=True)])
