"""Plots of data and results. Each function is collective, and returns the figure on rank 0."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vsi_fenicsx.core.arrays import evenly
from vsi_fenicsx.core.atomic import PathLike, replacing
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD, together
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.model.conditions import for_labels
from vsi_fenicsx.model.result import Equation, Result, numbers_of
from vsi_fenicsx.model.tabulation import has_own_answer
from vsi_fenicsx.report.field_plots import Pictures, draw_images, draw_lines
from vsi_fenicsx.report.function_plots import BLUE, ORANGE, RED, function_charts
from vsi_fenicsx.report.notation import UNICODE, labels, literal
from vsi_fenicsx.report.raster import pictures, raster_for
from vsi_fenicsx.report.sensor_plots import draw_sensors
from vsi_fenicsx.report.study_plots import condition_charts, draw_intervals

_MAX_PANELS = 200


def plot_fields(
    data: Any,
    *,
    fields: Sequence[str] | None = None,
    times: Sequence[float] | None = None,
    path: PathLike | None = None,
) -> Figure | None:
    """Draw snapshots: lines in 1-D, images in 2-D, and the middle z plane in 3-D. Collective.

    Args:
        fields: Which to draw; by default all.
        times: The frames nearest to these are drawn; by default four, from first to last.
        path: A file to save to, such as a .png, .pdf or .svg. Without it, the figure is pyplot's.
    """
    data = one_experiment(data)
    return _plot_pictures(_pictures(data, fields or data.names, times), path)


def plot_fit(
    result: Result,
    data: Any,
    *,
    times: Sequence[float] | None = None,
    library: LibraryLike | None = None,
    path: PathLike | None = None,
) -> Figure | None:
    """Draw the model's forecast from the first frame that was fitted, over the data. Collective.

    A study's model is that of the experiment's condition.

    Args:
        times: As for `plot_fields`.
        library: Holds your own terms.
    """
    from vsi_fenicsx.discovery.mending import fitted_frames
    from vsi_fenicsx.reconstruction import completed, shown_forecast

    check_plot_name(path)
    data = one_experiment(data)
    data = completed(result, data, library)
    result, frames = for_labels(result, data.labels), fitted_frames(result, data)
    data = replace(data, times=data.times[: frames[-1] + 1])
    model = shown_forecast(result, data, frames[0], library)
    times = model.times[evenly(len(model.times), 4)].tolist() if times is None else times
    measured = {*data.names} - {*result.hidden}
    shown = _pictures(
        data, [n for n in (*result.observed, *result.equations) if n in measured], times
    )
    later = _nearest_frames(model, times)
    models = {name: pictures(model, shown.raster, name, later) for name in shown.stacks}
    return _plot_pictures(replace(shown, models=models), path)


def plot_conditions(result: Result, *, path: PathLike | None = None) -> Figure | None:
    """Draw each coefficient against the condition, with the replicates and any law. Collective."""
    if not ((result.conditions or result.variables) and (charts := [*condition_charts(result)])):
        raise InputError('This result has no conditions. Fit some, as with by="dose".')
    return _figure(partial(_draw_charts, charts=charts), path)


def plot_loss(result: Result, *, path: PathLike | None = None) -> Figure | None:
    """Draw the loss by model size, or by iteration for the paper's method. Collective."""
    if all(not eq.path and eq.loss is None for eq in result.equations.values()):
        raise InputError("This result records no loss. Plot one that `identify` returned.")

    def draw(figure: Figure) -> None:
        panels = _row(figure, len(result.equations))
        for axes, (field, equation) in zip(panels, result.equations.items(), strict=True):
            draw_loss(axes, equation, result.method == "paper")
            axes.set_title(literal(UNICODE.rate(field, equation.time_order)))

    return _figure(draw, path)


def plot_functions(result: Result, *, path: PathLike | None = None) -> Figure | None:
    """Draw each learnt function with its band and its data, and any free energy. Collective."""
    charts = [*function_charts(result)]
    if not charts:
        raise InputError('This result has no function. Fit one, as with terms="lap(u), f(u)".')
    return _figure(partial(_draw_charts, charts=charts), path)


def plot_sensors(
    result: Result, *, experiment: int = 0, path: PathLike | None = None
) -> Figure | None:
    """Draw each sensor's record with the fitted curve over it, and the residual. Collective.

    Args:
        experiment: Which of those that were fitted together, counted from 0.
    """
    if not result.sensors:
        raise InputError("This result has no sensors. Draw its data with `plot_fields`.")
    if experiment not in (known := sorted({each.experiment for each in result.sensors})):
        raise InputError(f"There is no experiment {experiment}. Choose from 0 to {known[-1]}.")
    return _figure(lambda figure: draw_sensors(figure, result, experiment), path)


def plot_coefficients(
    result: Result,
    known: Mapping[str, Mapping[str, float]] | Result | None = None,
    *,
    path: PathLike | None = None,
) -> Figure | None:
    """Draw each coefficient with its interval. Collective.

    Args:
        known: True coefficients by field and term. The relative errors are then drawn instead, and
            missing and extra terms are marked.
    """
    if known is None and not has_own_answer(result):
        return plot_conditions(result, path=path)
    if known is None:
        if not numbers_of(result):
            raise InputError("This result has no terms, and so no coefficients to draw.")
        return _figure(partial(draw_intervals, result=result), path)
    truth = known.coefficients if isinstance(known, Result) else known
    fields = [field for field in result.equations if isinstance(truth.get(field), Mapping)]
    if not fields:
        raise InputError(
            f"Give the known coefficients by field and term, for {', '.join(result.equations)}."
        )

    def draw(figure: Figure) -> None:
        panels = figure.subplots(len(fields), squeeze=False)[:, 0]
        rows = []
        for axes, field in zip(panels, fields, strict=True):
            rows.append(_draw_errors(axes, result.equations[field], truth[field]) + 0.5)
            axes.set_title(
                literal(UNICODE.rate(field, result.equations[field].time_order)), loc="left"
            )
        panels[-1].set_xlabel("error in the coefficient, % of the known value (95 % interval)")
        panels[0].get_gridspec().set_height_ratios(rows)
        figure.set_size_inches(8, 0.3 * sum(rows) + 0.7 * len(rows) + 0.3)

    return _figure(draw, path)


def draw_loss(axes: Axes, equation: Equation, by_iteration: bool) -> None:
    """Draw the search's path, and ring the selected model."""
    sizes = [len(model.coefficients) for model in equation.path]
    steps = list(range(len(sizes))) if by_iteration else sizes
    losses = np.array([*(model.loss for model in equation.path), equation.loss], dtype=float)
    # An exact fit has no place on a logarithmic axis: draw it at round-off.
    losses = np.maximum(losses, np.finfo(float).eps ** 2)
    axes.plot(steps, losses[:-1], "o-", color=BLUE, markersize=3.5, linewidth=1.2)
    chosen = [
        (step, loss)
        for step, loss, model in zip(steps, losses, equation.path, strict=False)
        if set(model.coefficients) == set(equation.terms)
    ]
    if not chosen and not (by_iteration and steps):
        chosen, by_iteration = [(len(equation.terms), losses[-1])], False
    if chosen and np.isfinite(chosen[-1][1]):
        style: dict[str, Any] = {"markersize": 11, "fillstyle": "none", "markeredgewidth": 2}
        label = f"selected: {len(equation.terms)} term{'s' * (len(equation.terms) != 1)}"
        axes.plot(*chosen[-1], "o", color=ORANGE, label=label, **style)
        axes.legend(borderpad=0.7)
    if np.isfinite(losses).any():
        axes.set_yscale("log")
    axes.set(xlabel="iteration" if by_iteration else "number of terms", ylabel="relative loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.margins(0.07)
    axes.grid(alpha=0.25)


def check_plot_name(path: PathLike | None) -> None:
    """Refuse a name that says no format."""
    formats = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"}
    if path is not None and Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"Cannot save a plot as {path}. End its name in .png, .pdf or .svg.")


def _nearest_frames(data: Snapshots, times: Sequence[float]) -> list[int]:
    return [int(np.abs(data.times - time).argmin()) for time in np.atleast_1d(times)]


def _pictures(data: Snapshots, fields: Sequence[str], times: Sequence[float] | None) -> Pictures:
    raster, names = raster_for(data, 400), [fields] if isinstance(fields, str) else list(fields)
    if unknown := [name for name in names if name not in data.names]:
        raise InputError(f"There is no field {unknown[0]!r}. Choose from {', '.join(data.names)}.")
    frames = evenly(len(data.times), 4) if times is None else _nearest_frames(data, times)
    if not 0 < len(names) * len(frames) <= _MAX_PANELS:
        raise InputError(f"Choose fields and times that make 1 to {_MAX_PANELS} pictures.")
    stacks = {name: pictures(data, raster, name, frames) for name in names}
    unit = data.units.get("t", "")
    titles = [literal(f"t = {label} {unit}".strip()) for label in labels(data.times[frames])]
    return Pictures(raster, titles, data.units, stacks, {})


def _plot_pictures(shown: Pictures, path: PathLike | None) -> Figure | None:
    if len(shown.raster.axes) == 1:
        return _figure(lambda figure: draw_lines(_row(figure, len(shown.stacks)), shown), path)
    return _figure(lambda figure: draw_images(figure, shown), path)


def _draw_charts(figure: Figure, charts: Sequence[tuple[str, Callable[[Axes], None]]]) -> None:
    for axes, (caption, chart) in zip(_row(figure, len(charts)), charts, strict=True):
        chart(axes)
        axes.set_title(literal(caption), fontsize="medium")


def _figure(draw: Callable[[Figure], None], path: PathLike | None) -> Figure | None:
    check_plot_name(path)
    figure = None
    with together():
        if WORLD.rank == 0 and path is None:
            from matplotlib import pyplot

            draw(figure := pyplot.figure(layout="constrained"))
        elif WORLD.rank == 0 and path is not None:
            draw(figure := Figure(layout="constrained"))
            with replacing(path) as scratch:
                figure.savefig(scratch, dpi=150)
    return figure


def _row(figure: Figure, count: int) -> Sequence[Axes]:
    """Panels side by side, three to a row."""
    rows, columns = math.ceil(count / 3), min(count, 3)
    figure.set_size_inches(4.6 * columns, 3.4 * rows)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _draw_errors(axes: Axes, equation: Equation, known: Mapping[str, float]) -> int:
    """One row for each term that is known or found. Returns how many there are."""
    truth = {}
    for name, value in known.items():
        with suppress(InputError):
            name = resolve(list(equation.terms), name)
        if value:
            truth[name] = value
    names = list({**truth, **equation.terms})
    notes = []
    for row, name in enumerate(names):
        found, true = equation.terms.get(name), truth.get(name)
        numbers = [UNICODE.number(v) if v else "0" for v in (found and found.coefficient, true)]
        notes.append("{} (known {})".format(*numbers))
        if found is None or true is None:
            verdict = "missing" if found is None else "extra term"
            place: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": "white"}
            axes.text(0.5, row, verdict, color=RED, transform=axes.get_yaxis_transform(), **place)
        else:
            error, *ends = 100 * (np.array([found.coefficient, *found.interval]) / true - 1)
            axes.plot(ends, [row, row], color=BLUE, linewidth=2, alpha=0.5)
            axes.plot(error, row, "o", color=BLUE)
    axes.axvline(0, color="0.3", linewidth=0.8)
    reach = max(map(abs, axes.get_xlim()))
    axes.set(xlim=(-reach, reach), ylim=(max(len(names), 1) - 0.4, -0.6))
    axes.set_yticks(range(len(names)), [literal(UNICODE.term(name)) for name in names])
    axes.secondary_yaxis("right").set_yticks(range(len(names)), notes)
    axes.grid(axis="y", alpha=0.25)
    return len(names)
