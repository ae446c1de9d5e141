"""Wide B-spline test functions, as a sparse operator P that each rank holds for its own nodes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
from scipy import sparse

from vsi_fenicsx.core.arrays import (
    Array,
    Indices,
    Mask,
    along_axes,
    grid_points,
    kron,
    midpoints,
    row_products,
)
from vsi_fenicsx.data.domain import Domain, mass_form, stiffness_form
from vsi_fenicsx.data.snapshots import side_names
from vsi_fenicsx.measurement.splines import Splines

_ROUND_OFF = 1e-12  # a spline this small at a node vanishes there


class Restriction:
    """Pᵀ, from this rank's nodes to the tests that they touch. Rank-local.

    Ghost nodes are included, so assembled vectors need no exchange: the ranks' parts add up.
    On a lattice, Pᵀ is kept as one factor an axis, which saves a factor of 6 an axis.
    """

    def __init__(
        self, domain: Domain, bases: Sequence[Splines], lattice: Sequence[Array] | None
    ) -> None:
        self.shape = tuple(basis.size for basis in bases)
        if lattice is None or domain.points.size == 0 or domain.dim == 1:
            values = row_products([b.design(domain.points[:, i]) for i, b in enumerate(bases)])
            self.touched = np.unique(values.indices)
            self.matrix, self._factors, self._leading = values[:, self.touched].T.tocsr(), [], 1
            return
        places = [np.unique(i, return_inverse=True) for i in domain.lattice_indices(lattice)]
        factors = [
            b.design(x[used]) for b, x, (used, _) in zip(bases, lattice, places, strict=True)
        ]
        reached = [np.unique(factor.indices) for factor in factors]
        first, *others = (factor[:, r] for factor, r in zip(factors, reached, strict=True))
        # The first factor also brings the nodes into the lattice's order.
        across = [sparse.eye_array(len(used), format="csr")[where] for used, where in places[1:]]
        self.matrix = row_products([first[places[0][1]], *across]).T.tocsr()
        self._factors, self._leading = [factor.T.toarray() for factor in others], first.shape[1]
        self.touched = np.ravel_multi_index(np.ix_(*reached), self.shape).ravel()

    def __call__(self, rows: Array) -> Array:
        """Pᵀ rows, for the tests in `touched`."""
        tested, before = self.matrix @ rows, self._leading
        for factor in self._factors:
            tested = factor @ tested.reshape(before, factor.shape[1], -1)
            before *= len(factor)
        return tested.reshape(-1, rows.shape[1])


@dataclass(frozen=True)
class SpaceTests:
    """What rank 0 needs to know of the tests. Masks have the shape of the array of tests.

    Attributes:
        usable: The tests that lie where there is data.
        touching: For each boundary, the tests that reach it.
        grams: PᵀMP and PᵀKP where they are not products over the axes, as on a general mesh.
    """

    bases: Sequence[Splines]
    usable: Mask
    touching: Mapping[str, Mask]
    grams: tuple[sparse.csr_array, sparse.csr_array] | None = None

    @property
    def centres(self) -> Array:
        """Where each test peaks, as (tests, dim)."""
        return grid_points([basis.breaks[: basis.size] for basis in self.bases])

    def within(self, trusted: Collection[str]) -> Mask:
        """The usable tests that reach no boundary but those in `trusted`."""
        chosen = self.usable.copy()
        for name, touching in self.touching.items():
            if name not in trusted:
                chosen &= ~touching
        return chosen

    def volumes(self, radial: int) -> Array:
        """About the mean volume element under each test. Rows over it have even noise."""
        spread = np.diff(self.bases[0].breaks).mean() ** 2 / 2
        return (self.centres[:, 0] ** 2 + spread) ** (radial / 2)

    def gram_factors(self, chosen: Mask, order: int) -> list[tuple[Indices, Array, Array, Array]]:
        """The chosen tests' indices, and Gram matrices of values, slopes and higher derivatives.

        They are by axis if the tests fill a box. Otherwise the slopes stand for the last.
        """
        others = [tuple(set(range(chosen.ndim)) - {i}) for i in range(chosen.ndim)]
        rows = [np.flatnonzero(chosen.any(axis=axes)) for axes in others]
        grams = self.grams
        if grams is None:
            masses, stiffnesses = ([basis.gram(d) for basis in self.bases] for d in (0, 1))
            if chosen[np.ix_(*rows)].all():
                return [
                    (r, m[np.ix_(r, r)], k[np.ix_(r, r)], basis.gram(order)[np.ix_(r, r)])
                    for r, m, k, basis in zip(rows, masses, stiffnesses, self.bases, strict=True)
                ]
            slopes = (kron([*masses[:i], k, *masses[i + 1 :]]) for i, k in enumerate(stiffnesses))
            grams = kron(masses), sum(slopes)
        flat = np.flatnonzero(chosen)
        mass, stiffness = (gram[flat][:, flat].toarray() for gram in grams)
        return [(flat, mass, stiffness, stiffness)]


def clear_of(bases: Sequence[Splines], blind: Mask) -> Mask:
    """The tests that vanish on every blind knot interval."""
    supports = [b.dense(midpoints(b.breaks)).T for b in bases]
    return along_axes(supports, blind.astype(float)) == 0


def box_tests(bases: Sequence[Splines], periodic: Sequence[bool], blind: Mask) -> SpaceTests:
    """Tests on a box. A periodic axis has no sides."""
    usable, touching = clear_of(bases, blind), {}
    for j, side in enumerate(side_names(len(bases))):
        axis, end = j // 2, -(j % 2)
        if not periodic[axis]:
            reach = bases[axis].dense(bases[axis].breaks[[end]])[0] > _ROUND_OFF
            across = tuple(i for i in range(len(bases)) if i != axis)
            touching[side] = np.broadcast_to(np.expand_dims(reach, across), usable.shape)
    return SpaceTests(bases, usable, touching)


def mesh_tests(
    domain: Domain, bases: Sequence[Splines], restriction: Restriction, blind: Mask
) -> SpaceTests:
    """Tests on any mesh. Collective."""
    size, comm = int(np.prod(restriction.shape)), domain.comm
    count = len(restriction.touched)
    placing = sparse.csr_array(
        (np.ones(count), (restriction.touched, np.arange(count))), (size, count)
    )
    tests = placing @ restriction.matrix
    grams = []
    for form in (mass_form, stiffness_form):
        matrix = dolfinx.fem.assemble_matrix(form(domain.space))
        local = sparse.csr_array(matrix.to_scipy(ghosted=True))[:, : tests.shape[1]]
        grams.append(comm.allreduce(tests @ local @ tests.T))
    touching = {}
    for name in domain.boundaries:
        reach = comm.allreduce((tests[:, domain.boundary_nodes(name)] > _ROUND_OFF).sum(axis=1))
        touching[name] = reach.reshape(restriction.shape) > 0
    masses = grams[0].diagonal().reshape(restriction.shape)
    usable = clear_of(bases, blind) & (masses > 1e-4 * masses.max())
    return SpaceTests(bases, usable, touching, (grams[0], grams[1]))
