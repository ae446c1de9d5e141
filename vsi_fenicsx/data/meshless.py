"""Snapshots of a solver's values that no mesh can hold: on a grid if they form one, else points."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, grid_points
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.arrays import from_arrays
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.points import from_points
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.data.spacing import spacings
from vsi_fenicsx.data.stored import Cloud, Lattice, Sites, StoredMesh, rounding
from vsi_fenicsx.data.views import Stacked
from vsi_fenicsx.data.welding import Seams, first_at_place

type Fields = Mapping[str, Callable[[int], Array]]

_LEAST_FILL = 0.5
_NOISE = 1e-9  # of the extent: what summing a centroid leaves


def on_lattice(
    lattice: Lattice,
    times: Array,
    fields: Fields,
    spacing: tuple[float, ...] | None,
    source: str,
    notes: list[str],
) -> Snapshots:
    """A grid whose frames stay in their files. Rank-local."""
    shape, axes = tuple(map(len, lattice.axes)), dict(zip(AXES, lattice.axes, strict=False))
    axes = {name: values for name, values in axes.items() if len(values) > 1}
    if spacing:
        steps = zip(axes, spacings(spacing, len(axes), source), strict=True)
        axes = {name: np.arange(len(axes[name]), dtype=float) * step for name, step in steps}
        notes.append("The stored spacing is replaced.")

    def frame(read: Callable[[int], Array], index: int) -> Array:
        return read(index).reshape(shape[::-1]).squeeze()

    size = (len(times), *map(len, reversed(axes.values())))
    arrays = {k: Stacked(size, np.dtype(float), partial(frame, f)) for k, f in fields.items()}
    about: dict[str, Any] = {**axes, "source": source, "notes": notes}
    return from_arrays(t=times, fields=arrays, axis_order="t" + "".join(axes)[::-1], **about)


def at_points(
    clouds: Sequence[Sites], times: Array, fields: Fields, source: str, notes: list[str]
) -> Snapshots:
    """Values at sites that may change, or at one set for all frames. Rank-local."""
    distinct = [_Distinct(_as_cloud(sites)) for sites in clouds]
    extent = np.max([np.ptp(each.points, axis=0) for each in distinct], axis=0)
    spread = np.flatnonzero(extent > max(each.noise for each in distinct))
    if not len(spread):
        raise InputError(f"{source} has no extent in space. Give samples at two or more positions.")

    def values(name: str, index: int) -> Array:
        return distinct[index % len(distinct)].pick(name, fields[name](index), source)

    if len(distinct) == 1 and (found := _lattice(distinct[0].points, distinct[0].noise)):
        lattice, slots = found

        def filled(name: str, index: int) -> Array:
            frame = np.full(prod(map(len, lattice.axes)), np.nan)
            frame[slots] = values(name, index)
            return frame

        lazy = {name: partial(filled, name) for name in fields}
        return on_lattice(lattice, times, lazy, None, source, notes)
    notes += [f"{AXES[a]} is called {AXES[b]} here." for b, a in enumerate(spread) if a != b]
    largest = max(len(each.points) for each in distinct)
    check_memory(8 * len(times) * largest * (len(fields) + len(spread)), f"Reading {source}")
    points = [each.points[:, spread] for each in distinct]
    return from_points(
        t=times,
        points=points if len(points) > 1 else points[0],
        fields={name: [values(name, i) for i in range(len(times))] for name in fields},
        source=source,
        notes=notes,
    )


def _as_cloud(sites: Sites) -> Cloud:
    if isinstance(sites, Lattice):
        return Cloud(grid_points(sites.axes[::-1])[:, ::-1])
    if not isinstance(sites, StoredMesh):
        return sites
    rows = np.unique(sites.cells)
    rows = rows if sites.ghosts is None else rows[~sites.ghosts[rows]]
    return Cloud(sites.points[rows], rows)


class _Distinct:
    """A cloud with each place once."""

    def __init__(self, cloud: Cloud) -> None:
        if not np.isfinite(cloud.points).all():
            raise ValueError("not all of its points are finite")
        self.noise = rounding(cloud.points) + _NOISE * float(np.ptp(cloud.points, axis=0).max())
        own, first = np.arange(len(cloud.points)), first_at_place(cloud.points, self.noise)
        rows = own if cloud.rows is None else cloud.rows
        self.points, self._rows = cloud.points[first == own].astype(float), rows[first == own]
        self._seams = Seams(rows[first != own], rows[first[first != own]])

    def pick(self, name: str, values: Array, source: str) -> Array:
        self._seams.check(name, values, source)
        return values[self._rows]


def _lattice(points: Array, noise: float) -> tuple[Lattice, Any] | None:
    """The grid that the points fill but for holes, and each one's index in it with x fastest."""
    axes, indices = [], []
    for column in points.T:
        ordered = np.sort(column)
        starts = np.flatnonzero(np.r_[True, np.diff(ordered) > noise])
        indices.append(np.searchsorted(ordered[starts], column, side="right") - 1)
        levels = ordered[(starts + np.r_[starts[1:], len(ordered)]) // 2]
        even = np.linspace(levels[0], levels[-1], len(levels))
        axes.append(even if np.abs(levels - even).max() <= noise else levels)
    shape = tuple(map(len, axes))
    if len(points) < _LEAST_FILL * prod(shape):
        return None
    taken = np.zeros(shape, dtype=bool)
    taken[tuple(indices)] = True
    # The centroids of a regular triangulation fill every other place, which is no grid.
    edges = max(np.count_nonzero(np.diff(taken, axis=axis)) for axis in range(len(shape)))
    if edges > len(points) / 2 or taken.sum() < len(points):
        return None
    return Lattice(tuple(axes)), np.ravel_multi_index(tuple(indices), shape, order="F")
