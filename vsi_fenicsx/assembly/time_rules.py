"""Test functions in time, and the rules that integrate the columns between frames.

Between two frames, the change in ∫ w u equals the time integral of the right-hand side. A rule
approximates that integral from the frames, and a test function is a weight for each interval. In
an equation of second order, a hat over two intervals takes the place of an interval: against it,
the second derivative integrates exactly to the change in slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.core.arrays import Array, midpoints

# The number of frames that each interpolating rule passes a polynomial through.
_STENCILS = {"quintic": 6, "cubic": 4, "trapezoid": 2}
BACKWARD_EULER = "backward-euler"
RULES = (*_STENCILS, BACKWARD_EULER)
INTEGRAL, DIFFERENCE, SLOPE = range(3)  # the places of `TimeTests.operators`
_SKETCH, _RANK_TOLERANCE = 64, 1e-11


@dataclass(frozen=True)
class TimeRule:
    """A rule's name. `step` is that of a first-order scheme that made the data between frames.

    It is positive for backward Euler and negative for forward Euler.
    """

    name: str = "quintic"
    step: float = 0.0

    @property
    def is_stepping(self) -> bool:
        """Whether data that follows it came from a simulator's time steps."""
        return self.step != 0 or self.name in (BACKWARD_EULER, "trapezoid")


@dataclass(frozen=True)
class TimeTests:
    """Matrices from frames to tests.

    Attributes:
        difference: Gives the tested time derivative, of this `order`.
        integrals: For each rule, gives the tested right-hand side.
        slope: Gives the tested first derivative.
        frequency: The squared angular frequency of each test.
        local: An orthogonal matrix from the tests to rows that are each local in time.
    """

    times: Array
    difference: Array
    integrals: Mapping[str, Array]
    slope: Array
    frequency: Array
    local: Array
    order: int

    def operators(self, rule: TimeRule) -> Array:
        """The integral, the difference and, at second order, the slope."""
        integral = self.integrals[rule.name] + rule.step / 2 * self.difference
        return np.array([integral, self.difference, self.slope][: self.order + 1])


def time_tests(times: Array, count: int, order: int = 1, steady: bool = False) -> TimeTests:
    """At most `count` slow waves, to which white noise gives uncorrelated rows.

    They vanish where frames are lost. With `steady`, all but the first have mean zero, which a
    fixed grain cannot reach.
    """
    steps, rows = np.diff(times), len(times) - order
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(steps), len(times))).tocsr()
    rules, slope = {rule: interval_rule(times, rule) for rule in RULES}, change
    if order == 2:
        per_step = sparse.diags_array(1 / steps)
        slopes, means = per_step @ change, per_step @ rules["quintic"]
        change, slope = slopes[1:] - slopes[:-1], means[1:] - means[:-1]
        rising = {rule: interval_rule(times, rule, 1) for rule in RULES}
        rules = {rule: rising[rule][:-1] + (rules[rule] - rising[rule])[1:] for rule in RULES}
    lost = {i - back for i in long_intervals(times) for back in range(order)}
    avoided = sorted(lost & set(range(rows))) if len(lost) < rows else []
    if count >= rows - len(avoided):
        weights = np.delete(np.eye(rows), avoided, axis=0)
    else:
        weights = _sines(times, count, avoided, order)
    a, b = weights @ change, weights @ rules["quintic"]
    frequency, mixing = linalg.eigh(a @ a.T, b @ b.T)
    if steady and len(frequency) > 2:
        frequency, turn = _mean_apart(frequency, mixing.T @ b.sum(axis=1))
        mixing = mixing @ turn
    tests, frequency = mixing.T @ weights, np.abs(frequency) ** (1 / order)
    integrals = {rule: tests @ matrix for rule, matrix in rules.items()}
    profile = integrals["quintic"]
    _, local = linalg.eigh(profile @ (np.arange(len(times)) * profile).T)
    return TimeTests(times, tests @ change, integrals, tests @ slope, frequency, local.T, order)


def long_intervals(times: Array) -> list[int]:
    """The intervals where frames seem to be lost: those well above the usual step."""
    steps = np.diff(times)
    usual = np.abs(steps / np.median(steps) - 1) < 0.2
    return np.flatnonzero(steps > 1.5 * np.median(steps)).tolist() if usual.mean() > 0.4 else []


def summary_for(tests: Sequence[TimeTests]) -> Array:
    """Orthonormal combinations of the frames, as few as all these tests need."""
    matrices = [m for t in tests for m in (t.difference, t.slope, *t.integrals.values())]
    return _row_space(np.vstack([matrix / np.linalg.norm(matrix) for matrix in matrices]))


def _row_space(matrix: Array) -> Array:
    """Orthonormal rows that span the matrix's, by Halko's adaptive range finder.

    The rules differ little on slow waves, so the rank is far below the number of rows.
    """
    rng, basis = np.random.default_rng(0), np.zeros((0, matrix.shape[1]))
    least = _RANK_TOLERANCE * np.linalg.norm(matrix)
    while True:
        sketch = rng.standard_normal((_SKETCH, len(matrix))) @ matrix
        for _ in range(2):
            sketch -= sketch @ basis.T @ basis
        sizes, rows = np.linalg.svd(sketch, full_matrices=False)[1:]
        # A faint direction magnifies the round-off that it shares with the basis.
        rows = rows[sizes > least]
        basis = np.vstack([basis, np.linalg.qr((rows - rows @ basis.T @ basis).T)[0].T])
        if len(rows) < _SKETCH - _SKETCH // 8:
            return basis


def _mean_apart(frequency: Array, means: Array) -> tuple[Array, Array]:
    """New waves, as columns: the slowest that has a mean, then all that have none."""
    slowest, rest = means / frequency, linalg.null_space(means[None])
    rest = rest @ linalg.eigh(rest.T @ (frequency[:, None] * rest))[1]
    waves = np.c_[slowest / np.linalg.norm(slowest), rest]
    return frequency @ waves**2, waves


def _sines(times: Array, count: int, skipped: Sequence[int], order: int) -> Array:
    middles = ((midpoints(times) if order == 1 else times[1:-1]) - times[0]) / np.ptp(times)
    waves = np.sin(np.pi * np.outer(middles, np.arange(1, count + 1)))
    waves *= waves[:, :1] ** (order - 1)  # two derivatives move onto it, so its slope must end too
    waves[list(skipped)] = 0.0
    # On about even steps the sines are far from dependent, and need no SVD of the tall matrix.
    squares, turn = linalg.eigh(waves.T @ waves)
    if squares[0] > 1e-7 * squares[-1]:
        return (waves @ (turn / np.sqrt(squares))).T
    return linalg.orth(waves, rcond=1e-6).T


def interval_rule(times: Array, rule: str, moment: int = 0) -> sparse.csr_array:
    """Weights that give ∫ s^moment f over each interval, in which s rises from 0 to 1."""
    steps, intervals = np.diff(times), np.arange(len(times) - 1)
    if rule == BACKWARD_EULER:
        return sparse.csr_array((steps / (1 + moment), (intervals, intervals + 1)))
    width = min(_STENCILS[rule], len(times))
    first = np.clip(intervals + 1 - width // 2, 0, len(times) - width)
    stencils = first[:, None] + np.arange(width)
    shapes = np.round((times[stencils] - times[:-1, None]) / steps[:, None], 9)
    # Even steps have only a few shapes of stencil, however many frames there are.
    _, examples, kinds = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
    means = [_mean_weights((times[stencils[i]] - times[i]) / steps[i], moment) for i in examples]
    weights = steps[:, None] * np.array(means)[kinds.ravel()]
    return sparse.csr_array((weights.ravel(), (intervals.repeat(width), stencils.ravel())))


def _mean_weights(nodes: Array, moment: int) -> Array:
    """Weights for the mean over [0, 1] of the polynomial through `nodes`.

    Frames bunched beside a long gap would multiply their noise many times, so the farthest are
    left out until the weights are tame.
    """
    nearest = np.argsort(np.round(np.abs(nodes - 0.5), 9), kind="stable")
    for count in range(len(nodes), 1, -1):
        used, powers = nearest[:count], np.arange(count)
        weights = np.zeros(len(nodes))
        weights[used] = np.linalg.solve(nodes[used] ** powers[:, None], 1 / (powers + moment + 1))
        if np.abs(weights).sum() < 6:
            break
    return weights
