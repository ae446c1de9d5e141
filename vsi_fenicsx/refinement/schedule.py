"""The fixed time steps of a trajectory, as a list of stages that is easy to differentiate.

The schemes are the simulator's, made linearly implicit: each stage makes one Newton update of its
guess, with a matrix that is factored only now and then. TR-BDF2 stays of second order whatever
that matrix.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, permutations
from math import ceil

import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.simulation.schemes import DIAGONAL, Stage, euler_stage, opening_step, tr_bdf2_step

# An opening over this share of the first step has the same weight as the rest of that step.
_OPENING = 2 * DIAGONAL / (1 + 2 * DIAGONAL)
# A stage may use a matrix whose weight is so much above its own. One below would be less stable.
_MISMATCH = 0.2
# With single updates, TR-BDF2 is stable while the stiffest rates exceed those in its matrix by
# under 12 %. A matrix for a somewhat larger weight leaves a Jacobian room to grow by a third.
_MARGIN = 1.2


class Combination(dict[int, float]):
    """A sum of values: the weight of each, by its number."""

    def __add__(self, other: "Combination") -> "Combination":
        total = Combination(self)
        for number, weight in other.items():
            total[number] = total.get(number, 0.0) + weight
        return total

    def __sub__(self, other: "Combination") -> "Combination":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Combination":
        return Combination({number: factor * weight for number, weight in self.items()})


@dataclass(frozen=True)
class Update(Stage[Combination]):
    """One Newton update of a stage's guess. Value 0 is the start, and update i gives value i + 1.

    Attributes:
        period: Updates of one period share their Jacobian.
        factored: The weight in the update's matrix, which is near its own.
        margin: A factor on that weight, for equations whose Jacobian changes.
    """

    period: int
    factored: float
    margin: float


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
    stages: tuple[Update, ...]
    outputs: tuple[dict[int, float], ...]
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
    """A schedule that reaches about `count` times. A step of TR-BDF2 reaches two.

    Args:
        factorisations: About how many there are, apart from those that a change of step needs.
        lag: The step of the backward Euler scheme that made the data, negative for forward
            Euler, and infinite if each frame is one step. The scheme takes on that one's error.
            Steps never get shorter than the data's own: more of them are spent on Newton updates.
    """
    recorder = _Recorder(times, factorisations)
    own = np.maximum(np.round(np.diff(times) / lag), 1) if lag > 0 else None
    if own is not None and (count >= own.sum() or np.isinf(lag)):
        steps = int(own.sum())
        _record_euler(recorder, _ends(times, own, steps), 1 + max(count // steps, 1))
        return recorder.schedule(exact=True)
    _record_tr_bdf2(recorder, _ends(times, shares(times), ceil(count / 2)), lag)
    return recorder.schedule(exact=False)


def _ends(times: Array, each: Array, steps: int) -> list[float]:
    """The ends of so many steps, of which the intervals between frames get the shares `each`."""
    marks = np.r_[0, np.cumsum(each)]
    return np.interp(np.linspace(0, marks[-1], steps + 1), marks, times).tolist()


def _record_euler(recorder: "_Recorder", ends: list[float], updates: int) -> None:
    values, rate = Combination({0: 1.0}), None
    for n, (begin, end) in enumerate(pairwise(ends)):
        new = recorder.solve(euler_stage(values, begin, end, rate), updates + (n < 2))
        # The start is rough and has no auxiliary fields, so nothing is extrapolated from it.
        rate = 1 / (end - begin) * (new - values) if n > 0 else None
        values = new


def _record_tr_bdf2(recorder: "_Recorder", ends: list[float], lag: float) -> None:
    opened = ends[0] + _OPENING * (ends[1] - ends[0])
    step = opening_step(partial(recorder.solve, updates=2), Combination({0: 1.0}), ends[0], opened)
    for begin, end in pairwise([opened, *ends[1:]]):
        step = tr_bdf2_step(recorder.solve, step.values, step.rate, begin, end, lag)


class _Recorder:
    """Notes the stages that a scheme asks for, and gives each its matrix."""

    def __init__(self, times: Array, factorisations: int) -> None:
        self._times, self._begin = times, float(times[0])
        self._periods = factorisations / float(times[-1] - times[0])  # in a unit of time
        self._updates: list[Update] = []
        self._knots, self._values = [self._begin], [0]  # each time reached, and its value
        self._period = 0
        self._weights: list[float] = []  # those of this period's matrices

    def solve(self, stage: Stage[Combination], updates: int = 1) -> Combination:
        """The symbol for what so many Newton updates make of the stage's guess."""
        period = ceil((stage.time - self._begin) * self._periods - 1e-9)
        if period > self._period:
            self._period, self._weights = period, []
        guess, factored = stage.guess, self._matrix_weight(stage.weight)
        margin = _MARGIN if updates == 1 else 1.0
        for _ in range(updates):
            self._updates.append(
                Update(stage.time, stage.weight, stage.history, guess, period, factored, margin)
            )
            guess = Combination({len(self._updates): 1.0})
        self._knots.append(stage.time)
        self._values.append(len(self._updates))
        return guess

    def _matrix_weight(self, weight: float) -> float:
        for other in self._weights:
            if 1 - 1e-6 < other / weight <= 1 + _MISMATCH:
                return other
        self._weights.append(float(f"{weight:.9g}"))  # round-off must not tell equal steps apart
        return self._weights[-1]

    def schedule(self, *, exact: bool) -> Schedule:
        """All that was noted. The rough start serves only frames before the first stage."""
        times, knots = self._times, np.array(self._knots)
        early = int(np.searchsorted(times, knots[1]))
        opening = interpolation(knots[:2], times[:early]).tocoo()
        rest = interpolation(knots[1:], times[early:]).tocoo()
        frames = np.r_[opening.row, rest.row + early].tolist()
        sources = np.r_[opening.col, rest.col + 1].tolist()
        weights = np.r_[opening.data, rest.data].tolist()
        outputs: list[dict[int, float]] = [{} for _ in range(len(self._updates) + 1)]
        for frame, knot, weight in zip(frames, sources, weights, strict=True):
            outputs[self._values[knot]][frame] = weight
        return Schedule(times, tuple(self._updates), tuple(outputs), exact)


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
