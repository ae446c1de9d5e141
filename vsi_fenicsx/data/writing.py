"""Write snapshots to a grid file, a frame at a time."""

import os
import zipfile
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike, check_writable, replacing
from vsi_fenicsx.core.errors import InputError, VsiError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.formats.npz import FORMAT_VERSION
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.snapshots import AXES, Snapshots

_LONGEST_UNIT = 1000


def save(data: Snapshots, path: PathLike) -> None:
    """Write snapshots on a grid, with their units, to .npz or .h5. Collective; rank 0 writes.

    The file appears whole or not at all, and memory does not grow with the number of frames.
    """
    on_root(lambda: _save(data, Path(path)))


def check_destination(path: PathLike) -> None:
    """Refuse a path that `save` could not write. Rank-local."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot write {path}: end its name in {' or '.join(_WRITERS)}.")
    check_writable(path)


def _save(data: Snapshots, path: Path) -> None:
    check_destination(path)
    if not getattr(data, "axes", None):
        raise InputError(f"Cannot write {path}: a grid file holds only snapshots on a grid.")
    if clashes := [name for name in data.names if name in ("t", *AXES) or "/" in name]:
        raise InputError(
            f"Cannot write {path}: a field in a grid file cannot be called {listing(clashes)}. "
            "Rename it with --fields."
        )
    with replacing(path) as scratch:
        _WRITERS[path.suffix.lower()](data, scratch)


def _coordinates(data: Snapshots) -> dict[str, Array]:
    return dict(zip(("t", *AXES), (data.times, *data.axes), strict=False))


def _unit(data: Snapshots, name: str) -> str:
    unit = data.units.get(name, "")
    return f"{unit} since {data.epoch}" if name == "t" and unit and data.epoch else unit


def _entry(data: Snapshots, name: str) -> zipfile.ZipInfo:
    """An array's entry. Its comment holds the unit, where NumPy will not take it for a field."""
    entry = zipfile.ZipInfo(f"{name}.npy")
    entry.comment = _unit(data, name).encode()[:_LONGEST_UNIT]
    return entry


def _frames(data: Snapshots, name: str) -> Iterator[Array]:
    progress = Progress(f"Writing {name}", len(data.times))
    for frame in range(len(data.times)):
        yield np.ascontiguousarray(data.read(name, frame), dtype="<f8")
        progress.update(frame + 1)


def _write_npz(data: Snapshots, path: Path) -> None:
    coordinates = _coordinates(data)
    shape = tuple(map(len, coordinates.values()))
    with zipfile.ZipFile(path, "w") as archive:
        # Every array but the coordinates is a field, so the version cannot be one.
        archive.comment = b"vsi_fenicsx grid %d" % FORMAT_VERSION
        for name, values in coordinates.items():
            with archive.open(_entry(data, name), "w") as member:
                npy.write_array(member, np.asarray(values), allow_pickle=False)
        for name in data.names:
            with archive.open(_entry(data, name), "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                for values in _frames(data, name):
                    member.write(values.data.cast("B"))


def _claim(path: Path, size: int) -> None:
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _write_hdf5(data: Snapshots, path: Path) -> None:
    import h5py

    coordinates = _coordinates(data)
    shape = tuple(map(len, coordinates.values()))
    # HDF5 can crash on a full disk, so first see whether there is room.
    _claim(path, 8 * (sum(shape) + prod(shape) * len(data.names)) + 2**17)
    try:
        with h5py.File(path, "w", track_order=True) as file:
            file.attrs["vsi_fenicsx_grid_version"] = FORMAT_VERSION
            for name, values in coordinates.items():
                file.create_dataset(name, data=values).make_scale(name)
            for name in data.names:
                stored = file.create_dataset(name, shape, "<f8")
                for dim, axis in zip(stored.dims, coordinates, strict=True):
                    dim.attach_scale(file[axis])
                for frame, values in enumerate(_frames(data, name)):
                    stored[frame] = values
            for name in (name for name in file if name in data.units):
                file[name].attrs["units"] = _unit(data, name)
    except VsiError:
        raise
    except RuntimeError as error:  # how h5py reports a full disk when it closes a file
        raise OSError(str(error)) from None


_WRITERS = {".npz": _write_npz, ".h5": _write_hdf5, ".hdf5": _write_hdf5}
