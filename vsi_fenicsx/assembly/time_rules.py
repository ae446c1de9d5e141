"""Test functions in time, and the rules that integrate the columns between frames.

Between two frames, the change in ∫ w u equals the time integral of the right-hand side. A rule
approximates that integral from the frames, and a test function is a weight for each interval.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.core.arrays import Array

# The number of frames that each interpolating rule passes a polynomial through.
_STENCILS = {"quintic": 6, "cubic": 4, "trapezoid": 2}
BACKWARD_EULER = "backward-euler"
RULES = (*_STENCILS, BACKWARD_EULER)


@dataclass(frozen=True)
class TimeTests:
    """Rows of tests, acting on `summary @ frames`.

    Attributes:
        summary: The combinations of frames that are kept. Their number is bounded.
        difference: Gives the tested time derivative.
        integrals: For each rule, gives the tested right-hand side.
        frequency: The squared angular frequency of each test.
        local: An orthogonal matrix from the tests to rows that are each local in time.
        skipped: The intervals that the tests avoid.
        steady: Whether the first test alone sees what is the same in every frame.
    """

    times: Array
    summary: Array
    difference: Array
    integrals: Mapping[str, Array]
    frequency: Array
    local: Array
    skipped: tuple[int, ...] = ()
    steady: bool = False

    @property
    def keeps_frames(self) -> bool:
        """Whether the summary is the frames themselves, which the two methods below need."""
        return bool(np.all(self.summary.diagonal() == 1)) and len(self.summary) == len(self.times)

    def avoiding(self, intervals: Sequence[int], count: int) -> "TimeTests":
        """At most `count` tests that vanish on these intervals."""
        return time_tests(self.times, count, len(self.times), intervals, self.steady)

    def by_interval(self) -> "TimeTests":
        """A test for each interval. Unlike the waves, these rows share noise."""
        count = len(self.times) - 1
        integrals = {rule: interval_rule(self.times, rule).toarray() for rule in RULES}
        change, frequency = np.diff(self.summary, axis=0), np.full(count, np.median(self.frequency))
        return TimeTests(self.times, self.summary, change, integrals, frequency, np.eye(count))


def time_tests(
    times: Array, count: int, most_kept: int, skipped: Sequence[int] = (), steady: bool = False
) -> TimeTests:
    """At most `count` slow waves, to which white noise gives uncorrelated rows.

    More frames than `most_kept` are summarised by the few combinations that the tests need.
    With `steady`, all but the first wave have mean zero, which a fixed grain cannot reach.
    """
    steps = np.diff(times)
    weights = (
        np.delete(np.eye(len(steps)), skipped, axis=0)
        if count >= len(steps) - len(skipped)
        else _sines(times, count, skipped)
    )
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(steps), len(times)))
    rules = {rule: interval_rule(times, rule) for rule in RULES}
    a, b = weights @ change, weights @ rules["quintic"]
    frequency, mixing = linalg.eigh(a @ a.T, b @ b.T)
    if steady := steady and len(frequency) > 2:
        frequency, turn = _mean_apart(frequency, mixing.T @ b.sum(axis=1))
        mixing = mixing @ turn
    tests = mixing.T @ weights
    difference = tests @ change
    integrals = {rule: tests @ matrix for rule, matrix in rules.items()}
    profile = integrals["quintic"]
    _, local = linalg.eigh(profile @ (np.arange(len(times)) * profile).T)
    if len(times) <= max(2 * len(tests), most_kept):
        summary = np.eye(len(times))
    else:
        needed = np.vstack([difference * steps.mean(), *integrals.values()])
        summary = linalg.orth(needed.T, 1e-11).T
        difference = difference @ summary.T
        integrals = {rule: matrix @ summary.T for rule, matrix in integrals.items()}
    return TimeTests(
        times, summary, difference, integrals, frequency, local.T, tuple(skipped), steady
    )


def _mean_apart(frequency: Array, means: Array) -> tuple[Array, Array]:
    """New waves, as columns: the slowest that has a mean, then all that have none."""
    slowest, rest = means / frequency, linalg.null_space(means[None])
    rest = rest @ linalg.eigh(rest.T @ (frequency[:, None] * rest))[1]
    waves = np.c_[slowest / np.linalg.norm(slowest), rest]
    return frequency @ waves**2, waves


def _sines(times: Array, count: int, skipped: Sequence[int]) -> Array:
    middles = ((times[:-1] + times[1:]) / 2 - times[0]) / np.ptp(times)
    waves = np.sin(np.pi * np.outer(middles, np.arange(1, count + 1)))
    waves[list(skipped)] = 0.0
    return linalg.orth(waves, rcond=1e-6).T


def interval_rule(times: Array, rule: str) -> sparse.csr_array:
    """Weights that give the integral over each interval from values at the frames."""
    steps, intervals = np.diff(times), np.arange(len(times) - 1)
    if rule == BACKWARD_EULER:
        return sparse.csr_array((steps, (intervals, intervals + 1)))
    width = min(_STENCILS[rule], len(times))
    first = np.clip(intervals + 1 - width // 2, 0, len(times) - width)
    stencils = first[:, None] + np.arange(width)
    shapes = np.round((times[stencils] - times[:-1, None]) / steps[:, None], 9)
    # Even steps have only a few shapes of stencil, however many frames there are.
    _, examples, kinds = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    means = [_mean_weights((times[stencils[i]] - times[i]) / steps[i]) for i in examples]
    weights = steps[:, None] * np.array(means)[kinds.ravel()]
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
