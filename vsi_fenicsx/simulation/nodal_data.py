"""Smoothed data at a domain's nodes, at any time."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from vsi_fenicsx.core.arrays import Array, lagrange_weights
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.library.terms import Auxiliary, root_field
from vsi_fenicsx.measurement.observations import Observations
from vsi_fenicsx.measurement.smoothing import Sampling
from vsi_fenicsx.simulation.lattice import Lattice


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

    def __call__(self, name: str | Auxiliary, time: float, axis: int | None = None) -> Array:
        """A field or its slope: cubic in time, and held outside the data's times."""
        frames = self.observations.around(root_field(name), time)
        times = self.observations.data.times[frames]
        at = np.clip(time, times.min(), times.max())
        weights = lagrange_weights(times, at)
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

    def _frame(self, name: str | Auxiliary, frame: int, axis: int | None = None) -> Array:
        if axis is not None or not isinstance(name, str) or name not in self._raw:
            return self._smooth(name, frame, () if axis is None else (axis,))
        data, comm = self.observations.data, self.observations.comm
        with together(comm):
            values = data.read(name, frame)
        if self._lattice is not None:
            # A periodic lattice may end with a image of the first sample.
            indices = zip(self._lattice.indices, values.shape, strict=True)
            values = values[tuple(i % n for i, n in indices)]
        if comm.allreduce(int(np.isnan(values).sum())):
            return np.where(np.isnan(values), self._smooth(name, frame), values)
        return values

    def _smooth(self, key: str | Auxiliary, frame: int, axes: tuple[int, ...] = ()) -> Array:
        """A field or an auxiliary field, differentiated along each of `axes`."""
        if not isinstance(key, str):
            along = range(self.observations.data.dim) if key[1] is None else [key[1]]
            return -np.sum([self._smooth(key[0], frame, (*axes, a, a)) for a in along], axis=0)
        values = self._sampling(axes)(self.observations.amplitudes(key, frame))
        return values if self._lattice is None else values[self._lattice.indices]

    def _new_sampling(self, axes: tuple[int, ...]) -> Sampling:
        data = self.observations.data
        where = self._lattice.axes if self._lattice else data.sites(0)
        orders = [axes.count(axis) for axis in range(data.dim)]
        return Sampling(self.observations.smoother.modes, where, orders)
