"""The mass and stiffness of a scalar space."""

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

from vsi_fenicsx.core.form_cache import compile_form


def mass_form(space: dolfinx.fem.FunctionSpace, measure: ufl.Measure = ufl.dx) -> dolfinx.fem.Form:
    """∫ u w, compiled. Collective."""
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    return compile_form(ufl.inner(u, w) * measure, space.mesh.comm)


def stiffness_form(space: dolfinx.fem.FunctionSpace, axis: int | None = None) -> dolfinx.fem.Form:
    """∫ ∇u·∇w or its part along one axis, compiled. Collective."""
    pair = ufl.TrialFunction(space), ufl.TestFunction(space)
    slopes = [ufl.grad(f) if axis is None else f.dx(axis) for f in pair]
    return compile_form(ufl.inner(*slopes) * ufl.dx, space.mesh.comm)


def petsc_matrix(form: dolfinx.fem.Form) -> PETSc.Mat:
    """The assembled matrix. Collective."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix
