"""Turn what a solver's files hold into one experiment: on its mesh, on a grid or at points."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.arrays import coordinate
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.meshless import at_points, on_lattice
from vsi_fenicsx.data.naming import choose_fields, listing
from vsi_fenicsx.data.numbering import frame_times
from vsi_fenicsx.data.options import ReadOptions, flag
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.stored import Contents, Lattice, Sites, StoredFrame, StoredMesh, StoredTags
from vsi_fenicsx.data.welding import has_hanging_nodes, welded

_BOOKKEEPING = re.compile(
    r"(sub|mpi_?)?(domain|rank|partition)s?|(material|boundary|proc|processor|block)(_?ids?)?"
    r"|(global_?)?(cell|element|node|point)_?ids?|gmsh:.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Scalar:
    """One component of an array."""

    frames: Sequence[StoredFrame]
    column: int
    in_cells: bool
    is_label: bool


def experiments(
    files: Sequence[Path],
    contents_of: Callable[[Path, list[str]], Contents],
    options: ReadOptions,
    source: str,
) -> list[Snapshots]:
    """An experiment from each file, or from all if they are numbered frames. Collective."""
    with together():
        found = []
        for file in files:
            with reading(file):
                found.append((contents_of(file, notes := list[str]()), notes))
    if len(set(files)) > 1 and all(_frame_count(contents) == 1 for contents, _ in found):
        whole, notes = Contents(), found[0][1]
        for contents, _ in found:
            whole.extend(contents)
        notes.append(f"{len(files)} numbered parts are its frames.")
        return [_experiment(whole, [file.stem for file in files], options, source, notes)]
    return [
        _experiment(contents, None, options, str(file), notes)
        for file, (contents, notes) in zip(files, found, strict=True)
    ]


def _frame_count(contents: Contents) -> int:
    return max(map(len, [*contents.at_nodes.values(), *contents.in_cells.values()]), default=0)


def _experiment(
    contents: Contents, names: list[str] | None, options: ReadOptions, source: str, notes: list[str]
) -> Snapshots:
    """If each frame has a file of its own, `names` are those. Collective."""
    from vsi_fenicsx.data.meshes import checked_mesh, mesh_snapshots

    with together(), reading(source):
        scalars = _chosen(contents, options, source, notes)
        leader = next(iter(scalars.values()))
        times = _times(leader.frames, names, options.frame_interval, source, notes)
        order, times = np.argsort(times).tolist(), coordinate(np.sort(times), "t", source)
        places = _sites(scalars, order, source)
        sizes = [_size(sites) for sites in places]

        def read(scalar: _Scalar, index: int) -> Array:
            with reading(source):
                values, size = scalar.frames[order[index]].read(), sizes[index % len(sizes)]
                if size not in (None, len(values)):
                    raise ValueError(f"{len(values)} values for {size} places")
                return values.reshape(len(values), -1)[:, scalar.column]

        fields = {name: partial(read, scalar) for name, scalar in scalars.items()}
        notes += ["The values lie at the centres of the cells."] * leader.in_cells
        sites, mesh = places[0], None
        if options.spacing and not (isinstance(sites, Lattice) and len(places) == 1):
            raise InputError(f"--spacing does not apply to {source}. Leave it out.")
        if len(places) > 1:
            notes.append("The points change between frames, so it is read as scattered samples.")
        elif isinstance(sites, StoredMesh):
            samples = ((k, f(i)) for i in evenly(len(times), 3)[::-1] for k, f in fields.items())
            mesh, seams = welded(checked_mesh(sites, source), samples, source, notes)
            if has_hanging_nodes(mesh):
                notes.append("The mesh has hanging nodes, so it is read as scattered samples.")
                mesh = None
        if mesh is None:
            _refuse_tags(options, source)
            if isinstance(sites, Lattice) and len(places) == 1:
                return on_lattice(sites, times, fields, options.spacing, source, notes)
            return at_points(places, times, fields, source, notes)
        tags = _tags(contents, options.facet_tags, mesh.points.shape[1], notes)

    def continuous(name: str, index: int) -> Array:
        seams.check(name, values := fields[name](index), source)
        return values

    checked = {name: partial(continuous, name) for name in fields}
    return mesh_snapshots(mesh, times, checked, tags, options, source, notes)


def _scalars(contents: Contents) -> dict[str, _Scalar]:
    """A vector v gives v_0, v_1 and so on, without the zeros that pad it."""
    found = {}
    # A finite-volume code's values at the nodes are interpolated from those in its cells.
    for name, frames in (contents.at_nodes | contents.in_cells).items():
        first = frames[0].read()
        count = prod(first.shape[1:])
        if count == 3:
            used = first.any(axis=0) | frames[-1].read().any(axis=0)
            count = max(int(np.flatnonzero(used).max(initial=0)) + 1, _dim(frames[0].sites()))
        is_label = first.dtype.kind != "f" or bool(_BOOKKEEPING.fullmatch(name))
        for i in range(count):
            key = f"{name}_{i}" if count > 1 else name
            if key in found:
                raise ValueError(f"two of its arrays are called {key}")
            found[key] = _Scalar(frames, i, name in contents.in_cells, is_label)
    return found


def _chosen(
    contents: Contents, options: ReadOptions, source: str, notes: list[str]
) -> dict[str, _Scalar]:
    """The fields, which share their times and their kind of site."""
    if not (found := _scalars(contents)):
        raise InputError(
            f"{source} has no values at the mesh's nodes or in its cells. Write continuous "
            "Lagrange functions to it, with their times."
        )
    likely = list(found)
    if not options.fields:
        best = min((scalar.is_label, scalar.in_cells) for scalar in found.values())
        likely = [name for name in found if (found[name].is_label, found[name].in_cells) == best]
        if others := [name for name in found if name not in likely]:
            notes.append(f"Labels or values of cells, and passed over: {listing(others)}.")
    chosen = choose_fields(likely, options.fields, source, notes)
    first, *rest = chosen.values()
    times = [frame.time for frame in found[first].frames]
    check_size(len(times), (), len(chosen), source)
    if odd := [name for name in rest if [frame.time for frame in found[name].frames] != times]:
        raise InputError(
            f"{source}: {listing(odd)} and {first!r} are stored at different times. Choose "
            "fields that share theirs with --fields."
        )
    if odd := [name for name in rest if found[name].in_cells != found[first].in_cells]:
        raise InputError(
            f"{source}: of {listing(odd)} and {first!r}, some lie at the nodes and some in the "
            "cells. Choose one kind with --fields."
        )
    return {name: found[key] for name, key in chosen.items()}


def _times(
    frames: Sequence[StoredFrame],
    names: list[str] | None,
    interval: float | None,
    source: str,
    notes: list[str],
) -> Array:
    stored = [frame.time for frame in frames]
    if names:
        if len(names) != len(frames):
            raise InputError(f"{source}: not every file has the fields. Choose with --fields.")
        return np.array(frame_times(names, stored, interval, source, notes))
    if interval:
        if len(set(stored)) < len(stored) and len(set(stored)) > 1:
            coordinate(stored, "t", source)  # a frame that is written twice is no further step
        notes += [f"The stored t is replaced by steps of {interval:g}."] * (len(set(stored)) > 1)
        places = np.argsort(np.argsort(np.array(stored, float), kind="stable"))
        return places.astype(float) * interval
    if None in stored and len(stored) > 1:
        raise InputError(f"{source} has no times. Give --frame-interval if they are evenly spaced.")
    return np.array([time or 0.0 for time in stored])


def _sites(scalars: Mapping[str, _Scalar], order: list[int], source: str) -> list[Sites]:
    """Where the values lie in each frame, or once if that is the same in all."""
    leader, *others = scalars.values()
    known, places = {}, list[Sites]()
    for frame in (leader.frames[index] for index in order):
        if frame.key not in known:
            sites = frame.sites()
            known[frame.key] = places[-1] if places and _same(sites, places[-1]) else sites
        places.append(known[frame.key])
    for other in others:
        for index, sites in zip(order, places, strict=True):
            frame = other.frames[index]
            if known.get(frame.key) is not sites and not _same(frame.sites(), sites):
                raise InputError(
                    f"{source} has fields on different meshes. Choose some with --fields."
                )
            known[frame.key] = sites
    if all(sites is places[0] for sites in places):
        return places[:1]
    if meshes := [sites.points for sites in places if isinstance(sites, StoredMesh)]:
        boxes = np.array([(points.min(axis=0), points.max(axis=0)) for points in meshes])
        if np.ptp(boxes, axis=0).max() > 1e-5 * np.ptp(boxes[0], axis=0).max():
            raise InputError(
                f"{source}: the mesh changes, and its boundary moves. Write all frames on one mesh."
            )
    return places


def _same(first: Sites, second: Sites) -> bool:
    if isinstance(first, Lattice) and isinstance(second, Lattice):
        return all(map(np.array_equal, first.axes, second.axes))
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return type(first) is type(second) and all(np.array_equal(a, b) for a, b in pairs)


def _size(sites: Sites) -> int | None:
    if isinstance(sites, Lattice):
        return prod(map(len, sites.axes))
    return len(sites.points) if getattr(sites, "rows", None) is None else None


def _dim(sites: Sites) -> int:
    if isinstance(sites, Lattice):
        return sum(len(axis) > 1 for axis in sites.axes)
    extent = np.ptp(sites.points, axis=0)
    return int(np.count_nonzero(extent > 1e-9 * extent.max()))


def _refuse_tags(options: ReadOptions, source: str) -> None:
    for name in ("facet_tags", "tag_names"):
        if getattr(options, name) not in (None, "none"):
            raise InputError(f"{flag(name)} does not apply: {source} is not read as a mesh.")


def _tags(contents: Contents, wanted: str | None, dim: int, notes: list[str]) -> StoredTags | None:
    from vsi_fenicsx.data.formats.xdmf import is_xdmf, tags_from

    if wanted == "none":
        return None
    if wanted and (is_xdmf(wanted) or not contents.tags):
        return tags_from(wanted, dim, notes)
    return contents.tags(wanted, dim) if contents.tags else None
