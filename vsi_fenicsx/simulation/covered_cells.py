"""The cells of a box that data covers, and the nodes that take their values from it."""

from collections.abc import Sequence

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask, along_axes, grid_points, midpoints
from vsi_fenicsx.data.domain import RIM, Domain
from vsi_fenicsx.measurement.coverage import far_from, grid_holes
from vsi_fenicsx.measurement.observations import Observations


def masked_samples(observations: Observations, names: Sequence[str]) -> Mask:
    """The holes of a grid's reference frame. Other data has none of this kind. Collective."""
    missing = [np.isnan(observations.samples(name, observations.reference)) for name in names]
    return grid_holes(np.any(missing, axis=0) & bool(observations.data.axes))


def covered_cells(observations: Observations, names: Sequence[str], edges: Sequence[Array]) -> Mask:
    """Which cells of the grid with vertices `edges` lie within the data. Collective."""
    data = observations.data
    if data.axes:
        spans = [_spanned(x, e) for x, e in zip(data.axes, edges, strict=True)]
        return along_axes(spans, masked_samples(observations, names).astype(float)) == 0
    reach = 1.001 * np.linalg.norm([np.diff(e).max() / 2 for e in edges])
    middles = grid_points([*map(midpoints, edges)])
    far, _ = far_from(data.sites(observations.reference) / reach, middles / reach)
    return ~far.reshape([len(e) - 1 for e in edges])


def _spanned(x: Array, edges: Array) -> Array:
    """For each cell, a 1 at the samples in it, and at the nearest beyond each of its ends."""
    slack = 1e-6 * np.diff(x).min()
    first = np.searchsorted(x, edges[:-1] + slack) - 1
    last = np.searchsorted(x, edges[1:] - slack)
    index = np.arange(len(x))
    return ((index >= first[:, None]) & (index <= last[:, None])).astype(float)


def nodes_on(domain: Domain, boundaries: Sequence[str]) -> Mask | None:
    """Which nodes lie on these boundaries; None if no rank has any. Collective.

    The rim is whatever part of the boundary has no other name.
    """
    topology, tags = domain.mesh.topology, domain.facet_tags
    topology.create_connectivity(domain.dim - 1, domain.dim)
    facets = tags.indices[np.isin(tags.values, [domain.boundaries.get(b, -1) for b in boundaries])]
    if RIM in boundaries:
        named = tags.indices[np.isin(tags.values, list(domain.boundaries.values()))]
        unnamed = np.setdiff1d(dolfinx.mesh.exterior_facet_indices(topology), named)
        facets = np.union1d(facets, unnamed).astype(np.int32)
    marked = np.zeros(len(domain.points), dtype=bool)
    marked[dolfinx.fem.locate_dofs_topological(domain.space, domain.dim - 1, facets)] = True
    return marked if domain.comm.allreduce(int(marked.sum())) else None
