"""Reaction, diffusion, fourth-order and boundary-flux terms: 38 for two fields in 2-D."""

from ufl import dot, dx, grad

from vsi_fenicsx import Term, auxiliary, family, monomials

DEGREE = 3


@family
def diffusion(layout):
    for u in layout.fields:
        for m in monomials(layout.fields, DEGREE):
            name = f"div({m}*grad({u}))" if m.factors else f"lap({u})"
            yield Term(name, lambda v, m=m, u=u: -m(v) * dot(grad(v[u]), grad(v.w)) * dx)


@family
def fourth_order(layout):
    # With μ = −∇²u, ∇²(m ∇²u) is −∇²(m μ).
    for u in layout.fields:
        yield Term(f"bilap({u})", lambda v, u=u: dot(grad(auxiliary(v[u])), grad(v.w)) * dx)
        yield Term(
            f"lap({u}*lap({u}))", lambda v, u=u: dot(grad(v[u] * auxiliary(v[u])), grad(v.w)) * dx
        )


@family
def reaction(layout):
    for m in monomials(layout.fields, DEGREE):
        yield Term(str(m), lambda v, m=m: m(v) * v.w * dx)


@family
def influx(layout):
    for side in layout.boundaries:
        yield Term(f"flux({side})", lambda v, side=side: v.w * v.ds(side))
