"""Stream frames through the fused form into rows whose number depends on neither mesh nor time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dger

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.survey import Survey
from vsi_fenicsx.assembly.time_rules import TimeTests
from vsi_fenicsx.assembly.wide_tests import Restriction, SpaceTests
from vsi_fenicsx.data.snapshots import Array
from vsi_fenicsx.progress import Progress

type Values = dict[str, Array]


class FieldSource(Protocol):
    """Gives frames as arrays that can be added, and puts such arrays into a form."""

    def stream(self, frames: Sequence[int], seed: int) -> Iterator[tuple[Values, Values]]: ...

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None: ...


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
    form: FusedForm,
    restriction: Restriction,
    survey: Survey,
    times: Array,
    time: TimeTests,
    *,
    debias: bool,
    seeds: Sequence[int],
) -> Array | None:
    """`Series.columns` on rank 0, with a draw of noise for each seed. None elsewhere. Collective.

    Adding noise a second time shifts each column as the first time did, so subtracting that
    shift removes the bias of any term, a user's too, to second order. The noise goes in with both
    signs so that its linear effect cancels.
    """

    def tested(values: Values, noise: Values, sign: float) -> Array:
        source.load(form, {name: u + sign * noise[name] for name, u in values.items()})
        return restriction(form.assemble())

    frames, draws = survey.frames, len(seeds)
    lasting = [next(source.stream(frames[:1], 2 * seed + 1))[1] for seed in seeds]
    streams = zip(*(source.stream(frames, 2 * seed) for seed in seeds), strict=True)
    sums = np.zeros((1 + draws, len(time.summary), len(restriction.touched), form.width))
    progress = Progress("Assembling", len(frames))
    for i, frame in enumerate(streams):
        form.time.value, values = times[frames[i]], frame[0][0]
        rows = tested(values, values, 0.0)
        bias = np.zeros_like(rows)
        for total, (_, fresh), kept in zip(sums[1:], frame, lasting, strict=True):
            noise = {name: _mixed(survey, name, fresh[name], kept[name]) for name in values}
            with np.errstate(invalid="ignore", over="ignore"):
                response = tested(values, noise, 1.0) - rows
                if debias:
                    opposite = tested(values, noise, -1.0) - rows
                    bias += _finite(response + opposite) / (2 * draws)
                    response = (response - opposite) / 2
            _add_frame(total, time.summary[:, i], _finite(response) / np.sqrt(draws))
        _add_frame(sums[0], time.summary[:, i], rows - bias)
        progress.update(i + 1)
    return _collect(sums, restriction, form.domain.comm)


def _mixed(survey: Survey, name: str, fresh: Array, kept: Array) -> Array:
    share = survey.persistence.get(name, 0.0)
    # Even exact data gets a trace, which shows how sharply each term reacts to short waves.
    size = max(survey.noise[name], 1e-9 * survey.spread[name])
    return size * (np.sqrt(1 - share) * fresh + np.sqrt(share) * kept)


def _finite(rows: Array) -> Array:
    # Extra noise can leave a term's domain, as with a logarithm, where the data does not.
    return np.where(np.isfinite(rows), rows, 0.0)


def _add_frame(total: Array, weights: Array, rows: Array) -> None:
    if np.count_nonzero(weights) == 1:
        total[np.flatnonzero(weights)] += weights.sum() * rows
    elif rows.size:
        dger(1.0, rows.ravel(), weights, a=total.reshape(len(total), -1).T, overwrite_a=True)


def _collect(sums: Array, restriction: Restriction, comm: MPI.Comm) -> Array | None:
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
