"""The `patterns` library, plus advection and dispersion along each axis."""

from ufl import dx

from vsi_fenicsx import Term, auxiliary, family, load_library, monomials

patterns = load_library("patterns")


@family
def advection(layout):
    for i, axis in enumerate("xyz"[: layout.dim]):
        for m in monomials(layout.fields, 3):
            if m.factors:
                yield Term(
                    f"d{axis}({m})", lambda v, m=m, i=i: m(v).dx(i) * v.w * dx, conservative=True
                )


@family
def dispersion(layout):
    for i, axis in enumerate("xyz"[: layout.dim]):
        for u in layout.fields:
            yield Term(f"d{axis * 3}({u})", lambda v, u=u, i=i: auxiliary(v[u], i) * v.w.dx(i) * dx)
