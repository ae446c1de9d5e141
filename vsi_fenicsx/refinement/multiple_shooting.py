"""Multiple shooting: a trajectory over a run of frames, from a fitted start, beside the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.algebra import Factors
from vsi_fenicsx.refinement.controls import Controls, Regularisation
from vsi_fenicsx.refinement.discretisation import Coefficients, Discretisation
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.limited_memory import LimitedMemory
from vsi_fenicsx.refinement.observation_operator import Residuals
from vsi_fenicsx.refinement.schedule import Schedule, make_schedule, shares
from vsi_fenicsx.refinement.trajectory import Trajectory, run

_FACTORED_NODES = 25_000  # an experiment keeps factors for about so many nodes in all
# The error that is left on the finer level, as a share of that on the first: about the ratio of
# two successive degrees, on a mesh that only just resolves the pattern.
SPACE_DOUBT = 0.25


@dataclass(frozen=True, eq=False)
class ShootingInterval:
    """A run of an experiment's frames.

    Attributes:
        pace: Time steps in a usual interval between frames.
        defect: What a much better simulation adds to the samples, as last measured.
        doubts: Estimates of that simulation's own errors, in time and in space.
        measured: The trajectory at the sites when they were measured.
        tolerance: The error that its steps were then allowed.
    """

    experiment: Experiment
    metric: Regularisation
    frames: range
    pace: float
    defect: Residuals | None = None
    doubts: Sequence[Residuals] = ()
    measured: Residuals | None = None
    tolerance: float = np.inf

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return max(int(np.ceil(self.pace * shares(self.experiment.times[self.frames]).sum())), 2)

    def schedule(self, refinement: int = 1) -> Schedule:
        """The stages, with `refinement` times as many steps."""
        experiment = self.experiment
        kept = np.clip(_FACTORED_NODES / experiment.level.exchange.total, 4, 40)
        if np.isinf(experiment.lag):  # such steps can be long
            kept = max(kept, 12)
        share = int(np.ceil(kept * len(self.frames) / len(experiment.frames)))
        times = experiment.times[self.frames]
        return make_schedule(times, refinement * self.steps, min(share, self.steps), experiment.lag)


@dataclass(frozen=True, eq=False)
class Segment:
    """A model's trajectory through a window. All methods are collective.

    Attributes:
        controls: One column, as `layout` describes it.
        factored_at: The coefficients that the trajectory's factors were made for.
        memory: Of the misfit's second derivative by the controls, at weights that sum to 1.
        responses: By coefficient, how the best controls change with it, as last found.
    """

    window: ShootingInterval
    layout: Controls
    controls: Array
    trajectory: Trajectory
    factored_at: Coefficients
    memory: LimitedMemory
    responses: dict[Key, Array] = field(default_factory=dict)

    @cached_property
    def simulated(self) -> Residuals:
        """The trajectory at the sites."""
        window = self.window
        observer, level = window.experiment.observer, window.experiment.level
        return observer.sampled(level, window.frames, self.trajectory.frames)

    @cached_property
    def residuals(self) -> Residuals:
        """The data less the trajectory and its defect."""
        window, observer = self.window, self.window.experiment.observer
        rest = [observer.values[i] - u for i, u in zip(window.frames, self.simulated, strict=True)]
        if window.defect is not None:
            rest = [r - d for r, d in zip(rest, window.defect, strict=True)]
        return observer.where_seen(window.frames, rest)

    @cached_property
    def squares(self) -> Array:
        """The residuals' sum of squares, by frame and field."""
        return self.window.experiment.observer.squares(self.residuals)

    @cached_property
    def misfit(self) -> Array:
        """For each field, the residuals' sum of squares and the prior's penalty."""
        experiment = self.window.experiment
        penalty = self.controls * self.layout.prior(self.controls)
        mine = [penalty[self.layout.owners == i].sum() for i in range(len(experiment.names))]
        return self.squares.sum(axis=0) + experiment.comm.allreduce(np.array(mine))

    @cached_property
    def change(self) -> Array:
        """For each field, the sum of squares of how far the trajectory moves from its mean."""
        window, frames = self.window, self.trajectory.frames
        observer, level = window.experiment.observer, window.experiment.level
        moved = observer.sampled(level, window.frames, frames - frames.mean(axis=0))
        return observer.squares(observer.where_seen(window.frames, moved)).sum(axis=0)

    @cached_property
    def staleness(self) -> Array:
        """For each field, about the sum of squares by which the defect is out of date."""
        window, observer = self.window, self.window.experiment.observer
        if window.defect is None or window.measured is None:
            return np.full(len(window.experiment.names), np.inf)
        moved = [u - v for u, v in zip(self.simulated, window.measured, strict=True)]
        squares = observer.squares(observer.where_seen(window.frames, moved)).sum(axis=0)
        return (2 * self.distance(window.defect)) ** 2 * squares

    def moved(self, coefficients: Coefficients, controls: Array) -> "Segment":
        """The segment of other values for the same terms. It raises if they are ill-posed."""
        near = all(abs(coefficients[k] - v) <= 0.1 * abs(v) for k, v in self.factored_at.items())
        factors = self.trajectory.factors if near else ()
        level, schedule = self.window.experiment.level, self.trajectory.schedule
        trajectory = _run(
            self.window, self.layout, controls, coefficients, level, schedule, factors
        )
        if not near:
            trajectory.check_well_posed()
        factored_at = self.factored_at if near else coefficients
        return replace(self, controls=controls, trajectory=trajectory, factored_at=factored_at)

    def finely(self, level: Discretisation, refinement: int) -> Residuals:
        """The same trajectory at the sites, on `level` and with so many times the steps."""
        window, coefficients = self.window, self.trajectory.coefficients
        schedule = window.schedule(refinement)
        finer = _run(window, self.layout, self.controls, coefficients, level, schedule, keep=False)
        return window.experiment.observer.sampled(level, window.frames, finer.frames)

    def distance(self, one: Residuals, other: Residuals | None = None) -> float:
        """How far apart two trajectories are, over how much this one changes: the worst field's."""
        window, experiment = self.window, self.window.experiment
        gap = one if other is None else [a - b for a, b in zip(one, other, strict=True)]
        squares = experiment.observer.squares(experiment.observer.where_seen(window.frames, gap))
        floor = (0.01 * experiment.spreads) ** 2 * experiment.observer.counts[window.frames].sum(0)
        return float(
            np.sqrt(np.max(experiment.measured * squares.sum(axis=0) / (self.change + floor)))
        )


def shoot(
    window: ShootingInterval, coefficients: Coefficients, earlier: Segment | None = None
) -> Segment:
    """Run a model from the smoothed data, or from what was fitted for `earlier`. Collective.

    That segment must start at the same frame, but may have other terms and another length.

    Raises:
        ComputationError: If the run blows up.
    """
    level = window.experiment.level
    model = level.model(tuple(sorted(coefficients)))
    layout = Controls(window.metric, model, len(window.frames))
    responses: Mapping[Key, Array] = {}
    controls, memory = layout.zeros(1), LimitedMemory(window.experiment.comm)
    if earlier is not None:
        has_same_edge = not level.driven or earlier.trajectory.model.width == model.width
        if has_same_edge and earlier.window.frames == window.frames:
            memory = earlier.memory.copy()
        carried = np.column_stack([earlier.controls, *earlier.responses.values()])
        (old_start, old_edge), new = earlier.layout.split(carried), layout.zeros(carried.shape[1])
        start, edge = layout.split(new)
        frames, theirs = min(len(edge), len(old_edge)), earlier.trajectory.model.system.components
        start[:] = old_start
        for i, component in enumerate(model.system.components):
            if component in theirs:
                edge[:frames, :, i] = old_edge[:frames, :, theirs.index(component)]
        controls, responses = new[:, :1], dict(zip(earlier.responses, new[:, 1:].T, strict=True))
    trajectory = _run(window, layout, controls, coefficients, level, window.schedule())
    return Segment(window, layout, controls, trajectory, coefficients, memory, dict(responses))


def calibrated(segment: Segment, *, tolerance: float, most_steps: int) -> Segment:
    """The segment with its defect measured, and more steps if that in time is large. Collective.

    The fit then has the accuracy of the better simulation, at the cost of the worse.
    """
    coefficients, experiment = segment.trajectory.coefficients, segment.window.experiment
    if segment.factored_at != coefficients:
        segment = shoot(segment.window, coefficients, segment)
    halved = segment.finely(experiment.level, 2)
    while (
        segment.distance(segment.simulated, halved) > tolerance
        and 2 * segment.window.steps <= most_steps
    ):
        segment = shoot(
            replace(segment.window, pace=2 * segment.window.pace), coefficients, segment
        )
        halved = segment.finely(experiment.level, 2)
    window, quartered = segment.window, segment.finely(experiment.level, 4)
    sharper = segment.simulated if experiment.finer is experiment.level else _sharper(segment)
    rate = 0.0 if window.schedule(4).exact else 1 / 3  # of Richardson's extrapolation
    defect, in_time, in_space = [], [], []
    for u, u2, u4, v in zip(segment.simulated, halved, quartered, sharper, strict=True):
        best = u4 + rate * (u4 - u2)
        defect.append(best - u + v - u)
        in_time.append((best - u2 - rate * (u2 - u)) / 2)
        in_space.append(SPACE_DOUBT * (v - u))
    doubts = [experiment.observer.where_seen(window.frames, d) for d in (in_time, in_space)]
    window = replace(window, defect=defect, doubts=doubts, measured=segment.simulated)
    return replace(segment, window=replace(window, tolerance=tolerance))


def _sharper(segment: Segment) -> Residuals:
    """The trajectory with the error of its mesh removed, but not that of its steps."""
    experiment = segment.window.experiment
    try:
        return segment.finely(experiment.finer, 1)
    except ComputationError:  # shorter waves can need shorter steps to stay stable
        better, worse = (segment.finely(level, 4) for level in (experiment.finer, experiment.level))
        return [u + b - w for u, b, w in zip(segment.simulated, better, worse, strict=True)]


def _run(
    window: ShootingInterval,
    layout: Controls,
    controls: Array,
    coefficients: Coefficients,
    level: Discretisation,
    schedule: Schedule,
    factors: Sequence[Factors] = (),
    keep: bool = True,
) -> Trajectory:
    experiment, coarse = window.experiment, window.experiment.level
    start, edge = (part[..., 0] for part in layout.split(controls))
    start = level.start(experiment.frames[window.frames[0]]) + level.transferred(start, coarse)
    if level is not coarse and level.driven:
        whole = np.zeros((coarse.exchange.owned, len(edge), edge.shape[2]))
        whole[coarse.edge] = edge.swapaxes(0, 1)
        edge = np.array([level.transferred(f, coarse)[level.edge] for f in whole.swapaxes(0, 1)])
    model, limits = level.model(tuple(sorted(coefficients))), experiment.limits
    return run(model, coefficients, schedule, start, edge, limits, factors=factors, keep=keep)
