"""HDF5 files of named arrays. Groups that repeat the same names are separate experiments."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.hdf5_layouts import pdebench, py_pde
from vsi_fenicsx.data.formats.hdf5_steps import stacked_steps, time_attribute
from vsi_fenicsx.data.formats.npz import check_version
from vsi_fenicsx.data.naming import find, find_axis
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.packing import unpacked
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables, shorten


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read an HDF5 file. Its data sets keep it open."""
    file = open_file(path)
    check_version(int(file.attrs.get("vsi_fenicsx_grid_version", 1)), path)
    if "_NCProperties" in file.attrs:
        from vsi_fenicsx.data.formats import netcdf

        return netcdf.read(path, options)
    if "VTKHDF" in file:
        raise InputError(f"{path} is a VTKHDF file. End its name in .vtkhdf.")
    notes = list[str]()
    if "field_attributes" in file.attrs:
        return [grid_from_variables(py_pde(file, path, notes), options, str(path), notes=notes)]
    found = datasets(file)
    if any(name.startswith("Mesh/") and name.endswith("/topology") for name in found):
        raise InputError(f"{path} holds the arrays of an XDMF file. Give the .xdmf file instead.")
    decoding = list[str]()
    variables = {name: _variable(data, decoding) for name, data in found.items()}
    variables = pdebench(variables, notes) or stacked_steps(file, variables, options, path, notes)
    notes += dict.fromkeys(decoding)
    if options.in_series and not find_axis("t", shorten(variables), str(path)):
        times = {time_attribute(item, options) for item in (file, *found.values())} - {None}
        if len(times) == 1:
            variables[options.time or "t"] = Variable(np.array(list(times)))
    members: dict[str, dict[str, Variable]] = defaultdict(dict)
    for name, variable in variables.items():
        for group in PurePosixPath(name).parents:
            members[str(group)][name] = variable
    groups = list(members)
    if options.group:
        chosen = [
            find(name.strip("/") or ".", groups, "--group", str(path)) for name in options.group
        ]
    else:
        chosen = _repeating_groups(variables)
    if not chosen:
        return [grid_from_variables(shorten(variables), options, str(path), notes=notes)]
    vectors = {group: _vectors(group, members[group]) for group in groups}
    return [
        grid_from_variables(
            _seen_from(g, members[g], vectors), options, f"{path} [{g}]", notes=notes
        )
        for g in chosen
    ]


def _variable(data: h5py.Dataset, notes: list[str]) -> Variable:
    unit = np.ravel(data.attrs.get("units", data.attrs.get("unit", "")))[:1].tolist() or [""]
    array = unpacked(data, data.attrs, PurePosixPath(data.name).name, notes)
    text = unit[0].decode(errors="replace") if isinstance(unit[0], bytes) else str(unit[0])
    return Variable(array, _dimension_names(data), text)


def open_file(path: Path) -> h5py.File:
    """Open for reading, also on a file system without locks."""
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise InputError(f"Another program is writing {path}. Let it finish first.") from None
    except OSError as error:
        if "lock" not in str(error).lower().replace("block", ""):
            raise
        return h5py.File(path, "r", locking=False)


def datasets(group: h5py.Group, above: tuple[h5py.Group, ...] = ()) -> dict[str, h5py.Dataset]:
    """Every data set below `group` by its path, in the file's own order."""
    found = {}
    for name, item in group.items():
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = item
        elif isinstance(item, h5py.Group) and item not in above and not name.startswith("#"):
            below = datasets(item, (*above, group))
            found.update({f"{name}/{path}": data for path, data in below.items()})
    return found


def _dimension_names(data: h5py.Dataset) -> tuple[str, ...] | None:
    names = tuple(
        PurePosixPath(dim[0].name).name if len(dim) else dim.label or "" for dim in data.dims
    )
    return names if any(names) else None


def _repeating_groups(variables: Mapping[str, Variable]) -> list[str]:
    fields = [PurePosixPath(name) for name, v in variables.items() if len(v.shape) > 1]
    counts = Counter(field.name for field in fields)
    return list(dict.fromkeys(str(field.parent) for field in fields if counts[field.name] > 1))


def _vectors(group: str, members: Mapping[str, Variable]) -> dict[str, Variable]:
    """What may be coordinates for the groups in `group`: its own, and those that occur once."""
    paths = {PurePosixPath(name): v for name, v in members.items() if len(v.shape) < 2}
    counts = Counter(path.name for path in paths)
    return {p.name: v for p, v in paths.items() if str(p.parent) == group or counts[p.name] == 1}


def _seen_from(
    group: str, members: Mapping[str, Variable], vectors: Mapping[str, Mapping[str, Variable]]
) -> dict[str, Variable]:
    """What lies in `group`, and the coordinates that it inherits from the groups around it."""
    here = PurePosixPath(group)
    seen = shorten({str(PurePosixPath(name).relative_to(here)): v for name, v in members.items()})
    for parent in here.parents:
        for name, variable in vectors[str(parent)].items():
            seen.setdefault(name, variable)
    return seen
