"""Columns for the weights of unknowns, at a cost that does not grow with their number.

An unknown f(a) enters a form as a finite-element field. A term acts on it locally, with at most two
derivatives. So its derivative by f is assembled only in the directions 1, a and a², and at each
node every B-spline is replaced by its Taylor polynomial in those.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from math import comb, factorial, prod
from typing import Any

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl
from scipy import sparse

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.library.splines import Spline

type Powers = tuple[int, ...]


class NodalUnknown:
    """One unknown at a domain's nodes. Rank-local.

    Attributes:
        spline: Its present value, which may be replaced before an `update`.
        field: What stands for it in forms.
    """

    def __init__(self, domain: Domain, spline: Spline) -> None:
        self.spline, self._domain = spline, domain
        self.field = dolfinx.fem.Function(domain.space)
        self._settled: Spline | None = None  # a function of place alone needs one update
        self._monomials: dict[Powers, dolfinx.fem.Function] = {}

    def powers(self, order: int) -> list[Powers]:
        """Those of the arguments that a Taylor polynomial of this order has. Time needs none."""
        each = [range(1 if name == "t" else order + 1) for name in self.spline.of]
        return [powers for powers in product(*each) if sum(powers) <= order]

    def derivatives(self, form: ufl.Form, order: int) -> list[ufl.Form]:
        """The form's derivative in the direction of each of `powers`."""
        for powers in self.powers(order):
            self._monomials.setdefault(powers, dolfinx.fem.Function(self._domain.space))
        return [ufl.derivative(form, self.field, self._monomials[p]) for p in self.powers(order)]

    def update(self, arguments: Mapping[str, Array]) -> None:
        """Follow new values of the arguments at the nodes."""
        spline, count = self.spline, len(self.field.x.array)
        if spline is self._settled:
            return
        self._settled = spline if set(spline.of) <= set(AXES) else None
        order = max(map(sum, self._monomials), default=0)
        local = [spline.local(i, arguments[name], order) for i, name in enumerate(spline.of)]
        self._shares = [spline.share(i, arguments[name]) - 0.5 for i, name in enumerate(spline.of)]
        self._slopes, self._columns = [values for _, values in local], np.zeros((count, 1), int)
        for size, (columns, _) in zip(spline.weights.shape, local, strict=True):
            wider = size * self._columns[:, :, None] + columns[:, None]
            self._columns = wider.reshape(count, 4 * wider.shape[1])
        plain = self._products((0,) * len(spline.of), np.ones(count))
        self.field.x.array[:] = np.einsum("nk,nk->n", plain, spline.weights.ravel()[self._columns])
        for powers, function in self._monomials.items():
            function.x.array[:] = prod(s**p for s, p in zip(self._shares, powers, strict=True))

    def by_weight(self, columns: Array, order: int) -> sparse.csr_array:
        """From the columns of the `derivatives`, a column for each weight."""
        given = dict(zip(self.powers(order), columns.T, strict=True))

        def moment(powers: Powers) -> Array:
            """The column for the same powers, of the distance from each node's own value."""
            total = np.zeros(len(columns))
            for lower in product(*(range(p + 1) for p in powers)):
                parts = zip(powers, lower, self._shares, strict=True)
                total += given[lower] * prod(comb(p, q) * (-s) ** (p - q) for p, q, s in parts)
            return total / prod(map(factorial, powers))

        values = np.sum([self._products(powers, moment(powers)) for powers in given], axis=0)
        starts = values.shape[1] * np.arange(len(values) + 1)
        shape = len(values), self.spline.weights.size
        return sparse.csr_array((values.ravel(), self._columns.ravel(), starts), shape)

    def _products(self, derivatives: Sequence[int], factor: Array) -> Array:
        def outer(a: Array, b: Array) -> Any:
            return (a[:, :, None] * b[:, None]).reshape(len(a), 4 * a.shape[1])

        pairs = zip(self._slopes, derivatives, strict=True)
        return reduce(outer, (slopes[m] for slopes, m in pairs), factor[:, None])
