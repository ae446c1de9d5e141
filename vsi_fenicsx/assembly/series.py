"""Stream frames through the fused form into rows whose number depends on neither mesh nor time."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched, islice
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dgemm

from vsi_fenicsx.assembly.stacks import OneByOne
from vsi_fenicsx.assembly.time_rules import TimeTests
from vsi_fenicsx.assembly.wide_tests import Restriction, SpaceTests
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.rates import streamed_rates

type Values = dict[str, Array]


class FieldSource(Protocol):
    """Gives frames as arrays that can be added."""

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[Values, Values]]: ...


@dataclass(frozen=True)
class KeptFields:
    """A source of one series, whose draws are made once and then taken from `kept`."""

    source: FieldSource
    kept: dict[Hashable, Any]

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[Values, Values]]:
        """As those of the source."""
        if (seed, grain) not in self.kept:
            self.kept[seed, grain] = [*self.source.draws(frames, seed, model, grain=grain)]
        return ((dict(values), noise) for values, noise in self.kept[seed, grain])


@dataclass(frozen=True)
class Series:
    """One experiment's tested columns, on rank 0.

    Attributes:
        columns: As (1 + draws, time summaries, tests, columns). First come those of the data, less
            the bias that noise gives nonlinear terms. The rest show how they change when fresh
            noise of the data's own kind is added, scaled so that their squares add to one draw's.
    """

    columns: Array
    space: SpaceTests
    time: TimeTests


def assemble_series(
    source: FieldSource,
    tester: OneByOne,
    model: MeasurementModel,
    frames: Sequence[int],
    times: Array,
    time: TimeTests,
    *,
    debias: bool,
    seeds: Sequence[int],
    smooth: Iterator[Values] | None = None,
) -> Array | None:
    """`Series.columns` on rank 0, with a draw of noise for each seed. None elsewhere. Collective.

    This is SIMEX. Adding noise a second time shifts each column as the first time did, so
    subtracting that shift removes the bias of any term, a user's too, to second order. The noise
    goes in with both signs so that its linear effect cancels.

    Args:
        smooth: The frames with less of their noise, to add the fresh noise to instead. This
            needs two seeds or more.
    """

    def tested(at: Array, values: Values, noise: Values, sign: float) -> Array:
        return tester({name: u + sign * noise[name] for name, u in values.items()}, at)

    draws, form, restriction = len(seeds), tester.form, tester.restriction
    noisy = [_with_noise(source, frames, seed, model) for seed in seeds]
    streams = zip(*(streamed_rates(each, time.times, form.rates) for each in noisy), strict=True)
    calm = None if smooth is None else streamed_rates(([v] for v in smooth), time.times, form.rates)
    sums = np.zeros((1 + draws, len(time.summary), len(restriction.touched), form.width))
    progress = Progress("Assembling", len(frames))
    for numbers in batched(range(len(frames)), tester.capacity):
        stack, at = [*islice(streams, len(numbers))], times[[frames[i] for i in numbers]]
        values = _stacked([frame[0][0] for frame in stack])
        noises = [_stacked([frame[j][1] for frame in stack]) for j in range(draws)]
        rows = base = tester(values, at)
        if calm is not None:
            values = _stacked([own for [own] in islice(calm, len(numbers))])
            base = tester(values, at)
        with np.errstate(invalid="ignore", over="ignore"):
            responses = np.array([tested(at, values, noise, 1.0) - base for noise in noises])
            if debias:
                opposite = np.array([tested(at, values, noise, -1.0) - base for noise in noises])
                even = (responses + opposite) / 2
                rows = rows - np.mean(_finite(even), axis=0)
                responses -= even
                # Noisy frames supply the scatter of the second order themselves. Smooth ones lack
                # it, and that of the estimated bias.
                if smooth is not None:
                    responses += np.sqrt((draws + 1) / (draws - 1)) * (even - even.mean(axis=0))
        for total, part in zip(sums, [rows, *_finite(responses) / np.sqrt(draws)], strict=True):
            add_frames(total, time.summary[:, numbers], part)
        progress.update(numbers[-1] + 1)
    return collect(sums, restriction, form.domain.comm)


def _stacked(frames: Sequence[Values]) -> Values:
    return {name: np.array([frame[name] for frame in frames]) for name in frames[0]}


def _with_noise(
    source: FieldSource, frames: Sequence[int], seed: int, model: MeasurementModel
) -> Iterator[tuple[Values, Values]]:
    """Each frame with one draw of all its noise: the grain, and an AR(1) process."""
    grain = next(source.draws(frames[:1], 2 * seed + 1, model, grain=True))[1]
    changing: Values = {}
    for values, fresh in source.draws(frames, 2 * seed, model):
        for name, innovation in fresh.items():
            noise = model.noise[name]  # rounding is drawn with its own memory
            memory = noise.memory if name in changing and not noise.is_undithered else 0.0
            changing[name] = memory * changing.get(name, 0.0) + np.sqrt(1 - memory**2) * innovation
        yield values, {name: changing[name] + grain[name] for name in values}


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
    """Add the ranks' parts on rank 0, one slice at a time to keep its memory low."""
    touched = comm.gather(restriction.touched)
    slices = sums.reshape(len(sums) * sums.shape[1], *sums.shape[2:])
    if touched is None:
        for part in slices:
            comm.Send(part, 0)
        return None
    count = int(np.prod(restriction.shape))
    if comm.size == 1 and len(touched[0]) == count:
        return sums
    whole = np.zeros((len(slices), count, sums.shape[-1]))
    whole[:, touched[0]] = slices
    for rank in range(1, comm.size):
        part = np.empty((len(touched[rank]), sums.shape[-1]))
        for total in whole:
            comm.Recv(part, rank)
            total[touched[rank]] += part
    return whole.reshape(*sums.shape[:2], count, -1)
