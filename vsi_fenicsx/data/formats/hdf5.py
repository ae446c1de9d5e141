"""HDF5 files of named arrays. Groups that repeat the same names are separate experiments."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import h5py

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.npz import check_version
from vsi_fenicsx.data.naming import find
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables, shorten


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read an HDF5 file. Its data sets keep it open."""
    file = open_file(path)
    check_version(int(file.attrs.get("vsi_fenicsx_grid_version", 1)), path)
    if "_NCProperties" in file.attrs:
        from vsi_fenicsx.data.formats import netcdf

        return netcdf.read(path, options)
    found = datasets(file)
    if any(name.startswith("Mesh/") and name.endswith("/topology") for name in found):
        raise InputError(f"{path} holds the arrays of an XDMF file. Give the .xdmf file instead.")
    variables = {name: Variable(data, _dimension_names(data)) for name, data in found.items()}
    groups = list(dict.fromkeys(str(g) for name in found for g in PurePosixPath(name).parents))
    if options.group:
        chosen = [
            find(name.strip("/") or ".", groups, "--group", str(path)) for name in options.group
        ]
    else:
        chosen = _repeating_groups(variables)
    if not chosen:
        return [grid_from_variables(shorten(variables), options, str(path))]
    return [
        grid_from_variables(_seen_from(group, variables), options, f"{path} [{group}]")
        for group in chosen
    ]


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


def _seen_from(group: str, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """What lies in `group`, and the coordinates that it inherits from the groups around it."""
    here = PurePosixPath(group)
    paths = {PurePosixPath(name): variable for name, variable in variables.items()}
    inside = {str(p.relative_to(here)): v for p, v in paths.items() if p.is_relative_to(here)}
    seen = shorten(inside)
    for parent in here.parents:
        around = {p: v for p, v in paths.items() if p.is_relative_to(parent) and len(v.shape) < 2}
        counts = Counter(path.name for path in around)
        for path, variable in around.items():
            if path.parent == parent or counts[path.name] == 1:
                seen.setdefault(path.name, variable)
    return seen
