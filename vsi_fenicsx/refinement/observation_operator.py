"""The observation operator: the matrices that take a simulated field to the samples."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from vsi_fenicsx.core.arrays import Array, Indices, Mask, midpoints
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.measurement.observations import Observations
from vsi_fenicsx.refinement.algebra import Matrix
from vsi_fenicsx.refinement.discretisation import Discretisation

type Residuals = list[Array]  # for each frame, a row for each site and a column for each field


class ObservationOperator:
    """The samples that lie in this rank's cells and in the region. Creating it is collective.

    Attributes:
        values: For each frame, a row for each site and a column for each field. NaN is a gap.
        counts: The number of samples of each frame and field, on all ranks.
    """

    def __init__(
        self,
        seen: Observations,
        frames: Sequence[int],
        names: Sequence[str],
        level: Discretisation,
        inside: Callable[[Array], Mask],
    ) -> None:
        self._seen, self._level, data = seen, level, seen.data
        self._clouds = list(frames) if data.is_scattered else [0] * len(frames)
        self._points: dict[int, Array] = {}
        self._cells: dict[int, Indices] = {}
        self._places: dict[int, tuple[int, Indices]] = {}  # how many sites in all, and which
        self.values: Residuals = []
        with together(seen.comm):
            for frame, cloud in zip(frames, self._clouds, strict=True):
                if cloud not in self._points:
                    points, cells = self._located(frame)
                    used = np.flatnonzero((cells >= 0) & inside(points))
                    self._points[cloud], self._cells[cloud] = points[used], cells[used]
                    self._places[cloud] = len(points), used
                samples = [data.read(name, frame).ravel()[used] for name in names]
                self.values.append(np.column_stack(samples))
        if level.ivp.lattice is None:
            numbers = level.domain.space.dofmap.index_map.local_range
            order = np.argsort(data.whole(np.arange(*numbers)))
            self._places[0] = len(order), order[numbers[0] + used]
        self.counts = seen.comm.allreduce(np.array([(v == v).sum(axis=0) for v in self.values]))
        self._sampling = cache(self._new_sampling)
        self._normals: dict[tuple[int, bytes], Matrix] = {}

    def _located(self, frame: int) -> tuple[Array, Indices]:
        """All sites, and this rank's cell of each or −1. On a mesh, a site is its own node."""
        data, domain, lattice = self._seen.data, self._level.domain, self._level.ivp.lattice
        if lattice is None:
            return domain.points[: domain.owned], np.arange(domain.owned)
        points = data.sites(frame)

        def places(x: Array) -> tuple[Indices, ...]:
            # A site on a face belongs to the later cell, whichever way round-off took it.
            return tuple(
                np.searchsorted(e[1:-1] - 1e-9 * np.diff(e).min(), x[:, i])
                for i, e in enumerate(lattice.edges)
            )

        cells = np.flatnonzero(self._level.active)
        table = np.full([len(e) - 1 for e in lattice.edges], -1)
        table[places(self._level.corners[cells].mean(axis=1))] = cells
        return points, table[places(points)]

    def _new_sampling(self, level: Discretisation, cloud: int) -> sparse.csr_array:
        points, cells, space = self._points[cloud], self._cells[cloud], level.domain.space
        if level.ivp.lattice is None or not len(points):
            nodes, weights = cells[:, None], np.ones((len(cells), 1))
        else:
            low, high = level.corners[cells, 0], level.corners[cells, -1]
            table = space.element.basix_element.tabulate(0, (points - low) / (high - low))
            nodes, weights = space.dofmap.list[cells], table[0, :, :, 0]
        sites = np.arange(len(points)).repeat(nodes.shape[1])
        entries = weights.ravel(), (sites, level.rows[nodes.ravel()])
        return sparse.csr_array(entries, shape=(len(points), level.exchange.local))

    def sampled(self, level: Discretisation, frames: Sequence[int], fields: Array) -> Residuals:
        """Fields, shaped (frames, nodes, fields), at the sites of `frames`. Collective."""
        return [
            self._sampling(level, self._clouds[frame]) @ level.exchange.spread(field)
            for frame, field in zip(frames, fields, strict=True)
        ]

    def where_seen(self, frames: Sequence[int], values: Residuals) -> Residuals:
        """`values`, with zeros at the gaps."""
        pairs = zip(frames, values, strict=True)
        return [np.where(np.isnan(self.values[frame]), 0.0, v) for frame, v in pairs]

    def noise(self, frame: int, seed: int) -> Array:
        """Unit noise for a frame's samples, which is the same on any number of ranks."""
        count, mine = self._places[self._clouds[frame]]
        drawn = np.random.default_rng([seed, frame]).standard_normal((count, self.counts.shape[1]))
        return self.where_seen([frame], [drawn[mine]])[0]

    def loads(self, frames: Sequence[int], residuals: Residuals) -> Array:
        """The transpose of `sampled`. Collective."""
        level, pairs = self._level, zip(frames, residuals, strict=True)
        parts = [self._sampling(level, self._clouds[frame]).T @ r for frame, r in pairs]
        return np.array([level.exchange.collect(part) for part in parts])

    def normal(self, frame: int) -> Matrix:
        """The matrix of the sum of squares over a frame's samples, for all fields of each node."""
        present: Mask = ~np.isnan(self.values[frame])
        key = self._clouds[frame], np.packbits(present).tobytes()
        if key not in self._normals:
            fields = present.shape[1]
            one = self._sampling(self._level, key[0])
            each = sparse.kron(one, sparse.eye_array(fields), "csr")[present.ravel()]
            self._normals[key] = self._level.exchange.compact(
                sparse.csr_array(each.T @ each), fields
            )
        return self._normals[key]

    def first_normal(self, frame: int) -> sparse.csr_array:
        """The same for the first field alone."""
        seen = self._sampling(self._level, self._clouds[frame])[~np.isnan(self.values[frame][:, 0])]
        return sparse.csr_array(seen.T @ seen)

    def squares(self, residuals: Residuals) -> Array:
        """The sum of squares of each frame and field. Collective."""
        return self._seen.comm.allreduce(np.array([np.sum(r**2, axis=0) for r in residuals]))

    def shared_variance(self, frames: Sequence[int], residuals: Residuals) -> Array:
        """For each field, the variance that neighbouring residuals clearly share. Collective.

        Noise shares none, so this is the part of the misfit that is not noise.
        """
        products, pairs, squares, count = np.zeros((4, self.values[0].shape[1]))
        size = np.prod([(len(axis) + 1) // 2 for axis in self._seen.axes])
        for frame, residual in zip(frames, residuals, strict=True):
            boxes, present = self._boxes[self._clouds[frame]], ~np.isnan(self.values[frame])
            sums = [[np.bincount(boxes, v, size) for v in part.T] for part in (residual, present)]
            total, members = self._seen.comm.allreduce(np.array(sums, dtype=float))
            own = self.squares([residual])[0]
            products += np.sum(total**2, axis=1) - own
            pairs += np.sum(members * (members - 1), axis=1)
            squares, count = squares + own, count + members.sum(axis=1)
        variance, pairs = squares / np.maximum(count, 1), np.maximum(pairs, 1)
        return np.clip(products / pairs - 3 * variance * np.sqrt(2 / pairs), 0, variance)

    @cached_property
    def _boxes(self) -> dict[int, Indices]:
        """The box of each site. A box is two samples wide."""
        axes = self._seen.axes
        walls = [midpoints(axis)[1::2] for axis in axes]
        return {
            cloud: np.ravel_multi_index(
                tuple(np.searchsorted(w, x) for w, x in zip(walls, points.T, strict=True)),
                [len(w) + 1 for w in walls],
            )
            for cloud, points in self._points.items()
        }
