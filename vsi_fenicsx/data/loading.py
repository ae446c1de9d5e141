"""Open files of snapshots."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.arrays import numeric
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.labelled import from_xarray
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.options import ReadOptions, flag
from vsi_fenicsx.data.recorder import Recorder
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables


@dataclass(frozen=True)
class _Format:
    module: str
    suffixes: str
    options: str
    collective: bool = False


_ARRAYS = "fields time coords axis_order spacing frame_interval missing"
_TABLES = "fields time coords missing where group average decimal"
_FORMATS = (
    _Format("npz", ".npz", _ARRAYS),
    _Format("matlab", ".mat", _ARRAYS),
    _Format("hdf5", ".h5 .hdf5 .hdf", f"{_ARRAYS} group"),
    _Format("netcdf", ".nc .nc4 .cdf", f"{_ARRAYS} group"),
    _Format("delimited", ".csv .tsv .txt .dat", f"{_TABLES} encoding delimiter"),
    _Format("xlsx", ".xlsx .xlsm", f"{_TABLES} sheet"),
    _Format("tiff", ".tif .tiff", "fields axis_order spacing frame_interval missing"),
    _Format("xdmf", ".xdmf .xmf", "fields facet_tags tag_names", collective=True),
    _Format(
        "vtk", ".pvd .pvtu .vtu", "fields facet_tags tag_names frame_interval", collective=True
    ),
)


def load(path: PathLike, **options: Any) -> Snapshots:
    """Read one experiment from a file. Collective: every rank gets it, or the same error.

    The extension decides the format. Large files stay on disk, and are read frame by frame.

    Args:
        path: The file.
        **options: What the file does not settle, as for `load_experiments`.
    """
    return one_experiment(load_experiments(path, **options))


def load_experiments(paths: PathLike | Iterable[PathLike], **options: Any) -> list[Snapshots]:
    """Read every experiment in one file or several. Collective.

    Args:
        paths: The files.
        **options: What the files do not settle. Each is also a flag of the `vsi` command.

    Keyword Args:
        fields: The fields to read, in order: ["u", "v"], or {"u": "density"} to rename.
        time: The variable or column that holds the times.
        coords: Those that hold x, y and z.
        axis_order: The order of the arrays' axes, such as "tyx".
        spacing: The distance between samples, for all axes or for each.
        frame_interval: The time between frames.
        missing: Values that stand for "not measured", such as -9999.
        where: Conditions that a table's rows must meet, such as ["dose=10", "x>25"].
        group: The columns that tell experiments apart, or the HDF5 groups to read.
        average: Average a table's rows that share a time and a place.
        sheet: The worksheet.
        encoding: A text table's encoding.
        delimiter: The sign between its columns.
        decimal: Its decimal sign.
        facet_tags: The name of an XDMF file's boundary tags, or another file that holds them.
        tag_names: Names for those tags, such as {"inlet": 1}.
    """
    parsed = ReadOptions.parse(options)
    with together():
        files = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        if not files:
            raise InputError("No data was given. Name at least one file.")
        formats = [_format_of(path) for path in files]
    usable = {name for kind in formats for name in kind.options.split()}
    if unused := sorted(parsed.given - usable):
        raise InputError(f"{flag(unused[0])} does not apply to {files[0]}. Leave it out.")
    experiments = []
    for path, kind in zip(files, formats, strict=True):
        reader = import_module(f"vsi_fenicsx.data.formats.{kind.module}").read
        if kind.collective:
            experiments += reader(path, parsed)
        else:
            with together(), reading(path):
                experiments += reader(path, parsed)
    return experiments


def as_snapshots(data: Any) -> list[Snapshots]:
    """The experiments in anything that can stand for data. Collective.

    Args:
        data: Snapshots, a path, an xarray Dataset or DataArray, a mapping of arrays laid out
            like a grid file, a Recorder, or a list of these.
    """
    if isinstance(data, Snapshots):
        return [data]
    if isinstance(data, str | os.PathLike):
        return load_experiments(data)
    if isinstance(data, Recorder):
        return [data.snapshots()]
    xarray = sys.modules.get("xarray")  # whoever holds one of its objects has imported it
    if xarray and isinstance(data, xarray.Dataset | xarray.DataArray):
        return [from_xarray(data)]
    if isinstance(data, Mapping):
        arrays = {str(key): Variable(numeric(data[key], f"Array {key!r}")) for key in data}
        return [grid_from_variables(arrays, ReadOptions(), "the data", all_fields=True)]
    if isinstance(data, Sequence | Iterator) and not isinstance(data, bytes):
        if experiments := [found for item in data for found in as_snapshots(item)]:
            return experiments
        raise InputError("No data was given: the list is empty. Give at least one experiment.")
    raise InputError(
        f"An object of type {type(data).__name__} is not data by itself. Give a path, an xarray "
        "Dataset, a Recorder, or the result of load, from_arrays or from_points."
    )


def one_experiment(data: Any) -> Snapshots:
    """The one experiment in anything that can stand for data. Collective."""
    experiments = as_snapshots(data)
    if len(experiments) > 1:
        raise InputError(
            f"The data holds {len(experiments)} experiments, but this takes one: "
            f"{listing(each.source[-60:] for each in experiments)}. Choose it with --where or "
            "--group. In Python, load_experiments reads them all."
        )
    return experiments[0]


def _format_of(path: Path) -> _Format:
    with reading(path):
        if not path.exists():
            raise InputError(f"No such file: {path}. Check the name and the folder.")
        if not path.is_file():
            raise InputError(f"{path} is not a file. Name a data file.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or export it again.")
    for kind in _FORMATS:
        if path.suffix.lower() in kind.suffixes.split():
            return kind
    known = " ".join(kind.suffixes for kind in _FORMATS)
    raise InputError(f"The extension of {path} names no known format. Use one of {known}.")
