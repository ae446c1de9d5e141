"""One experiment, prepared for fitting: its meshes, its samples and its scales."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import linearised
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.library.terms import is_rate
from vsi_fenicsx.measurement.coverage import present_counts
from vsi_fenicsx.measurement.pooling import SampleNoise, observed
from vsi_fenicsx.measurement.rates import with_rates
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.refinement.discretisation import Columns, Discretisation
from vsi_fenicsx.refinement.observation_operator import ObservationOperator
from vsi_fenicsx.simulation.data_problems import DataConditions, masked_samples
from vsi_fenicsx.simulation.resolution import data_wavenumbers

# By dimension: the degree, the pattern's wavenumber times the distance between nodes, the fewest
# nodes along an axis (without and with a ragged outline), and the most in all.
_DEGREE, _PHASE = (3, 3, 2), (0.25, 0.5, 0.7)
_FEWEST, _FEWEST_RAGGED, _MOST = (120, 36, 12), (120, 90, 20), (3000, 110**2, 24**3)
_MOST_OWN_NODES = (20_000, 45_000, 20_000)  # a run keeps a Jacobian for each of its steps
_BLOW_UP = 100  # times the largest sample


class Experiment:
    """What all models of one experiment share. Collective.

    Args:
        sharpness: The mesh is so many times finer than the pattern in the data suggests.

    Attributes:
        can_sharpen: Whether a finer mesh is possible.
        sharpened: Gives the same experiment with another sharpness.
        frames: The data's frames that are fitted. Everything else counts frames within these.
        lag: As for `make_schedule`.
        level: Where trajectories are fitted.
        measured: Which fields were measured. The others are rates, which only steady the fit.
        limits: The magnitude at which each field has blown up.
        spreads: Each field's standard deviation.
        noise: The standard deviation of each field's noise, as the regression saw it, or NaN.
        shared_noise: As in `SampleNoise`, for each field. `inflation` is the largest of any.
    """

    def __init__(self, problem: Problem, index: int, sharpness: float = 1.0) -> None:
        names, known = problem.equations, problem.assumptions[index]
        data, frames, self.lag = problem.experiments[index], problem.frames[index], known.lag
        noises: Mapping[str, SampleNoise] = {}
        if known.measurement and data.axes:
            data, frames, noises = observed(data, frames, known.measurement, np.isfinite(self.lag))
        equations = Equations(
            {name: {} for name in names},
            problem.fields,
            problem.library + Library(problem.terms_on(data)),
            known.boundaries,
            {name: noise.size for name, noise in noises.items()} or known.noise,
            known.periods,
            geometry=GEOMETRIES[problem.radial],
            values={name: each.spline for name, each in problem.unknowns.items()},
        )
        self.comm, self.names, self._inside = problem.comm, names, problem.inside
        self.measured = np.array([not is_rate(name) for name in names])
        self.frames = _from_first_whole(data, frames)
        data = with_rates(data, problem.fields)
        self.times = np.asarray(data.times, dtype=float)[self.frames]
        self.setting = setting = DataConditions(equations, data, {}, self.frames[0])
        # A pattern can grow far finer than it starts, and later segments start from it.
        setting.observations.filter_frames += [self.frames[len(self.frames) // 2], self.frames[-1]]
        self._edges: Sequence[Array] | None = None
        self._sharpness, self.can_sharpen = sharpness, False
        self.sharpened = partial(Experiment, problem, index)
        if data.domain:
            ivp = setting.on_mesh(None, setting.best_left_raw())
        elif known.nodal and data.axes:
            ivp = setting.on_grid(setting.vertices(), 1, setting.best_left_raw())
        else:
            self._edges = self._resolving_edges(problem.region is not None)
            ivp = setting.on_grid(self._edges, _DEGREE[data.dim - 1])
        self.level = Discretisation(ivp, equations, problem.inside)
        if (nodes := self.level.exchange.total) > _MOST_OWN_NODES[data.dim - 1]:
            raise ComputationError(
                f"The data's own mesh has {nodes} nodes, which is too many to keep a trajectory's "
                "derivatives. Refine a crop or a coarser copy."
            )
        self.observer = ObservationOperator(
            setting.observations, self.frames, names, self.level, self._inside
        )
        if (self.observer.counts.astype(bool).sum(axis=0) < 2).any():
            raise ComputationError("No whole cell with samples lies in the region. Widen it.")
        self.columns = Columns(self.level, linearised(problem).terms_on(data))
        self.noise = np.array([setting.observations.noise.get(name, np.nan) for name in names])
        self.shared_noise = np.array(
            [noises[name].shared if name in noises else 0.0 for name in names]
        )
        self.inflation = max((noise.inflation for noise in noises.values()), default=1.0)
        self.limits, self.spreads = self._scales()

    @cached_property
    def finer(self) -> Discretisation:
        """A level of higher degree, to measure the first's error. Data's own mesh has none."""
        if self._edges is None:
            return self.level
        ivp = self.setting.on_grid(self._edges, self.level.domain.degree + 1)
        return Discretisation(ivp, self.level.equations, self._inside)

    @cached_property
    def wavenumbers(self) -> Array:
        """Along each axis, the highest wavenumber of the pattern."""
        return data_wavenumbers(self.setting)

    def _resolving_edges(self, cut: bool) -> list[Array]:
        ends, seen = self.setting.vertices(), self.setting.observations
        d, ragged = len(ends) - 1, cut or masked_samples(seen, self.names).any()
        needed = self.wavenumbers * [np.ptp(x) for x in ends] / _PHASE[d]
        nodes = self._sharpness * np.maximum(needed, (_FEWEST_RAGGED if ragged else _FEWEST)[d])
        self.can_sharpen = self._sharpness == 1 and bool(np.prod(1.2 * nodes) < _MOST[d])
        nodes /= max((np.prod(nodes) / _MOST[d]) ** (1 / len(ends)), 1.0)
        cells = np.ceil(nodes / _DEGREE[d] - 1e-6).astype(int)
        return [np.linspace(x[0], x[-1], n + 1) for x, n in zip(ends, cells, strict=True)]

    def _scales(self) -> tuple[Array, Array]:
        values, count = self.observer.values, self.observer.counts.sum(axis=0)
        sizes = np.max([np.nanmax(np.abs(v), axis=0, initial=0.0) for v in values], axis=0)
        mean = self.comm.allreduce(sum(np.nansum(v, axis=0) for v in values)) / count
        squares = self.comm.allreduce(sum(np.nansum((v - mean) ** 2, axis=0) for v in values))
        sizes = np.max(self.comm.allgather(sizes), axis=0)
        # A field that is zero throughout one experiment has no scale of its own.
        sizes = np.where(sizes > 0, sizes, 1.0)
        return _BLOW_UP * sizes, np.maximum(np.sqrt(squares / count), 1e-3 * sizes)

    def can_start(self, frame: int) -> bool:
        """Whether a frame has enough of every field to start a trajectory from."""
        counts = self.observer.counts
        return frame == 0 or bool(np.all(counts[frame] >= 0.5 * counts[0]))


def _from_first_whole(data: Snapshots, frames: Sequence[int]) -> list[int]:
    """The frames from the first that has at least half as many samples as the fullest."""
    present, _ = present_counts(data, frames)
    return list(frames[int(np.argmax(present >= 0.5 * present.max())) :])
