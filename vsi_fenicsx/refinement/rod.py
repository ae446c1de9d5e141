"""A rod between a few sensors: its line, its starts, and what its sensors may do to the field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import make_interp_spline

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.sensors import PARTS, Sensors
from vsi_fenicsx.measurement.logged import Stretch
from vsi_fenicsx.refinement.line import Line
from vsi_fenicsx.refinement.schedule import Schedule, make_schedule, shares
from vsi_fenicsx.selection import constants
from vsi_fenicsx.simulation.system import Component

_DEGREE, _FEWEST_CELLS = 4, 6
_SPARE_MODES = 6  # of a start, beyond those that the sensors see at once
_VAGUE = 10.0  # times the spread: a start is left to the data
_CERTAIN = 1e6  # degrees of freedom of a tolerance that is given


@dataclass(frozen=True)
class Tolerances:
    """Student priors on the sensors' errors. Arrays have a row for each of `PARTS`.

    Attributes:
        sizes: For each field. A part that is not fitted has 0.
        freedom: How many sensors' worth of evidence each size is.
    """

    sizes: Array
    freedom: Array


class Rod:
    """What all models of one experiment's sensors share. Rank-local.

    Args:
        until: Later readings drive the equations, but are not fitted.

    Attributes:
        readings: Of the fields that have an equation, shaped (frames, sensors, fields).
        fitted: The same, with NaN for what is not fitted.
        ends: For each row of the line's edge, the sensor that drives it.
        level: The value of each field at which a gain changes nothing.
        modes: The shapes by which a start may differ from its readings, as columns.
        ramps: Likewise, those that carry a change at each of `ends`.
    """

    def __init__(self, sensors: Sensors, problem: Problem, until: float = np.inf) -> None:
        self.sensors, self.record, x = sensors, sensors.record, sensors.positions
        self._own = [*map(problem.fields.index, problem.equations)]
        self._fields = problem.fields
        pieces = np.ceil(np.diff(x) / np.ptp(x) * _FEWEST_CELLS - 1e-6).astype(int)
        edges = np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], x)
        known = self._known if len(self._own) < len(problem.fields) else None
        self.line = line = Line(problem, sensors.data, edges, _DEGREE, sensors.driven, known)
        self.design = line.design(x)
        self.ends = np.where(line.x[line.level.edge] < x.mean(), 0, len(x) - 1)
        self.times, self._all_readings = self.record.times, self.record.readings
        self.readings = self._all_readings[..., self._own]
        self.fitted = self.readings.copy()
        self.fitted[:, self.ends] = self.fitted[self.times > until] = np.nan
        self.spreads = np.nanstd(self.readings, axis=(0, 1)) + np.finfo(float).tiny ** 0.5
        self.noise = self.record.noise[self._own]
        self.level = np.nanmean(self.readings, axis=(0, 1)) * ("offset" in sensors.tolerances)
        self.tolerances = self._tolerances(sensors.tolerances)
        self.modes = self._modes()
        along = (line.x[:, None] - x[0]) / np.ptp(x)
        self.ramps = np.where(self.ends, along, 1 - along)
        self.firsts = [self._first_profile(stretch) for stretch in self.record.stretches]
        self.schedules = cache(self._schedules)

    def split(self, frames: Array) -> list[Array]:
        """Each stretch's part."""
        return np.split(frames, np.cumsum([len(s.times) for s in self.record.stretches])[:-1])

    def rates(self, frames: Array) -> Array:
        """The time derivative of a series over all the stretches."""
        pairs = zip(self.split(frames), self.record.stretches, strict=True)
        return np.concatenate([np.gradient(part, s.times, axis=0) for part, s in pairs])

    def _schedules(self, steps: int) -> Sequence[Schedule]:
        """With so many steps a frame."""
        counts = [steps * int(shares(s.times).sum()) for s in self.record.stretches]
        pairs = zip(self.record.stretches, counts, strict=True)
        return [make_schedule(stretch.times, count, count // 16 + 1) for stretch, count in pairs]

    def _tolerances(self, given: Mapping[str, float | None]) -> Tolerances:
        usual: dict[str, Array | float] = {
            "offset": constants.SENSOR_OFFSET * self.spreads,
            "gain": constants.SENSOR_GAIN,
            "lag": constants.SENSOR_GAIN * self.record.timescale,
        }
        sizes = np.zeros((len(PARTS), len(self._own)))
        for i, part in enumerate(PARTS):
            sizes[i] = (given.get(part) or usual[part]) * (part in given)
        freedom = [_CERTAIN if given.get(part) else constants.SENSOR_TAILS for part in PARTS]
        return Tolerances(sizes, np.c_[freedom])

    def _modes(self) -> Array:
        """The slowest of plain diffusion, each as large as its prior allows for a spread of 1."""
        x = self.sensors.positions
        left, right = (side in self.sensors.driven for side in ("xmin", "xmax"))
        numbers = np.arange(len(x) - len(self.ends) + _SPARE_MODES) + (left + right) / 2
        phases = np.pi * np.outer((self.line.x - x[0]) / np.ptp(x), numbers)
        return _VAGUE * (np.sin(phases) if left else np.cos(phases)) / np.maximum(numbers, 1)

    def _first_profile(self, stretch: Stretch) -> Array:
        return np.column_stack([self._profile(stretch.readings[0, :, i]) for i in self._own])

    def _profile(self, readings: Array) -> Array:
        seen, x = np.isfinite(readings), self.sensors.positions
        if not seen.any():
            return np.zeros(len(self.line.x))
        spline = make_interp_spline(x[seen], readings[seen], min(seen.sum() - 1, 3))
        return spline(np.clip(self.line.x, *x[seen][[0, -1]]))

    def _known(self, name: Component, time: float, axis: int | None = None) -> Array:
        """An input, between its sensors and frames. A run's own fields get their ends from it."""
        points, x = self.line.level.domain.points[:, 0], self.sensors.positions
        if not isinstance(name, str) or (field := self._fields.index(name)) in self._own:
            return np.zeros(len(points))
        now = [np.interp(time, self.times, series) for series in self._all_readings[:, :, field].T]
        return make_interp_spline(x, now, min(len(x) - 1, 3))(points)
