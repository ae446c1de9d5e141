"""Data of any kind as smooth functions of space, for starts, boundary values and inputs."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.smoothing import Filter, Sampling, Smoother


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
        self.comm = data.comm
        self.filter_frames = [reference]
        self.filter = lru_cache(None)(self._filter)
        self.has = lru_cache(None)(self._has)
        self.amplitudes = lru_cache(4 * len(data.names))(self._amplitudes)
        self._sampling = lru_cache(1)(lambda i: Sampling(self.smoother.modes, self.sites(i)))

    def sites(self, frame: int) -> tuple[Array, ...] | Array:
        """A grid's axes, or the points of a frame."""
        return self.data.axes or self.data.whole(self.data.sites(frame))

    def samples(self, name: str, frame: int) -> Array:
        """The values at `sites`."""
        with together(self.comm):
            values = self.data.read(name, frame)
        return self.data.whole(values)

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """The data's grid, or an even one that is about as fine as its points."""
        data = self.data
        if data.axes:
            return data.axes
        (low, high), frames = data.box, range(len(data.times) if data.is_scattered else 1)
        spacing = (np.prod(high - low) / max(len(self.sites(i)) for i in frames)) ** (1 / data.dim)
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
        return self._sampling(frame if self.data.is_scattered else 0)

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
