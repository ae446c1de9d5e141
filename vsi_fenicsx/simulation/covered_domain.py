"""The part of a box that data covers, as a domain whose rim is a boundary of its own."""

from collections.abc import Sequence
from itertools import product

from mpi4py import MPI  # isort: skip  # noqa: F401
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import ndimage
from scipy.spatial import KDTree

from vsi_fenicsx.core.arrays import Array, Mask, along_axes
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.domain import Domain, ghosting_partitioner, grid_domain
from vsi_fenicsx.data.snapshots import GridSnapshots, side_names
from vsi_fenicsx.simulation.observations import Observations
from vsi_fenicsx.simulation.problem import RIM

# Among points drawn at random, a gap of this many mean spacings is a hole.
_HOLE = (8.0, 2.0, 1.5)


def masked_samples(observations: Observations, names: Sequence[str]) -> Mask:
    """Where a grid has no data: gaps in the reference frame that are three samples wide."""
    missing = np.any([np.isnan(observations.samples(n, observations.reference)) for n in names], 0)
    return ndimage.binary_opening(missing, np.ones((3,) * missing.ndim, dtype=bool))


def covered_cells(observations: Observations, names: Sequence[str], edges: Sequence[Array]) -> Mask:
    """Which cells of the grid with vertices `edges` lie within the data. Collective."""
    data = observations.data
    if isinstance(data, GridSnapshots):
        spans = [_spanned(x, e) for x, e in zip(data.axes, edges, strict=True)]
        return along_axes(spans, masked_samples(observations, names).astype(float)) == 0
    points = np.asarray(observations.sites(observations.reference))
    spacing = (np.prod([np.ptp(e) for e in edges]) / len(points)) ** (1 / data.dim)
    middles = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), -1)
    half_cell = np.linalg.norm([np.diff(e).max() / 2 for e in edges])
    distance, _ = KDTree(points).query(middles)
    return distance <= max(_HOLE[data.dim - 1] * spacing, 1.001 * half_cell)


def _spanned(x: Array, edges: Array) -> Array:
    """For each cell, a 1 at the samples in it, and at the nearest beyond each of its ends."""
    slack = 1e-6 * np.diff(x).min()
    first = np.searchsorted(x, edges[:-1] + slack) - 1
    last = np.searchsorted(x, edges[1:] - slack)
    index = np.arange(len(x))
    return ((index >= first[:, None]) & (index <= last[:, None])).astype(float)


def covered_domain(edges: Sequence[Array], degree: int, covered: Mask) -> Domain:
    """The covered cells of `grid_domain`, with its sides and the rim as boundaries. Collective."""
    if not covered.any():
        raise InputError("The data's gaps leave no whole cell. Start from a frame with fewer gaps.")
    if covered.all():
        return grid_domain(edges, degree, WORLD)
    mesh, dim = _mesh_of(edges, covered), len(edges)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    middles = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    names = (*side_names(dim), RIM)
    values = np.full(len(facets), len(names), dtype=np.int32)
    for side in range(2 * dim):
        e = edges[side // 2]
        values[np.abs(middles[:, side // 2] - e[-(side % 2)]) < np.diff(e).min() / 4] = side + 1
    return Domain(
        dolfinx.fem.functionspace(mesh, ("Lagrange", degree)),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, values),
        {name: i + 1 for i, name in enumerate(names)},
    )


def _mesh_of(edges: Sequence[Array], covered: Mask) -> dolfinx.mesh.Mesh:
    """A balanced mesh of the covered cells. Collective."""
    dim = len(edges)
    first = np.argwhere(covered)[: None if WORLD.rank == 0 else 0]
    corners = np.array(list(product((0, 1), repeat=dim)))[:, ::-1]  # Basix varies x first
    vertices, cells = np.unique(
        (first[:, None] + corners).reshape(-1, dim), axis=0, return_inverse=True
    )
    points = np.column_stack([e[i] for e, i in zip(edges, vertices.T, strict=True)])
    cell = ("interval", "quadrilateral", "hexahedron")[dim - 1]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    ghosted = ghosting_partitioner()
    return dolfinx.mesh.create_mesh(WORLD, cells.reshape(-1, 2**dim), geometry, points, ghosted)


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
