"""Data kept in its own finite-element space: mesh data, or a grid's samples as degree-1 nodes."""

from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI  # isort: skip
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.boundaries import bounding_box
from vsi_fenicsx.data.domain import Domain, grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.random_streams import generator, node_keys, noise_at


class NativeFields:
    """Reads frames as nodal values, each rank its own part. Collective."""

    def __init__(self, data: GridSnapshots | MeshSnapshots, comm: MPI.Comm) -> None:
        self.data = data
        if isinstance(data, MeshSnapshots):
            self.domain = data.domain
        else:
            self.domain = grid_domain(data.axes, 1, comm)
            along_x, *across = self.domain.lattice_indices(data.axes)
            first = int(along_x.min()) if along_x.size else 0
            self._slab = slice(first, int(along_x.max(initial=0)) + 1)
            self._nodes = (along_x - first, *across)
        self._laplacian = WeakLaplacian(self.domain)
        self.lattice = data.axes if isinstance(data, GridSnapshots) else None
        self.quadrature = None
        self.bounds = bounding_box(self.domain.mesh)

    def read(self, frame: int) -> dict[str, Array]:
        """Each field at this rank's nodes, ghosts included. Gaps stay NaN."""
        data = self.data
        with together(self.domain.comm):
            if isinstance(data, MeshSnapshots):
                values = {name: data.read(name, frame) for name in data.names}
            else:
                values = {n: data.read(n, frame, self._slab)[self._nodes] for n in data.names}
        return values

    def stream(
        self, frames: Sequence[int], seed: int, streams: Mapping[str, int]
    ) -> Iterator[tuple[dict[str, Array], dict[str, Array]]]:
        """Each frame with its mean in any gaps, and unit white noise at the same nodes."""
        low, high = self.bounds
        keys = node_keys((self.domain.points - low) / (high - low))
        for frame in frames:
            values = {name: self._filled(u) for name, u in self.read(frame).items()}
            yield (
                values,
                {name: noise_at(keys, generator(seed, streams[name], frame)) for name in values},
            )

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[dict[str, Array], dict[str, Array]]]:
        """Each frame, and a draw of its noise's changing part or `grain`, taken to be white."""
        for values, white in self.stream(frames, seed, model.streams):
            parts = {
                n: noise.grain if grain else noise.changing for n, noise in model.noise.items()
            }
            yield values, {n: np.sqrt(parts[n].variance) * white[n] for n in values}

    def _filled(self, values: Array) -> Array:
        owned = values[: self.domain.owned]
        total, count = self.domain.comm.allreduce(
            np.array([np.nansum(owned), np.isfinite(owned).sum()])
        )
        return np.nan_to_num(values, nan=total / max(count, 1))

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None:
        """Set the form's fields to `values`, and solve for its auxiliary fields."""
        for name, function in form.fields.items():
            function.x.array[:] = values[name]
        for (name, axis), function in form.auxiliaries.items():
            self._laplacian.solve(form.fields[name], axis, function)


class WeakLaplacian:
    """Finds μ = −∇²u from ∫ μ w = ∫ ∇u·∇w, whose natural condition is ∇u·n = 0. Collective."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._stiffness: dict[int | None, PETSc.Mat] = {}
        self._solver: PETSc.KSP | None = None

    def solve(self, u: dolfinx.fem.Function, axis: int | None, mu: dolfinx.fem.Function) -> None:
        """Put −∇²u, or −∂²u/∂x[axis]², into `mu`."""
        if self._solver is None:
            # A mass matrix is well conditioned on any mesh, so this reaches round-off quickly.
            self._solver = PETSc.KSP().create(self._domain.comm)
            self._solver.setOperators(mass_matrix(self._domain))
            self._solver.setType("cg")
            self._solver.getPC().setType("jacobi")
            self._solver.setTolerances(rtol=1e-15, atol=np.finfo(float).tiny, max_it=500)
        if axis not in self._stiffness:
            self._stiffness[axis] = stiffness_matrix(self._domain, axis)
        load = self._stiffness[axis].createVecLeft()
        self._stiffness[axis].mult(u.x.petsc_vec, load)
        self._solver.solve(load, mu.x.petsc_vec)
        mu.x.scatter_forward()
        load.destroy()


def mass_matrix(domain: Domain) -> PETSc.Mat:
    """∫ u w. Collective."""
    u, w = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    return _matrix(u * w * ufl.dx, domain)


def stiffness_matrix(domain: Domain, axis: int | None = None) -> PETSc.Mat:
    """∫ ∇u·∇w, or its part along one axis. Collective."""
    u, w = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    integrand = ufl.dot(ufl.grad(u), ufl.grad(w)) if axis is None else u.dx(axis) * w.dx(axis)
    return _matrix(integrand * ufl.dx, domain)


def _matrix(form: ufl.Form, domain: Domain) -> PETSc.Mat:
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form, domain.comm))
    matrix.assemble()
    return matrix
