"""Draw coefficients with their intervals, against the conditions, and where rivals differ."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vsi_fenicsx.model.comparison import Divergence
from vsi_fenicsx.model.conditions import label_text, title
from vsi_fenicsx.model.covariance import qualified
from vsi_fenicsx.model.result import Result, numbers_of
from vsi_fenicsx.report.function_plots import BLUE, ORANGE
from vsi_fenicsx.report.notation import UNICODE, literal, with_unit
from vsi_fenicsx.report.studies import p_cell

_GREY = "0.55"


def captions(result: Result) -> dict[str, str]:
    """What to call each number that a result or its parts have."""
    terms = {field: [*own.terms] for field, own in result.equations.items()}
    found = {}
    for field, own in terms.items():
        for term in (*own, *result.settings.get("terms_alone", {}).get(field, ())):
            where = f" in {UNICODE.rate(field, result.equations[field].time_order)}"
            found[qualified(field, term)] = f"coefficient of {UNICODE.term(term)}" + where * (
                len(terms) > 1
            )
    return found


def draw_intervals(figure: Figure, result: Result) -> None:
    """A row for each number, on a scale of its own that includes zero."""
    numbers = {
        n: each for n, each in numbers_of(result).items() if each.interval[0] != each.interval[1]
    }
    numbers, names = numbers or numbers_of(result), captions(result)
    figure.set_size_inches(7, 0.8 * len(numbers) + 0.5)
    panels = figure.subplots(len(numbers), squeeze=False)[:, 0]
    for axes, (name, number) in zip(panels, numbers.items(), strict=True):
        alone = [each.values[name].value for each in result.replicates if name in each.values]
        axes.plot(alone, np.full(len(alone), 0.5), "|", color=_GREY, markersize=8)
        axes.plot(number.interval, [0, 0], "|-", color=BLUE, linewidth=2)
        axes.plot(number.value, 0, "o", color=BLUE, markersize=5)
        axes.axvline(0, color="0.3", linewidth=0.8)
        label = with_unit(names.get(name, name).removeprefix("coefficient of "), number.unit)
        axes.set(ylim=(-1, 1))
        axes.set_yticks([0], [label])
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(axis="y", length=0)
    panels[-1].set_xlabel(
        "coefficient and 95 % interval" + ", below single experiments" * bool(result.replicates)
    )


def condition_charts(result: Result) -> Iterator[tuple[str, Callable[[Axes], None]]]:
    """A caption, and what draws it, for each number and function that conditions may change."""
    tests = dict[str, float]()
    for field, own in result.differences.items():
        tests |= {
            key: each.p for name, each in own.items() for key in (name, qualified(field, name))
        }

    def caption(name: str, text: str) -> str:
        return text + (f", p = {p_cell(tests[name])}".replace("= <", "<") if name in tests else "")

    names, parts = captions(result), [numbers_of(each) for each in result.conditions]
    fitted = parts[0] if parts else result.replicates[0].values if result.replicates else {}
    for name in (name for name, each in fitted.items() if each.interval[0] < each.interval[1]):
        draw = partial(_draw_means, result=result, name=name, unit=fitted[name].unit)
        yield caption(name, names.get(name, name)), draw
    for name, function in result.functions.items():
        if len(function.of) == 1 and result.conditions:
            head = UNICODE.head(name, function.of)
            yield caption(name, head), partial(_draw_functions, result=result, name=name)


def _draw_means(axes: Axes, result: Result, name: str, unit: str) -> None:
    labels = [*result.conditions[0].values] if result.conditions else [*result.variables]

    def key(values: Mapping[str, Any]) -> tuple[Any, ...]:
        return tuple(values.get(label) for label in labels)

    keys = [
        *dict.fromkeys(
            [
                *(key(c.values) for c in result.conditions),
                *(key(r.labels) for r in result.replicates),
            ]
        )
    ]
    is_scale = len(labels) == 1 and all(isinstance(each[0], Real) for each in keys)
    places = {each: each[0] if is_scale else i for i, each in enumerate(keys)}
    nudge = 0.02 * (np.ptp([*places.values()]) or 1.0) * bool(result.conditions)
    alone = [
        (places[key(r.labels)] + nudge, r.values[name].value)
        for r in result.replicates
        if name in r.values
    ]
    if alone:
        axes.plot(*np.transpose(alone), "o", color=_GREY, markersize=3.5, label="experiments")
    if (curve := result.settings.get("law_curves", {}).get(name)) and labels == [*result.variables]:
        axes.plot(*curve, color=ORANGE, linewidth=1.3, label="law")
    if result.conditions:
        means = [numbers_of(each)[name] for each in result.conditions]
        values, x = (
            np.array([each.value for each in means]),
            [places[key(c.values)] for c in result.conditions],
        )
        reach = np.abs(np.transpose([each.interval for each in means]) - values)
        axes.errorbar(
            x,
            values,
            reach,
            fmt="s",
            color=BLUE,
            capsize=3,
            markersize=5,
            label="mean, 95 % interval",
        )
    if not is_scale:
        ticks = [literal(", ".join(map(label_text, each))) for each in keys]
        is_long = sum(map(len, ticks)) > 36
        axes.set_xticks(
            [*places.values()], ticks, rotation=30 * is_long, ha="right" if is_long else "center"
        )
        axes.set_xlim(-0.5, len(keys) - 0.5)
    xlabel = ", ".join(with_unit(label, result.units.get(label, "")) for label in labels)
    axes.set(xlabel=xlabel, ylabel=with_unit("coefficient" if ":" in name else name, unit))
    axes.update_datalim([(next(iter(places.values())), 0)])
    axes.autoscale(axis="y")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")


def _draw_functions(axes: Axes, result: Result, name: str) -> None:
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(result.conditions)))
    for condition, colour in zip(result.conditions, colours, strict=True):
        function = condition.functions[name]
        [x], label = function.axes, literal(title(condition.values))
        axes.fill_between(x, function.lower, function.upper, color=colour, alpha=0.2, linewidth=0)
        axes.plot(x, function.values, color=colour, label=f" {label}")
    argument = function.of[0]
    axes.set(xlabel=with_unit(argument, result.units.get(argument, "")), ylabel=literal(name))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")


def draw_divergence(axes: Axes, gap: Divergence, units: Mapping[str, str]) -> None:
    """The largest difference between two forecasts, against time."""
    axes.plot(gap.times, gap.sizes, color=BLUE)
    axes.plot(gap.time, gap.size, "o", color=ORANGE)
    if gap.noise:
        axes.axhline(gap.noise, color=_GREY, linestyle=":", label="noise")
    if gap.times[-1] > gap.last_time:
        axes.axvspan(gap.last_time, gap.times[-1], color="0.93", zorder=0, label="after the data")
    label = with_unit(f"difference in {gap.field}", units.get(gap.field, ""))
    axes.set(xlabel=with_unit("t", units.get("t", "")), ylabel=label, ylim=(0, None))
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
