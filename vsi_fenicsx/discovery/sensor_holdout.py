"""Judge a fit to a few sensors by the later readings, which only drove it."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.data.snapshots import GridSnapshots, Snapshots
from vsi_fenicsx.discovery.holdout import FITTED_SHARE, with_validation
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.model.sensors import Sensor


def validated_by_sensors(
    result: Result, data: Snapshots, fit_until: Callable[[float], Result]
) -> tuple[Result, Snapshots | None]:
    """`result` with the errors of a forecast of the first experiment's end, and that forecast."""
    longest = max((s.times for s in result.sensors if not s.experiment), key=len)
    until = longest[round(FITTED_SHARE * len(longest)) - 1]
    early = fit_until(until)
    sensors = [each for each in early.sensors if not each.experiment]
    later = data.times[(data.times > until) & (data.times <= 2 * longest[-1] - longest[-2])]
    report: dict[str, Any] = {"status": "ok", "start_time": until, "times": later.tolist()}
    report["message"] = "The outer sensors drove the forecast, and the errors are at the others."
    report["fields"] = {
        name: _errors([s for s in sensors if s.field == name and not s.drives], until)
        for name in early.equations
    }
    report["equations"] = early.coefficients
    fields = {name: np.full((len(later), len(data.axes[0])), np.nan) for name in early.equations}
    for sensor in sensors:
        column = np.abs(data.axes[0] - sensor.position).argmin()
        fields[sensor.field][:, column] = np.interp(later, sensor.times, sensor.fitted)
    forecast = GridSnapshots(times=later, axes=data.axes, fields=fields, source="the forecast")
    return with_validation(result, report), replace(forecast, units=data.units)


def _errors(sensors: list[Sensor], until: float) -> dict[str, float | None]:
    misses, changes = [np.zeros(0)], [np.zeros(0)]
    for sensor in sensors:
        readings, first = np.array(sensor.readings), bisect(sensor.times, until)
        misses.append((readings - sensor.fitted)[first:])
        changes.append(readings[first:] - readings[max(first - 1, 0)])
    count = max(sum(map(len, misses)), 1)
    return {
        "forecast_error": float(np.linalg.norm(np.concatenate(misses)) / np.sqrt(count)),
        "persistence_error": float(np.linalg.norm(np.concatenate(changes)) / np.sqrt(count)),
        "noise": None,
    }
