"""Collect DOLFINx functions from a user's own time loop."""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
import ufl

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.form_cache import compiling
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.boundaries import named_domain
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.frames import ComputedSequence
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.naming import check_field_name, listing
from vsi_fenicsx.data.raw import RawFile

_SOURCE = "the recording"


class Recorder:
    """Takes one frame at a time, and keeps the frames in a scratch file rather than in memory.

    Args:
        facet_tags: Tags on the boundary. Each tag gives a term `flux(TAG)`.
        tag_names: Names for the tags, such as {"inlet": 1}.

    Example:
        recorder = vsi.Recorder()
        for t in times:
            problem.solve()
            recorder.add(t, u=uh)
        result = vsi.identify(recorder)
    """

    def __init__(
        self,
        *,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        tag_names: Mapping[str, int] | None = None,
    ) -> None:
        self._tags, self._tag_names = facet_tags, tag_names
        self._times: list[float] = []
        self._names: tuple[str, ...] = ()
        self._expressions: dict[str, tuple[Any, Any]] = {}
        self._file = RawFile()
        self._domain: Domain

    def __len__(self) -> int:
        return len(self._times)

    def add(self, t: Any, /, **fields: Any) -> None:
        """Copy the fields as they are now. Collective.

        Args:
            t: The time, a number or a Constant, later than that of the last frame.
            **fields: Continuous Lagrange functions on one mesh, of any degree: `uh`, a part such
                as `w.sub(0)` or `w[0]`, or a vector `v`, which gives the fields v_0, v_1, ...
        """
        time = float(t)
        if not math.isfinite(time) or (self._times and time <= self._times[-1]):
            last = f" after t = {self._times[-1]:g}" if self._times else ""
            raise InputError(f"Cannot record t = {time:g}{last}. Times must be finite and rise.")
        scalars = _scalars(fields)
        functions = [f for name, field in scalars.items() for f in _functions(name, field)]
        degree = max(_degree(name, field) for name, field in scalars.items())
        if not self._times:
            self._start(functions[0].function_space.mesh, degree, tuple(scalars))
        domain = self._domain
        if set(scalars) != set(self._names):
            raise InputError(
                f"The frame at t = {time:g} has {listing(scalars)}, but the first had "
                f"{listing(self._names)}. Give the same fields each time."
            )
        meshes = {function.function_space.mesh.ufl_domain() for function in functions}
        if meshes != {domain.mesh.ufl_domain()} or degree > domain.degree:
            raise InputError(
                "All fields and frames must share one mesh, and keep their degree. Interpolate "
                "them onto one mesh, or use a Recorder for each."
            )
        for function in functions:
            function.x.scatter_forward()
        target = dolfinx.fem.Function(domain.space)
        for i, name in enumerate(self._names):
            target.interpolate(self._interpolable(name, scalars[name]))
            target.x.scatter_forward()
            values = target.x.array
            with together(domain.comm):
                self._file.write(values.tobytes(), (len(self) * len(scalars) + i) * values.nbytes)
        self._times.append(time)

    def snapshots(self) -> MeshSnapshots:
        """The frames so far. Recording may go on."""
        if not self._times:
            raise InputError("The Recorder is empty. Call its add(t, u=...) in the time loop.")
        file, size, count = self._file, len(self._domain.points), len(self._names)

        def frames(i: int) -> ComputedSequence:
            return ComputedSequence(
                len(self), lambda frame: file.read((frame * count + i) * size * 8, (size,), float)
            )

        return MeshSnapshots(
            times=np.array(self._times),
            fields={name: frames(i) for i, name in enumerate(self._names)},
            domain=self._domain,
            source=_SOURCE,
        )

    def _start(self, mesh: dolfinx.mesh.Mesh, degree: int, names: tuple[str, ...]) -> None:
        check_size(1, (), len(names), _SOURCE)
        for name in names:
            check_field_name(name, _SOURCE, name)
        if mesh.geometry.dim != mesh.topology.dim:
            raise InputError(
                f"The mesh has {mesh.topology.dim}-D cells in {mesh.geometry.dim}-D space. "
                f"Surfaces are not supported; if it is flat, give it gdim={mesh.topology.dim}."
            )
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh is in single precision. Create it with dtype=np.float64.")
        if self._tags is not None:
            foreign = self._tags.topology is not mesh.topology._cpp_object
            if mesh.comm.allreduce(foreign or self._tags.dim != mesh.topology.dim - 1, MPI.LOR):
                raise InputError("facet_tags must tag the facets of the fields' own mesh.")
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        self._domain, self._names = named_domain(space, self._tags, self._tag_names), names

    def _interpolable(self, name: str, field: Any) -> Any:
        if isinstance(field, dolfinx.fem.Function):
            return field
        if name not in self._expressions or not bool(self._expressions[name][0] == field):
            comm, points = self._domain.comm, self._domain.space.element.interpolation_points
            with compiling(comm) as options:
                compiled = dolfinx.fem.Expression(field, points, comm, jit_options=options)
            self._expressions[name] = (field, compiled)
        return self._expressions[name][1]


def _scalars(fields: Mapping[str, Any]) -> dict[str, Any]:
    if not fields:
        raise InputError("Name the fields to record, as in recorder.add(t, u=uh).")
    scalars = {}
    for name, field in fields.items():
        _functions(name, field)
        if not field.ufl_shape:
            scalars[name] = field
            continue
        splits = isinstance(field, dolfinx.fem.Function) and field.function_space.num_sub_spaces
        parts = field.split() if splits else [field[i] for i in range(field.ufl_shape[0])]
        scalars.update(_scalars({f"{name}_{i}": part for i, part in enumerate(parts)}))
    return scalars


def _functions(name: str, field: Any) -> list[Any]:
    found = isinstance(field, ufl.core.expr.Expr) and ufl.algorithms.extract_coefficients(field)
    if not found or any(function.x.array.dtype != np.float64 for function in found):
        raise InputError(
            f"Field {name!r} must be a real, double-precision dolfinx.fem.Function or a part of "
            "one. For NumPy arrays, use from_arrays or from_points."
        )
    return list(found)


def _degree(name: str, field: Any) -> int:
    """The Lagrange degree that holds `field`. Only a continuous one has values at the nodes."""
    elements = [function.ufl_element() for function in _functions(name, field)]
    if isinstance(field, ufl.classes.Indexed) and len(field.ufl_operands[0].ufl_shape) == 1:
        whole, (index,) = field.ufl_operands
        if isinstance(whole, dolfinx.fem.Function) and elements[0].is_mixed:
            parts = elements[0].sub_elements
            ends = np.cumsum([part.reference_value_size for part in parts])
            elements = [parts[np.searchsorted(ends, int(index), side="right")]]
    leaves = [leaf for element in elements for leaf in element.sub_elements or [element]]
    if any(leaf.sobolev_space != ufl.H1 for leaf in leaves):
        raise InputError(f"Field {name!r} is not continuous. Project it onto a Lagrange space.")
    return max(leaf.embedded_superdegree for leaf in leaves)
