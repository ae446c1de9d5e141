"""Open files of snapshots."""

import os
from collections.abc import Iterable, Iterator, Sequence, Set, ValuesView
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.arrays import numeric
from vsi_fenicsx.data.formats import Format, format_of
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.in_memory import from_dataframes, from_object, is_a
from vsi_fenicsx.data.labels import dealt_labels, with_labels
from vsi_fenicsx.data.masks import finished
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.numbering import expanded, families, title
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.sequences import joined
from vsi_fenicsx.data.shared_copy import read_once
from vsi_fenicsx.data.snapshots import Snapshots


def load(path: PathLike | Any, **options: Any) -> Snapshots:
    """Read one experiment from a file. Collective: every rank gets it, or the same error.

    The extension decides the format. Large files stay on disk, and are read frame by frame.

    Args:
        path: A file, a folder or glob of numbered frames, or data in memory such as a DataFrame.
        **options: What the file does not settle, as for `load_experiments`.
    """
    return one_experiment(load_experiments(path, **options))


def load_experiments(paths: PathLike | Iterable[PathLike] | Any, **options: Any) -> list[Snapshots]:
    """Read every experiment in one file or several. Collective.

    Args:
        paths: One or several of what `load` takes. Numbered files of one frame each are joined.
        **options: What the files do not settle. Each is also a flag of the `vsi` command.

    Keyword Args:
        fields: The fields to read, in order: ["u", "v"], or {"u": "density"} to rename.
        time: The variable or column that holds the times.
        coords: Those that hold x, y and z.
        axis_order: The order of the arrays' axes, such as "tyx".
        spacing: The distance between samples, for all axes or for each: 0.5, or "0.5 um".
        frame_interval: The time between frames: 2, or "2 min".
        positions: Where a wide table's sensors are, in the order of their columns: [3, 8, 13], or
            "3mm,8mm,13mm". The field is u, unless `fields` names it.
        sensors: Which columns those are: names, with ? for any text, such as "thermistor_?". By
            default, the numeric columns other than time.
        missing: Values that stand for "not measured", such as -9999.
        mask: A picture's or .npy file's name, or an array: true inside the region to keep. A
            stack gives each frame its own.
        where: Conditions that a table's rows must meet, such as ["dose=10", "x>25"].
        group: The columns that tell experiments apart, or the HDF5 groups to read.
        labels: The conditions of separate files, such as {"dose": [0, 1, 3]}: a value for each
            path, or else for each experiment, or one for all.
        average: Average a table's rows that share a time and a place.
        sheet: The worksheet.
        encoding: A text table's encoding.
        delimiter: The sign between its columns.
        decimal: Its decimal sign.
        facet_tags: The name of an XDMF file's boundary tags, or another file that holds them.
        tag_names: Names for those tags, such as {"inlet": 1}.
    """
    parsed = ReadOptions.parse(options)
    experiments = _labelled(paths, parsed) if parsed.labels else _experiments(paths, parsed)
    if parsed.mask is not None or parsed.units:
        with together():
            experiments = [finished(data, parsed) for data in experiments]
    return experiments


def as_snapshots(data: Any) -> list[Snapshots]:
    """The experiments in anything that can stand for data. Collective.

    Args:
        data: Snapshots, a path, a DataFrame, an xarray Dataset or DataArray, a mapping of arrays
            laid out like a grid file, a Recorder, or a list of these.
    """
    return _experiments(data, ReadOptions())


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


def _labelled(data: Any, options: ReadOptions) -> list[Snapshots]:
    """Values for each path follow the paths' order, which need not be that of their numbers."""
    given = options.labels or {}
    count = max(map(len, given.values()))
    if isinstance(data, Sequence) and not _is_path(data) and len(data) == count > 1:
        parts = [_experiments(item, options) for item in data]
    else:
        parts = [[each] for each in _experiments(data, options)]
    pairs = zip(parts, dealt_labels(given, len(parts)), strict=True)
    return [with_labels(each, labels) for part, labels in pairs for each in part]


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _experiments(data: Any, options: ReadOptions) -> list[Snapshots]:
    if _is_path(data):
        return _from_paths([data], options)
    if isinstance(data, np.ndarray) and data.ndim == 1 and all(map(_is_path, data)):
        data = data.tolist()
    listed = isinstance(data, Sequence | Iterator | Set | ValuesView) or is_a(
        data, "pandas", "Series"
    )
    if not listed or isinstance(data, bytes):
        return from_object(data, options)
    if not (items := list(data)):
        raise InputError("No data was given: the list is empty. Give at least one experiment.")
    if all(is_a(item, "pandas", "DataFrame") for item in items):
        return from_dataframes(items, options)
    axes = len(options.axis_order or "")
    if all(isinstance(item, np.ndarray) and item.ndim != axes for item in items):
        return from_object(numeric(items, "The list of frames"), options)
    experiments = []
    for paths, run in groupby(items, _is_path):
        if paths:
            experiments += _from_paths(list(run), options)
        else:
            experiments += [found for item in run for found in _experiments(item, options)]
    return experiments


def _from_paths(paths: list[PathLike], options: ReadOptions) -> list[Snapshots]:
    with together():
        jobs = [
            (family, [format_of(file) for file in family][0], notes, folder)
            for files, notes, folder in _batches(paths)
            for family in families(files)
        ]
    options.allow(" ".join(kind.options for _, kind, _, _ in jobs), paths[0])
    experiments = []
    for family, kind, notes, folder in jobs:
        found = _read(family, kind, options, folder or title(family))
        experiments += [replace(d, notes=(*d.notes, *notes)) if notes else d for d in found]
    return experiments


def _batches(paths: list[PathLike]) -> Iterator[tuple[list[Path], list[str], str]]:
    """Files that may be frames of one series: a folder's, a glob's, or those named in a row."""
    for named, run in groupby(map(Path, paths), Path.is_file):
        if named:
            yield list(run), [], ""
            continue
        for path in run:
            with reading(path):
                files, notes = expanded(path)
            yield files, notes, str(path) if path.is_dir() else ""


def _read(files: list[Path], kind: Format, options: ReadOptions, source: str) -> list[Snapshots]:
    """What a family of files holds: experiments, or the frames of one."""
    if kind.solver:
        from vsi_fenicsx.data.solver_output import experiments

        return experiments(files, kind, options, source)
    read = partial(_parsed, files, kind, options, source)
    if kind.family == "tables":
        return read_once(read)
    with together():
        return read()


def _parsed(files: list[Path], kind: Format, options: ReadOptions, source: str) -> list[Snapshots]:
    """The same for any format but a solver's. Rank-local."""
    reader, series, folder = kind.reader(), len(set(files)) > 1, Path.cwd()

    def read(options: ReadOptions, index: int) -> list[Snapshots]:
        file = files[index] if Path.cwd() == folder else folder / files[index]
        with reading(file):
            return reader.read(file, options)

    part = partial(read, replace(options, in_series=series))
    found = part(0)
    if series and len(found) == 1 and len(found[0].times) == 1:
        names = [file.stem for file in files]
        movable = "where" in kind.options and not options.spacing  # which is for bare matrices
        return [joined(names, part, options, source, movable=movable)]
    found += [data for index in range(1, len(files)) for data in part(index)]
    # Each file of an OME data set gives the whole of it.
    return list({data.source: data for data in found}.values()) if series else found
