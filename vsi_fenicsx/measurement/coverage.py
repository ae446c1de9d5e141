"""Which frames are lost, and where samples are too far apart to say what the field does."""

from collections.abc import Callable, Sequence

import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask, grid_points
from vsi_fenicsx.core.progress import with_progress
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.snapshots import Snapshots

_LEAST_WIDTH = 3  # samples; a narrower gap is no hole


def present_counts(data: Snapshots, frames: Sequence[int]) -> tuple[Array, Array]:
    """How many samples each frame's sparsest field has, and how many it lacks. Collective."""

    def count(frame: int) -> tuple[int, int]:
        missing = [np.isnan(data.owned(data.read(name, frame))) for name in data.names]
        most = max(int(mask.sum()) for mask in missing)
        return missing[0].size - most, most

    present, absent = np.sum(_over_frames(data, count, frames, "Counting gaps"), axis=1).T
    return present, absent


def _over_frames[R](
    data: Snapshots, work: Callable[[int], R], frames: Sequence[int], label: str
) -> list[list[R]]:
    calls = len(frames) / (1 if data.domain else data.comm.size)
    return data.over_frames(with_progress(work, label, calls), frames)


def filled(values: Array, domain: Domain) -> Array:
    """Values, with nodes along the last axis, with their mean in any gaps. Collective."""
    owned = values[..., : domain.owned]
    total, count = domain.comm.allreduce(
        np.array([np.nansum(owned, -1), np.isfinite(owned).sum(-1)])
    )
    return np.where(np.isnan(values), (total / np.maximum(count, 1))[..., None], values)


def grid_holes(missing: Mask, widths: Sequence[int] | int = _LEAST_WIDTH) -> Mask:
    """The gaps of a grid that are somewhere so many samples wide, with their thin tips."""
    if not missing.any():
        return missing
    from scipy import ndimage

    holes = ndimage.maximum_filter(ndimage.minimum_filter(missing, widths), widths)
    return ndimage.binary_dilation(holes, iterations=4 * np.max(widths), mask=missing)


def far_from(points: Array, probes: Array) -> tuple[Mask, float]:
    """Which probes lie in holes among scattered points, and the least radius of one: 1 or more."""
    from scipy.spatial import KDTree

    distances = KDTree(points).query(probes)[0]
    # Random points leave chance gaps. One this much above the usual has odds of 1 in 10 million.
    radius = max(1.0, np.quantile(distances, 0.2) * 72 ** (1 / points.shape[1]))
    return distances > radius, radius


def blind_intervals(
    data: Snapshots, frames: Sequence[int], breaks: Sequence[Array], reach: Array
) -> Mask:
    """For each frame, the boxes between `breaks` that hold part of a hole. Collective.

    A gap narrower than `reach` along each axis is no hole: the spline fit bridges it.
    """
    # A point on a knot belongs to the later interval, whichever way round-off took it.
    edges = [np.r_[-np.inf, b[1:-1] - 1e-9 * np.diff(b).min(), np.inf] for b in breaks]

    def blind(frame: int) -> Mask:
        return np.histogramdd(_in_holes(data, frame, breaks, reach), edges)[0] > 0

    return np.any(_over_frames(data, blind, frames, "Finding holes"), axis=1)


def _in_holes(data: Snapshots, frame: int, breaks: Sequence[Array], reach: Array) -> Array:
    missing = np.any([np.isnan(data.read(name, frame)) for name in data.names], axis=0)
    if data.domain:
        cells = data.domain.space.dofmap.list
        return data.sites(frame)[cells[missing[cells].any(axis=1)].ravel()]
    if data.axes:
        pixels = reach / [np.diff(axis).mean() for axis in data.axes]
        holes = grid_holes(missing, [max(_LEAST_WIDTH, round(n)) | 1 for n in pixels])
        return np.column_stack([*map(np.take, data.axes, holes.nonzero())])
    from scipy.spatial import KDTree

    axes = [np.interp(np.arange(0.25, len(b) - 1, 0.5), np.arange(len(b)), b) for b in breaks]
    probes = grid_points(axes) / reach
    far, radius = far_from(data.sites(frame)[~missing] / reach, probes)
    return probes[KDTree(probes[far]).query(probes)[0] <= radius] * reach
