"""A result as HTML: the self-contained report, and the summary that Jupyter shows."""

import base64
import hashlib
import io
import json
import math
import shlex
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vsi_fenicsx.core.atomic import PathLike, check_writable, write_text
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import PointSnapshots
from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.result import Equation, ResidualMap, Result
from vsi_fenicsx.model.tabulation import bare_terms, has_own_answer
from vsi_fenicsx.report import studies, text, unknowns
from vsi_fenicsx.report.field_plots import draw_image
from vsi_fenicsx.report.film import Film, data_uri, make_film
from vsi_fenicsx.report.function_plots import BLUE, function_charts
from vsi_fenicsx.report.latex import result_latex
from vsi_fenicsx.report.notation import UNICODE, digits_for, labels, printable, with_unit
from vsi_fenicsx.report.plots import draw_loss
from vsi_fenicsx.report.raster import from_points, raster_for
from vsi_fenicsx.report.sensor_plots import draw_sensors
from vsi_fenicsx.report.sensors import sensor_table
from vsi_fenicsx.report.study_plots import condition_charts, draw_divergence

_MAX_ITEMS, _MAX_CHARACTERS = 40, 2000  # of one setting

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("vsi_fenicsx.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(
    notation=UNICODE,
    digits_for=digits_for,
    isnan=math.isnan,
    unknowns=unknowns,
    bare_terms=bare_terms,
)
_TEMPLATES.globals.update(
    studies=studies, has_own_answer=has_own_answer, all_warnings=text.all_warnings
)
_TEMPLATES.filters.update(
    number=UNICODE.number, percent=text.percent, printable=printable, labels=labels
)


def write_report(
    result: Result | Comparison, path: PathLike, *, data: Any = None, forecast: Any = None
) -> None:
    """Write one HTML page that needs no other file and no network. Collective.

    Args:
        data: Snapshots to show, with a time slider.
        forecast: Snapshots at some of the data's times, shown beside it with the difference.
    """
    if data is None and forecast is not None:
        raise InputError("A forecast is shown beside its data: give `data` too.")
    on_root(lambda: check_writable(path))
    if isinstance(result, Comparison):
        return on_root(lambda: write_text(path, _comparison_page(result)))
    data, forecast = (part if part is None else one_experiment(part) for part in (data, forecast))
    film = (
        None if data is None else make_film(data, forecast, [*result.observed, *result.equations])
    )
    return on_root(lambda: write_text(path, _page(result, film)))


def summary_html(result: Result) -> str:
    """Warnings, equations and their tables, as a fragment for a notebook."""
    return _TEMPLATES.get_template("notebook.html").render(_summary(result))


def _summary(result: Result) -> dict[str, Any]:
    return {
        "result": result,
        "warnings": text.all_warnings(result),
        "sensor_table": sensor_table(result),
        "decisions": [*result.notes, *text.decisions(result)],
        "validation": text.validation_lines(result.validation),
    }


def _comparison_page(comparison: Comparison) -> str:
    gap, units, charts = comparison.divergence, comparison.models[0].result.units, {}
    if gap and len(comparison.models) > 1:
        label = with_unit(f"difference in {gap.field}", units.get(gap.field, ""))
        charts["The largest difference at each time"] = _chart(
            partial(draw_divergence, gap=gap, units=units)
        )
        charts[f"The difference at t = {gap.time:.4g}"] = _chart(
            partial(_draw_map, chart=gap.profile, label=label, units=units)
        )
    return _TEMPLATES.get_template("comparison.html").render(
        comparison=comparison, charts=charts, script=""
    )


def _page(result: Result, film: Film | None) -> str:
    script = _TEMPLATES.get_template("slider.js").render()
    settings = json_value(result.settings)
    for key in ("decisions", "law_curves"):
        settings.pop(key, None)
    command = settings.pop("command", None)
    context = {key: getattr(result, key) for key in ("fields", "libraries", "boundaries")}
    by_iteration = result.method == "paper"
    return _TEMPLATES.get_template("report.html").render(
        _summary(result),
        film=film,
        charts={
            name: _charts(eq, by_iteration, result.units) for name, eq in result.equations.items()
        },
        function_charts={caption: _chart(draw) for caption, draw in function_charts(result)},
        condition_charts={
            c: _chart(draw)
            for c, draw in condition_charts(result)
            if result.conditions or result.variables
        },
        sensor_charts=_sensor_charts(result),
        rejected={name: _rejected(eq) for name, eq in result.equations.items()},
        latex=result_latex(result),
        command=shlex.join(map(str, command)) if isinstance(command, list) else command,
        settings=list(_flattened(json_value(context) | settings)),
        script=script,
        # The browser runs this script and no other, whatever a name may hold.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _rejected(equation: Equation) -> list[tuple[str, float]]:
    shares = [item for item in equation.frequencies.items() if item[0] not in equation.terms]
    return sorted(shares, key=lambda item: -item[1])


def _charts(equation: Equation, by_iteration: bool, units: Mapping[str, str]) -> dict[str, str]:
    """Images by their captions."""
    charts = {}
    if equation.path:
        caption = "Loss by iteration" if by_iteration else "Loss of the best model of each size"
        charts[caption] = _chart(lambda axes: draw_loss(axes, equation, by_iteration))
    residuals = equation.residual_map
    if residuals and np.isfinite(residuals.values).any():
        caption = "Residual, relative to the time derivative"
        caption += "; the largest along z" if len(residuals.points[0]) == 3 else ""
        charts[caption] = _chart(
            lambda axes: _draw_map(axes, residuals, "relative residual", units)
        )
    return charts


def _sensor_charts(result: Result) -> dict[int, str]:
    """Images by experiment."""
    experiments = sorted({each.experiment for each in result.sensors})
    return {i: _image(partial(draw_sensors, result=result, experiment=i)) for i in experiments}


def _chart(draw: Callable[[Axes], None]) -> str:
    return _image(lambda figure: draw(figure.add_subplot()))


def _image(draw: Callable[[Figure], None]) -> str:
    # A fixed salt and no date make the same result give the same page.
    with rc_context({"svg.hashsalt": "vsi", "svg.image_inline": True, "font.size": 9}):
        draw(figure := Figure(figsize=(4.6, 3.0), layout="constrained"))
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return data_uri(buffer.getvalue(), "image/svg+xml")


def _draw_map(axes: Axes, chart: ResidualMap, label: str, units: Mapping[str, str]) -> None:
    points, column = np.unique(np.array(chart.points)[:, :2], axis=0, return_inverse=True)
    values = np.full(len(points), np.nan)
    np.fmax.at(values, column.ravel(), chart.values)
    raster = raster_for(PointSnapshots(times=np.zeros(1), fields={}, points=[points]), 120)
    picture = from_points(points, values, raster)
    if picture.ndim == 1:
        axes.plot(raster.axes[0], picture, color=BLUE)
        axes.set(xlabel=with_unit("x", units.get("x", "")), ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.25)
    else:
        image = draw_image(axes, raster, picture, units, cmap="magma", vmin=0, interpolation="none")
        axes.figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A row for each value, however deeply it is nested. Long lists are cut short."""
    for key, value in settings.items():
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            rest = {"…": f"{len(value)} in all"} if len(value) > _MAX_ITEMS else {}
            value = {str(i + 1): item for i, item in enumerate(value[:_MAX_ITEMS])} | rest
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key} › ")
            continue
        items = value if isinstance(value, list) else [value]
        shown = ", ".join(
            item if isinstance(item, str) else json.dumps(item, ensure_ascii=False)
            for item in items[:_MAX_ITEMS]
        )
        if len(items) > _MAX_ITEMS or len(shown) > _MAX_CHARACTERS:
            shown = f"{shown[:_MAX_CHARACTERS]} … (the result file has the rest)"
        yield prefix + key, shown or "none"
