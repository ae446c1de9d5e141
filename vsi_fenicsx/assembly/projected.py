"""Samples projected onto splines, and from there into high-order elements."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import batched, count
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.line import Line
from vsi_fenicsx.assembly.series import Values
from vsi_fenicsx.core.arrays import Array, Indices, along_axes
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.terms import Auxiliary, root_field
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.spline_fit import GridFit, PointFit
from vsi_fenicsx.measurement.splines import Splines

_BATCH = 10_000  # nodes; a rank fits at least so many between two exchanges


class ProjectedFields:
    """Each frame is read and fitted by one rank, which sends the others their slabs. Collective.

    A slab is the spline coefficients, along x, that a rank's nodes feel.

    Args:
        bases: The splines along each axis.
        vertices: The mesh's vertices along each axis.
        radial: As for a `Domain`.
        at_nodes: Whether to integrate at the nodes, which a term like 1/x forbids at x = 0.
        depth: How many auxiliary fields are nested, as each widens the slabs.
    """

    def __init__(
        self,
        data: Snapshots,
        bases: Sequence[Splines],
        vertices: Sequence[Array],
        degree: int,
        comm: MPI.Comm,
        radial: int = 0,
        at_nodes: bool = True,
        depth: int = 1,
    ) -> None:
        self.data, self.domain = data, replace(grid_domain(vertices, degree, comm), radial=radial)
        # Integrating at the nodes means that no term ever sees an interpolated field.
        self.quadrature = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}
        if not at_nodes:
            self.quadrature = {"quadrature_degree": 2 * degree + 1}
        if data.axes:
            self._grid_fit = GridFit(bases, data.axes)
        else:
            self._point_fit = PointFit(bases)
        self._lines = [Line(b, v, degree) for b, v in zip(bases, vertices, strict=True)]
        self.lattice = [line.nodes for line in self._lines]
        indices = self.domain.lattice_indices(self.lattice)
        self._used, self._nodes = zip(
            *(np.unique(i, return_inverse=True) for i in indices), strict=True
        )
        reach = [self._lines[0].curved((radial,) * n)[self._used[0]] for n in range(depth + 1)]
        self._slab = np.flatnonzero(np.any(reach, axis=(0, 1)))
        self._slabs, parts = comm.allgather(self._slab), [self._slab, *[slice(None)] * 2]
        self._factor = cache(
            lambda i, powers: self._lines[i].curved(powers)[self._used[i]][:, parts[i]]
        )

    def fields(self, frames: Sequence[int]) -> Iterator[Values]:
        """Each frame's coefficients."""

        def fit(frame: int) -> Values:
            return {n: self.fitted(self.data.read(n, frame), frame) for n in self.data.names}

        return self._in_turn(fit, frames)

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[Values]:
        """Those of a draw of each frame's changing noise, or of its `grain`."""

        def fit(number: int) -> Values:
            streams = {n: generator(seed, model.streams[n], number) for n in self.data.names}
            return {n: self._noise(n, frames[number], model, g, grain) for n, g in streams.items()}

        return self._in_turn(fit, range(len(frames)))

    def _in_turn(self, work: Callable[[int], Values], frames: Sequence[int]) -> Iterator[Values]:
        """This rank's slabs of what `work` fits. Each rank fits a few frames at a time."""
        comm = self.domain.comm
        for batch in batched(frames, comm.size * max(_BATCH // prod(map(len, self.lattice)), 1)):
            with together(comm):
                mine = [work(frame) for frame in batch[comm.rank :: comm.size]]
            parts = [[_cut(values, slab) for values in mine] for slab in self._slabs]
            parts = comm.alltoall(parts) if comm.size > 1 else parts
            yield from (parts[i % comm.size][i // comm.size] for i in range(len(batch)))

    def fitted(self, samples: Array, frame: int) -> Array:
        """The spline coefficients of samples at one frame's sites. Rank-local."""
        if self.data.axes:
            return self._grid_fit(samples)
        present = np.isfinite(samples)
        return self._point_fit(self.data.sites(frame)[present], samples[present])

    def _noise(
        self, name: str, frame: int, model: MeasurementModel, rng: np.random.Generator, grain: bool
    ) -> Array:
        samples, noise = self.data.read(name, frame), model.noise[name]
        if not self.data.axes:
            # Drawn in the order of the points, so that a table's order does not matter.
            drawn = np.empty(len(samples))
            drawn[np.lexsort(self.data.sites(frame).T)] = noise.draw(samples, rng, grain=grain)
            return self.fitted(drawn + 0 * samples, frame)
        assert model.distortion is not None
        if noise.is_undithered and not grain:
            drawn = noise.rounding_error(self._grid_fit.smoothed(samples), rng) + 0 * samples
            return self._grid_fit(model.distortion.sharpened(drawn))
        if noise.is_white and not np.isnan(samples).any():
            size = np.sqrt((noise.grain if grain else noise.changing).variance)
            drawn = size * self._grid_fit.of_white_noise(rng)
            if not model.distortion.blur.any():
                return drawn
            # The same draw under any blur, so that columns can be interpolated between two.
            return self._grid_fit(model.distortion.sharpened(self._grid_fit.at_samples(drawn)))
        drawn = noise.draw(samples, rng, grain=grain) + 0 * samples
        return self._grid_fit(model.distortion.sharpened(drawn))

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None:
        """Set the form's fields and auxiliary fields from this rank's slab. Rank-local."""
        if self.domain.points.size == 0:
            return
        functions: list[tuple[str | Auxiliary, Any]] = [
            *form.fields.items(),
            *form.auxiliaries.items(),
        ]
        for key, function in functions:
            coefficients = values[root_field(key)]
            function.x.array[:] = sum(
                along_axes([*map(self._factor, count(), powers)], coefficients)[self._nodes]
                for powers in self._curvatures(key)
            )

    def _curvatures(self, key: str | Auxiliary) -> list[list[tuple[int, ...]]]:
        """The parts of a field. Each has, by axis, the radial powers of the curvatures it takes."""
        dim = self.domain.dim
        if isinstance(key, str):
            return [[()] * dim]
        base, axis = key
        powers = (
            {axis: 0} if axis is not None else dict(enumerate([self.domain.radial, 0, 0][:dim]))
        )
        return [
            [*part[:i], (*part[i], power), *part[i + 1 :]]
            for part in self._curvatures(base)
            for i, power in powers.items()
        ]


def _cut(values: Values, slab: Indices) -> Values:
    return {name: coefficients[slab] for name, coefficients in values.items()}
