"""Turn terms into checked UFL forms on a domain, for identification and simulation alike."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.corealg.traversal import unique_pre_traversal

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.library.terms import Auxiliary, Expression, Term, Variables, describe


def variables_on(
    domain: Domain,
    w: Expression,
    fields: Mapping[str, Expression],
    t: Expression,
    auxiliary: Callable[[str | Auxiliary, int | None], Expression],
    unknown: Callable[[str, tuple[str, ...]], Expression] | None = None,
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
    return Variables(w, fields, x, t, normal, ds, auxiliary, domain.weight, unknown)


def exact_quadrature(domain: Domain) -> dict[str, Any]:
    """A rule that is exact for every shipped term.

    Simulation and identification share it, so that a simulated series satisfies the assembled
    system to round-off, whatever the term.
    """
    return {"quadrature_degree": 5 * domain.degree}


def weak_form(
    term: Term, variables: Variables, domain: Domain, quadrature: Mapping[str, Any] | None = None
) -> ufl.Form:
    """The form of `term`, with the volume element and one quadrature rule throughout."""
    with _blaming(term):
        form = term(variables)
        if not isinstance(form, ufl.Form):
            raise InputError("it must return a form: multiply the integrand by dx or ds()")
    rule, tags = dict(quadrature or exact_quadrature(domain)), {"exterior_facet": domain.facet_tags}
    parts = [(integral, tags.get(integral.integral_type())) for integral in form.integrals()]
    return ufl.Form(
        [
            i.reconstruct(domain.weight * i.integrand(), metadata=rule, subdomain_data=marks)
            for i, marks in parts
        ]
    )


def checked(term: Term, form: ufl.Form, tags: Mapping[str, int], smooth: bool = False) -> ufl.Form:
    """The term's form with its derivatives expanded, unless it is faulty. `smooth` means C¹."""
    with _blaming(term):
        if len(form.arguments()) != 1:
            raise InputError("it must contain the test function w, and no trial function")
        check_form_arity(expanded := expand_derivatives(form), form.arguments())
        # Cell by cell a derivative too many would assemble, but without the kinks between cells.
        if smooth and highest_derivative(expanded) > 2:
            raise InputError(
                "it takes a third derivative, which quadratic splines lack. Integrate by parts, or "
                "use auxiliary(u)"
            )
        if not smooth and highest_derivative(expanded) > 1:
            raise InputError(
                "it takes a second derivative, which finite elements lack. Integrate by parts, as "
                "in -dot(grad(u), grad(w)) * dx, or use auxiliary(u). To identify it as it is on a "
                "grid, add --method paper --basis spline"
            )
        for integral in form.integrals():
            kind, tag = integral.integral_type(), integral.subdomain_id()
            if kind not in ("cell", "exterior_facet"):
                raise InputError("it may integrate only over cells (dx) and boundaries (ds)")
            if tag != "everywhere" and kind == "cell":
                raise InputError(
                    "dx must cover the whole domain: use a conditional in x for a part"
                )
            # A tag that marks nothing would give a column of zeros without a word.
            if tag not in ("everywhere", *tags.values()):
                raise InputError(f"the data has no boundary tagged {tag}")
    return expanded


@contextmanager
def _blaming(term: Term) -> Iterator[None]:
    try:
        yield
    except ArityMismatch:
        raise InputError(f"The term {term.name!r} is faulty: it must be linear in w.") from None
    except Exception as error:
        raise InputError(f"The term {term.name!r} is faulty: {describe(error)}.") from None


def highest_derivative(expanded: ufl.Form) -> int:
    """The most derivatives that act on any one function."""

    def depth(node: Expression) -> int:
        return 1 + depth(node.ufl_operands[0]) if isinstance(node, ufl.classes.Grad) else 0

    integrands = [integral.integrand() for integral in expanded.integrals()]
    return max((depth(n) for each in integrands for n in unique_pre_traversal(each)), default=0)
