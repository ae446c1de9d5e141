"""The layouts in which py-pde and PDEBench store their runs in HDF5."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.data.variables import Variable
from vsi_fenicsx.data.views import Picked, Stacked

type Variables = dict[str, Variable]


@dataclass(frozen=True)
class _Start:
    """The first entries of a vector."""

    stored: Any
    shape: tuple[int]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> Any:
        return self.stored[(slice(self.shape[0]),)][key]


def _first(vector: Any, count: int) -> Variable:
    return Variable(_Start(vector, (count,), vector.dtype))


def _decoded(value: Any) -> Any:
    """py-pde writes JSON inside JSON."""
    if isinstance(value, str) and value[:1] in '"[{n':
        try:
            return _decoded(json.loads(value))
        except ValueError:
            return value
    if isinstance(value, dict):
        return {key: _decoded(item) for key, item in value.items()}
    return [_decoded(item) for item in value] if isinstance(value, list) else value


def py_pde(file: Any, path: Path, notes: list[str]) -> Variables:
    """A FileStorage: values at the centres of cells, with the grid in an attribute."""
    about = _decoded(file.attrs["field_attributes"])
    parts = about.get("fields") or [about]
    grid, data = parts[0]["grid"], file["data"]
    if grid.get("class") not in ("CartesianGrid", "UnitGrid"):
        raise InputError(
            f"{path} is on py-pde's {grid.get('class')}, whose axes are not x, y and z. Save "
            "the values as a grid file with the radius for x."
        )
    shape = grid["shape"]
    count = min(len(data), int(json.loads(str(file.attrs.get("data_length", len(data))))))
    check_size(count, shape, 1, str(path))
    variables = {"t": _first(file["times"], count)}
    bounds = grid.get("bounds") or [(0, n) for n in shape]
    for axis, n, (low, high) in zip(AXES, shape, bounds, strict=False):
        variables[axis] = Variable(low + (np.arange(n) + 0.5) * (high - low) / n)
    names = []
    for i, part in enumerate(parts, 1):
        name = str(part.get("label") or ("u" if len(parts) == 1 else f"C{i}"))
        if part["class"] not in ("ScalarField", "VectorField"):
            raise InputError(f"{path} holds a {part['class']}. Store scalars or vectors.")
        scalar = part["class"] == "ScalarField"
        names += [name] if scalar else [f"{name}_{k}" for k in range(len(shape))]
    if len({*names, *variables}) < len(names) + len(variables):
        raise InputError(f"{path} gives two fields or axes one name. Label each field apart.")
    stack = Stacked((count, *data.shape[1:]), data.dtype, data.__getitem__)
    if data.shape[1:] not in ((len(names), *shape), *[tuple(shape)] * (len(names) == 1)):
        raise ValueError(f"its data has shape {data.shape}, which does not fit its grid")
    for i, name in enumerate(names):
        array = stack if data.ndim == len(shape) + 1 else Picked(stack, 1, i)
        variables[name] = Variable(array, ("t", *AXES[: len(shape)]))
    notes.append("The values lie at the centres of py-pde's cells.")
    return variables


def pdebench(variables: Mapping[str, Variable], notes: list[str]) -> Variables | None:
    """With a group for each run and an array for each species, if it is laid out as PDEBench's."""
    found = dict(variables)
    space = [a for a in AXES if f"{a}-coordinate" in variables]
    if "t-coordinate" in variables and space:
        times = variables["t-coordinate"].array
        for name, variable in variables.items():
            shape = variable.array.shape
            if len(shape) != len(space) + 2:
                continue
            if times.shape == (shape[1] + 1,):
                found["t-coordinate"] = _first(times, shape[1])
                notes[:] = ["It has one time more than frames. As in PDEBench, the last is unused."]
            del found[name]
            for i in range(shape[0]):
                array = Picked(variable.array, 0, i)
                found[f"{i}/{name}"] = Variable(array, ("t", *space), variable.unit)
    for name, variable in variables.items():
        run, shape = name.removesuffix("data"), variable.array.shape
        space = [axis for axis in AXES if f"{run}grid/{axis}" in variables]
        if run != name and f"{run}grid/t" in variables and len(shape) == len(space) + 2:
            del found[name]
            check_size(1, (), shape[-1], name)
            for i in range(shape[-1]):
                array = Picked(variable.array, len(shape) - 1, i)
                found[f"{name}_{i}" if shape[-1] > 1 else name] = Variable(array, ("t", *space))
    return None if found.keys() == variables.keys() else found
