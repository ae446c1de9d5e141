"""Assemble every term, and every field's mass column, in one pass over the mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # isort: skip  # noqa: F401
import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.library.terms import Auxiliary, Term, is_rate, rate_name, root_field
from vsi_fenicsx.library.weak_forms import variables_on, weak_form


class FusedForm:
    """One linear form whose test function has a component for each column. Collective.

    The columns are the terms, then ∫ w u for each field u. Set `fields`, `auxiliaries` and
    `time`, ghosts included, then call `assemble`. `separate` has each term's own form.
    """

    def __init__(
        self,
        domain: Domain,
        names: Sequence[str],
        terms: Sequence[Term],
        quadrature: Mapping[str, Any] | None = None,
    ) -> None:
        self.domain, self.terms = domain, tuple(terms)
        everything = [*names, *(rate_name(name) for name in names if not is_rate(name))]
        self.fields = {name: dolfinx.fem.Function(domain.space) for name in everything}
        self.auxiliaries: dict[Auxiliary, dolfinx.fem.Function] = {}
        self.time = dolfinx.fem.Constant(domain.mesh, 0.0)
        masses = [Term(name, _mass(name)) for name in names]
        self.width = len(terms) + len(masses)
        columns = dolfinx.fem.functionspace(domain.mesh, _blocked(domain, self.width))
        w, fused_w = ufl.TestFunction(domain.space), ufl.TestFunction(columns)
        variables = variables_on(domain, w, self.fields, self.time, self._auxiliary)
        forms = [weak_form(term, variables, domain, quadrature) for term in [*terms, *masses]]
        self.separate = forms[: len(terms)]
        used = {f for form in forms for f in form.coefficients()}
        curved = {root_field(key) for key in self.auxiliaries}
        self.fields = {n: f for n, f in self.fields.items() if f in used or n in curved}
        parts = [ufl.replace(form, {w: fused_w[j]}) for j, form in enumerate(forms)]
        fused = ufl.Form([integral for part in parts for integral in part.integrals()])
        try:
            self._form = compile_form(fused, domain.comm)
        except ComputationError:
            raise
        except Exception as error:
            raise self._blame(error) from None
        self._vector = dolfinx.fem.petsc.create_vector(columns)
        self._order = _node_order(domain.space, columns)

    def _auxiliary(self, name: str | Auxiliary, axis: int | None) -> dolfinx.fem.Function:
        if (name, axis) not in self.auxiliaries:
            self.auxiliaries[name, axis] = dolfinx.fem.Function(self.domain.space)
        return self.auxiliaries[name, axis]

    @property
    def rates(self) -> list[str]:
        """Those of `fields` that are time derivatives."""
        return [*filter(is_rate, self.fields)]

    def source_of(self, key: Auxiliary) -> dolfinx.fem.Function:
        """The field or the earlier auxiliary field that an auxiliary field is the curvature of."""
        return self.fields[key[0]] if isinstance(key[0], str) else self.auxiliaries[key[0]]

    def _blame(self, error: Exception) -> Exception:
        """Find the term that does not compile. The constant term tells if nothing does."""
        plainest = ufl.TestFunction(self.domain.space) * ufl.dx
        for term, form in zip((None, *self.terms), (plainest, *self.separate), strict=True):
            try:
                compile_form(form, self.domain.comm)
            except Exception as cause:
                if term is None:
                    break
                return InputError(f"The term {term.name!r} does not compile: {cause}")
        return ComputationError(
            f"Forms do not compile: {error}. Check that a C compiler and Python's headers are "
            "installed, and that the disk is not full."
        )

    def assemble(self) -> Array:
        """What this rank's cells give each of its nodes, ghosts included. No communication."""
        with self._vector.localForm() as local:
            local.set(0.0)
        dolfinx.fem.petsc.assemble_vector(self._vector, self._form)
        return self._rows()

    def assemble_owned(self) -> Array:
        """The complete rows of the nodes that this rank owns. Collective."""
        self.assemble()
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._rows()[: self.domain.owned]

    def _rows(self) -> Array:
        with self._vector.localForm() as local:
            return local.array_r.reshape(-1, self.width)[self._order]


def _mass(name: str) -> Any:
    return lambda v: v[name] * v.w * ufl.dx


def _blocked(domain: Domain, width: int) -> Any:
    return basix.ufl.blocked_element(domain.space.ufl_element(), shape=(width,))


def _node_order(scalar: dolfinx.fem.FunctionSpace, blocked: dolfinx.fem.FunctionSpace) -> Any:
    """The blocked space's node for each scalar one. DOLFINx does not promise that they agree."""
    nodes = scalar.dofmap.index_map
    order = np.zeros(nodes.size_local + nodes.num_ghosts, dtype=np.intp)
    order[scalar.dofmap.list] = blocked.dofmap.list
    return order
