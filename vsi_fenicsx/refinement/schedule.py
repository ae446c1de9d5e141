"""The fixed time steps of a trajectory, as a list of stages that is easy to differentiate.

The scheme is linearly implicit BDF2. Each stage makes one Newton update of an extrapolated guess,
with a matrix that is factored only now and then. It is of second order whatever that matrix.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vsi_fenicsx.core.arrays import Array, lagrange_weights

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
        fresh: Whether the matrix is factored anew.
    """

    time: float
    weight: float
    guess: Combination
    history: Combination
    fresh: bool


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
    values, factored, due = [0], np.inf, 0.0  # the value at each end so far
    for n, (begin, end) in enumerate(pairwise(ends.tolist())):
        h = weight = end - begin
        guess = history = {values[-1]: 1.0}
        if n > 0:
            before = begin - ends[n - 1]
            bend = 0.0 if exact else max(h - lag, 0) / (h + before)
            weight, back = h / (1 + bend), bend * h / before / (1 + bend)
            history = {values[-1]: 1 + back, values[-2]: -back}
        # The start is rough and has no auxiliary fields, so nothing is extrapolated from it.
        if n > 1:
            guess = {values[-1]: 1 + h / before, values[-2]: -h / before}
        progress = (end - ends[0]) / (ends[-1] - ends[0]) * factorisations
        fresh = progress > due + 1e-9 or abs(weight / factored - 1) > _MISMATCH
        if fresh:
            factored, due = weight, np.ceil(progress - 1e-9)
        for update in range(updates + (n < 2)):
            stages.append(Stage(end, weight, guess, history, fresh and update == 0))
            guess = {len(stages): 1.0}
        values.append(len(stages))
    outputs: list[Combination] = [{} for _ in range(len(stages) + 1)]
    for frame, time in enumerate(times):
        first, knots = (0, ends[:2]) if time < ends[1] else (1, ends[1:])
        for knot, weight in interpolation(knots, time).items():
            outputs[values[first + knot]][frame] = weight
    return Schedule(times, tuple(stages), tuple(outputs), exact)


def interpolation(knots: Array, time: float) -> Combination:
    """The weight of each knot in the cubic through the four around `time`."""
    first = int(np.clip(np.searchsorted(knots, time) - 2, 0, max(len(knots) - 4, 0)))
    near = knots[first : first + 4].tolist()
    weights = map(float, lagrange_weights(near, time))
    return {first + i: weight for i, weight in enumerate(weights) if abs(weight) > 1e-10}
