"""Where and when two models' forecasts differ most. That is what to measure next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.mending import fitted_frames
from vsi_fenicsx.discovery.request import usable_frames
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.model.comparison import Divergence
from vsi_fenicsx.model.result import ResidualMap, Result, trajectory_record
from vsi_fenicsx.reconstruction import completed, shown_forecast

_LATER_FRAMES = 12
_PROFILE_POINTS = 2500


@dataclass(frozen=True)
class _Gaps:
    """The size of the difference in one field, with the places, at each time."""

    field: str
    times: Array
    sites: Sequence[Array]
    sizes: Sequence[Array]
    spread: float

    @property
    def largest(self) -> Array:
        return np.array([each.max(initial=0.0) for each in self.sizes])


def divergence(
    one: Result, other: Result, data: Snapshots, library: LibraryLike | None
) -> Divergence:
    """Of two results for one experiment. Collective.

    Raises:
        VsiError: If one of them cannot be forecast.
    """
    frames = usable_frames(data, fitted_frames(one, data))[0]
    record = trajectory_record(one)
    if "nodes_by_axis" in record:  # a driven fit, which may have begun after a bleach
        frames = [frame for frame in frames if data.times[frame] >= record["start_times"][0]]
    if one.sensors and other.sensors:
        found = [*_at_sensors(one, other)]
    else:
        ours, theirs = (_forecast(each, one, data, frames, library) for each in (one, other))
        names = [name for name in (*one.equations, *one.observed) if name in data.names]
        found = [_between(ours, theirs, name) for name in names]
    gaps = max(
        found, key=lambda each: each.largest.max() / (one.noise.get(each.field) or each.spread)
    )
    frame = int(gaps.largest.argmax())
    sites, sizes = gaps.sites[frame], gaps.sizes[frame]
    shown = np.union1d(evenly(len(sizes), _PROFILE_POINTS), sizes.argmax())
    return Divergence(
        gaps.field,
        float(gaps.times[frame]),
        tuple(sites[sizes.argmax()].tolist()),
        float(sizes.max()),
        one.noise.get(gaps.field),
        float(data.times[frames[-1]]),
        tuple(gaps.times.tolist()),
        tuple(gaps.largest.tolist()),
        ResidualMap(tuple(map(tuple, sites[shown].tolist())), tuple(sizes[shown].tolist())),
        data.labels,
    )


def _horizon(data: Snapshots, last: int, result: Result) -> Snapshots:
    """Up to a frame, and then as long again if the forecast needs nothing from the data."""
    times = data.times[: last + 1]
    is_closed = set(result.boundaries.values()) <= {"natural", "periodic"}
    if not is_closed or set(result.fields) - set(result.equations) or data.is_scattered:
        return replace(data, times=times)
    later = times[-1] + np.ptp(times) * np.arange(1, _LATER_FRAMES + 1) / _LATER_FRAMES
    readers = {name: partial(lambda n, i: data.read(n, min(i, last)), name) for name in data.names}
    return replace(data, times=np.r_[times, later]).computed(readers)


def _forecast(
    result: Result,
    leader: Result,
    data: Snapshots,
    frames: Sequence[int],
    library: LibraryLike | None,
) -> Snapshots:
    whole = completed(result, data, library)
    first, last = np.searchsorted(whole.times, data.times[[frames[0], frames[-1]]]).tolist()
    # The start is denoised by the model, and the boundaries must not tell the two apart.
    model = replace(result, boundaries=leader.boundaries)
    return shown_forecast(model, _horizon(whole, last, leader), first, library)


def _between(ours: Snapshots, theirs: Snapshots, name: str) -> _Gaps:
    frames = range(len(ours.times))
    sites = [
        np.column_stack([*map(ours.whole, ours.sites(i).T)])
        for i in (frames if ours.is_scattered else [0])
    ]
    sizes = [np.abs(ours.whole(ours.read(name, i) - theirs.read(name, i))).ravel() for i in frames]
    spread = float(np.nanstd(ours.whole(ours.read(name, 0)))) or 1.0
    sites *= len(sizes) // len(sites)
    return _Gaps(name, ours.times, sites, [*map(np.nan_to_num, sizes)], spread)


def _at_sensors(one: Result, other: Result) -> Iterator[_Gaps]:
    for name in one.equations:
        pairs = [
            pair for pair in zip(one.sensors, other.sensors, strict=True) if pair[0].field == name
        ]
        times = np.unique(np.concatenate([ours.times for ours, _ in pairs]))
        curves = [[np.interp(times, each.times, each.fitted) for each in pair] for pair in pairs]
        sizes = np.abs(np.diff(curves, axis=1)[:, 0].T)
        sites = np.c_[[ours.position for ours, _ in pairs]]
        yield _Gaps(name, times, [sites] * len(times), [*sizes], float(np.std(curves)) or 1.0)
