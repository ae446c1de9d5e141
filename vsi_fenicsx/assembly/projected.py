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
from vsi_fenicsx.assembly.series import Values, add_frames, collect
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array, Indices, along_axes
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.terms import Auxiliary, root_field
from vsi_fenicsx.measurement.denoising import Denoiser
from vsi_fenicsx.measurement.model import Distortion, MeasurementModel
from vsi_fenicsx.measurement.noise import Noise
from vsi_fenicsx.measurement.rates import streamed_rates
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

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[Values, Values]]:
        """Each frame's coefficients, and those of a draw of its changing noise or its `grain`."""

        def fit(frame: int) -> list[Values]:
            values, noise = {}, {}
            for name in self.data.names:
                samples = self.data.read(name, frame)
                rng = generator(
                    seed, model.streams[name], frame * (not model.noise[name].is_undithered)
                )
                values[name] = self.fitted(samples, frame)
                noise[name] = self._noise(samples, frame, model, model.noise[name], rng, grain)
            return [values, noise]

        return ((values, noise) for values, noise in self.in_turn(fit, frames))

    def in_turn(
        self, work: Callable[[int], list[Values]], frames: Sequence[int]
    ) -> Iterator[list[Values]]:
        """This rank's slabs of what `work` fits. Each rank fits a few frames at a time."""
        comm = self.domain.comm
        for batch in batched(frames, comm.size * max(_BATCH // prod(map(len, self.lattice)), 1)):
            with together(comm):
                mine = [work(frame) for frame in batch[comm.rank :: comm.size]]
            parts = [[[_cut(v, slab) for v in each] for each in mine] for slab in self._slabs]
            parts = comm.alltoall(parts) if comm.size > 1 else parts
            yield from (parts[i % comm.size][i // comm.size] for i in range(len(batch)))

    def own(self, values: Values) -> Values:
        """This rank's slab of whole fits."""
        return _cut(values, self._slab)

    def fitted(self, samples: Array, frame: int) -> Array:
        """The spline coefficients of samples at one frame's sites. Rank-local."""
        if self.data.axes:
            return self._grid_fit(samples)
        present = np.isfinite(samples)
        return self._point_fit(self.data.sites(frame)[present], samples[present])

    def restored(
        self, readings: Snapshots, frame: int, distortions: Sequence[Distortion]
    ) -> list[Values]:
        """The spline coefficients of a grid's frame with each distortion undone. Rank-local."""
        fits: list[Values] = [{} for _ in distortions]
        for field, name in enumerate(readings.names):
            samples = readings.read(name, frame)
            for fit, distortion in zip(fits, distortions, strict=True):
                fit[name] = self._grid_fit.restored(samples, distortion, frame, field)
        return fits

    def _noise(
        self,
        samples: Array,
        frame: int,
        model: MeasurementModel,
        noise: Noise,
        rng: np.random.Generator,
        grain: bool,
    ) -> Array:
        if not self.data.axes:
            # Drawn in the order of the points, so that a table's order does not matter.
            drawn = np.empty(len(samples))
            drawn[np.lexsort(self.data.sites(frame).T)] = noise.draw(samples, rng, grain=grain)
            return self.fitted(drawn + 0 * samples, frame)
        assert model.distortion is not None
        if noise.is_undithered and not grain:
            drawn = noise.rounding_error(self._grid_fit.smoothed(samples), rng) + 0 * samples
            return self._grid_fit(model.distortion.sharpened(drawn))
        if noise.is_white and not (model.distortion.blur.any() or np.isnan(samples).any()):
            size = np.sqrt((noise.grain if grain else noise.changing).variance)
            return size * self._grid_fit.of_white_noise(rng)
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


class DenoisedFields:
    """Such a series is small, so every rank holds all of its `frames`. Collective."""

    def __init__(
        self, source: ProjectedFields, denoisers: Mapping[str, Denoiser], frames: Sequence[int]
    ) -> None:
        self._source, self._denoisers, self._frames = source, denoisers, frames
        with together(source.domain.comm):
            self._values = {
                name: denoiser(np.array([source.data.read(name, frame) for frame in frames]))
                for name, denoiser in denoisers.items()
            }

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[Values, Values]]:
        """As `ProjectedFields.draws`. The noise passes through the same smoother."""
        noise = {}
        for name, values in self._values.items():
            rng = generator(seed, model.streams[name], 0)
            noise[name] = self._denoisers[name](model.noise[name].draw(values, rng, grain=grain))
        return zip(self._fits(self._values), self._fits(noise), strict=True)

    def calm(self) -> Iterator[Values]:
        """The frames with as little noise as can be."""
        return self._fits({name: denoiser.calm for name, denoiser in self._denoisers.items()})

    def _fits(self, series: Values) -> Iterator[Values]:
        for i, frame in enumerate(self._frames):
            yield self._source.own({n: self._source.fitted(u[i], frame) for n, u in series.items()})


def assemble_responses(
    source: ProjectedFields,
    form: FusedForm,
    restriction: Restriction,
    readings: Snapshots,
    distortions: Sequence[Distortion],
    frames: Sequence[int],
    summary: Array,
    mixing: Array,
) -> Array | None:
    """The columns with each later distortion undone, less those with the first. Collective.

    Args:
        summary: The combinations of frames to keep.
        mixing: The combinations of the form's columns to keep.

    Returns:
        (later distortions, summaries, tests, combinations) on rank 0, and None elsewhere.
    """

    def fit(frame: int) -> list[Values]:
        return source.restored(readings, frame, distortions)

    def tested(values: Values) -> Array:
        source.load(form, values)
        return restriction(form.assemble() @ mixing)

    sums = np.zeros((len(distortions) - 1, len(summary), len(restriction.touched), mixing.shape[1]))
    progress = Progress("Calibrating", len(frames))
    fits = streamed_rates(source.in_turn(fit, frames), source.data.times[list(frames)], form.rates)
    for i, (own, *others) in enumerate(fits):
        form.time.value = source.data.times[frames[i]]
        base = tested(own)
        for total, values in zip(sums, others, strict=True):
            change = np.nan_to_num(tested(values) - base, posinf=0, neginf=0)
            add_frames(total, summary[:, [i]], change[None])
        progress.update(i + 1)
    return collect(sums, restriction, form.domain.comm)
