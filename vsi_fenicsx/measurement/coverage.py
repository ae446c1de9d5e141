"""Which frames are lost, and where samples are too far apart to say what the field does."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.parallel import shared_out, together
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import GridSnapshots, PointSnapshots
from vsi_fenicsx.measurement.splines import Splines

type Samples = GridSnapshots | PointSnapshots | MeshSnapshots


def present_counts(data: Samples, frames: Sequence[int], comm: MPI.Comm) -> tuple[Array, Array]:
    """How many samples each frame's sparsest field has, and how many it lacks. Collective."""

    def count(frame: int) -> tuple[int, int]:
        end = data.domain.owned if isinstance(data, MeshSnapshots) else None
        missing = [np.isnan(data.read(name, frame)[:end]) for name in data.names]
        most = max(int(mask.sum()) for mask in missing)
        return missing[0].size - most, most

    if isinstance(data, MeshSnapshots):
        with together(comm):
            counts = np.array([count(frame) for frame in frames])
        counts = comm.allreduce(counts)
    else:
        counts = np.array(shared_out(count, frames, comm))
    return counts[:, 0], counts[:, 1]


def blind_intervals(
    data: Samples, frames: Sequence[int], tests: Sequence[Splines], reach: Array, comm: MPI.Comm
) -> list[Mask]:
    """For each frame, the tests' knot intervals that hold part of a hole. Collective.

    A gap narrower than `reach` along each axis is no hole: the spline fit bridges it.
    """
    breaks = [basis.breaks for basis in tests]
    if isinstance(data, MeshSnapshots):
        with together(comm):
            holes = np.array([_holding(_mesh_holes(data, frame), breaks) for frame in frames])
        return list(comm.allreduce(holes.astype(np.int32)) > 0)
    if isinstance(data, GridSnapshots):
        return shared_out(lambda f: _holding(_grid_holes(data, f, reach), breaks), frames, comm)
    return shared_out(
        lambda f: _holding(_empty_places(data, f, reach, breaks), breaks), frames, comm
    )


def _missing(data: Samples, frame: int) -> Mask:
    return np.any([np.isnan(data.read(name, frame)) for name in data.names], axis=0)


def _holding(points: Array, breaks: Sequence[Array]) -> Mask:
    # A point on a knot belongs to the later interval, whichever way round-off took it.
    edges = [np.r_[-np.inf, b[1:-1] - 1e-9 * np.diff(b).min(), np.inf] for b in breaks]
    return np.histogramdd(points, edges)[0] > 0


def _mesh_holes(data: MeshSnapshots, frame: int) -> Array:
    cells = data.domain.space.dofmap.list
    return data.domain.points[cells[_missing(data, frame)[cells].any(axis=1)].ravel()]


def _grid_holes(data: GridSnapshots, frame: int, reach: Array) -> Array:
    from scipy import ndimage

    widths = [
        max(3, round(r / np.diff(axis).mean())) | 1
        for r, axis in zip(reach, data.axes, strict=True)
    ]
    missing = _missing(data, frame)
    holes = ndimage.maximum_filter(ndimage.minimum_filter(missing, widths), widths)
    if holes.any():  # a hole includes its thin tips
        holes = ndimage.binary_dilation(holes, iterations=4 * max(widths), mask=missing)
    return np.column_stack([axis[i] for axis, i in zip(data.axes, holes.nonzero(), strict=True)])


def _empty_places(data: PointSnapshots, frame: int, reach: Array, breaks: Sequence[Array]) -> Array:
    from scipy.spatial import KDTree

    points = data.points[frame][~_missing(data, frame)] / reach
    axes = [np.interp(np.arange(0.25, len(b) - 1, 0.5), np.arange(len(b)), b) for b in breaks]
    probes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, data.dim) / reach
    distances = KDTree(points).query(probes)[0]
    # Random points leave chance gaps. One this much above the usual has odds of 1 in 10 million.
    radius = max(1.0, np.quantile(distances, 0.2) * 72 ** (1 / data.dim))
    centres = probes[distances > radius]
    if len(centres) == 0:
        return centres
    return probes[KDTree(centres).query(probes)[0] <= radius] * reach
