"""The paper's basis on a grid: C¹ quadratic B-splines, as test and as trial functions.

The knots lie halfway between the samples, where interpolation is stable. The splines lie inside
the degree-2 Lagrange space on the mesh of knots, so DOLFINx assembles there, and a sparse Pᵀ turns
its rows into theirs.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
from scipy.interpolate import make_interp_spline

from vsi_fenicsx.assembly.curvature import with_curvatures
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import require_no_gaps
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array, Mask, along_axes, midpoints
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.snapshots import Snapshots, side_names
from vsi_fenicsx.library.terms import Auxiliary, Term
from vsi_fenicsx.measurement.splines import Splines

# Three Gauss points an axis, the usual rule for quadratic splines, are exact for the linear terms.
_QUADRATURE = {"quadrature_degree": 5}

type Key = tuple[str | Auxiliary, bool]  # what a spline interpolates, and whether it is level


class SplineBasis:
    """A row for each B-spline, shared evenly among the ranks. Collective.

    Args:
        walls: The sides with a natural condition. As with the auxiliary fields of Lagrange
            elements, curvatures are those of the interpolant that is level there: ∇u·n = 0.

    Attributes:
        points: The Greville point of each of this rank's splines.
    """

    def __init__(
        self,
        data: Snapshots,
        comm: MPI.Comm,
        names: Sequence[str],
        terms: Sequence[Term],
        walls: Collection[str],
        radial: int = 0,
    ) -> None:
        self.data, self.comm, self._radial = data, comm, radial
        self._walls = np.isin(side_names(data.dim), list(walls)).reshape(-1, 2)
        self._bases = [
            Splines(np.r_[[x[0]] * 3, midpoints(x), [x[-1]] * 3], degree=2) for x in data.axes
        ]
        breaks = [basis.breaks for basis in self._bases]
        lattice = [np.sort(np.r_[b, midpoints(b)]) for b in breaks]
        self._domain = replace(grid_domain(breaks, 2, comm), radial=radial)
        places = [np.unique(i, return_inverse=True) for i in self._domain.lattice_indices(lattice)]
        self._nodes = tuple(where for _, where in places)
        self._designs = [
            basis.design(x[used])
            for basis, x, (used, _) in zip(self._bases, lattice, places, strict=True)
        ]
        self._splines: dict[Key, dolfinx.fem.Function] = {}
        level, fitted = (lambda key: self._spline(key, True)), lambda key: self._spline(key, False)
        rewritten = [with_curvatures(term, level, fitted) for term in terms]
        self._form = FusedForm(self._domain, names, rewritten, _QUADRATURE)
        self._splines |= {(name, False): function for name, function in self._form.fields.items()}
        self._restrict = Restriction(self._domain, self._bases, lattice)
        self._share_rows()

    def _spline(self, key: str | Auxiliary, level: bool) -> dolfinx.fem.Function:
        if (key, level) not in self._splines:
            self._splines[key, level] = dolfinx.fem.Function(self._domain.space)
        return self._splines[key, level]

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
        centres = [midpoints(basis.knots[1:-1]) for basis in self._bases]
        self.points = np.column_stack([*map(np.take, centres, self._indices)])

    def touching(self, boundary: str) -> Mask:
        """Which of this rank's splines have a value or a slope on a side."""
        axis, upper = divmod(side_names(self.data.dim).index(boundary), 2)
        index = self._indices[axis]
        return (self._bases[axis].size - 1 - index if upper else index) < 2

    def columns(self, frame: int) -> Array:
        """[Ξ | ∫ w u of each field] for this rank's splines."""
        with together(self.comm):
            samples = {name: self.data.read(name, frame) for name in self.data.names}
        require_no_gaps(samples, self.data, frame, self.comm)
        for (key, level), function in self._splines.items():
            weights = self._interpolant(self._sampled(key, samples), level)
            if function.x.array.size:
                function.x.array[:] = along_axes(self._designs, weights)[self._nodes]
        self._form.time.value = self.data.times[frame]
        rows = self._rows.array.reshape(-1, self._form.width)
        rows[:] = 0
        rows[self._slots] = self._restrict(self._form.assemble())
        self._rows.scatter_reverse(dolfinx.la.InsertMode.add)
        return rows[: len(self.points)].copy()

    def _interpolant(self, samples: Array, level: bool) -> Array:
        """The weights of the spline through the samples. Its slopes at the ends are a cubic's."""
        for x, basis, walls in zip(self.data.axes, self._bases, self._walls, strict=True):
            cubic = make_interp_spline(x, samples, min(3, len(x) - 1), check_finite=False)
            slopes = cubic(x[[0, -1]], 1)
            slopes[walls & level] = 0
            ends = [(1, slopes[0])], [(1, slopes[1])]
            weights = make_interp_spline(x, samples, 2, basis.knots, ends, check_finite=False).c
            samples = np.moveaxis(weights, 0, -1)
        return samples

    def _sampled(self, key: str | Auxiliary, fields: dict[str, Array]) -> Array:
        """A field or an auxiliary field at the grid's points."""
        if isinstance(key, str):
            return fields[key]
        weights, axes = self._interpolant(self._sampled(key[0], fields), True), self.data.axes

        def derivative(axis: int, order: int) -> Array:
            pairs = enumerate(zip(self._bases, axes, strict=True))
            return along_axes([b.design(x, order * (i == axis)) for i, (b, x) in pairs], weights)

        if key[1] is not None:
            return -derivative(key[1], 2)
        total = np.sum([derivative(axis, 2) for axis in range(len(axes))], axis=0)
        if self._radial:
            r = axes[0].reshape(-1, *[1] * (len(axes) - 1))
            total += self._radial * np.divide(derivative(0, 1), r, derivative(0, 2), where=r > 0)
        return -total
