"""Test functions in time, and the rules that integrate the columns between frames.

Between two frames, the change in ∫ w u equals the time integral of the right-hand side. A rule
approximates that integral from the frames, and a test function is a weight for each interval.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.data.snapshots import Array

# The number of frames that each interpolating rule passes a polynomial through.
_STENCILS = {"quintic": 6, "cubic": 4, "trapezoid": 2}
BACKWARD_EULER = "backward-euler"
RULES = (*_STENCILS, BACKWARD_EULER)


@dataclass(frozen=True)
class TimeTests:
    """Rows of tests, acting on `summary @ frames`. White noise gives uncorrelated rows.

    Attributes:
        summary: The combinations of frames that are kept. Their number is bounded.
        difference: Gives the tested time derivative.
        integrals: For each rule, gives the tested right-hand side.
        frequency: The squared angular frequency of each test.
        local: An orthogonal matrix from the tests to rows that are each local in time.
    """

    summary: Array
    difference: Array
    integrals: Mapping[str, Array]
    frequency: Array
    local: Array


def time_tests(times: Array, count: int) -> TimeTests:
    """At most `count` tests: the slowest sine waves that vanish at the first and last frames."""
    steps = np.diff(times)
    middles = (times[:-1] + steps / 2 - times[0]) / steps.sum()
    if count >= len(steps):
        weights = np.eye(len(steps))
    else:
        waves = np.sin(np.pi * np.outer(middles, np.arange(1, count + 1)))
        weights = linalg.orth(waves, rcond=1e-6).T
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(steps), len(times)))
    rules = {rule: interval_rule(times, rule) for rule in RULES}
    a, b = weights @ change, weights @ rules["trapezoid"]
    frequency, mixing = linalg.eigh(a @ a.T, b @ b.T)
    tests = mixing.T @ weights
    integrals = {rule: tests @ matrix for rule, matrix in rules.items()}
    profile = integrals["trapezoid"]
    _, local = linalg.eigh(profile @ (np.arange(len(times)) * profile).T)
    difference = tests @ change
    summary = np.eye(len(times))
    if len(times) > 2 * len(tests):
        summary = linalg.orth(
            np.vstack([difference * steps.mean(), *integrals.values()]).T, 1e-11
        ).T
    return TimeTests(
        summary,
        difference @ summary.T,
        {rule: matrix @ summary.T for rule, matrix in integrals.items()},
        frequency,
        local.T,
    )


def interval_rule(times: Array, rule: str) -> sparse.csr_array:
    """Weights that give the integral over each interval from values at the frames."""
    steps, intervals = np.diff(times), np.arange(len(times) - 1)
    if rule == BACKWARD_EULER:
        return sparse.csr_array((steps, (intervals, intervals + 1)))
    width = min(_STENCILS[rule], len(times))
    first = np.clip(intervals + 1 - width // 2, 0, len(times) - width)
    stencils = first[:, None] + np.arange(width)
    weights = np.zeros(stencils.shape)
    for i, stencil in enumerate(stencils):
        weights[i] = steps[i] * _mean_weights((times[stencil] - times[i]) / steps[i])
    return sparse.csr_array((weights.ravel(), (intervals.repeat(width), stencils.ravel())))


def _mean_weights(nodes: Array) -> Array:
    """Weights for the mean over [0, 1] of the polynomial through `nodes`.

    Frames bunched beside a long gap would multiply their noise many times, so the farthest are
    left out until the weights are tame.
    """
    nearest = np.argsort(np.round(np.abs(nodes - 0.5), 9), kind="stable")
    for count in range(len(nodes), 1, -1):
        used, powers = nearest[:count], np.arange(count)
        weights = np.zeros(len(nodes))
        weights[used] = np.linalg.solve(nodes[used] ** powers[:, None], 1 / (powers + 1))
        if np.abs(weights).sum() < 6:
            break
    return weights
