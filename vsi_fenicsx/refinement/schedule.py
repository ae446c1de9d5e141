"""The fixed time steps of a trajectory, as a list of stages that is easy to differentiate.

The scheme is linearly implicit BDF2. Each stage makes one Newton update of an extrapolated guess,
with a matrix that is factored only now and then. It is of second order whatever that matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, permutations
from math import ceil

import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array

type Combination = dict[int, float]

# A backward Euler step over this share of the first step needs the same matrix as the rest of it.
_OPENING = (3 - np.sqrt(5)) / 2
_MISMATCH = 0.15  # a stage whose weight differs so much from the matrix's needs a new one


@dataclass(frozen=True)
class Stage:
    """One update towards u − history = weight · f(u, time).

    Value 0 is the start, and value i + 1 is what stage i gives.

    Attributes:
        guess: The combination of earlier values that is updated.
        period: Stages of one period share their Jacobian.
        factored: The weight in the stage's matrix, which is near its own.
    """

    time: float
    weight: float
    guess: Combination
    history: Combination
    period: int
    factored: float


@dataclass(frozen=True)
class Tape:
    """How a run keeps its values in the few rows of one array.

    Attributes:
        slots: The row of each value.
        mixtures: For each stage, the matrix that takes the rows to its guess and its history.
    """

    slots: list[int]
    mixtures: Array


@dataclass(frozen=True)
class Schedule:
    """Stages from the first of `times` to the last.

    Attributes:
        outputs: For each value, its weight in the frames that are interpolated from it.
        exact: Whether these are the very steps that made the data.
    """

    times: Array
    stages: tuple[Stage, ...]
    outputs: tuple[Combination, ...]
    exact: bool

    @cached_property
    def sampling(self) -> csr_array:
        """The map from values at `times` to those at the time of each stage."""
        return interpolation(self.times, np.array([stage.time for stage in self.stages]))

    @cached_property
    def tape(self) -> Tape:
        """The stages' combinations, for values that are kept only while they are needed."""
        last_use = {j: i for i, s in enumerate(self.stages) for j in (*s.guess, *s.history)}
        slots, holders = [0], [0]  # the slot of each value, and the value in each slot
        for i in range(len(self.stages)):
            free = (slot for slot, j in enumerate(holders) if last_use.get(j, 0) <= i)
            slots.append(next(free, len(holders)))
            holders[slots[-1] : slots[-1] + 1] = [i + 1]
        mixtures = np.zeros((len(self.stages), 2, len(holders)))
        for i, stage in enumerate(self.stages):
            for row, combination in enumerate((stage.guess, stage.history)):
                for j, weight in combination.items():
                    mixtures[i, row, slots[j]] = weight
        return Tape(slots, mixtures)


def shares(times: Array) -> Array:
    """How many steps each interval between frames gets, relative to a usual one."""
    gaps = np.diff(times)
    return np.maximum(np.round(np.sqrt(gaps / np.median(gaps))), 1)


def make_schedule(times: Array, count: int, factorisations: int, lag: float = 0.0) -> Schedule:
    """A schedule of `count` steps.

    Args:
        factorisations: About how many there are, apart from those that a change of step needs.
        lag: The step of the backward Euler scheme that made the data, negative for forward
            Euler, and infinite if each frame is one step. The scheme takes on that one's error.
            Steps never get shorter than the data's own: more of them are spent on Newton updates.
    """
    each, updates, exact = shares(times), 1, False
    if lag > 0:
        own = np.maximum(np.round(np.diff(times) / lag), 1)
        if exact := bool(count >= own.sum() or np.isinf(lag)):
            each, updates, count = own, 1 + max(count // int(own.sum()), 1), int(own.sum())
    marks = np.r_[0, np.cumsum(each)]
    ends = np.interp(np.linspace(0, marks[-1], count + 1), marks, times)
    if not exact:
        ends = np.insert(ends, 1, ends[0] + _OPENING * (ends[1] - ends[0]))
    stages: list[Stage] = []
    values, period, points = [0], 0, ends.tolist()  # the value at each end so far
    weights: list[float] = []  # those of this period's matrices
    for n, (begin, end) in enumerate(pairwise(points)):
        h = weight = end - begin
        guess = history = {values[-1]: 1.0}
        if n > 0:
            before = begin - points[n - 1]
            bend = 0.0 if exact else max(h - lag, 0) / (h + before)
            weight, back = h / (1 + bend), bend * h / before / (1 + bend)
            history = {values[-1]: 1 + back, values[-2]: -back}
        # The start is rough and has no auxiliary fields, so nothing is extrapolated from it.
        if n > 1:
            guess = {values[-1]: 1 + h / before, values[-2]: -h / before}
        progress = ceil((end - points[0]) / (points[-1] - points[0]) * factorisations - 1e-9)
        if progress > period:
            period, weights = progress, []
        factored = _matrix_weight(weight, weights)
        for _ in range(updates + (n < 2)):
            stages.append(Stage(end, weight, guess, history, period, factored))
            guess = {len(stages): 1.0}
        values.append(len(stages))
    return Schedule(times, tuple(stages), _outputs(times, ends, values), exact)


def _matrix_weight(weight: float, weights: list[float]) -> float:
    """The first of `weights` that is near enough to `weight`. If none is, it joins them."""
    for other in weights:
        if abs(weight / other - 1) <= _MISMATCH:
            return other
    weights.append(float(f"{weight:.9g}"))  # round-off must not tell equal steps apart
    return weights[-1]


def _outputs(times: Array, knots: Array, values: list[int]) -> tuple[Combination, ...]:
    """For each value, its weight in each frame. The rough start serves only the first step."""
    outputs: list[Combination] = [{} for _ in range(values[-1] + 1)]
    early = int(np.searchsorted(times, knots[1]))
    opening = interpolation(knots[:2], times[:early]).tocoo()
    rest = interpolation(knots[1:], times[early:]).tocoo()
    frames = np.r_[opening.row, rest.row + early].tolist()
    sources = np.r_[opening.col, rest.col + 1].tolist()
    weights = np.r_[opening.data, rest.data].tolist()
    for frame, knot, weight in zip(frames, sources, weights, strict=True):
        outputs[values[knot]][frame] = weight
    return tuple(outputs)


def interpolation(knots: Array, times: Array) -> csr_array:
    """The map from values at `knots` to the cubic through the four around each of `times`."""
    count = min(len(knots), 4)
    first = np.clip(np.searchsorted(knots, times) - 2, 0, len(knots) - count)
    columns = first[:, None] + np.arange(count)
    near, weights = knots[columns], np.ones(columns.shape)
    for i, j in permutations(range(count), 2):
        weights[:, i] *= (times - near[:, j]) / (near[:, i] - near[:, j])
    rows, places = np.nonzero(np.abs(weights) > 1e-10)
    entries = weights[rows, places], (rows, columns[rows, places])
    return csr_array(entries, shape=(len(times), len(knots)))
