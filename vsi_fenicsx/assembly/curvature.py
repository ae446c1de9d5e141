"""Rewrite a term for C¹ functions, whose second derivatives replace the auxiliary fields."""

from collections.abc import Callable
from dataclasses import replace

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from vsi_fenicsx.library.terms import Auxiliary, Expression, Form, Term, Variables

type Spline = Callable[[str | Auxiliary], Expression]


def with_curvatures(term: Term, level: Spline, fitted: Spline) -> Term:
    """The same term, in which μ = −∇²u is evaluated cell by cell.

    That μ jumps between cells, so its gradient is moved onto the rest of the integrand by parts.
    Thus ∫ ∇μ·∇w becomes the paper's ∫ ∇²w ∇²u − ∮ (∇w·n) ∇²u.

    Args:
        level: Gives the spline that a field or an auxiliary field is differentiated as.
        fitted: Gives a spline of an auxiliary field, for a gradient that parts cannot remove.
    """

    def form(v: Variables) -> Form:
        asked: dict[Auxiliary, Expression] = {}

        def auxiliary(name: str | Auxiliary, axis: int | None) -> Expression:
            return asked.setdefault((name, axis), ufl.Coefficient(v.w.ufl_function_space()))

        written = term(replace(v, auxiliary=auxiliary))
        if not asked:
            return written
        parts = []
        for integral in expand_derivatives(written).integrals():
            integrand = integral.integrand()
            for mu in asked.values() if integral.integral_type() == "cell" else ():
                flux = _flux(integrand, mu, set(asked.values()))
                if flux is not None:
                    rest = ufl.replace(integrand, {ufl.grad(mu): ufl.zero(len(v.x))})
                    integrand = rest - ufl.div(v.weight * flux) / v.weight * mu
                    parts += (ufl.dot(flux, v.normal) * mu * v.ds()).integrals()
            parts.append(integral.reconstruct(integrand))
        moved = expand_derivatives(ufl.Form(parts))
        present = {n for i in moved.integrals() for n in unique_pre_traversal(i.integrand())}
        values = {}
        for key, mu in asked.items():
            if ufl.grad(mu) in present:
                values[ufl.grad(mu)] = ufl.grad(fitted(key))
            if mu in present:
                values[mu] = -_curvature(level(key[0]), key[1], v)
        return ufl.replace(moved, values)

    return replace(term, form=form)


def _flux(integrand: Expression, mu: Expression, auxiliaries: set[Expression]) -> Expression | None:
    """F, if the integrand holds ∇μ only as F·∇μ, and F is continuous between cells."""
    nodes = set(unique_pre_traversal(integrand))
    if ufl.grad(mu) not in nodes or ufl.grad(ufl.grad(mu)) in nodes:
        return None
    slope = ufl.variable(ufl.grad(mu))
    marked = ufl.replace(integrand, {ufl.grad(mu): slope})
    flux = strip_variables(expand_derivatives(ufl.diff(marked, slope)))
    jumps = any(
        node in auxiliaries
        or isinstance(node, classes.Conditional)
        or (isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Grad))
        for node in unique_pre_traversal(flux)
    )
    return None if jumps else flux


def _curvature(u: Expression, axis: int | None, v: Variables) -> Expression:
    if axis is not None:
        return u.dx(axis).dx(axis)
    if isinstance(v.weight, int):
        return ufl.div(ufl.grad(u))
    # The volume element vanishes on the axis, where this would otherwise be 0 / 0.
    return ufl.conditional(v.x[0] > 0, ufl.div(v.weight * ufl.grad(u)) / v.weight, 0)
