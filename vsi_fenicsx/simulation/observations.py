"""Data of any kind as smooth functions of space and time: starts, boundary values and inputs."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD, together
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import GridSnapshots, PointSnapshots, Snapshots
from vsi_fenicsx.measurement.smoothing import Filter, Smoother
from vsi_fenicsx.measurement.spline_modes import Sampling
from vsi_fenicsx.simulation.lattice import Lattice


def noise_levels(settings: Mapping[str, Any]) -> dict[str, float]:
    """The standard deviation of each field's noise, where a result's settings give it."""
    given = settings.get("noise")
    return {
        name: float(value)
        for name, value in (given.items() if isinstance(given, Mapping) else ())
        if isinstance(value, Real) and 0 <= float(value) < np.inf
    }


class Observations:
    """Smooths frames on demand. Every rank does the same work. All methods are collective.

    Args:
        periods: Along each axis, or None.
        noise: The standard deviation of each field's noise, where it is known.
        reference: The frame from which each field's filter is chosen.

    Attributes:
        filter_frames: Add to them before any smoothing, and the roughest decides the filter.
    """

    def __init__(
        self,
        data: Snapshots,
        periods: Sequence[float | None],
        noise: Mapping[str, float],
        reference: int,
    ) -> None:
        self.data, self.periods, self.noise, self.reference = data, periods, noise, reference
        self.comm = data.domain.comm if isinstance(data, MeshSnapshots) else WORLD
        self.filter_frames = [reference]
        self.filter = lru_cache(None)(self._filter)
        self.has = lru_cache(None)(self._has)
        self.amplitudes = lru_cache(4 * len(data.names))(self._amplitudes)
        self._sampling = lru_cache(1)(lambda i: Sampling(self.smoother.modes, self.sites(i)))

    def sites(self, frame: int) -> tuple[Array, ...] | Array:
        """A grid's axes, or the points of a frame."""
        data = self.data
        if isinstance(data, GridSnapshots):
            return data.axes
        if isinstance(data, PointSnapshots):
            return data.points[frame]
        assert isinstance(data, MeshSnapshots)
        return self.all_nodes(data.domain.points)

    def samples(self, name: str, frame: int) -> Array:
        """The values at `sites`."""
        with together(self.comm):
            values = self.data.read(name, frame)  # type: ignore[attr-defined]
        return self.all_nodes(values) if isinstance(self.data, MeshSnapshots) else values

    def all_nodes(self, nodal: Array) -> Array:
        """The rows of all ranks, in an order that does not depend on their number."""
        assert isinstance(self.data, MeshSnapshots)
        return np.concatenate(self.comm.allgather(nodal[: self.data.domain.owned]))[self._order]

    @cached_property
    def _order(self) -> Indices:
        assert isinstance(self.data, MeshSnapshots)
        domain = self.data.domain
        points = np.concatenate(self.comm.allgather(domain.points[: domain.owned]))
        return np.argsort(points @ np.sqrt([2, 3, 5][: domain.dim]))

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """The data's grid, or an even one that is about as fine as its points."""
        data = self.data
        if isinstance(data, GridSnapshots):
            return data.axes
        clouds = data.points if isinstance(data, PointSnapshots) else [np.asarray(self.sites(0))]
        clouds = [cloud for cloud in clouds if len(cloud)]
        low = np.min([cloud.min(axis=0) for cloud in clouds], axis=0)
        high = np.max([cloud.max(axis=0) for cloud in clouds], axis=0)
        spacing = (np.prod(high - low) / max(map(len, clouds))) ** (1 / data.dim)
        return tuple(
            np.linspace(a, b, int(np.clip((b - a) / spacing, 4, 4096)))
            for a, b in zip(low, high, strict=True)
        )

    @cached_property
    def smoother(self) -> Smoother:
        """The splines that frames are fitted with."""
        return Smoother(self.axes, self.periods)

    def _has(self, name: str, frame: int) -> bool:
        return not np.isnan(self.samples(name, frame)).all()

    def _at(self, frame: int) -> Sampling:
        return self._sampling(frame if isinstance(self.data, PointSnapshots) else 0)

    def _filter(self, name: str) -> Filter:
        frames = {self.around(name, self.data.times[i])[0] for i in self.filter_frames}
        filters = [
            self.smoother.choose(self._at(i), self.samples(name, i), self.noise.get(name))
            for i in sorted(frames)
        ]
        return max(filters, key=lambda chosen: chosen.cutoff)

    def _amplitudes(self, name: str, frame: int) -> Array:
        cutoff = self.filter(name).cutoff
        return self.smoother.fit(self._at(frame), self.samples(name, frame), cutoff)

    def around(self, name: str, time: float) -> list[int]:
        """The two frames up to `time` and the two after it, of those that hold the field."""
        split = int(np.searchsorted(self.data.times, time, side="right"))
        sides = (range(split - 1, -1, -1), range(split, len(self.data.times)))
        frames = [i for side in sides for i in islice((j for j in side if self.has(name, j)), 2)]
        if not frames:
            raise InputError(f"{self.data.source}: the field {name!r} has no values. Fill it in.")
        return frames

    def wavenumbers(self, name: str, frame: int) -> Array:
        """Along each axis, the wavenumber that a mesh must resolve: (rms u‴ / spread)^(1/3)."""
        values, amplitudes = self.samples(name, frame), self.amplitudes(name, frame)
        spread = np.nanstd(values)
        if spread <= 1e-9 * np.nanmax(np.abs(values)):
            return np.zeros(self.data.dim)
        thirds = [
            Sampling(self.smoother.modes, self.sites(frame), (3 * unit).tolist())(amplitudes)
            for unit in np.eye(self.data.dim, dtype=int)
        ]
        return np.array([np.mean((t[~np.isnan(values)] / spread) ** 2) for t in thirds]) ** (1 / 6)


class NodalData:
    """Observations at a domain's nodes. It serves a system as its known values. Collective.

    Args:
        lattice: The nodes' grid. Without one, they are those of the data's mesh.
        raw: The fields to take as they are at the nodes that have a sample.
    """

    def __init__(
        self, observations: Observations, lattice: Lattice | None, raw: Sequence[str] = ()
    ) -> None:
        self.observations, self._lattice, self._raw = observations, lattice, raw
        self.frame = lru_cache(16 * len(observations.data.names))(self._frame)
        self._sampling = lru_cache(None)(self._new_sampling)

    def __call__(self, name: str, time: float, axis: int | None = None) -> Array:
        """A field or its slope: cubic in time, and held outside the data's times."""
        frames = self.observations.around(name, time)
        times = self.observations.data.times[frames]
        at = np.clip(time, times.min(), times.max())
        weights = [np.prod([(at - b) / (a - b) for b in times if b != a]) for a in times]
        return np.sum(
            [w * self.frame(name, i, axis) for w, i in zip(weights, frames, strict=True) if w], 0
        )

    def keep_all_frames(self) -> None:
        """Smooth no frame twice, for runs that pass the same times again and again."""
        self.frame = lru_cache(None)(self._frame)

    def variance(self, name: str) -> float:
        """The variance of the noise in a field's values at the nodes."""
        if name in self._raw:
            return self.observations.noise.get(name, 0.0) ** 2
        return self.observations.filter(name).variance

    def _frame(self, name: str, frame: int, axis: int | None = None) -> Array:
        if axis is not None or name not in self._raw:
            return self._smooth(name, frame, axis)
        data, comm = self.observations.data, self.observations.comm
        with together(comm):
            values = data.read(name, frame)  # type: ignore[attr-defined]
        if self._lattice is not None:
            # A periodic lattice may end with a image of the first sample.
            indices = zip(self._lattice.indices, values.shape, strict=True)
            values = values[tuple(i % n for i, n in indices)]
        if comm.allreduce(int(np.isnan(values).sum())):
            return np.where(np.isnan(values), self._smooth(name, frame), values)
        return values

    def _smooth(self, name: str, frame: int, slope: int | None = None) -> Array:
        values = self._sampling(slope)(self.observations.amplitudes(name, frame))
        return values if self._lattice is None else values[self._lattice.indices]

    def _new_sampling(self, slope: int | None) -> Sampling:
        data = self.observations.data
        where = self._lattice.axes if self._lattice else data.domain.points  # type: ignore[attr-defined]
        orders = [int(axis == slope) for axis in range(data.dim)]
        return Sampling(self.observations.smoother.modes, where, orders)
