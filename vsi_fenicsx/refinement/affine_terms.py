"""A term that is linear or constant in the fields, as matrices or a vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.library.terms import Auxiliary, Expression, Term, Variation, root_field
from vsi_fenicsx.library.weak_forms import variables_on, weak_form
from vsi_fenicsx.refinement.algebra import Assembler
from vsi_fenicsx.simulation.system import Component

if TYPE_CHECKING:
    from vsi_fenicsx.refinement.discretisation import Discretisation


@dataclass(frozen=True)
class AffineTerm:
    """∫ w · term is `vector`, plus each of `matrices` times its component at the nodes."""

    vector: Array
    matrices: Mapping[Component, csr_array]


def is_affine(level: "Discretisation", term: Term) -> bool:
    """Whether a term is linear or constant in the fields, and free of time, inputs and unknowns."""
    if isinstance(term, Variation):
        return False
    form, symbols = _written(level, term)
    fields = [symbol for key, symbol in symbols.items() if root_field(key) in level.names]
    if form.empty() or form.constants() or set(form.coefficients()) - set(fields):
        return False
    # A vanishing second derivative would not do as the test: a step function's vanishes too.
    bilinear = ufl.replace(form, dict.fromkeys(fields, ufl.TrialFunction(level.space)[0]))
    try:
        check_form_arity(expand_derivatives(bilinear), bilinear.arguments())
    except ArityMismatch:
        return False
    return True


def affine_term(level: "Discretisation", term: Term) -> AffineTerm:
    """A term that `is_affine`, assembled. Collective."""
    form, symbols = _written(level, term)
    comm, trial = level.domain.comm, ufl.TrialFunction(level.space)[0]
    parts = np.zeros(level.exchange.local)
    if not form.coefficients():
        dolfinx.fem.assemble_vector(parts, compile_form(form, comm))
    matrices = {}
    for key, symbol in symbols.items():
        if symbol in form.coefficients():
            bilinear = expand_derivatives(ufl.derivative(form, symbol, trial))
            matrices[key] = Assembler(compile_form(bilinear, comm))()
    return AffineTerm(level.exchange.collect(parts), matrices)


def _written(level: "Discretisation", term: Term) -> tuple[ufl.Form, dict[Component, Expression]]:
    """The term's form, and the symbol in it for each field and auxiliary field."""
    space, fields = level.space, level.equations.fields
    scalar = ufl.FunctionSpace(space.ufl_domain(), level.domain.space.ufl_element())
    symbols: dict[Component, Expression] = {name: ufl.Coefficient(scalar) for name in fields}

    def auxiliary(name: str | Auxiliary, axis: int | None) -> Expression:
        return symbols.setdefault((name, axis), ufl.Coefficient(scalar))

    variables = variables_on(
        level.domain,
        ufl.TestFunction(space)[0],
        {name: symbols[name] for name in fields},
        ufl.Constant(level.domain.mesh),
        auxiliary,
        lambda *_: ufl.Coefficient(scalar),
    )
    return weak_form(term, variables, level.domain, level.quadrature), symbols
