"""Recognise a few sensors along a line, whose errors a weak form would take for curvature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.measuring import known_noise
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.posedness import Symbols
from vsi_fenicsx.measurement.logged import Record, noise_levels, prepared, wild_readings
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.measurement.outliers import THRESHOLD
from vsi_fenicsx.model.diagnostics import diagnostic
from vsi_fenicsx.model.result import Result, is_exact

PARTS = ("offset", "gain", "lag")
FEWEST_SENSORS = 3
_FEW_SAMPLES = 12  # no more than these leave a weak form a few tests clear of the ends
_MOST_SENSORS = 40  # of those that are said to be sensors
_FEWEST_FRAMES = 24
_LEAST_PRESENT = 0.5  # of the readings that a usual sensor has, to drive the equations


@dataclass(frozen=True)
class Sensors:
    """One experiment's.

    Attributes:
        driven: The ends that take their values from the outer sensors.
        tolerances: For each of `PARTS` that is fitted, its standard deviation, if that is given.
        noise: The standard deviation of a single reading of each field.
        wild: How many readings were left out as wild.
        unused: The sensors that were left out, each with the reason.
    """

    data: Snapshots
    names: Sequence[str]
    positions: Array
    driven: Sequence[str]
    tolerances: Mapping[str, float | None]
    record: Record
    symbols: Symbols
    noise: Array
    wild: int
    unused: Mapping[str, str]

    @classmethod
    def of(cls, problem: Problem, index: int, method: WideMethod) -> Self:
        """Read and prepare an experiment. Rank-local.

        Raises:
            ComputationError: If too few sensors or frames are left.
        """
        data, given = problem.experiments[index], method.measurement
        frames = [i for i in problem.frames[index] if i not in set(given.bad_frames or ())]
        x = np.asarray(data.axes[0], dtype=float)
        names = np.array(data.sensor_names or [f"x = {place:g}" for place in x])
        readings = _readings(data, frames, problem.fields, given)
        wild = np.apply_along_axis(wild_readings, 0, readings, given.outliers or THRESHOLD)
        wild &= given.outliers is not False
        readings[wild] = np.nan
        inside = problem.inside(x[:, None])
        reasons = _faults(readings, inside)
        used = inside & (reasons == "")
        if used.sum() < FEWEST_SENSORS:
            raise ComputationError(f"{data.source} has under {FEWEST_SENSORS} sensors that work.")
        ends = {"xmin": used[0], "xmax": used[-1]}
        driven = [s for s, kept in ends.items() if not kept or problem.boundary[s] != "natural"]
        readings, noise = readings[:, used], _noise(readings[:, used], problem, method)
        driving = np.tile(~np.isin(problem.fields, problem.equations), (used.sum(), 1))
        driving[0] |= "xmin" in driven
        driving[-1] |= "xmax" in driven
        record = prepared(data.times[frames], x[used], readings, driving, noise)
        if not record.stretches:
            raise ComputationError(f"The outer sensors of {data.source} have too many gaps.")
        states = np.nanquantile(record.readings, [0.005, 0.5, 0.995], axis=(0, 1)).T
        states_by_field = dict(zip(problem.fields, states, strict=True))
        return cls(
            data,
            names[used].tolist(),
            x[used],
            driven,
            _tolerances(given),
            record,
            Symbols(problem.terms, problem.facts, states_by_field, 1, problem.tags),
            noise,
            int(wild.sum()),
            {str(name): reason for name, reason in zip(names, reasons, strict=True) if reason},
        )


def has_few_sensors(problem: Problem, method: WideMethod) -> bool:
    """Whether every experiment is a long record at a few places along a line."""
    is_said = any(key.startswith("sensor_") for key in method.measurement.given())

    def is_few(data: Snapshots, frames: Sequence[int]) -> bool:
        most = _MOST_SENSORS if is_said or data.sensor_names else _FEW_SAMPLES
        is_line = len(data.axes) == 1 and FEWEST_SENSORS <= len(data.axes[0]) <= most
        return is_line and len(frames) >= _FEWEST_FRAMES

    is_so = all(map(is_few, problem.experiments, problem.frames))
    if is_said and not is_so:
        raise InputError(
            f"A sensor's offset, gain and lag are fitted for {FEWEST_SENSORS} to {_MOST_SENSORS} "
            f"sensors along a line, with {_FEWEST_FRAMES} frames or more. Leave them out of "
            "--measurement."
        )
    return is_so


def asks_for_weak_form(method: WideMethod) -> bool:
    """Whether a setting is given that only the weak form has."""
    sizes = method.spline_intervals, method.test_intervals, method.cells, method.time_tests
    kinds = {method.representation, method.time_rule} - {"auto"}
    of_cameras = {"gain", "shift", "blur"} & set(method.measurement.given())
    return bool(kinds or of_cameras) or any(size is not None for size in sizes)


def with_sensor_warning(result: Result, reason: str) -> Result:
    """A weak form's result for a few sensors, with a warning unless it is exact."""
    sentence = (
        f"{reason} So the weak form was used, which takes the offsets and gains of so few sensors "
        "for curvature. Trust it only if they are calibrated alike."
    )
    found = [] if is_exact(result) else [diagnostic("few-sensors", None, sentence)]
    return result.diagnosed([*found, *result.diagnostics])


def runnable(problem: Problem) -> Problem:
    """The problem with only the terms that two end values can feed.

    Raises:
        ComputationError: If it needs another kind of term.
    """
    if problem.time_order != 1 or "periodic" in problem.boundary.values():
        raise ComputationError("Sensors drive only a law of first order in time, between two ends.")
    walls = [side for side, kind in problem.boundary.items() if kind == "natural"]

    def is_runnable(name: str) -> bool:
        facts = problem.facts[name]
        return facts.order <= 2 and not (
            facts.on_boundary and (problem.misses(name, walls) or not walls)
        )

    for target in problem.targets:
        for name in (problem.names[j] for j in (*target.kept, *target.fixed)):
            if not is_runnable(name):
                raise ComputationError(f"The outer sensors cannot feed {name}.")
    terms = [term for term in problem.terms if is_runnable(term.name)]
    offered = [problem.names[j] for t in problem.targets for j in (*t.free, *t.fixed)]
    if not any(problem.facts[name].order == 2 for name in offered):
        raise ComputationError("The outer sensors can feed only a law with diffusion.")
    return replace(
        problem,
        terms=terms,
        reserve=frozenset(),
        elsewhere=[*problem.elsewhere, *(n for n in problem.names if not is_runnable(n))],
    )


def _readings(
    data: Snapshots, frames: Sequence[int], fields: Sequence[str], given: Measurement
) -> Array:
    """Shaped (frames, sensors, fields), with the calibration that is given undone."""
    readings = np.stack([[data.read(name, frame) for frame in frames] for name in fields], axis=-1)
    if given.saturation:
        readings[readings >= given.saturation] = np.nan
    known = {part: getattr(given, f"sensor_{part}") for part in PARTS}
    known = {
        part: np.c_[list(values)] for part, values in known.items() if isinstance(values, tuple)
    }
    for part, values in known.items():
        if len(values) != readings.shape[1]:
            raise InputError(
                f"sensor-{part} has {len(values)} values, but {data.source} has "
                f"{readings.shape[1]} sensors. Give one for each, by rising position, or a single "
                "standard deviation."
            )
    readings = (readings - known.get("offset", 0.0)) / known.get("gain", 1.0)
    times = data.times[list(frames)]
    for sensor, field in np.ndindex(*readings.shape[1:]) if "lag" in known else ():
        series, later = readings[:, sensor, field], times + known["lag"][sensor]
        series[:] = np.interp(later, times, series, np.nan, np.nan)
    return readings


def _faults(readings: Array, inside: Mask) -> np.ndarray:
    """For each sensor, why it cannot be used, or nothing."""
    counts = np.isfinite(readings).sum(axis=0).min(axis=1)
    reasons = np.where(counts < _FEWEST_FRAMES / 3, "it has too few readings", "").astype(object)
    for order in (np.flatnonzero(inside), np.flatnonzero(inside)[::-1]):
        for sensor in order:
            if counts[sensor] >= _LEAST_PRESENT * np.median(counts):
                break
            reasons[sensor] = reasons[sensor] or "it has too many gaps to drive the equation"
    # An end may be held at one value, but inside the rod only a dead sensor stays so.
    low, high = np.fmin.reduce(readings, axis=0), np.fmax.reduce(readings, axis=0)
    for sensor in np.flatnonzero(inside & (reasons == ""))[1:-1]:
        neighbours_move = np.all((high > low)[[sensor - 1, sensor + 1]])
        if neighbours_move and np.all(low[sensor] == high[sensor]):
            reasons[sensor] = "its reading never changes"
    return np.where(inside, reasons, "")


def _noise(readings: Array, problem: Problem, method: WideMethod) -> Array:
    given = known_noise(method, problem.fields)
    pairs = zip(problem.fields, noise_levels(readings), strict=True)
    return np.array([given.get(name, found) for name, found in pairs])


def _tolerances(given: Measurement) -> dict[str, float | None]:
    values = {part: getattr(given, f"sensor_{part}") for part in PARTS}
    return {p: v for p, v in values.items() if v is None or (v and not isinstance(v, tuple))}
