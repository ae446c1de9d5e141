"""The equations of one set of terms: a matrix for those that are linear, a form for the rest."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import WEIGHT, reweighted
from vsi_fenicsx.library.terms import root_field
from vsi_fenicsx.refinement.affine_terms import AffineTerm
from vsi_fenicsx.refinement.algebra import Assembler, Factors, Matrix, combined, scaled_rows
from vsi_fenicsx.simulation.stepping import State
from vsi_fenicsx.simulation.symbol import Symbol
from vsi_fenicsx.simulation.system import System

if TYPE_CHECKING:
    from vsi_fenicsx.refinement.discretisation import Discretisation

type Coefficients = Mapping[Key, float]


class StageEquation:
    """M (u − history) = weight · rate(u, time), with its exact Jacobian. All calls are collective.

    An auxiliary field has no history and no weight: its `rate` is its definition, and must vanish.

    Attributes:
        owners: For each component, the index of the field that it belongs to; −1 for an input's.
        held: The owned rows where the fields follow the data.
        fixed: The same for each component, ghosts included. Auxiliary fields stay free.
        has_slopes: Whether the data also gives slopes at the edge, as fourth order needs.
        mass: M, for one field.
        is_linear: Whether the Jacobian is the same at all values and times.
    """

    def __init__(self, level: "Discretisation", keys: tuple[Key, ...]) -> None:
        self.level = level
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
        self.held = level.held
        self.fixed = level.fixed[:, None] & (np.arange(self.width) < len(level.names))
        self.has_slopes = level.driven and bool(system.auxiliaries)
        self.mass = level.exchange.compact(level.volume_mass)
        self._affine: dict[Key, AffineTerm] = {}
        varying = []
        for name in level.names:
            for label, term in zip(terms[name], system.terms[name], strict=True):
                if affine := level.affine(term):
                    self._affine[name, label] = affine
                else:
                    varying.append(system.coefficients[name][label] * system.columns[name][label])
        self._compile(varying)
        self._matrices = {key: self._placed(key[0], term) for key, term in self._affine.items()}
        self._coefficients: Coefficients | None = None
        self.set({})

    def _compile(self, varying: list[ufl.Form]) -> None:
        """Compile what must be assembled in every stage, if anything must."""
        system, comm = self.system, self.level.domain.comm
        parts = [*varying, *(-form for form in system.supplied)]
        rest = ufl.Form([integral for part in parts for integral in part.integrals()])
        self._rest = None if rest.empty() else compile_form(rest, comm)
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(rest, system.state))
        self._slope = None if slope.empty() else Assembler(compile_form(slope, comm))
        self.is_linear = self._slope is None

    def _block(self, matrix: csr_array, row: int, column: int) -> csr_array:
        """A matrix between two components, as one between all."""
        entries, size = matrix.tocoo(), self.level.exchange.local * self.width
        places = entries.row * self.width + row, entries.col * self.width + column
        return csr_array((entries.data, places), shape=(size, size))

    def _sum(self, blocks: list[csr_array]) -> Matrix:
        size = self.level.exchange.local * self.width
        return self.level.exchange.compact(sum(blocks, csr_array((size, size))), self.width)

    def _placed(self, field: str, term: AffineTerm) -> Matrix:
        index = self.system.components.index
        matrices = term.matrices.items()
        return self._sum([self._block(each, index(field), index(key)) for key, each in matrices])

    @cached_property
    def _masses(self) -> Matrix:
        fields = range(len(self.level.names))
        return self._sum([self._block(self.level.volume_mass, i, i) for i in fields])

    @cached_property
    def _definitions(self) -> Matrix:
        """The rows of the auxiliary fields."""
        system, blocks = self.system, []
        for row, (base, axis) in enumerate(system.auxiliaries, len(system.names)):
            curvature = self.level.curvature_matrices(axis)
            blocks.append(self._block(-curvature.mass, row, row))
            if base in system.components:
                blocks.append(self._block(curvature.stiffness, row, system.components.index(base)))
        return system.auxiliary_scale * self._sum(blocks)

    def set(self, coefficients: Coefficients) -> None:
        """Set the coefficients, and the weights of the unknowns."""
        if coefficients == self._coefficients:
            return
        self._coefficients, constants = dict(coefficients), self.system.coefficients
        for (field, term), value in coefficients.items():
            if field != WEIGHT:
                constants[field][term].value = value
        self.system.unknowns.set(reweighted(self.level.equations.values, coefficients))
        multiples = []
        self._vector = np.zeros((self.level.exchange.owned, self.width))
        for (field, term), affine in self._affine.items():
            value = float(constants[field][term].value)
            multiples.append((value, self._matrices[field, term]))
            self._vector[:, self.level.names.index(field)] += value * affine.vector
        self._matrix = combined(self._definitions, multiples)

    def rate(self, values: Array, time: float) -> Array:
        """∫ w · f(values, time), and the definitions of the auxiliary fields."""
        exchange = self.level.exchange
        rate = exchange.apply(self._matrix, values)
        rate += self._vector
        if self._rest is not None:
            self._place(values, time)
            parts = np.zeros((exchange.local, self.width))
            dolfinx.fem.assemble_vector(parts.reshape(-1), self._rest)
            rate += exchange.collect(parts)
        return rate

    def jacobian(self, values: Array, time: float) -> Matrix:
        """The derivative of `rate`."""
        if self._slope is None:
            return self._matrix
        self._place(values, time)
        return self._slope.added_to(self._matrix)

    def factors(self, values: Array, time: float, weight: float) -> Factors:
        """Those of the derivative of the whole equation, for a stage of this weight."""
        exchange = self.level.exchange
        weights = np.where(np.arange(self.width) < len(self.level.names), weight, 1.0)
        rates = scaled_rows(self.jacobian(values, time), weights)
        return Factors(combined(self._masses, [(-1.0, rates)]), exchange, self.width, self.fixed)

    def _place(self, values: Array, time: float) -> None:
        self.system.put(self.system.state, values)
        self.system.supply(time)

    def slope_loads(self, slopes: Array) -> Array:
        """What outward slopes at the edge take from the auxiliary fields' `rate`."""
        whole = np.zeros((self.level.exchange.owned, *slopes.shape[1:]))
        whole[self.level.edge] = slopes
        return self.on_boundary(whole)

    def on_boundary(self, values: Array) -> Array:
        """The symmetric operator within `slope_loads`, for values at all nodes."""
        return self.level.exchange.apply(self._boundary, values)

    @cached_property
    def _boundary(self) -> Matrix:
        matrix = self.system.auxiliary_scale * self.level.boundary_mass
        return self.level.exchange.compact(matrix)

    def check_well_posed(self, values: Array, time: float) -> None:
        """Raise `IllPosedError` if ever shorter waves would grow ever faster from `values`."""
        self._symbol.check(State(time, values))

    @cached_property
    def _symbol(self) -> Symbol:
        return Symbol(self.system)
