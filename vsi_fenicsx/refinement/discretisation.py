"""One discretisation of an experiment, and each candidate model's compiled equations on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from itertools import product

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.data.domain import mass_form, stiffness_form
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import WEIGHT, reweighted, weight_key
from vsi_fenicsx.library.terms import Term, Variation, root_field
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.refinement.algebra import Assembler, Factors
from vsi_fenicsx.simulation.nodal_data import NodalData
from vsi_fenicsx.simulation.nodes import Exchange, block_space
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.stepping import State
from vsi_fenicsx.simulation.symbol import Symbol
from vsi_fenicsx.simulation.system import System

type Coefficients = Mapping[Key, float]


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
        edge: The owned rows that follow the data and that the equations feel.
        driven: Whether any rank has such rows.
    """

    def __init__(
        self, ivp: InitialValueProblem, equations: Equations, inside: Callable[[Array], Mask]
    ):
        self.ivp, self.equations, self.names = ivp, equations, tuple(equations.coefficients)
        self.domain = domain = replace(ivp.domain, radial=GEOMETRIES.index(equations.geometry))
        if ivp.conditions.known:
            self.known.keep_all_frames()
        self.space, self.rows, self.kept = block_space(domain, 1, ivp.conditions.periodic)
        self.exchange = Exchange(self.space)
        # Exact for linear terms, and ample for the rest.
        self.quadrature = {"quadrature_degree": 2 * domain.degree + 2}
        self._curvature = cache(self._new_curvature)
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
        self.edge = np.flatnonzero((felt & self.fixed)[: self.exchange.owned])
        self.driven = domain.comm.allreduce(len(self.edge)) > 0

    @property
    def known(self) -> NodalData:
        """The smoothed data."""
        assert isinstance(self.ivp.conditions.known, NodalData)
        return self.ivp.conditions.known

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

    def _new_curvature(self, axis: int | None) -> tuple[csr_array, Factors]:
        mass, weight = (self.volume_mass, self.domain.weight) if axis is None else (self.mass, 1)
        stiffness = Assembler(stiffness_form(self.space, axis, weight))()
        return stiffness, Factors(mass, self.exchange, 1, self.fixed)

    def curvature(self, values: Array, axis: int | None) -> Array:
        """The auxiliary field of `values`, taken as zero where the data drives them. Collective."""
        stiffness, mass = self._curvature(axis)
        return mass.solve(self.exchange.apply(stiffness, values))


class StageEquation:
    """The stage equation of one set of terms, with its exact Jacobian. All calls are collective.

    Attributes:
        owners: For each component, the index of the field that it belongs to; −1 for an input's.
        held: The owned rows where the fields follow the data.
        fixed: The same for each component, ghosts included. Auxiliary fields stay free.
        has_slopes: Whether the data also gives slopes at the edge, as fourth order needs.
        prescribed: Gives the fields at `held`, at a time.
    """

    def __init__(self, level: Discretisation, keys: tuple[Key, ...]) -> None:
        self.level, comm = level, level.domain.comm
        terms = {name: {t: 0.0 for field, t in keys if field == name} for name in level.names}
        self.system = system = System(
            level.domain,
            replace(level.equations, coefficients=terms),
            level.ivp.conditions,
            level.quadrature,
        )
        self.width = len(system.components)
        bases = [*map(root_field, system.components)]
        self.owners = np.array([level.names.index(b) if b in level.names else -1 for b in bases])
        self._residual = compile_form(system.residual, comm)
        self.jacobian = Assembler(compile_form(ufl.derivative(system.residual, system.state), comm))
        self.held = np.flatnonzero(level.fixed[: level.exchange.owned])
        self.fixed = level.fixed[:, None] & (np.arange(self.width) < len(level.names))
        self.has_slopes = level.driven and bool(system.auxiliaries)
        self.prescribed = lru_cache(8192)(self._prescribed)

    def set(self, coefficients: Coefficients) -> None:
        """Set the coefficients, and the weights of the unknowns."""
        for (field, term), value in coefficients.items():
            if field != WEIGHT:
                self.system.coefficients[field][term].value = value
        self.system.unknowns.set(reweighted(self.level.equations.values, coefficients))

    def place(self, values: Array, weight: float, time: float) -> None:
        """Say where `residual` and `jacobian` are evaluated."""
        self.system.put(self.system.state, values)
        self.system.weight.value = weight
        self.system.move_to(time)

    def residual(self, history: Array) -> Array:
        """The residual of the stage equation."""
        self.system.put(self.system.history, history)
        parts = np.zeros((self.level.exchange.local, self.width))
        dolfinx.fem.assemble_vector(parts.reshape(-1), self._residual)
        return self.level.exchange.collect(parts)

    def _prescribed(self, time: float) -> Array:
        nodes = self.level.kept[self.held]
        return np.column_stack([self.level.known(name, time)[nodes] for name in self.level.names])

    def slope_loads(self, slopes: Array) -> Array:
        """What outward slopes at the edge add to the auxiliary fields' residuals."""
        whole = np.zeros((self.level.exchange.owned, *slopes.shape[1:]))
        whole[self.level.edge] = slopes
        return self.on_boundary(whole)

    def on_boundary(self, values: Array) -> Array:
        """The symmetric operator within `slope_loads`, for values at all nodes."""
        level = self.level
        return self.system.auxiliary_scale * level.exchange.apply(level.boundary_mass, values)

    def check_well_posed(self, values: Array, time: float) -> None:
        """Raise `IllPosedError` if ever shorter waves would grow ever faster from `values`."""
        self._symbol.check(State(time, values))

    @cached_property
    def _symbol(self) -> Symbol:
        return Symbol(self.system)


class Columns:
    """Assembles all terms, and their variations in single weights, in one pass. Collective."""

    def __init__(self, level: Discretisation, terms: Sequence[Term]) -> None:
        self._level, count = level, len(level.rows)
        self.form = FusedForm(level.domain, level.equations.fields, terms, level.quadrature)
        images = np.ones(count), (level.rows, np.arange(count))
        self._merge = csr_array(images, shape=(level.exchange.local, count))

    def mixing(self, keys: Sequence[Key], coefficients: Coefficients) -> csr_array:
        """The map from the columns to each equation's derivative by each key, flattened."""
        names, places = self._level.names, {key: k for k, key in enumerate(keys)}
        matrix = np.zeros((self.form.width, len(names), len(keys)))
        for (j, term), (i, field) in product(enumerate(self.form.terms), enumerate(names)):
            key, factor = (field, term.name), 1.0
            if isinstance(term, Variation):
                key = weight_key(term.unknown, term.mode)
                factor = coefficients.get((field, term.of), 0.0)
            if key in places:
                matrix[j, i, places[key]] = factor
        return csr_array(matrix.reshape(len(matrix), -1))

    def __call__(self, model: StageEquation, values: Array, time: float, *, every: bool) -> Array:
        """∫ w · term at the model's `values`. Unless `every`, only the model's own are right."""
        level, form = self._level, self.form
        nodal = dict(zip(model.system.components, level.nodal(values).T, strict=True))
        form.time.value = time
        for name, unknown in form.unknowns.items():
            unknown.spline = model.system.unknowns.splines[name]
        for name, function in form.fields.items():
            function.x.array[:] = nodal[name] if name in nodal else level.known(name, time)
        for key, function in form.auxiliaries.items():
            if key in nodal:
                function.x.array[:] = nodal[key]
            elif every:
                field = form.source_of(key).x.array[level.kept, None]
                function.x.array[:] = level.nodal(level.curvature(field, key[1]))[:, 0]
        return level.exchange.collect(self._merge @ form.assemble())
