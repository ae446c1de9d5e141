"""The `transport` library, plus anisotropy, flows, films, ratios and cooled boundaries."""

from itertools import combinations_with_replacement, permutations

from ufl import dot, dx, grad

from vsi_fenicsx import Term, auxiliary, family, load_library, monomials

transport = load_library("transport")

DEGREE = 3


def _products(layout):
    return [m for m in monomials(layout.fields, DEGREE) if m.factors]


@family
def anisotropy(layout):
    def form(v, m, i, j):
        # In a radial geometry, the volume element is differentiated along with the test function.
        w = v.w * v.weight
        return -(m(v).dx(i) * w.dx(j) + m(v).dx(j) * w.dx(i)) / (2 * v.weight) * dx

    for i, j in combinations_with_replacement(range(layout.dim), 2) if layout.dim > 1 else ():
        for m in _products(layout):
            yield Term(f"d{'xyz'[i]}{'xyz'[j]}({m})", lambda v, m=m, i=i, j=j: form(v, m, i, j))


@family
def carried_by_another(layout):
    for i, axis in enumerate("xyz"[: layout.dim]):
        for a, u in permutations(layout.fields, 2):
            yield Term(f"{a}*d{axis}({u})", lambda v, a=a, u=u, i=i: v[a] * v[u].dx(i) * v.w * dx)


@family
def growth_along_the_normal(layout):
    for u in layout.fields:
        yield Term(f"grad({u})^2", lambda v, u=u: dot(grad(v[u]), grad(v[u])) * v.w * dx)


@family
def films_and_crystals(layout):
    for u in layout.fields:
        for m in _products(layout):
            yield Term(
                f"div({m}*grad(lap({u})))",
                lambda v, m=m, u=u: m(v) * dot(grad(auxiliary(v[u])), grad(v.w)) * dx,
            )
        yield Term(
            f"trilap({u})", lambda v, u=u: -dot(grad(auxiliary(auxiliary(v[u]))), grad(v.w)) * dx
        )


@family
def ratios(layout):
    for u in layout.fields:
        for m in monomials([other for other in layout.fields if other != u], DEGREE):
            yield Term(f"{m}/{u}", lambda v, m=m, u=u: m(v) / v[u] * v.w * dx)


@family
def exchange(layout):
    for u in layout.fields:
        for side in layout.boundaries:
            yield Term(f"{u}*flux({side})", lambda v, u=u, side=side: v[u] * v.w * v.ds(side))
