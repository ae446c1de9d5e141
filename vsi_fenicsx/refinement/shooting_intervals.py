"""Choose how long the segments are, and how many steps they take.

One long segment says the most about the coefficients. But a poor model or a chaotic one drifts so
far from the data that the misfit has many minima, and then short segments must lead the way.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.refinement.controls import Regularisation
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.multiple_shooting import Segment, ShootingInterval, shoot
from vsi_fenicsx.refinement.schedule import shares

STEP_ERROR = 0.03  # that a segment may have, relative to its change; its defect removes most of it
_FEWEST_STEPS = 16
_LONG = 48  # frames; joining segments into longer ones gains less than it costs
_MOST_NODE_STEPS = 1_500_000  # of an experiment; each needs a row of a Jacobian
# How far a segment may leave the data, beyond its noise and relative to its spread: before any fit,
# and once the coefficients are about right.
_FIRST_DRIFT, _LATER_DRIFT = 0.35, 0.6


def most_steps(experiment: Experiment, frames: int) -> int:
    """The most time steps that a segment of so many frames may take."""
    in_all = np.clip(_MOST_NODE_STEPS / experiment.level.exchange.total, 64, 4096)
    return int(np.ceil(in_all * (frames - 1) / (len(experiment.frames) - 1)))


def first_segments(
    experiment: Experiment, metric: Regularisation, coefficients: Coefficients
) -> list[Segment]:
    """The longest segments from the smoothed data that stay near it. Collective.

    Raises:
        ComputationError: If the model is ill-posed, or blows up even between two frames.
    """
    pace, parts = _pace(experiment, metric, coefficients), 1
    while True:
        last = len(experiment.frames) < 4 * parts
        segments = []
        try:
            for frames in _split(experiment, parts):
                segments.append(
                    shoot(ShootingInterval(experiment, metric, frames, pace), coefficients)
                )
                if not last and _drifts(segments[-1], _FIRST_DRIFT):
                    break
            else:
                return segments
        except ComputationError:
            if last:
                raise
        parts *= 2


def lengthened(segments: Sequence[Segment]) -> list[Segment]:
    """One experiment's segments, joined in pairs where the first follows the data. Collective."""
    joined, waiting = [], list(segments)
    while len(waiting) > 1:
        one, other = waiting[0].window, waiting[1].window
        frames = range(one.frames.start, other.frames.stop)
        window = ShootingInterval(one.experiment, one.metric, frames, max(one.pace, other.pace))
        if len(frames) > _LONG:
            joined.append(waiting.pop(0))
            continue
        try:
            segment = shoot(window, waiting[0].trajectory.coefficients, waiting[0])
            follows = not _drifts(segment, _LATER_DRIFT) and not _amplifies(segment)
        except ComputationError:
            follows = False
        joined.append(segment if follows else waiting[0])
        del waiting[: 2 if follows else 1]
    return joined + waiting


def _split(experiment: Experiment, parts: int) -> list[range]:
    """About `parts` equal runs of at least two frames."""
    count, starts = len(experiment.frames), [0]
    for wanted in (i * count // parts for i in range(1, parts)):
        later = range(max(wanted, starts[-1] + 2), count - 1)
        if (frame := next(filter(experiment.can_start, later), None)) is not None:
            starts.append(frame)
    return [range(a, b) for a, b in pairwise([*starts, count])]


def _drifts(segment: Segment, limit: float) -> bool:
    experiment = segment.window.experiment
    counts = experiment.observer.counts[segment.window.frames]
    # Squares per sample, in frames that have enough samples to tell.
    means = segment.squares / np.maximum(counts, 0.5 * counts[0] + 1)
    noise = np.fmax(1.2 * experiment.noise**2, means[0])
    return bool(np.any(experiment.measured & (means - noise > (limit * experiment.spreads) ** 2)))


def _amplifies(segment: Segment) -> bool:
    """Whether the segment magnifies the error of its steps too much, as a chaotic one does."""
    return (
        segment.distance(segment.simulated, segment.finely(segment.window.experiment.level, 2))
        > 5 * STEP_ERROR
    )


def _pace(experiment: Experiment, metric: Regularisation, coefficients: Coefficients) -> float:
    """The fewest steps a frame with which the first few frames are simulated well enough."""
    count = len(experiment.frames)
    pace = 2.0 ** np.ceil(np.log2(_FEWEST_STEPS / shares(experiment.times).sum()))
    if experiment.level.driven or experiment.level.equations.inputs or np.isinf(experiment.lag):
        pace = 1.0 if np.isinf(experiment.lag) else max(pace, 1.0)
    frames = range(min(max(int(4 / pace), 1) + 1, count))
    window, before = ShootingInterval(experiment, metric, frames, pace), None
    while True:
        last = window.steps > most_steps(experiment, len(frames))
        try:
            segment = shoot(window, coefficients)
        except ComputationError:
            if last:
                raise
            before = None
        else:
            if before is None:
                segment.trajectory.check_well_posed()
            elif before.distance(before.simulated, segment.simulated) < 2 * STEP_ERROR:
                return before.window.pace
            if last:
                return window.pace
            before = segment
        window = replace(window, pace=2 * window.pace)
