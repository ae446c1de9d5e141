"""One discretisation of an experiment, with what all candidate models share on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

from mpi4py import MPI  # isort: skip  # noqa: F401
import numpy as np
import ufl
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.data.domain import mass_form, stiffness_form
from vsi_fenicsx.library.terms import Term
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.refinement.affine_terms import AffineTerm, affine_term, is_affine
from vsi_fenicsx.refinement.algebra import Algebra, Assembler, Factors
from vsi_fenicsx.refinement.columns import Columns
from vsi_fenicsx.refinement.stage_equation import Coefficients, StageEquation
from vsi_fenicsx.simulation.nodal_data import NodalData
from vsi_fenicsx.simulation.nodes import block_space
from vsi_fenicsx.simulation.problem import InitialValueProblem

__all__ = ["Coefficients", "Columns", "Discretisation", "StageEquation"]


@dataclass(frozen=True)
class Curvature:
    """An auxiliary field μ of u solves `mass` μ = `stiffness` u."""

    mass: csr_array
    stiffness: csr_array


class Discretisation:
    """A problem with the matrices that all models share. Collective.

    Args:
        inside: Tells which points lie in the region. Cells that leave it follow the data.

    Attributes:
        rows: For each of the domain's nodes, its row in arrays of values, ghosts included.
        kept: For each owned row, the domain's node.
        corners: The vertices of each of this rank's cells.
        active: Which of those cells lie in the region.
        fixed: Which rows, ghosts included, follow the data.
        held: Those of them that this rank owns.
        edge: Those of these that the equations feel.
        driven: Whether any rank has such rows.
        prescribed: Gives the fields at `held`, at a time. Without known values they are zero.
    """

    def __init__(
        self, ivp: InitialValueProblem, equations: Equations, inside: Callable[[Array], Mask]
    ):
        self.ivp, self.equations, self.names = ivp, equations, tuple(equations.coefficients)
        self.domain = domain = replace(ivp.domain, radial=GEOMETRIES.index(equations.geometry))
        if isinstance(ivp.conditions.known, NodalData):
            self.known.keep_all_frames()
        self.space, self.rows, self.kept = block_space(domain, 1, ivp.conditions.periodic)
        self.exchange = Algebra(self.space)
        # Exact for linear terms, and ample for the rest.
        self.quadrature = {"quadrature_degree": 2 * domain.degree + 2}
        self.curvature_matrices = cache(self._curvature_matrices)
        self._curvature_factors = cache(self._new_curvature_factors)
        self._is_affine: dict[str, bool] = {}
        self._affine: dict[str, AffineTerm] = {}
        self.prescribed = lru_cache(8192)(self._prescribed)
        self.model = lru_cache(3)(lambda keys: StageEquation(self, keys))
        cells = domain.mesh.topology.index_map(domain.dim).size_local
        geometry = domain.mesh.geometry
        self.corners = geometry.x[geometry.dofmaps[0][:cells], : domain.dim]
        within = inside(self.corners.reshape(-1, domain.dim))
        self.active = within.reshape(self.corners.shape[:2]).all(axis=1)
        marks, nodes = np.zeros((self.exchange.local, 2)), domain.space.dofmap.list[:cells]
        marks[self.rows[nodes[self.active]], 0] = marks[self.rows[nodes[~self.active]], 1] = 1
        if ivp.conditions.fixed is not None:
            marks[self.rows[ivp.conditions.fixed], 1] = 1
        felt, self.fixed = self.exchange.spread(self.exchange.collect(marks)).T > 0
        self.held = np.flatnonzero(self.fixed[: self.exchange.owned])
        self.edge = np.flatnonzero((felt & self.fixed)[: self.exchange.owned])
        self.driven = domain.comm.allreduce(len(self.edge)) > 0

    @property
    def known(self) -> NodalData:
        """The smoothed data."""
        assert isinstance(self.ivp.conditions.known, NodalData)
        return self.ivp.conditions.known

    def given(self, name: str, time: float) -> Array:
        """A known field at the domain's nodes. Collective."""
        assert self.ivp.conditions.known is not None
        return self.ivp.conditions.known(name, time)

    def _prescribed(self, time: float) -> Array:
        if self.ivp.conditions.known is None:
            return np.zeros((len(self.held), len(self.names)))
        nodes = self.kept[self.held]
        return np.column_stack([self.given(name, time)[nodes] for name in self.names])

    def is_affine(self, term: Term) -> bool:
        """Whether a term is the same matrix or vector in every stage."""
        if term.name not in self._is_affine:
            self._is_affine[term.name] = is_affine(self, term)
        return self._is_affine[term.name]

    def affine(self, term: Term) -> AffineTerm | None:
        """That matrix or vector, if it is. Collective."""
        if self.is_affine(term) and term.name not in self._affine:
            self._affine[term.name] = affine_term(self, term)
        return self._affine.get(term.name)

    def start(self, frame: int) -> Array:
        """A smoothed frame, with a column for each field. Collective."""
        return np.column_stack([self.known.frame(n, frame)[self.kept] for n in self.names])

    def nodal(self, values: Array) -> Array:
        """Values at all of the domain's nodes. Collective."""
        return self.exchange.spread(values)[self.rows]

    def transferred(self, values: Array, coarse: "Discretisation") -> Array:
        """Values on a level with the same cells and a lower degree, on this one. Collective."""
        theirs, mine = coarse.ivp.lattice, self.ivp.lattice
        if coarse is self:
            return values
        assert theirs is not None and mine is not None
        fields = [theirs.on_grid(nodal, mine.axes) for nodal in coarse.nodal(values).T]
        return np.column_stack([field[mine.indices][self.kept] for field in fields])

    @cached_property
    def mass(self) -> csr_array:
        """The matrix of ∫ u w."""
        return Assembler(mass_form(self.space))()

    @cached_property
    def volume_mass(self) -> csr_array:
        """The same with the volume element, as the equations have it."""
        return (
            Assembler(mass_form(self.space, self.domain.weight))()
            if self.domain.radial
            else self.mass
        )

    @cached_property
    def boundary_mass(self) -> csr_array:
        """The matrix of ∮ u w."""
        return Assembler(mass_form(self.space, self.domain.weight, ufl.ds))()

    @cached_property
    def stiffness(self) -> list[csr_array]:
        """For each axis, the matrix of ∫ ∂u ∂w."""
        return [Assembler(stiffness_form(self.space, i))() for i in range(self.domain.dim)]

    def _curvature_matrices(self, axis: int | None) -> Curvature:
        mass, weight = (self.volume_mass, self.domain.weight) if axis is None else (self.mass, 1)
        return Curvature(mass, Assembler(stiffness_form(self.space, axis, weight))())

    def _new_curvature_factors(self, axis: int | None) -> Factors:
        return Factors(self.curvature_matrices(axis).mass, self.exchange, 1, self.fixed)

    def curvature(self, values: Array, axis: int | None) -> Array:
        """The auxiliary field of `values`, taken as zero where the data drives them. Collective."""
        loads = self.exchange.apply(self.curvature_matrices(axis).stiffness, values)
        return self._curvature_factors(axis).solve(loads)
