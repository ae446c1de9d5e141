"""One pass over a field's frames: their outliers, and a little of each for the later steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, evenly
from vsi_fenicsx.core.parallel import shared_out
from vsi_fenicsx.core.progress import with_progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.frame_faults import thumbnails
from vsi_fenicsx.measurement.outliers import Patch, find_outliers

SAMPLE_SIZE = 1_000_000  # readings; a fault that none of so many shows is too rare to matter
_BLOCK = 100_000  # readings that are handled at once


@dataclass(frozen=True)
class Scan:
    """One field of one frame, without its outliers.

    Attributes:
        lingering: For each neighbouring frame, the outliers that it shows too.
        missing: How many samples are NaN.
    """

    outliers: Patch
    lingering: Mapping[int, Indices]
    thumbnail: Array
    bottom: float
    top: float
    missing: int


def scanned(
    data: Snapshots, name: str, frames: Sequence[int], threshold: float, floor: float, thin: bool
) -> dict[int, Scan]:
    """Scan every frame. Collective.

    Searching for outliers is slow. If a sample of the frames has none, the others are searched
    only where they reach well beyond that sample's range.

    Args:
        threshold: That of `find_outliers`, like `floor`. With 0, there is no search.
        thin: Whether to judge a sample by its neighbours in time, as there are few in space.
    """
    size, listed = prod(map(len, data.axes)), set(frames)
    length = len(frames) if thin else max(_BLOCK // size, 1)
    blocks = [frames[start : start + length] for start in range(0, len(frames), length)]
    sample = evenly(len(blocks), max(SAMPLE_SIZE // (length * size), 2))
    plausible = np.inf, -np.inf

    def scan(block: int) -> list[Scan]:
        readings = [data.read_narrow(name, frame) for frame in blocks[block]]
        stack: Any = np.array(readings) if len(readings) > 1 else readings[0][None]
        places, values = np.zeros(0, np.intp), np.zeros(0)
        bottoms, tops = _ranges(stack)
        if threshold and (bottoms.min() < plausible[0] or tops.max() > plausible[1]):
            search = _in_time if thin else find_outliers
            places, values = search(stack.astype(float, copy=False), threshold, floor)
        if places.size:
            stack = stack.astype(float)
            stack.flat[places] = np.nan  # a mended value can pass the level where readings clip
            bottoms, tops = _ranges(stack)
            stack.flat[places] = values
        starts = np.searchsorted(places, size * np.arange(len(stack) + 1))
        missing = np.isnan(stack).reshape(len(stack), -1)
        scans = []
        for i, (frame, thumbnail) in enumerate(zip(blocks[block], thumbnails(stack), strict=True)):
            own = slice(starts[i], starts[i + 1])
            outliers = places[own] - i * size, values[own]
            lingering = {
                other: _shown_by(data.read(name, other), readings[i], outliers)
                for other in (frame - 1, frame + 1)
                if outliers[0].size and other in listed
            }
            gaps = np.count_nonzero(missing[i])
            scans.append(Scan(outliers, lingering, thumbnail, bottoms[i], tops[i], int(gaps)))
        return scans

    work = with_progress(scan, f"Examining {name}", len(blocks) / data.comm.size)
    found = dict(zip(sample, shared_out(work, sample, data.comm), strict=True))
    seen = [each for scans in found.values() for each in scans]
    if not any(each.outliers[0].size for each in seen):
        low, high = min(each.bottom for each in seen), max(each.top for each in seen)
        plausible = low - (high - low) / 10, high + (high - low) / 10
    rest = [block for block in range(len(blocks)) if block not in found]
    found.update(zip(rest, shared_out(work, rest, data.comm), strict=True))
    in_order = [each for block in range(len(blocks)) for each in found[block]]
    return dict(zip(frames, in_order, strict=True))


def _ranges(stack: Array) -> tuple[Array, Array]:
    """Each frame's lowest and highest reading."""
    axes = tuple(range(1, stack.ndim))
    bottoms = np.fmin.reduce(stack, axes, initial=np.inf)
    return bottoms.astype(float), np.fmax.reduce(stack, axes, initial=-np.inf).astype(float)


def _in_time(stack: Array, threshold: float, floor: float) -> Patch:
    """As `find_outliers`, in each sensor's series."""
    places, values = find_outliers(stack.reshape(len(stack), -1).T, threshold, floor)
    sensors, frames = np.divmod(places, len(stack))
    places = frames * stack[0].size + sensors
    order = np.argsort(places)
    return places[order], values[order]


def _shown_by(other: Array, frame: Any, outliers: Patch) -> Indices:
    """The outliers of `frame` where the `other` is nearer to the reading than to its mending."""
    places, mended = outliers
    there = other.flat[places]
    return places[np.abs(there - frame.flat[places]) < np.abs(there - mended)]


def true_outliers(scans: Mapping[int, Scan]) -> dict[int, Patch]:
    """Without those that fade into the data of the next frame, which are sharp features."""
    true = {frame: scan.outliers[0] for frame, scan in scans.items()}
    places, counts = np.unique(np.concatenate([*true.values()]), return_counts=True)
    stuck = places[counts > len(scans) / 2]
    for frame in [*scans, *reversed([*scans])]:
        for other, shared in scans[frame].lingering.items():
            true[frame] = np.setdiff1d(true[frame], np.setdiff1d(shared, np.r_[true[other], stuck]))
    return {
        frame: (true[frame], scan.outliers[1][np.isin(scan.outliers[0], true[frame])])
        for frame, scan in scans.items()
        if true[frame].size
    }
