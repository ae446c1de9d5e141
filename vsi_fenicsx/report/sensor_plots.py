"""Draw each sensor's record with the fitted curve over it, and the residual beside it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.report.function_plots import BLUE, ORANGE
from vsi_fenicsx.report.notation import literal, with_unit
from vsi_fenicsx.report.sensors import sensor_label

_GAP = 4.0  # times the usual interval between readings


def draw_sensors(figure: Figure, result: Result, experiment: int) -> None:
    """A row for each of an experiment's sensors. The residuals of a field share one scale."""
    sensors = [each for each in result.sensors if each.experiment == experiment]
    rows = figure.subplots(len(sensors), 2, sharex=True, squeeze=False, width_ratios=(3, 2))
    figure.set_size_inches(10, 1.15 * len(sensors) + 0.9)
    scales: dict[str, Axes] = {}
    for (record, residual), sensor in zip(rows, sensors, strict=True):
        times, readings, fitted = _broken(np.array([sensor.times, sensor.readings, sensor.fitted]))
        record.plot(times, readings, color=BLUE, linewidth=2, alpha=0.55, label="readings")
        record.set_title(literal(sensor_label(result, sensor)), loc="left", size="small", pad=2)
        record.set_ylabel(with_unit(sensor.field, sensor.unit))
        record.grid(alpha=0.25)
        if sensor.drives:
            residual.set_yticks([])
            note = "It drives the equation."
            residual.text(0.5, 0.5, note, ha="center", va="center", transform=residual.transAxes)
            continue
        record.plot(times, fitted, color=ORANGE, linewidth=0.9, label="fitted")
        residual.plot(times, readings - fitted, color=BLUE, linewidth=0.8)
        residual.axhline(0, color="0.3", linewidth=0.6)
        residual.set_ylabel(with_unit("residual", sensor.unit), size="small")
        if scales.setdefault(sensor.field, residual) is not residual:
            residual.sharey(scales[sensor.field])
    for axes in scales.values():
        axes.autoscale(axis="y")
    for axes in rows[-1]:
        axes.set_xlabel(with_unit("t", sensors[0].time_unit))
    lines = max((record.get_lines() for record, _ in rows), key=len)
    figure.legend(handles=lines, loc="outside upper right", ncols=2, frameon=False)


def _broken(series: Array) -> Array:
    """With NaN in each gap of the times, which are the first row, so that no line crosses it."""
    steps = np.diff(series[0])
    usual = np.median(steps) if steps.size else 0.0
    return np.insert(series, np.flatnonzero(steps > _GAP * usual) + 1, np.nan, axis=1)
