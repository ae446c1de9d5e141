"""Terms and coefficients as one mixed residual form, with its boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain, bounding_box
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.terms import Auxiliary, Term
from vsi_fenicsx.library.weak_forms import exact_quadrature, variables_on, weak_form
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.model.geometry import radial_power
from vsi_fenicsx.simulation.nodes import Exchange, block_space, smallest_cell
from vsi_fenicsx.simulation.unknowns import KnownUnknowns

type Component = str | Auxiliary


class KnownValues(Protocol):
    """Gives a field, or its slope along an axis, at the domain's nodes at any time. Collective."""

    def __call__(self, name: Component, time: float, axis: int | None = None) -> Array: ...


@dataclass(frozen=True)
class Conditions:
    """What the equations are told from outside. The default is natural boundaries.

    Attributes:
        periodic: The axes whose two sides are one.
        fixed: Which of the domain's nodes take their values from `known`. None if no rank has any.
            There, an auxiliary field gets the slope of its field, which noise harms much less
            than the curvature.
        known: The source of those values, and of the input fields.
    """

    periodic: tuple[int, ...] = ()
    fixed: Mask | None = None
    known: KnownValues | None = None


class System:
    """One implicit stage, u − history = weight · f(u, time), in weak form. Collective.

    Backward Euler, and each stage of a diagonally implicit scheme, is this equation. Values pass
    in and out as arrays with a row for each owned node and a column for each component.

    Attributes:
        components: The fields that have equations, then the auxiliary fields that terms ask for.
        state: The unknown, with all components.
        kept: The domain's node for each owned node.
        unknowns: The parameters and functions in the terms.
        coefficients: A `dolfinx.fem.Constant` by field and term. Changing one compiles nothing.
        columns: By field and term, the term's form: the derivative of `rate` by its coefficient.
        rate: ∫ w · f(u, time), summed over the equations.
        residual: The stage's equation, with the definitions of the auxiliary fields.
        supplied: The parts of those definitions that hold known values and no unknown ones.
        auxiliary_scale: The factor that those definitions carry.
        bcs: The Dirichlet conditions, which `move_to` keeps up to date.
    """

    def __init__(
        self,
        domain: Domain,
        equations: Equations,
        conditions: Conditions | None = None,
        quadrature: Mapping[str, Any] | None = None,
    ) -> None:
        radial = radial_power(equations.geometry, bounding_box(domain.mesh)[0])
        self.domain = domain = replace(domain, radial=radial)
        self.conditions = conditions or Conditions()
        if radial and 0 in self.conditions.periodic:
            raise InputError("A radius cannot be periodic. Leave out --boundary or --geometry.")
        self.equations = equations
        self.terms = equations.terms(domain.dim, tuple(domain.boundaries))
        self.names = tuple(self.terms)
        self.time = dolfinx.fem.Constant(domain.mesh, 0.0)
        self.weight = dolfinx.fem.Constant(domain.mesh, 0.0)
        self.inputs = {name: dolfinx.fem.Function(domain.space) for name in equations.inputs}
        facts = [
            facts_of(term, equations.fields, domain.dim, domain.boundaries)
            for terms in self.terms.values()
            for term in terms
        ]
        for name in sorted({rate for each in facts for rate in each.rates} - set(equations.fields)):
            raise InputError(f"A term with {name} needs second order in time. Give --time-order 2.")
        self.unknowns = KnownUnknowns(domain, equations.values, facts)
        self.auxiliaries = tuple(dict.fromkeys(key for each in facts for key in each.auxiliaries))
        self.components: tuple[Component, ...] = (*self.names, *self.auxiliaries)
        self.space, self._rows, self.kept = block_space(
            domain, len(self.components), self.conditions.periodic
        )
        self._exchange = Exchange(self.space)
        self.state = dolfinx.fem.Function(self.space)
        self.history = dolfinx.fem.Function(self.space)
        self.coefficients = {
            name: {term: dolfinx.fem.Constant(domain.mesh, value) for term, value in terms.items()}
            for name, terms in equations.coefficients.items()
        }
        # Gives an auxiliary field's rows the units of its field's, as Krylov methods add them up.
        self.auxiliary_scale = smallest_cell(domain) ** 2
        self._slopes: dict[tuple[Component, int], dolfinx.fem.Function] = {}
        self._build_forms(dict(quadrature or exact_quadrature(domain)))
        self.inputs = {n: f for n, f in self.inputs.items() if f in self.residual.coefficients()}
        self._prescribed = dolfinx.fem.Function(self.space)
        self.bcs = self._dirichlet()

    def _build_forms(self, quadrature: dict[str, Any]) -> None:
        w, u = ufl.TestFunction(self.space), self.state
        dx = ufl.Measure("dx", domain=self.domain.mesh, metadata=quadrature)
        fields = {name: u[i] for i, name in enumerate(self.names)} | self.inputs
        at = fields | dict(zip(AXES, ufl.SpatialCoordinate(self.domain.mesh), strict=False))
        variables = variables_on(
            self.domain,
            None,
            fields,
            self.time,
            lambda *key: u[self.components.index(key)],
            lambda name, _: self.unknowns.expression(name, at | {"t": self.time}),
        )

        def column(i: int, term: Term) -> ufl.Form:
            return weak_form(term, replace(variables, w=w[i]), self.domain, quadrature)

        self.columns = {
            name: {
                label: column(i, term)
                for label, term in zip(self.coefficients[name], self.terms[name], strict=True)
            }
            for i, name in enumerate(self.names)
        }
        terms = [
            c * self.columns[n][t] for n, each in self.coefficients.items() for t, c in each.items()
        ]
        self.rate = ufl.Form([integral for term in terms for integral in term.integrals()])
        ds = variables.ds()(metadata=quadrature)
        area = dolfinx.fem.Constant(self.domain.mesh, self.auxiliary_scale)
        changes = sum((u[i] - self.history[i]) * w[i] for i in range(len(self.names)))
        residual = self.domain.weight * changes * dx
        self.supplied: list[ufl.Form] = []
        for i, (name, axis) in enumerate(self.auxiliaries, len(self.names)):
            axes = range(self.domain.dim) if axis is None else [axis]
            base = variables[name] if isinstance(name, str) else u[self.components.index(name)]
            weight = self.domain.weight if axis is None else 1
            gradients = sum(base.dx(a) * w[i].dx(a) for a in axes)
            definition = weight * (u[i] * w[i] - gradients) * dx
            if name in self.inputs:
                self.supplied.append(-area * weight * gradients * dx)
            for a in axes if self.conditions.fixed is not None and self.conditions.known else ():
                slope = self._slopes.setdefault((name, a), dolfinx.fem.Function(self.domain.space))
                flux = weight * slope * variables.normal[a] * w[i] * ds
                definition += flux
                self.supplied.append(area * flux)
            residual += area * definition
        self.residual = residual if self.rate.empty() else residual - self.weight * self.rate

    def _dirichlet(self) -> list[dolfinx.fem.DirichletBC]:
        if self.conditions.fixed is None:
            return []
        # Periodic images and ghosts must agree on whether a node is fixed.
        marks = np.zeros(self._exchange.local)
        marks[self._rows[self.conditions.fixed]] = 1
        nodes = np.flatnonzero(self._exchange.spread(self._exchange.collect(marks))).astype(
            np.int32
        )
        if len(self.components) == 1:  # DOLFINx gives such a space no subspaces
            return [dolfinx.fem.dirichletbc(self._prescribed, nodes)]
        dofs = nodes[:, None] * len(self.components) + np.arange(len(self.names), dtype=np.int32)
        return [
            dolfinx.fem.dirichletbc(self._prescribed.sub(i), dofs[:, i].copy())
            for i in range(len(self.names))
        ]

    def move_to(self, time: float) -> None:
        """Set the time, the input fields and the Dirichlet values. Collective."""
        self.supply(time)
        if self.bcs and (known := self.conditions.known):
            self.put(self._prescribed, self.pack({name: known(name, time) for name in self.names}))

    def supply(self, time: float) -> None:
        """Set all that the forms take from outside: the time, inputs and slopes. Collective."""
        self.time.value = time
        self.unknowns.move_to(time)
        known = self.conditions.known
        if known is None:
            return
        for name, function in self.inputs.items():
            function.x.array[:] = known(name, time)
        for (key, axis), function in self._slopes.items():
            function.x.array[:] = np.where(self.conditions.fixed, known(key, time, axis), 0)  # type: ignore[arg-type]

    def pack(self, nodal: Mapping[Any, Array]) -> Array:
        """Values from arrays over the domain's nodes. Components left out are zero."""
        zero = np.zeros(self.domain.owned)
        return np.column_stack([nodal.get(c, zero)[self.kept] for c in self.components])

    def unpack(self, values: Array) -> Array:
        """Values at all of the domain's nodes, ghosts and periodic images included. Collective."""
        return self._exchange.spread(values)[self._rows]

    def get(self, function: dolfinx.fem.Function) -> Array:
        """A copy of the values of a function in `space`."""
        return function.x.array.reshape(-1, len(self.components))[: len(self.kept)].copy()

    def put(self, function: dolfinx.fem.Function, values: Array) -> None:
        """Set a function in `space`. Collective."""
        function.x.array[: values.size] = values.ravel()
        function.x.scatter_forward()
