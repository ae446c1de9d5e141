"""One experiment, set up to drive hidden fields: its mesh, its waves and its smoothed frames."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

from mpi4py import MPI  # isort: skip
import numpy as np
from scipy import ndimage

from vsi_fenicsx.assembly.line import Line
from vsi_fenicsx.core.arrays import Array, along_axes
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import make_plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.hidden.waves import Waves
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.measurement.spline_fit import GridFit, PointFit
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.refinement.discretisation import Discretisation
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.system import Conditions

_DEGREE = 3
_NODES_A_WAVE = (3.0, 1.5, 1.5)  # by dimension
_MOST_WAVES = (200, 72, 18)  # along an axis
_FEWEST_FRAMES, _MOST_FRAMES = 8, 240
_FINEST = 0.8  # of the highest wavenumber
_TAPER = 0.15  # of a side


class Stage:
    """Rank-local.

    Attributes:
        frames: Each measured field at the nodes, shaped (times, nodes).
        window: At the nodes. It falls smoothly to zero at open boundaries and at holes.
        is_fine: Marks the shortest waves.
        boundaries: The kind of each.
        sample: The standard deviation that unit noise in the samples gives a wave's amplitude.
    """

    def __init__(self, problem: Problem, data: Snapshots, index: int, method: WideMethod) -> None:
        self.problem, self.data = problem, replace(data, is_local=True)
        alone: dict[str, Any] = {
            "experiments": [self.data],
            "frames": [problem.frames[index]],
            "comm": MPI.COMM_SELF,
        }
        self.plan = plan = make_plan(replace(problem, fields=data.names, **alone), 0, method)
        if len(plan.times) < _FEWEST_FRAMES:
            raise InputError(
                f"{data.source} has {len(plan.times)} usable frames, but a hidden field shows only "
                f"in {_FEWEST_FRAMES} or more. Record more."
            )
        periodic = [bool(axis.period) for axis in plan.survey.axes]
        counts = np.minimum(np.add(plan.spline_intervals, 1), _MOST_WAVES[data.dim - 1])
        cells = np.ceil(counts * _NODES_A_WAVE[data.dim - 1] / _DEGREE).astype(int)
        edges = [axis.breaks(n) for axis, n in zip(plan.survey.axes, cells, strict=True)]
        self.lattice = Lattice(grid_domain(edges, _DEGREE, MPI.COMM_SELF), edges)
        self.level = self._level(np.flatnonzero(periodic).tolist())
        self.waves = Waves(self.lattice, self.level.kept, periodic, counts.tolist())
        self.is_fine = self.waves.squares > _FINEST**2 * self.waves.squares[-1]
        self.boundaries = {
            side: "periodic" if periodic[AXES.index(side[0])] else kind.replace("auto", "unknown")
            for side, kind in problem.boundary.items()
        }
        self.window = self.waves.of_lattice(self._window())
        self._to_nodes = [
            Line(b, e, _DEGREE).curved(()) for b, e in zip(plan.bases, edges, strict=True)
        ]
        self._fit = GridFit(plan.bases, data.axes) if data.axes else PointFit(plan.bases)
        self._runs = np.array_split(
            np.array(plan.survey.frames), min(len(plan.times), _MOST_FRAMES)
        )
        self.times = np.array([data.times[run].mean() for run in self._runs])
        self.frames = {name: self._smoothed(name, is_noise=False) for name in data.names}
        samples = np.mean([len(run) for run in self._runs]) * data.read(data.names[0], 0).size
        self.sample = float(np.sqrt(self.level.mass.sum() / samples))

    def _level(self, periodic: Sequence[int]) -> Discretisation:
        problem = self.problem
        equations = Equations(
            {name: {} for name in problem.fields},
            problem.fields,
            Library(problem.terms),
            values={name: each.spline for name, each in problem.unknowns.items()},
        )
        ivp = InitialValueProblem(
            self.lattice.domain, Conditions(tuple(periodic)), {}, self.lattice
        )
        return Discretisation(ivp, equations, lambda x: np.ones(len(x), bool))

    def _window(self) -> Array:
        axes, factors = self.lattice.axes, []
        for name, x in zip(AXES, axes, strict=False):
            share = (x - x[0]) / np.ptp(x)
            ends = ((share, f"{name}min"), (1 - share, f"{name}max"))
            open_ends = [
                s for s, side in ends if self.boundaries[side] not in ("natural", "periodic")
            ]
            factors.append(np.prod([_rise(each / _TAPER) for each in open_ends], axis=0) + 0 * x)
        window = reduce(np.multiply.outer, factors)
        blind = np.any([span.blind for span in self.plan.spans], axis=0)
        if not blind.any():
            return window
        cells = [
            np.searchsorted(t.breaks[1:-1], x) for t, x in zip(self.plan.tests, axes, strict=True)
        ]
        distance = ndimage.distance_transform_edt(
            ~blind[np.ix_(*cells)], 1 / np.array(window.shape)
        )
        return window * _rise(2 * distance / _TAPER)

    def _smoothed(self, name: str, *, is_noise: bool) -> Array:
        data, model = self.plan.data, self.plan.measurement

        def nodal(frame: int) -> Array:
            samples = data.read(name, frame)
            if is_noise:
                rng = generator(0, model.streams[name], frame)
                samples = model.noise[name].draw(samples, rng, grain=False) + 0 * samples
            if isinstance(self._fit, GridFit):
                coefficients = self._fit(samples)
            else:
                seen = np.isfinite(samples)
                coefficients = self._fit(data.sites(frame)[seen], samples[seen])
            return self.waves.of_lattice(along_axes(self._to_nodes, coefficients))

        return np.array([np.mean([*map(nodal, run)], axis=0) for run in self._runs])

    @cached_property
    def noise(self) -> Mapping[str, Array]:
        """A draw of each measured field's noise, as `frames`."""
        return {name: self._smoothed(name, is_noise=True) for name in self.frames}

    def loads(self, values: Array) -> Array:
        """∫ w · field, for nodal values on the last axis."""
        return (self.level.mass @ values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)

    def tested(self, loads: Array) -> Array:
        """Loads against the waves under the window."""
        return self.waves.of_loads(self.window * loads)

    def finest(self, values: Array) -> Array:
        """The part of nodal values that lies in the shortest of the waves."""
        return self.waves.nodal(self.is_fine * self.waves.of_loads(self.loads(values)))

    def windowed(self, amplitudes: Array) -> Array:
        """A field that is given by its waves, against the clear ones under the window."""
        if self.window.min() < 1:
            amplitudes = self.tested(self.loads(self.waves.nodal(amplitudes)))
        return amplitudes[:, : self.clear]

    @cached_property
    def _power(self) -> Array:
        """For each measured field and wave, the mean square of its change, over its noise's."""
        found = []
        for name, frames in self.frames.items():
            signal, noise = (
                self.tested(self.loads(f)).var(axis=0) for f in (frames, self.noise[name])
            )
            found.append(self.waves.shell_means(signal) / (noise.mean() + 1e-12 * signal.max()))
        return np.array(found)

    @cached_property
    def clear(self) -> int:
        """How many of the first waves show more than noise."""
        shows = np.flatnonzero(self._power.max(axis=0) > 2)
        return max(int(shows.max(initial=0)) + 1, min(len(self.waves.squares), 8))

    @cached_property
    def wavenumber(self) -> float:
        """The squared wavenumber of the bulk of the change."""
        weights = np.maximum(self._power - 1, 1e-9).sum(axis=0)
        return float(max(np.average(self.waves.squares, weights=weights), self.waves.squares[1]))

    @cached_property
    def rate(self) -> float:
        """The angular frequency of the bulk of the change."""
        steps, rates = np.diff(self.times)[:, None], []
        for name, frames in self.frames.items():
            signal, noise = (self.tested(self.loads(f)) for f in (frames, self.noise[name]))
            moves = [np.mean((np.diff(each, axis=0) / steps) ** 2) for each in (signal, noise)]
            rates.append(np.sqrt(max(moves[0] - moves[1], 0) / signal.var(axis=0).mean()))
        return float(max(*rates, np.pi / np.ptp(self.times)))

    def on_samples(self, values: Array, frame: int) -> Array:
        """A nodal field at a frame's sites."""
        whole = self.waves.on_lattice(values, [len(axis) for axis in self.lattice.axes])
        if self.data.axes:
            return along_axes([*map(self.lattice.design, range(whole.ndim), self.data.axes)], whole)
        return self.lattice.at_points(whole[self.lattice.indices], self.data.sites(frame))


def _rise(share: Array) -> Array:
    """From 0 to 1, with no slope at either end."""
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2
