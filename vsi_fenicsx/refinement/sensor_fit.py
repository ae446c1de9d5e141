"""Fit the records of a few sensors, and say what was done to them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.sensors import PARTS, Sensors
from vsi_fenicsx.discovery.unknowns import with_unknowns
from vsi_fenicsx.model.diagnostics import Diagnostic, diagnostic, joined
from vsi_fenicsx.model.functions import Parameter
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.model.sensors import Sensor
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.direct import direct_result
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.line import diffusion_keys, plain_diffusion
from vsi_fenicsx.refinement.model_search import Fitted, ModelSearch, Start
from vsi_fenicsx.refinement.residual import Expansion
from vsi_fenicsx.refinement.rod import Rod
from vsi_fenicsx.refinement.sensor_residual import SensorResidual
from vsi_fenicsx.refinement.trajectory_checks import field_checks, rival_check
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Z

_STRIDE, _MOST_STRIDES = 3.0, 8  # of the scan for a first diffusivity


def fit_sensors(problem: Problem, method: WideMethod, until: float = np.inf) -> Result:
    """The result for a problem whose terms can all be run from its sensors. Collective.

    Args:
        until: The first experiment's later readings are forecast, and not fitted.

    Raises:
        ComputationError: If no trajectory can be fitted.
    """
    problem = with_unknowns(problem, problem.experiments, {})

    def fit() -> Result:
        experiments = [Sensors.of(problem, i, method) for i in range(len(problem.experiments))]
        rods = [Rod(each, problem, np.inf if i else until) for i, each in enumerate(experiments)]
        constraints = Constraints.of(problem)

        def begin(coefficients: Coefficients) -> list[SensorResidual]:
            return [SensorResidual.begin(rod, coefficients) for rod in rods]

        return _result(ModelSearch(constraints).run(begin, [_first_model(rods[0], constraints)]))

    return on_root(fit, problem.comm)


def _first_model(rod: Rod, constraints: Constraints) -> Start:
    """Plain diffusion, at the best rate of a coarse scan."""
    x, mean = rod.sensors.positions, np.nanmean(rod.readings, axis=(0, 1))
    profile = mean + rod.spreads * np.cos(np.pi * (rod.line.x[:, None] - x[0]) / np.ptp(x))
    diffusion = plain_diffusion(rod.line, constraints, profile, rod.times[0])
    middle, misfits = (np.ptp(x) / np.pi) ** 2 / rod.record.timescale, dict[int, float]()

    def misfit(power: int) -> float:
        if power not in misfits:
            misfits[power] = np.inf
            with suppress(ComputationError):
                model = diffusion.at(middle * _STRIDE**power, constraints)
                errors = SensorResidual.begin(rod, model).errors[:, np.isfinite(rod.fitted).any(0)]
                misfits[power] = float(np.nanvar(errors, axis=0).sum())
        return misfits[power]

    best = 0
    for step in (1, -1):
        while abs(best) < _MOST_STRIDES and misfit(best + step) < 0.9 * misfit(best):
            best += step
    return Start(diffusion.at(middle * _STRIDE**best, constraints))


def _result(fitted: Fitted) -> Result:
    unproven = [*_unproven(fitted)]
    warnings, fitted = [*_unproven_checks(fitted, unproven)], _widened(fitted, unproven)
    problem, residuals = fitted.constraints.problem, fitted.trial.residuals
    own = [each for each in residuals if isinstance(each, SensorResidual)]
    first = own[0].rod.sensors
    result = direct_result(
        fitted,
        problem,
        boundaries={s: "unknown" if s in first.driven else "natural" for s in ("xmin", "xmax")},
        noise=dict(zip(problem.fields, first.noise.tolist(), strict=True)),
        decisions=[*_decisions(own, fitted.constraints.selects)],
        diagnostics=[*_checks(fitted, own), *warnings],
    )
    roots = [fitted.posterior.roots[key] for key in fitted.quadratic.keys]
    root = np.array(roots) if roots else np.zeros((0, 0))
    pairs = enumerate(zip(own, fitted.quadratic.parts, strict=True))
    sensors = [each for i, (r, part) in pairs for each in _sensors(i, r, _errors(part, root))]
    return replace(result, sensors=tuple(sensors))


@dataclass(frozen=True)
class _Unproven:
    """A linear term that was not selected, and how far it would move each coefficient."""

    key: Key
    shifts: dict[Key, float]


def _unproven(fitted: Fitted) -> Iterator[_Unproven]:
    """The sensors' errors can imitate a loss or a drift, so that it is neither seen nor absent."""
    own, facts = fitted.trial.coefficients, fitted.constraints.problem.facts
    for other in (each.coefficients for each in fitted.others):
        if set(own) < set(other) and len(other) == len(own) + 1:
            [key] = set(other) - set(own)
            if not facts[key[1]].complexity:
                yield _Unproven(key, {k: other[k] - own[k] for k in fitted.posterior.roots})


def _widened(fitted: Fitted, unproven: Sequence[_Unproven]) -> Fitted:
    """By Buckland's variance for an average of models, with even odds on each term."""
    roots = {
        key: np.r_[root, [np.sqrt(0.5) * each.shifts[key] for each in unproven]]
        for key, root in fitted.posterior.roots.items()
    }
    return replace(fitted, posterior=replace(fitted.posterior, roots=roots))


def _unproven_checks(fitted: Fitted, unproven: Sequence[_Unproven]) -> Iterator[Diagnostic]:
    """For the term that moves a diffusivity furthest beyond its interval, if any does."""
    problem, posterior = fitted.constraints.problem, fitted.posterior
    for key in diffusion_keys(problem, [*posterior.roots]):
        worst = max(unproven, key=lambda each: abs(each.shifts[key]), default=None)
        if worst and abs(worst.shifts[key]) > Z * np.linalg.norm(posterior.roots[key]):
            share, term = abs(worst.shifts[key] / posterior.values[key]), worst.key[1]
            sentence = (
                f"the sensors' errors could hide a term {term}, which would move {key[1]} by "
                f"{share:.0%}. The interval allows for that. Name the term with --protect if you "
                "expect it, or give the sensors' calibration with --measurement."
            )
            yield diagnostic("hidden-term", key[0], sentence, [term], shift=share)


def _checks(fitted: Fitted, residuals: Sequence[SensorResidual]) -> Iterator[Diagnostic]:
    facts, own = fitted.constraints.problem.facts, fitted.trial.coefficients

    def degree(model: Coefficients) -> float:
        return sum(facts[term].complexity for _, term in model if term in facts)

    # Over the narrow range of a rod's values, a higher power of the field is the same law.
    rivals = [
        other.coefficients
        for other in fitted.others
        if other.merit > -constants.RIVALRY and degree(other.coefficients) <= degree(own)
    ]
    for i, name in enumerate(residuals[0].names):
        sizes = {
            sensor: np.nansum(each.errors[:, j, i] ** 2)
            for each in residuals
            for j, sensor in enumerate(each.rod.sensors.names)
        }
        causes = (
            f"The sensor that is missed most is {max(sizes, key=sizes.__getitem__)}. Its position "
            "may be wrong, the medium uneven, or the law a wave's (--time-order 2): see the "
            "records with --report."
        )
        yield from field_checks(fitted, name, causes)
        yield from rival_check(name, own, rivals)


def _errors(part: Expansion, root: Array) -> Array:
    """Each control's standard error, with what the coefficients' own adds."""
    assert part.errors is not None
    return np.hypot(part.errors, np.linalg.norm(part.controls[:, : len(root)] @ root, axis=1))


def _sensors(experiment: int, residual: SensorResidual, errors: Array) -> Iterator[Sensor]:
    rod, units = residual.rod, residual.rod.sensors.data.units
    halves = Z * residual.sizes * residual.split(errors[:, None])[0][..., 0]
    for f, name in enumerate(residual.names):
        part_units = {"offset": units.get(name, ""), "gain": "", "lag": units.get("t", "")}
        for s, sensor in enumerate(rod.sensors.names):
            parts = {}
            for p, part in enumerate(PARTS):
                value, half = residual.calibration[p, s, f] + (part == "gain"), halves[p, s, f]
                interval = float(value - half), float(value + half)
                parts[part] = Parameter(float(value), interval, part_units[part]) if half else None
            seen, drives = np.isfinite(rod.readings[:, s, f]), s in rod.ends
            readings = rod.readings[seen, s, f]
            yield Sensor(
                sensor,
                name,
                float(rod.sensors.positions[s]),
                experiment,
                drives,
                float(rod.level[f]),
                **parts,
                unit=part_units["offset"],
                time_unit=part_units["lag"],
                times=tuple(rod.times[seen].tolist()),
                readings=tuple(readings.tolist()),
                fitted=tuple((readings if drives else residual.predicted[seen, s, f]).tolist()),
            )


def _decisions(residuals: Sequence[SensorResidual], selects: bool) -> Iterator[str]:
    first = residuals[0].rod.sensors
    ends = joined([first.names[0 if side == "xmin" else -1] for side in first.driven])
    yield (
        f"With only {len(first.names)} sensors a weak form would take their errors for curvature, "
        f"so the trajectory was fitted{f', driven by the readings of {ends}' * bool(ends)}."
    )
    if selects:
        yield "The candidates were the terms up to second order, as end values can feed no others."
    parts = [p for p, size in zip(PARTS, residuals[0].sizes, strict=True) if size.any()]
    if parts:
        yield f"The intervals allow for each sensor's {joined(parts)}."
    for number, each in enumerate(residuals, 1):
        sensors, record = each.rod.sensors, each.rod.record
        done = [f"{name} left out, as {reason}" for name, reason in sensors.unused.items()]
        if sensors.wild:
            done.append(f"{sensors.wild} wild reading{'s' * (sensors.wild > 1)} left out")
        if record.pooling > 1:
            done.append(f"readings averaged {record.pooling:.0f} at a time")
        if (count := len(record.stretches)) > 1:
            done.append(f"{count} stretches fitted, each from its own start")
        if done:
            yield f"Record{f' {number}' * (len(residuals) > 1)}: {'; '.join(done)}."
