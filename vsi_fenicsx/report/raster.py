"""Reduce any snapshots to pictures of bounded size: lines in 1-D, images in 2-D, a slice in 3-D."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array, grid_points, midpoints
from vsi_fenicsx.core.parallel import on_root, together
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.snapshots import Snapshots

_MAX_ASPECT = 5.0


@dataclass(frozen=True, eq=False)
class Raster:
    """Evenly spaced pixel centres along x and perhaps y, in the plane z = `cut` for 3-D data."""

    axes: tuple[Array, ...]
    cut: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Pixels along each axis."""
        return tuple(map(len, self.axes))

    @property
    def points(self) -> Array:
        """Every pixel's coordinates."""
        axes = [*self.axes, *([] if self.cut is None else [np.array([self.cut])])]
        return grid_points(axes)

    @property
    def aspect(self) -> float:
        """Height over width of an image: true to scale, unless that would leave a sliver."""
        width, height = (np.ptp(axis) for axis in self.axes)
        return float(np.clip(height / width, 1 / _MAX_ASPECT, 2)) if width and height else 1.0


def raster_for(data: Snapshots, side: int) -> Raster:
    """At most `side` pixels an axis over the data, or 4 `side` in 1-D. Collective for meshes."""
    count = side if data.dim > 1 else 4 * side
    counts, box = [count] * data.dim, np.transpose(data.box)
    for i, axis in enumerate(data.axes):
        if np.allclose(np.diff(axis), np.ptp(axis) / max(len(axis) - 1, 1), 1e-3, 0):
            counts[i] = min(len(axis), count)
        if i == 2:
            box[2] = axis[len(axis) // 2]
    axes = tuple(np.linspace(box[i, 0], box[i, 1], counts[i]) for i in range(min(data.dim, 2)))
    return Raster(axes, float(box[2].mean()) if data.dim == 3 else None)


def pictures(data: Snapshots, raster: Raster, name: str, frames: Sequence[int]) -> Array:
    """A field on the raster, shaped (frame, x[, y]), with NaN where it has no value. Collective."""
    if data.domain:
        return _from_mesh(data, data.domain, raster, name, frames)
    return on_root(lambda: np.array([_picture(data, raster, name, frame) for frame in frames]))


def from_points(points: Array, values: Array, raster: Raster) -> Array:
    """Each pixel takes the nearest sample, or NaN if none is near. In 1-D, samples are joined."""
    if len(points) == 0:
        return np.full(raster.shape, np.nan)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        return np.interp(raster.axes[0], points[order, 0], values[order], np.nan, np.nan)
    axes, indices = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
    if math.prod(map(len, axes)) <= 4 * len(points):  # a grid with gaps, which can be exact
        grid = np.full([len(axis) for axis in axes], np.nan)
        grid[indices] = values
        return _from_grid(axes, grid, raster)
    from scipy.spatial import KDTree

    # Replicates at one point must not count as its neighbours.
    points, first = np.unique(points, axis=0, return_index=True)
    extents = np.ptp(points, axis=0)
    # Axes of very different lengths are probably in different units.
    scale = extents if 0 < 50 * extents.min() < extents.max() else 1.0
    tree = KDTree(points / scale)
    distance, nearest = tree.query(raster.points / scale)
    reach = tree.query(tree.data[nearest], k=[1 + 4 * points.shape[1]])[0][:, 0]
    return np.where(distance <= reach, values[first[nearest]], np.nan).reshape(raster.shape)


def value_range(values: Array) -> tuple[float, float]:
    """The smallest and largest finite value, moved apart if they are equal."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    margin = 0.0 if high > low else abs(low) / 2 or 1.0
    return low - margin, high + margin


def _picture(data: Snapshots, raster: Raster, name: str, frame: int) -> Array:
    if data.is_scattered:
        return from_points(data.sites(frame), data.read(name, frame), raster)
    return _from_grid(data.axes, data.read(name, frame), raster)


def _from_grid(axes: Sequence[Array], values: Array, raster: Raster) -> Array:
    if len(axes) == 1:
        return np.interp(raster.axes[0], axes[0], values)
    nearest = [
        np.searchsorted(midpoints(axis), wanted)
        for axis, wanted in zip(axes, [*raster.axes, np.array([raster.cut])], strict=False)
    ]
    return values[np.ix_(*nearest)].reshape(raster.shape)


def _from_mesh(
    data: Snapshots, domain: Domain, raster: Raster, name: str, frames: Sequence[int]
) -> Array:
    """Evaluate the finite-element field itself, so that holes and curved edges show as they are."""
    mesh, function = domain.mesh, dolfinx.fem.Function(domain.space)
    points = np.pad(raster.points, ((0, 0), (0, 3 - data.dim)))
    cells = _containing_cells(mesh, points)
    here = cells >= 0
    values = np.full((len(frames), len(points)), -np.inf)
    with together(mesh.comm):
        for row, frame in zip(values, frames, strict=True):
            function.x.array[:] = data.read(name, frame)
            if here.any():
                row[here] = np.fmax(function.eval(points[here], cells[here]).ravel(), -np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return np.where(np.isinf(values), np.nan, values).reshape(len(frames), *raster.shape)


def _containing_cells(mesh: dolfinx.mesh.Mesh, points: Array) -> NDArray[np.int32]:
    """This rank's cell around each point, or -1."""
    # DOLFINx's search has an absolute tolerance, which would fill the holes of a tiny mesh. A power
    # of two brings the mesh to unit size and back without rounding.
    scale = 2.0 ** -math.frexp(np.ptp(points, axis=0).max())[1]
    mesh.geometry.x[:] *= scale
    try:
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
        boxes = dolfinx.geometry.compute_collisions_points(tree, scale * points)
        hits = dolfinx.geometry.compute_colliding_cells(mesh, boxes, scale * points)
    finally:
        mesh.geometry.x[:] /= scale
    cells = np.full(len(points), -1, dtype=np.int32)
    found = np.diff(hits.offsets) > 0
    cells[found] = hits.array[hits.offsets[:-1][found]]
    return cells
