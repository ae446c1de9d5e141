"""Draw learnt functions with their bands and their data, and a free energy with its spinodal."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.syntax import Node, parse
from vsi_fenicsx.model.functions import Function
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.report.notation import UNICODE, literal, with_unit

BLUE, ORANGE, RED = "#1f5fa8", "#d9730d", "#b3261e"
_UNSEEN = 0.002  # of the greatest density; a map is left blank where there is less
_VIEW = 0.02  # likewise; the band may leave the picture where there is less


def function_charts(result: Result) -> Iterator[tuple[str, Callable[[Axes], None]]]:
    """A caption, and what draws it, for each picture of a result's functions."""
    for caption, draw in _charts(result):
        yield caption, partial(_with_units, draw=draw, units=result.units)


def _with_units(axes: Axes, draw: Callable[[Axes], None], units: Mapping[str, str]) -> None:
    draw(axes)
    for axis in (axes.xaxis, axes.yaxis):
        if unit := units.get(axis.get_label_text()):
            axis.set_label_text(with_unit(axis.get_label_text(), unit))


def _charts(result: Result) -> Iterator[tuple[str, Callable[[Axes], None]]]:
    for name, function in result.functions.items():
        head = UNICODE.head(name, function.of)
        if len(function.of) == 1:
            yield f"{head}, with its 95 % band", partial(_draw_curve, head=head, function=function)
        else:
            cut = f", at the middle {function.of[2]}" if len(function.of) == 3 else ""
            yield head + cut, partial(_draw_map, function=function, band=False)
            if function.lower is not None and function.upper is not None:
                caption = f"Half the width of the 95 % band of {head}{cut}"
                yield caption, partial(_draw_map, function=function, band=True)
        if is_potential(result, name):
            caption = f"Free energy, the integral of {head}, up to a straight line"
            yield caption, partial(_draw_energy, function=function)


def is_potential(result: Result, name: str) -> bool:
    """Whether a function of one field is a chemical potential: it is a summand under a gradient."""

    def summands(node: Node) -> list[Node]:
        added = {"+": node.parts, "-": node.parts[:1]}.get(node.kind)
        return [each for part in added for each in summands(part)] if added else [node]

    def holds(node: Node) -> bool:
        inner = summands(node.parts[0]) if node.text in ("grad", "lap") and node.parts else []
        return any(each.text == name for each in inner) or any(map(holds, node.parts))

    function = result.functions[name]
    equation = result.equations.get(function.of[0])
    if len(function.of) == 1 and function.up_to_constant and equation:
        for term in (term for term, value in equation.coefficients.items() if value > 0):
            with suppress(InputError):
                if holds(parse(term)):
                    return True
    return False


def spinodal(function: Function) -> list[tuple[float, float]]:
    """The intervals on which a chemical potential falls, and by more than its band allows."""
    x, values = np.array(function.axes[0]), np.array(function.values)
    low, high = (np.array(t or function.values) for t in (function.lower, function.upper))
    turns = np.flatnonzero(np.diff(np.r_[0, np.diff(values) < 0, 0])).reshape(-1, 2)
    return [(float(x[a]), float(x[b])) for a, b in turns if low[a] > high[b]]


def _density(function: Function) -> Array:
    return (
        np.ones(np.shape(function.values))
        if function.density is None
        else np.array(function.density)
    )


def _draw_curve(axes: Axes, head: str, function: Function) -> None:
    x, values, density = np.array(function.axes[0]), np.array(function.values), _density(function)
    low, high = (np.array(t or function.values) for t in (function.lower, function.upper))
    axes.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(x, values, color=BLUE, linewidth=1.5)
    seen = density >= _VIEW * density.max()
    bottom, top = min(low[seen].min(), values.min()), max(high[seen].max(), values.max())
    span = (top - bottom) or abs(top) or 1.0
    bottom, top = bottom - 0.25 * span, top + 0.06 * span
    if function.density is not None:
        heights = bottom + 0.17 * span * density / (density.max() or 1.0)
        axes.fill_between(
            x, bottom, heights, color="0.75", linewidth=0, label="where the data lies"
        )
        axes.legend(frameon=False, fontsize="small")
    axes.set(
        xlabel=literal(function.of[0]), ylabel=literal(head), xlim=x[[0, -1]], ylim=(bottom, top)
    )
    axes.grid(alpha=0.25)


def _draw_map(axes: Axes, function: Function, band: bool) -> None:
    values, density = np.array(function.values), _density(function)
    if band:
        values = (np.array(function.upper) - np.array(function.lower)) / 2
    values = np.where(density >= _UNSEEN * density.max(), values, np.nan)
    if values.ndim == 3:
        values, density = (each[..., each.shape[2] // 2] for each in (values, density))
    x, y = function.axes[:2]
    image = axes.pcolormesh(x, y, values.T, cmap="magma" if band else "viridis", rasterized=True)
    if not set(function.of) <= set("xyzt") and np.ptp(density):
        axes.contour(x, y, density.T, [0.1, 0.5], colors="white", linewidths=0.7)
    axes.set(facecolor="0.85", xlabel=literal(function.of[0]), ylabel=literal(function.of[1]))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)))


def _draw_energy(axes: Axes, function: Function) -> None:
    x, values = np.array(function.axes[0]), np.array(function.values)
    middle = int(np.argmin(np.abs(x - np.average(x, weights=np.abs(_density(function)) + 1e-9))))

    def integral(table: Array) -> Array:
        sums = np.r_[0, np.cumsum(np.diff(x) * (table[1:] + table[:-1]) / 2)]
        return sums - sums[middle]

    # The straight line that levels the two ends shows a double well best.
    line = (x - x[middle]) * np.trapezoid(values, x) / np.ptp(x)
    low, high = (integral(np.array(t or function.values)) for t in (function.lower, function.upper))
    axes.fill_between(x, low - line, high - line, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(x, integral(values) - line, color=BLUE, linewidth=1.5)
    for a, b in spinodal(function):
        left, right = "below " * bool(a == x[0]), "past " * bool(b == x[-1])
        ends = f"{left}{a:.3g} to {right}{b:.3g}"
        axes.axvspan(a, b, color=ORANGE, alpha=0.15, linewidth=0, label=f"spinodal: {ends}")
        axes.legend(frameon=False, fontsize="small")
    axes.set(xlabel=literal(function.of[0]), ylabel="free energy", xlim=x[[0, -1]])
    axes.grid(alpha=0.25)
