"""Turn terms into checked UFL forms on a domain, for identification and simulation alike."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # isort: skip
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.corealg.traversal import unique_pre_traversal

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain, grid_domain
from vsi_fenicsx.library.terms import Expression, Layout, Term, Variables, describe


def variables_on(
    domain: Domain,
    w: Expression,
    fields: Mapping[str, Expression],
    t: Expression,
    auxiliary: Callable[[str, int | None], Expression],
) -> Variables:
    """The variables of a form on `domain`."""
    everywhere = ufl.Measure("ds", domain=domain.mesh, subdomain_data=domain.facet_tags)

    def ds(name: object = None) -> ufl.Measure:
        if name is None:
            return everywhere
        if str(name) not in domain.boundaries:
            raise InputError(
                f"it uses the boundary {name!r}, but the data has {', '.join(domain.boundaries)}"
            )
        return everywhere(domain.boundaries[str(name)])

    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    return Variables(w, fields, x, t, normal, ds, auxiliary)


def exact_quadrature(domain: Domain) -> dict[str, Any]:
    """A rule that is exact for every shipped term.

    Simulation and identification share it, so that a simulated series satisfies the assembled
    system to round-off, whatever the term.
    """
    return {"quadrature_degree": 5 * domain.degree}


def weak_form(
    term: Term, variables: Variables, domain: Domain, quadrature: Mapping[str, Any] | None = None
) -> ufl.Form:
    """The form of `term`, with one quadrature rule throughout. A faulty form is named."""
    try:
        form = term(variables)
        if not isinstance(form, ufl.Form):
            raise InputError("it must return a form: multiply the integrand by dx or ds()")
        if len(form.arguments()) != 1:
            raise InputError("it must contain the test function w, and no trial function")
        check_form_arity(expanded := expand_derivatives(form), form.arguments())
        if _has_second_derivative(expanded):
            raise InputError(
                "it takes a second derivative, which finite elements lack. Integrate by parts, as "
                "in -dot(grad(u), grad(w)) * dx, or use auxiliary(u)"
            )
        if {i.integral_type() for i in form.integrals()} - {"cell", "exterior_facet"}:
            raise InputError("it may integrate only over cells (dx) and boundaries (ds)")
        # A tag that marks nothing would give a column of zeros without a word.
        for integral in form.integrals():
            if (tag := integral.subdomain_id()) == "everywhere":
                continue
            if integral.integral_type() == "cell":
                raise InputError(
                    "dx must cover the whole domain: use a conditional in x for a part"
                )
            if tag not in domain.boundaries.values():
                raise InputError(f"the data has no boundary tagged {tag}")
    except ArityMismatch:
        raise InputError(f"The term {term.name!r} is faulty: it must be linear in w.") from None
    except Exception as error:
        raise InputError(f"The term {term.name!r} is faulty: {describe(error)}.") from None
    rule = dict(quadrature or exact_quadrature(domain))
    return ufl.Form(
        [
            integral.reconstruct(
                metadata=rule,
                subdomain_data=None if integral.integral_type() == "cell" else domain.facet_tags,
            )
            for integral in form.integrals()
        ]
    )


def _has_second_derivative(expanded: ufl.Form) -> bool:
    # Cell by cell it would assemble, but without the kinks between cells: on degree 1, as zero.
    return any(
        isinstance(node, ufl.classes.Grad) and isinstance(node.ufl_operands[0], ufl.classes.Grad)
        for integral in expanded.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )


def faults(terms: Iterable[Term], layout: Layout) -> list[str]:
    """A message for each faulty term. Rank-local; it needs no data, and compiles nothing."""
    cell = grid_domain([np.arange(2.0)] * layout.dim, 1, MPI.COMM_SELF)
    tags = {
        name: int(name) if name.isdecimal() else i for i, name in enumerate(layout.boundaries, 1)
    }
    domain = replace(cell, boundaries=tags)

    def auxiliary(name: str, axis: int | None) -> Expression:
        if axis is not None and not 0 <= axis < layout.dim:
            raise InputError(f"the data has no axis {axis}")
        return ufl.Coefficient(domain.space)

    fields = {name: ufl.Coefficient(domain.space) for name in layout.fields}
    w, t = ufl.TestFunction(domain.space), ufl.Constant(domain.mesh)
    variables, messages = variables_on(domain, w, fields, t, auxiliary), []
    for term in terms:
        try:
            weak_form(term, variables, domain)
        except InputError as error:
            messages.append(str(error))
    return messages


def is_conservative(term: Term, form: ufl.Form) -> bool:
    """Whether the term changes a field's total only through the boundary."""
    if term.conservative is not None:
        return term.conservative
    return not any(
        isinstance(operand, ufl.Argument) and not isinstance(node, ufl.classes.Grad)
        for integral in expand_derivatives(form).integrals_by_type("cell")
        for node in unique_pre_traversal(2 * integral.integrand())
        for operand in node.ufl_operands
    )


def on_boundary_only(form: ufl.Form) -> bool:
    """Whether the form has no integral over cells."""
    return not form.integrals_by_type("cell")
