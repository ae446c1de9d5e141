"""Stream frames through the fused form into rows whose number depends on neither mesh nor time.

Some frames are probed: they are assembled again with fresh noise of the data's own kind, added
with both signs. The odd part of the change is a draw of the noise in the columns. The even part is
the bias that noise gives any nonlinear term, a user's too, to second order. This is SIMEX.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import batched, islice
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dgemm

from vsi_fenicsx.assembly.stacks import OneByOne
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array, Indices, evenly
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.library.terms import rate_name
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.rates import slope_weights, streamed_rates

type Values = dict[str, Array]

CHANGING, GRAIN, RATES = SOURCES = "changing", "grain", "rates"


class FieldSource(Protocol):
    """Gives frames, and draws of their noise, as arrays that can be added."""

    def fields(self, frames: Sequence[int]) -> Iterator[Values]: ...

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[Values]: ...


@dataclass(frozen=True)
class KeptFields:
    """A source of one series, whose arrays are made once and then taken from `kept`."""

    source: FieldSource
    kept: dict[Hashable, Any]

    def fields(self, frames: Sequence[int]) -> Iterator[Values]:
        """As those of the source."""
        return self._once(tuple(frames), self.source.fields(frames))

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[Values]:
        """As those of the source."""
        key = tuple(frames), seed, grain
        return self._once(key, self.source.draws(frames, seed, model, grain=grain))

    def _once(self, key: Hashable, stream: Iterator[Values]) -> Iterator[Values]:
        if key not in self.kept:
            self.kept[key] = [*stream]
        return map(dict, self.kept[key])


@dataclass(frozen=True)
class Relevelled:
    """A source in which one field has another gain and offset."""

    source: FieldSource
    field: str
    gain: float
    offset: float

    def fields(self, frames: Sequence[int]) -> Iterator[Values]:
        """As those of the source."""
        for values in self.source.fields(frames):
            yield values | {self.field: self.gain * values[self.field] + self.offset}

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[Values]:
        """Those of the source."""
        return self.source.draws(frames, seed, model, grain=grain)


@dataclass(frozen=True)
class Schedule:
    """What is kept of a pass over the frames, as slices of one array.

    Attributes:
        summary: The combinations of frames that are kept, of the columns and of their bias.
        probes: The places among `frames` of those that are probed, rising, with repeats.
        draws: How many of the probes are kept one by one.
        sources: The kinds of noise that are drawn.
    """

    frames: tuple[int, ...]
    times: Array
    summary: Array
    probes: Indices
    draws: int
    sources: tuple[str, ...]
    debias: bool
    seed: int

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Of "columns", "bias", each source's draws, and the frames that those were "drawn" at."""
        counts = {"columns": len(self.summary), "bias": len(self.summary) * self.debias}
        counts |= dict.fromkeys([*self.sources, "drawn"], self.draws)
        ends = np.cumsum([*counts.values()]).tolist()
        return {key: slice(end - counts[key], end) for key, end in zip(counts, ends, strict=True)}

    @cached_property
    def kept(self) -> Indices:
        """The numbers of the probes that are kept."""
        return np.array(evenly(len(self.probes), self.draws), dtype=np.intp)

    @cached_property
    def rate_noise(self) -> float:
        """The noise of a rate over that of a frame."""
        return float(np.linalg.norm(slope_weights(self.times, len(self.times) // 2)[1]))

    @cached_property
    def bias_weights(self) -> Array:
        """Each probe's share in each summary. The bias is linear in time between probes."""
        places, which, repeats = np.unique(self.probes, return_inverse=True, return_counts=True)
        position = np.interp(self.times, self.times[places], np.arange(len(places)))
        before = np.minimum(position.astype(int), len(places) - 2)
        weights = np.zeros((len(places), len(self.summary)))
        np.add.at(weights, before, (self.summary * (1 + before - position)).T)
        np.add.at(weights, before + 1, (self.summary * (position - before)).T)
        return (weights / repeats[:, None])[which].T


def assemble_series(
    source: FieldSource, tester: OneByOne, model: MeasurementModel, schedule: Schedule
) -> Array | None:
    """The schedule's (slices, tests, columns) on rank 0, and None elsewhere. Collective."""
    form, restriction, slices = tester.form, tester.restriction, schedule.slices
    sums = np.zeros((slices["drawn"].stop, len(restriction.touched), form.width))
    versions = ([values] for values in source.fields(schedule.frames))
    stream = (values for [values] in streamed_rates(versions, schedule.times, form.rates))
    noises = {kind: _draws(source, kind, model, schedule) for kind in schedule.sources}
    progress = Progress("Assembling", len(schedule.frames))
    for numbers in batched(range(len(schedule.frames)), tester.capacity):
        values, times = _stacked([*islice(stream, len(numbers))]), schedule.times[list(numbers)]
        rows = tester(values, times)
        add_frames(sums[slices["columns"]], schedule.summary[:, numbers], rows)
        for probes in batched(np.flatnonzero(np.isin(schedule.probes, numbers)), tester.capacity):
            own = schedule.probes[list(probes)] - numbers[0]
            probed = {name: u[own] for name, u in values.items()}
            is_kept, slots = np.isin(probes, schedule.kept), np.isin(schedule.kept, probes)
            sums[slices["drawn"]][slots] = rows[own][is_kept]
            for kind, draws in noises.items():
                noise = _stacked([*islice(draws, len(probes))])
                with np.errstate(invalid="ignore", over="ignore"):
                    change = tester(_added(probed, noise, 1), times[own]) - rows[own]
                    if schedule.debias:
                        opposite = tester(_added(probed, noise, -1), times[own]) - rows[own]
                        even = _finite((change + opposite) / 2)
                        add_frames(sums[slices["bias"]], schedule.bias_weights[:, probes], even)
                        change -= even
                sums[slices[kind]][slots] = _finite(change[is_kept])
        progress.update(numbers[-1] + 1)
    return collect(sums, restriction, form.domain.comm)


def _draws(
    source: FieldSource, kind: str, model: MeasurementModel, schedule: Schedule
) -> Iterator[Values]:
    frames = [schedule.frames[i] for i in schedule.probes]
    seed = len(SOURCES) * schedule.seed + SOURCES.index(kind)
    for noise in source.draws(frames, seed, model, grain=kind == GRAIN):
        if kind == RATES:
            yield {rate_name(name): schedule.rate_noise * u for name, u in noise.items()}
        else:
            yield noise


def _added(values: Values, noise: Values, sign: int) -> Values:
    return {name: u + sign * noise.get(name, 0.0) for name, u in values.items()}


def _stacked(frames: Sequence[Values]) -> Values:
    return {name: np.array([frame[name] for frame in frames]) for name in frames[0]}


def _finite(rows: Array) -> Array:
    # Extra noise can leave a term's domain, as with a logarithm, where the data does not.
    return np.where(np.isfinite(rows), rows, 0.0)


def add_frames(total: Array, weights: Array, rows: Array) -> None:
    """Add the frames' rows to each summary in `total`, with weights as (summaries, frames)."""
    summaries, frames = np.nonzero(weights)
    if len(summaries) <= len(rows):  # a frame that is not finite must not reach the others
        for i, j in zip(summaries, frames, strict=True):
            total[i] += weights[i, j] * rows[j]
    elif rows.size:
        flat = total.reshape(len(total), -1).T
        dgemm(1.0, rows.reshape(len(rows), -1).T, weights.T, 1.0, flat, overwrite_c=True)


def collect(sums: Array, restriction: Restriction, comm: MPI.Comm) -> Array | None:
    """Add the ranks' (slices, tests, columns) on rank 0, one by one to keep its memory low."""
    touched = comm.gather(restriction.touched)
    if touched is None:
        for part in sums:
            comm.Send(part, 0)
        return None
    count = int(np.prod(restriction.shape))
    if comm.size == 1 and len(touched[0]) == count:
        return sums
    whole = np.zeros((len(sums), count, sums.shape[-1]))
    whole[:, touched[0]] = sums
    for rank in range(1, comm.size):
        part = np.empty((len(touched[rank]), sums.shape[-1]))
        for total in whole:
            comm.Recv(part, rank)
            total[touched[rank]] += part
    return whole
