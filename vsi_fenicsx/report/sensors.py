"""What text and HTML say of each sensor's errors."""

import math

from vsi_fenicsx.model.functions import Parameter
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.model.sensors import Sensor
from vsi_fenicsx.report.notation import printable


def sensor_table(result: Result) -> list[list[str]]:
    """A heading and a row for each sensor, or nothing if no error of theirs was fitted."""
    sensors = result.sensors
    columns = {"sensor": [printable(sensor_label(result, each)) for each in sensors]}
    if len({each.experiment for each in sensors}) > 1:
        columns["experiment"] = [str(each.experiment + 1) for each in sensors]
    columns["position"] = [f"{each.position:g}" for each in sensors]
    parts = {
        part: cells
        for part in ("offset", "gain", "lag")
        if any(cells := [_cell(getattr(each, part)) for each in sensors])
    }
    columns |= parts
    return [[*columns], *map(list, zip(*columns.values(), strict=True))] if parts else []


def sensor_label(result: Result, sensor: Sensor) -> str:
    """Its name, and its field if there are several."""
    return sensor.name + f", {sensor.field}" * (len(result.equations) > 1)


def _cell(part: Parameter | None) -> str:
    """The value and half its 95 % interval, to two digits of that."""
    if part is None:
        return ""
    half = (part.interval[1] - part.interval[0]) / 2
    places = 1 - math.floor(math.log10(half)) if 0 < half < math.inf else None
    style = f"z.{max(places, 0)}f" if places is not None and abs(places) < 6 else ".2e"
    return printable(f"{part.value:{style}} ± {half:{style}} {part.unit}".strip())
