"""Assemble every term, and every field's mass column, in one pass over the mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # isort: skip  # noqa: F401
from dataclasses import dataclass

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from vsi_fenicsx.assembly.variations import NodalUnknown
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.terms import Auxiliary, Term, Variation, is_rate, rate_name, root_field
from vsi_fenicsx.library.weak_forms import variables_on, weak_form


class FusedForm:
    """One linear form whose test function has a component for each column. Collective.

    The columns are the terms, then ∫ w u for each field u. Set `fields`, `auxiliaries` and
    `time`, ghosts included, then call `assemble`. `separate` has each term's own form.
    A `Variation` must come with the term that it is of.

    Args:
        clock: The time, as a function with a value for each cell, in place of `time`.
    """

    def __init__(
        self,
        domain: Domain,
        names: Sequence[str],
        terms: Sequence[Term],
        quadrature: Mapping[str, Any] | None = None,
        clock: dolfinx.fem.Function | None = None,
    ) -> None:
        self.domain, self.terms = domain, tuple(terms)
        everything = [*names, *(rate_name(name) for name in names if not is_rate(name))]
        self.fields = {name: dolfinx.fem.Function(domain.space) for name in everything}
        self.auxiliaries: dict[Auxiliary, dolfinx.fem.Function] = {}
        self.time = dolfinx.fem.Constant(domain.mesh, 0.0)
        values = {name: spline for term in terms for name, spline in term.values.items()}
        self.unknowns = {name: NodalUnknown(domain, spline) for name, spline in values.items()}
        everyone = [*terms, *(Term(name, _mass(name)) for name in names)]
        self.width = len(everyone)
        self._plain = [j for j, term in enumerate(everyone) if not isinstance(term, Variation)]
        w = ufl.TestFunction(domain.space)
        variables = variables_on(
            domain,
            w,
            self.fields,
            self.time if clock is None else clock,
            self._auxiliary,
            lambda n, _: self.unknowns[n].field,
        )
        forms = [weak_form(everyone[j], variables, domain, quadrature) for j in self._plain]
        self.separate = forms[: len(forms) - len(names)]
        self._varied = self._add_derivatives(forms, names)
        self._assembled = len(forms)
        columns = dolfinx.fem.functionspace(domain.mesh, _blocked(domain, len(forms)))
        fused_w = ufl.TestFunction(columns)
        used = {f for form in forms for f in form.coefficients()}
        curved = {root_field(key) for key in self.auxiliaries}
        curved |= {name for spline in values.values() for name in spline.of}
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

    def _add_derivatives(self, forms: list[ufl.Form], fields: Sequence[str]) -> list["_Varied"]:
        groups: dict[tuple[str, str], dict[int, Array]] = {}
        for j, term in enumerate(self.terms):
            if isinstance(term, Variation):
                groups.setdefault((term.of, term.unknown), {})[j] = term.direction
        names, found = [term.name for term in self.terms], []
        for (of, name), members in groups.items():
            j, first = names.index(of), len(forms)
            uses = facts_of(self.terms[j], fields, self.domain.dim, self.domain.boundaries).unknowns
            if name in uses:  # or else it lives on a boundary that this domain lacks
                order, directions = uses[name].order, np.transpose([*members.values()])
                forms += self.unknowns[name].derivatives(forms[self._plain.index(j)], order)
                is_unit = np.array_equal(directions, np.eye(len(directions)))
                columns = slice(first, len(forms))
                found.append(
                    _Varied(name, order, columns, [*members], None if is_unit else directions)
                )
        return found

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
        plain = [term for term in self.terms if not isinstance(term, Variation)]
        for term, form in zip((None, *plain), (plainest, *self.separate), strict=True):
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

    def assemble(self, times: Array | None = None) -> Array:
        """What this rank's cells give each of its nodes, ghosts included. No communication.

        Args:
            times: With a `clock`, what it shows at each node.
        """
        if self.unknowns:
            at = {name: function.x.array for name, function in self.fields.items()}
            at |= dict(zip("xyz", self.domain.points.T, strict=False))
            at["t"] = np.full(len(self.domain.points), self.time.value) if times is None else times
            for unknown in self.unknowns.values():
                unknown.update(at)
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
            assembled = local.array_r.reshape(-1, self._assembled).take(self._order, axis=0)
        if len(self._plain) == self.width:
            return assembled
        rows = np.zeros((len(assembled), self.width))
        rows[:, self._plain] = assembled[:, : len(self._plain)]
        for each in self._varied:
            columns = self.unknowns[each.unknown].by_weight(assembled[:, each.columns], each.order)
            moved = columns.toarray() if each.directions is None else columns @ each.directions
            rows[:, each.places] = moved
        return rows


@dataclass(frozen=True)
class _Varied:
    """The variations of one term by one unknown. No `directions` means one for each weight."""

    unknown: str
    order: int
    columns: slice
    places: list[int]
    directions: Array | None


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
