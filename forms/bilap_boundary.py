"""The two boundary integrals that integrating ∇⁴u by parts leaves. Add them to another library."""

from ufl import dot, grad

from vsi_fenicsx import Term, auxiliary, family


@family
def boundary_operators(layout):
    for u in layout.fields:
        # −∮ (∇w·n) ∇²u
        yield Term(
            f"bilap_dirichlet({u})",
            lambda v, u=u: dot(grad(v.w), v.normal) * auxiliary(v[u]) * v.ds(),
        )
        # ∮ w ∇(∇²u)·n
        yield Term(
            f"bilap_neumann({u})",
            lambda v, u=u: -v.w * dot(grad(auxiliary(v[u])), v.normal) * v.ds(),
        )
