"""The paper's basis on a grid: C¹ quadratic B-splines, as test and as trial functions.

They lie inside the degree-2 Lagrange space on the mesh of knots, so DOLFINx assembles there, and
a sparse Pᵀ turns its rows into theirs. An auxiliary field μ = −∇²u is such a spline too. Then
∫ ∇μ·∇w is, by parts, the paper's ∫ ∇²w ∇²u − ∮ (∇w·n) ∇²u.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, partial

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import require_no_gaps
from vsi_fenicsx.assembly.spline_axis import SplineAxis
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array, Mask, along_axes, midpoints
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.snapshots import Snapshots, side_names
from vsi_fenicsx.library.terms import Auxiliary, Form, Term, Variables
from vsi_fenicsx.library.weak_forms import highest_derivative

# Three Gauss points an axis, the usual rule for quadratic splines, are exact for the linear terms.
_QUADRATURE = {"quadrature_degree": 5}


class SplineBasis:
    """A row for each test function, shared evenly among the ranks. Collective.

    Args:
        level: The sides at which the tests have ∇w·n = 0, and curvatures are taken with ∇u·n = 0.
            That is the essential condition which the paper imposes by Nitsche's method.
        control: Read the samples as control variables, rather than interpolate them.

    Attributes:
        points: Where each of this rank's tests lies.
    """

    def __init__(
        self,
        data: Snapshots,
        comm: MPI.Comm,
        names: Sequence[str],
        terms: Sequence[Term],
        radial: int = 0,
        *,
        level: Collection[str],
        control: bool = False,
    ) -> None:
        self.data, self.comm, self._radial, self._control = data, comm, radial, control
        ends = np.isin(side_names(data.dim), list(level)).reshape(-1, 2)
        self._axes = [SplineAxis(x, pair) for x, pair in zip(data.axes, ends, strict=True)]
        breaks = [axis.trial.breaks for axis in self._axes]
        lattice = [np.sort(np.r_[b, midpoints(b)]) for b in breaks]
        self._domain = replace(grid_domain(breaks, 2, comm), radial=radial)
        places = [np.unique(i, return_inverse=True) for i in self._domain.lattice_indices(lattice)]
        self._nodes = tuple(where for _, where in places)
        self._designs = [
            axis.trial.design(x[used])
            for axis, x, (used, _) in zip(self._axes, lattice, places, strict=True)
        ]
        self._levelled: dict[str, dolfinx.fem.Function] = {}
        written = [replace(term, form=partial(self._with_level_curvatures, term)) for term in terms]
        self._form = FusedForm(self._domain, names, written, _QUADRATURE)
        self._restrict = Restriction(self._domain, [axis.tests for axis in self._axes], lattice)
        self._share_rows()

    def _with_level_curvatures(self, term: Term, variables: Variables) -> Form:
        """The form, whose plain second derivatives have the conditions of `auxiliary`."""
        form = term(variables)
        if term.shipped or highest_derivative(expanded := expand_derivatives(form)) < 2:
            return form
        swaps = {}
        for name, u in variables.fields.items():
            if u in form.coefficients():
                level = self._levelled.setdefault(name, dolfinx.fem.Function(self._domain.space))
                swaps[ufl.grad(ufl.grad(u))] = ufl.grad(ufl.grad(level))
        return ufl.replace(expanded, swaps)

    def _share_rows(self) -> None:
        shape, touched = self._restrict.shape, self._restrict.touched.astype(np.int64)
        starts = np.prod(shape) * np.arange(self.comm.size + 1) // self.comm.size
        first, last = starts[self.comm.rank : self.comm.rank + 2]
        foreign = (touched < first) | (touched >= last)
        owners = (np.searchsorted(starts, touched[foreign], "right") - 1).astype(np.int32)
        rows = dolfinx.common.IndexMap(self.comm, int(last - first), touched[foreign], owners, 1)
        self._rows = dolfinx.la.vector(rows, self._form.width)
        self._slots = np.where(foreign, last - first + np.cumsum(foreign) - 1, touched - first)
        self._indices = np.unravel_index(np.arange(first, last), shape)
        centres = [axis.centres for axis in self._axes]
        self.points = np.column_stack([*map(np.take, centres, self._indices)])

    def touching(self, boundary: str) -> Mask:
        """Which of this rank's tests have a value or a slope on a side that is not level."""
        axis, upper = divmod(side_names(self.data.dim).index(boundary), 2)
        index = self._indices[axis]
        return (self._axes[axis].tests.size - 1 - index if upper else index) < 2

    def columns(self, frame: int) -> Array:
        """[Ξ | ∫ w u of each field] for this rank's tests."""
        with together(self.comm):
            samples = {name: self.data.read(name, frame) for name in self.data.names}
        require_no_gaps(samples, self.data, frame, self.comm)

        @cache
        def levelled(key: str | Auxiliary) -> Array:
            if isinstance(key, str):
                return self._weights(samples[key], level=True)
            return self._curvature(levelled(key[0]), key[1])

        for name, function in self._form.fields.items():
            self._load(function, self._weights(samples[name], level=False))
        for key, function in (*self._levelled.items(), *self._form.auxiliaries.items()):
            self._load(function, levelled(key))
        self._form.time.value = self.data.times[frame]
        rows = self._rows.array.reshape(-1, self._form.width)
        rows[:] = 0
        rows[self._slots] = self._restrict(self._form.assemble())
        self._rows.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: len(self.points)].copy()

    def _load(self, function: dolfinx.fem.Function, weights: Array) -> None:
        if function.x.array.size:
            function.x.array[:] = along_axes(self._designs, weights)[self._nodes]

    def _weights(self, values: Array, level: bool) -> Array:
        for i, axis in enumerate(self._axes):
            values = _along(i, partial(axis.weights, control=self._control, level=level), values)
        return values

    def _curvature(self, weights: Array, only: int | None) -> Array:
        if only is not None:
            return _along(only, self._axes[only].curvature, weights)
        parts = [
            _along(i, partial(axis.curvature, radial=self._radial * (i == 0)), weights)
            for i, axis in enumerate(self._axes)
        ]
        return np.sum(parts, axis=0)


def _along(axis: int, function: Callable[[Array], Array], values: Array) -> Array:
    return np.moveaxis(function(np.moveaxis(values, axis, 0)), 0, axis)
