"""What others need to know of a term, read from its form and never from its name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations

from mpi4py import MPI  # isort: skip
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain, grid_domain
from vsi_fenicsx.library.terms import (
    Auxiliary,
    Expression,
    Term,
    Variables,
    is_rate,
    rate_name,
    root_field,
)
from vsi_fenicsx.library.weak_forms import checked, highest_derivative, variables_on, weak_form

type _Unknowns = dict[tuple[str, tuple[str, ...]], Expression]

_LINEAR = classes.Sum | classes.Grad | classes.Indexed | classes.IndexSum | classes.Conj
_LINEAR |= classes.ComponentTensor | classes.ListTensor
_RATIO = 2  # to divide by a field is at least as complex as to cube it


@dataclass(frozen=True)
class Use:
    """How a term uses one unknown.

    Attributes:
        of: Its arguments. A parameter has none.
        order: How many derivatives act on it in the strong form.
        linear: Whether the term is linear in it.
        floats: Whether adding a constant to it changes nothing.
    """

    of: tuple[str, ...]
    order: int
    linear: bool
    floats: bool


@dataclass(frozen=True)
class Facts:
    """Of one term.

    Attributes:
        order: Of the highest derivative in its strong form.
        complexity: How far its degree in the fields is above linear, or on a boundary above 0.
        conservative: Whether it changes a field's total only through the boundary.
        on_boundary: Whether it has no integral over cells.
        boundaries: Those that it names.
        fields: Those that it uses, and the rates of any.
        auxiliaries: The auxiliary fields that it asks for.
        differentiated: Those whose gradient it takes.
        divisors: The fields that it divides by.
        uses_position: Whether it depends on x itself, as `uses_time` says of t.
        needs_splines: Whether it takes a plain second derivative.
        unknowns: Its parameters and functions.
        products: The sets of them that multiply each other in its parts, but for nonlinear ones.
    """

    order: int
    complexity: float
    conservative: bool
    on_boundary: bool
    boundaries: frozenset[str]
    fields: tuple[str, ...]
    auxiliaries: tuple[Auxiliary, ...]
    differentiated: frozenset[str]
    divisors: frozenset[str]
    uses_position: bool
    uses_time: bool
    needs_splines: bool = False
    unknowns: Mapping[str, Use] = field(default_factory=dict)
    products: frozenset[frozenset[str]] = frozenset()

    @property
    def has_own_scale(self) -> bool:
        """Whether its unknowns take the place of a coefficient, which is then 1."""
        functions = any(use.of for use in self.unknowns.values())
        return functions or (bool(self.unknowns) and all(self.products))

    @property
    def rates(self) -> list[str]:
        """The time derivatives that it uses."""
        return [*filter(is_rate, self.fields)]


def facts_of(
    term: Term, fields: Iterable[str], dim: int, tags: Mapping[str, int], smooth: bool = False
) -> Facts:
    """Write the term on one cell, which checks it. Rank-local; it compiles nothing."""
    form, variables, asked, unknowns = written(term, fields, dim, tags)
    w, given = variables.w, dict(variables.fields)
    expanded, present = checked(term, form, tags, smooth), set(form.coefficients())
    used = {root_field(key) for key in asked} | {name for name, u in given.items() if u in present}
    used |= {name for _, of in unknowns for name in of if name in given}
    inner = [2 * integral.integrand() for integral in expanded.integrals_by_type("cell")]
    nodes = [node for integrand in inner for node in unique_pre_traversal(integrand)]
    # It is conservative if the test function is only ever differentiated.
    moves = all(isinstance(node, classes.Grad) for node in nodes if w in set(node.ufl_operands))
    lowered = [integral.integrand() for integral in apply_algebra_lowering(form).integrals()]
    degree, orders = max(map(_degree, lowered), default=0), dict[Expression, int]()
    for (base, _), mu in asked.items():
        orders[mu] = 2 + (0 if isinstance(base, str) else orders[asked[base]])
    parts = [node for integrand in lowered for node in unique_pre_traversal(integrand)]
    below = [node.ufl_operands[1] for node in parts if isinstance(node, classes.Division)]
    order = max((_order(i.integrand(), orders) for i in expanded.integrals()), default=0)
    slopes = {node.ufl_operands[0] for node in nodes if isinstance(node, classes.Grad)}
    sloped = {name for name, u in given.items() if u in slopes}
    sloped |= {n for (_, of), f in unknowns.items() if f in slopes for n in of if n in given}
    divisors = frozenset(name for name, u in given.items() if any(u is each for each in below))
    facts = Facts(
        order,
        max(degree - bool(inner), _RATIO if divisors else 0),
        moves if term.conservative is None else term.conservative,
        not inner,
        frozenset(n for n in tags if any(i.subdomain_id() == tags[n] for i in form.integrals())),
        tuple(name for name in given if name in used),
        tuple(asked),
        frozenset(sloped),
        divisors,
        any(isinstance(node, classes.SpatialCoordinate) for node in parts),
        variables.t in form.constants(),
        smooth and highest_derivative(expanded) > 1,
    )
    return _with_unknowns(facts, expanded, unknowns, w) if unknowns else facts


def acts_on_boundary(term: Term, fields: Iterable[str], dim: int, tags: Mapping[str, int]) -> bool:
    """`Facts.on_boundary` alone, which is far quicker to find."""
    return not written(term, fields, dim, tags)[0].integrals_by_type("cell")


def written(
    term: Term, fields: Iterable[str], dim: int, tags: Mapping[str, int]
) -> tuple[ufl.Form, Variables, dict[Auxiliary, Expression], _Unknowns]:
    """The term's form on one cell, with its variables, auxiliary fields and unknowns."""
    domain = replace(_cell(dim), boundaries=tags)
    names = [name for u in fields if not is_rate(u) for name in (u, rate_name(u))]
    given = {name: ufl.Coefficient(domain.space) for name in names}
    asked: dict[Auxiliary, Expression] = {}

    def auxiliary(name: str | Auxiliary, axis: int | None) -> Expression:
        if axis is not None and not 0 <= axis < dim:
            raise InputError(f"the data has no axis {axis}")
        return asked.setdefault((name, axis), ufl.Coefficient(domain.space))

    unknowns: _Unknowns = {}

    def unknown(name: str, of: tuple[str, ...]) -> Expression:
        if any(name == other and of != theirs for other, theirs in unknowns):
            raise InputError(f"{name} must have the same arguments wherever it stands")
        return unknowns.setdefault((name, of), ufl.Coefficient(domain.space))

    w, t = ufl.TestFunction(domain.space), ufl.Constant(domain.mesh)
    variables = variables_on(domain, w, given, t, auxiliary, unknown)
    return weak_form(term, variables, domain), variables, asked, unknowns


def _with_unknowns(facts: Facts, expanded: ufl.Form, unknowns: _Unknowns, w: Expression) -> Facts:
    integrands = [2 * integral.integrand() for integral in expanded.integrals()]
    nodes = [node for integrand in integrands for node in unique_pre_traversal(integrand)]
    names, nonlinear = {symbol: name for (name, _), symbol in unknowns.items()}, set[str]()

    def products(node: Expression) -> set[frozenset[str]]:
        parts = [products(o) for o in node.ufl_operands if not isinstance(o, classes.MultiIndex)]
        if isinstance(node, classes.Product):
            nonlinear.update(*(a & b for a in parts[0] for b in parts[1]))
            return {a | b for a in parts[0] for b in parts[1]}
        if isinstance(node, classes.Division):
            nonlinear.update(*parts[1])
            return parts[0]
        if isinstance(node, classes.Conditional):
            nonlinear.update(*parts.pop(0))
        elif not isinstance(node, _LINEAR):
            nonlinear.update(*(each for part in parts for each in part))
        return set().union(*parts) or {frozenset([names[node]] if node in names else [])}

    def differentiated(symbol: Expression) -> list[bool]:
        return [isinstance(n, classes.Grad) for n in nodes if symbol in set(n.ufl_operands)]

    found, uses = set().union(*map(products, integrands)), {}
    for (name, of), symbol in unknowns.items():
        order = any(differentiated(w)) + any(differentiated(symbol))
        floats = bool(of) and all(differentiated(symbol))
        uses[name] = Use(of, order, name not in nonlinear, floats)
    return replace(facts, unknowns=uses, products=frozenset(each - nonlinear for each in found))


def directions(dim: int) -> Array:
    """Unit vectors along the axes, and along the diagonals between each two."""
    unit = np.eye(dim)
    diagonals = [(a + s * b) / np.sqrt(2) for a, b in combinations(unit, 2) for s in (1, -1)]
    return np.array([*unit, *diagonals])


@cache
def _cell(dim: int) -> Domain:
    return grid_domain([np.arange(2.0)] * dim, 1, MPI.COMM_SELF)


def _order(integrand: Expression, orders: Mapping[Expression, int]) -> int:
    """The most derivatives on the test function and on one field together."""

    def counts(node: Expression) -> set[tuple[int, int]]:
        parts = [counts(operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Grad):
            on_test = isinstance(node.ufl_operands[0], classes.Argument)
            return {(a + on_test, b + (not on_test)) for a, b in parts[0]}
        if isinstance(node, classes.Product | classes.Division):
            return {(a + c, max(b, d)) for a, b in parts[0] for c, d in parts[1]}
        return set().union(*parts) or {(0, orders.get(node, 0))}

    return max(map(sum, counts(integrand)))


def _degree(node: Expression) -> float:
    degrees = [_degree(operand) for operand in node.ufl_operands]
    if isinstance(node, classes.Coefficient):
        return 1
    if isinstance(node, classes.Product | classes.Division):
        return min(sum(degrees), 4)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        return min(degrees[0] * abs(int(node.ufl_operands[1])), 4)
    if isinstance(node, classes.Power | classes.MathFunction) and any(degrees):
        return 3
    return max(degrees, default=0)
