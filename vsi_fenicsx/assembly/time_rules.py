"""Test functions in time, and the rules that integrate the columns between frames.

Between two frames, the change in ∫ w u equals the time integral of the right-hand side. A rule
approximates that integral from the frames, and a test function is a weight for each interval. In
an equation of second order, a hat over two intervals takes the place of an interval: against it,
the second derivative integrates exactly to the change in slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from vsi_fenicsx.core.arrays import Array, midpoints

# The number of frames that each interpolating rule passes a polynomial through.
_STENCILS = {"quintic": 6, "cubic": 4, "trapezoid": 2}
BACKWARD_EULER = "backward-euler"
RULES = (*_STENCILS, BACKWARD_EULER)
_SKETCH, _RANK_TOLERANCE = 64, 1e-11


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
        order: Of the time derivative.
    """

    times: Array
    summary: Array
    difference: Array
    integrals: Mapping[str, Array]
    frequency: Array
    local: Array
    skipped: tuple[int, ...] = ()
    steady: bool = False
    order: int = 1

    @property
    def keeps_frames(self) -> bool:
        """Whether the summary is the frames themselves, which the two methods below need."""
        return bool(np.all(self.summary.diagonal() == 1)) and len(self.summary) == len(self.times)

    def avoiding(self, intervals: Sequence[int], count: int) -> "TimeTests":
        """At most `count` tests that vanish on these intervals."""
        return time_tests(self.times, count, len(self.times), intervals, self.steady, self.order)

    def only_for(self, rule: str) -> "TimeTests":
        """The same tests, with no larger a summary than one rule needs."""
        count = len(self.difference)
        if len(self.summary) <= 2 * count:
            return self
        summary = np.vstack([self.difference, self.integrals[rule]]) @ self.summary
        difference, integral = np.split(np.eye(2 * count), 2)
        return replace(self, summary=summary, difference=difference, integrals={rule: integral})

    def by_interval(self) -> "TimeTests":
        """A test for each interval. Unlike the waves, these rows share noise."""
        count = len(self.times) - 1
        integrals = {rule: interval_rule(self.times, rule).toarray() for rule in RULES}
        change, frequency = np.diff(self.summary, axis=0), np.full(count, np.median(self.frequency))
        return TimeTests(self.times, self.summary, change, integrals, frequency, np.eye(count))


def time_tests(
    times: Array,
    count: int,
    most_kept: int,
    skipped: Sequence[int] = (),
    steady: bool = False,
    order: int = 1,
) -> TimeTests:
    """At most `count` slow waves, to which white noise gives uncorrelated rows.

    More frames than `most_kept` are summarised by the few combinations that the tests need.
    With `steady`, all but the first wave have mean zero, which a fixed grain cannot reach.
    """
    steps, rows = np.diff(times), len(times) - order
    change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(steps), len(times))).tocsr()
    rules = {rule: interval_rule(times, rule) for rule in RULES}
    if order == 2:
        slopes = sparse.diags_array(1 / steps) @ change
        rising = {rule: interval_rule(times, rule, 1) for rule in RULES}
        change = slopes[1:] - slopes[:-1]
        rules = {rule: rising[rule][:-1] + (rules[rule] - rising[rule])[1:] for rule in RULES}
    avoided = sorted({i - back for i in skipped for back in range(order)} & set(range(rows)))
    weights = (
        np.delete(np.eye(rows), avoided, axis=0)
        if count >= rows - len(avoided)
        else _sines(times, count, avoided, order)
    )
    a, b = weights @ change, weights @ rules["quintic"]
    frequency, mixing = linalg.eigh(a @ a.T, b @ b.T)
    if steady := steady and len(frequency) > 2:
        frequency, turn = _mean_apart(frequency, mixing.T @ b.sum(axis=1))
        mixing = mixing @ turn
    tests, frequency = mixing.T @ weights, np.abs(frequency) ** (1 / order)
    difference = tests @ change
    integrals = {rule: tests @ matrix for rule, matrix in rules.items()}
    profile = integrals["quintic"]
    _, local = linalg.eigh(profile @ (np.arange(len(times)) * profile).T)
    if len(times) <= max(2 * len(tests), most_kept):
        summary = np.eye(len(times))
    else:
        needed = np.vstack([difference * steps.mean() ** order, *integrals.values()])
        summary = _row_space(needed)
        difference = difference @ summary.T
        integrals = {rule: matrix @ summary.T for rule, matrix in integrals.items()}
    return TimeTests(
        times, summary, difference, integrals, frequency, local.T, tuple(skipped), steady, order
    )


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
