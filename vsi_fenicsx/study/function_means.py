"""The mean of a learnt function's population, point by point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, grid_points
from vsi_fenicsx.model.functions import Function
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.formulas import short_formula
from vsi_fenicsx.selection.population import Population, usual_sizes
from vsi_fenicsx.study.table import floored

_SHARES = 0.2, 0.5, 0.8  # of the range that all experiments cover, along each argument


def mean_function(functions: Sequence[Function], groups: Indices, group: int) -> Function:
    """That of one group, over the range that two of its experiments cover."""
    own = [each for each, label in zip(functions, groups, strict=True) if label == group]
    lows, highs = np.sort(_ranges(own), axis=0).T
    inner = lows[:, min(1, len(own) - 1)], highs[:, -min(2, len(own))]
    low, high = inner if np.all(inner[0] < inner[1]) else (lows[:, 0], highs[:, -1])
    axes = [np.linspace(a, b, len(x)) for a, b, x in zip(low, high, own[0].axes, strict=True)]
    points, shape = grid_points(axes), tuple(map(len, axes))
    population = _population(functions, groups, points)
    values = population.means[:, group]
    half = population.half_widths(np.eye(groups.max() + 1)[[group]])[:, 0]
    densities = [replace(f, values=f.density) for f in own if f.density is not None]
    density = sum((np.nan_to_num(each(*points.T)) for each in densities), 0 * values + 1e-3)
    shares = density / density.sum()
    values = values - own[0].up_to_constant * (shares @ values)
    return Function(
        own[0].of,
        tuple(tuple(axis.tolist()) for axis in axes),
        values.reshape(shape),
        (values - half).reshape(shape),
        (values + half).reshape(shape),
        density=np.round(density / density.max(), 4).reshape(shape),
        formula=short_formula(own[0].of, axes, values, half, shares),
        up_to_constant=own[0].up_to_constant,
    )


def compared(functions: Sequence[Function], groups: Indices) -> Population | None:
    """The functions at a few points that all of them cover, if there are any."""
    points = _common_points(functions)
    return _population(functions, groups, points) if len(points) else None


def p_value(functions: Sequence[Function], groups: Indices) -> float | None:
    """Tests that the function is the same in all groups, by Simes's rule over those points."""
    if (population := compared(functions, groups)) is None:
        return None
    count = population.design.shape[1]
    doubts = np.zeros((len(population.values), count))
    return simes(population.p_value(np.diff(np.eye(count), axis=0), doubts))


def simes(p_values: Array | Sequence[float]) -> float:
    """One p for several tests, which may be correlated."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))


def _ranges(functions: Sequence[Function]) -> Array:
    """Shaped (functions, arguments, ends)."""
    return np.array([[(axis[0], axis[-1]) for axis in each.axes] for each in functions])


def _common_points(functions: Sequence[Function]) -> Array:
    ranges = _ranges(functions)
    low, high = ranges[..., 0].max(axis=0), ranges[..., 1].min(axis=0)
    points = grid_points([a + (b - a) * np.array(_SHARES) for a, b in zip(low, high, strict=True)])
    return points if np.all(low < high) else points[:0]


def _population(functions: Sequence[Function], groups: Indices, points: Array) -> Population:
    common, design = _common_points(functions), np.eye(groups.max() + 1)[groups]
    values, errors, covered = [], [], []
    for function, ends in zip(functions, _ranges(functions), strict=True):
        within = np.clip(points, *ends.T)
        level = function(*common.T).mean() if function.up_to_constant and len(common) else 0.0
        low, high = function.band(*within.T)
        values.append(function(*within.T) - level)
        errors.append(floored((high - low) / (2 * Z), values[-1]))
        covered.append(np.all(np.abs(within - points) <= 1e-9 * np.ptp(ends, axis=1), axis=1))
    table, is_seen = np.transpose(values), np.transpose(covered)
    is_seen |= ~(is_seen @ design @ design.T).astype(bool)  # a gap takes the nearest values
    means = (table * is_seen) @ design / (is_seen @ design) @ design.T
    sizes = usual_sizes(np.where(is_seen, table, np.nan), means)
    return Population(table, np.where(is_seen, np.transpose(errors), np.inf), sizes, design)
