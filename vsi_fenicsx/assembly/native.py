"""Data kept in its own finite-element space: mesh data, or a grid's samples as degree-1 nodes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import batched
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.random_streams import generator, node_keys, noise_at
from vsi_fenicsx.data.domain import Domain, grid_domain, mass_form, petsc_matrix, stiffness_form
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.terms import Term
from vsi_fenicsx.measurement.coverage import filled
from vsi_fenicsx.measurement.model import MeasurementModel

_BATCH = 10_000  # nodes


class NativeFields:
    """Reads frames as nodal values, each rank its own part. Collective."""

    def __init__(self, data: Snapshots, comm: MPI.Comm, radial: int = 0) -> None:
        self.data = data
        self.domain = replace(data.domain or grid_domain(data.axes, 1, comm), radial=radial)
        self._slab: slice = slice(None)
        self._nodes: Any = slice(None)
        if data.axes:
            along_x, *across = self.domain.lattice_indices(data.axes)
            first = int(along_x.min()) if along_x.size else 0
            self._slab = slice(first, int(along_x.max(initial=0)) + 1)
            self._nodes = (along_x - first, *across)
        self._laplacian = WeakLaplacian(self.domain)
        self.lattice, self.quadrature = data.axes or None, None

    def read(self, frame: int) -> dict[str, Array]:
        """Each field at this rank's nodes, ghosts included. Gaps stay NaN."""
        with together(self.domain.comm):
            return {n: self.data.read(n, frame, self._slab)[self._nodes] for n in self.data.names}

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[dict[str, Array]]:
        """For each frame, a draw of its noise's changing part or `grain`, taken to be white."""
        low, high = self.data.box
        keys = node_keys((self.domain.points - low) / (high - low))
        for number in range(len(frames)):
            noise = {}
            for name in self.data.names:
                part = model.noise[name].grain if grain else model.noise[name].changing
                white = noise_at(keys, generator(seed, model.streams[name], number))
                noise[name] = np.sqrt(part.variance) * white
            yield noise

    def fields(self, frames: Sequence[int]) -> Iterator[dict[str, Array]]:
        """Frames with their mean in any gaps. Small ones are read many at a time."""
        comm, names = self.domain.comm, self.data.names
        count = max(_BATCH // self.domain.space.dofmap.index_map.size_global, 1)
        for batch in batched(frames, count):
            with together(comm):
                read = [
                    [self.data.read(n, i, self._slab)[self._nodes] for n in names] for i in batch
                ]
            for values in filled(np.array(read), self.domain):
                yield dict(zip(names, values, strict=True))

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None:
        """Set the form's fields to `values`, and solve for its auxiliary fields."""
        for name, function in form.fields.items():
            function.x.array[:] = values[name]
        for key, function in form.auxiliaries.items():
            self._laplacian.solve(form.source_of(key), key[1], function)


class WeakLaplacian:
    """Finds μ = −∇²u from ∫ μ w = ∫ ∇u·∇w, whose natural condition is ∇u·n = 0. Collective."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._parts: dict[int | None, tuple[PETSc.Mat, PETSc.KSP]] = {}

    def solve(self, u: dolfinx.fem.Function, axis: int | None, mu: dolfinx.fem.Function) -> None:
        """Put −∇²u, or −∂²u/∂x[axis]², into `mu`."""
        if axis not in self._parts:
            space, weight = self._domain.space, self._domain.weight if axis is None else 1
            # A mass matrix is well conditioned on any mesh, so this reaches round-off quickly.
            solver = PETSc.KSP().create(self._domain.comm)
            solver.setOperators(petsc_matrix(mass_form(space, weight)))
            solver.setType("cg")
            solver.getPC().setType("jacobi")
            solver.setTolerances(rtol=1e-15, atol=np.finfo(float).tiny, max_it=500)
            self._parts[axis] = petsc_matrix(stiffness_form(space, axis, weight)), solver
        stiffness, solver = self._parts[axis]
        load = stiffness.createVecLeft()
        stiffness.mult(u.x.petsc_vec, load)
        solver.solve(load, mu.x.petsc_vec)
        mu.x.scatter_forward()
        load.destroy()


class LagrangeBasis:
    """A row for each node of the data's own elements. Collective.

    Attributes:
        points: The nodes that this rank owns.
    """

    def __init__(
        self,
        data: Snapshots,
        comm: MPI.Comm,
        names: Sequence[str],
        terms: Sequence[Term],
        radial: int = 0,
    ) -> None:
        self.data, self._source = data, NativeFields(data, comm, radial)
        self._domain = self._source.domain
        self._form = FusedForm(self._domain, names, terms)
        self.points = self._domain.points[: self._domain.owned]

    def touching(self, boundary: str) -> Mask:
        """Which of this rank's nodes lie on a boundary."""
        return np.isin(np.arange(len(self.points)), self._domain.boundary_nodes(boundary))

    def columns(self, frame: int) -> Array:
        """[Ξ | ∫ w u of each field] at this rank's nodes."""
        values = self._source.read(frame)
        require_no_gaps(values, self.data, frame, self._domain.comm)
        self._form.time.value = self.data.times[frame]
        self._source.load(self._form, values)
        return self._form.assemble_owned()


def require_no_gaps(
    values: Mapping[str, Array], data: Snapshots, frame: int, comm: MPI.Comm
) -> None:
    """Refuse a frame with a missing value. Collective."""
    if comm.allreduce(any(np.isnan(u).any() for u in values.values()), MPI.LOR):
        raise InputError(
            f"{data.source} has missing values at t = {data.times[frame]:g}, which the published "
            "method's test functions cannot avoid. Use the default method."
        )
