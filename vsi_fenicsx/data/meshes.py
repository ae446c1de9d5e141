"""Distribute a mesh that a file holds, and attach the file's nodal values to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # isort: skip
import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import KDTree

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD, on_root
from vsi_fenicsx.data.boundaries import named_domain
from vsi_fenicsx.data.domain import exterior_facets, ghosting_partitioner
from vsi_fenicsx.data.frames import ComputedSequence
from vsi_fenicsx.data.from_root import rows_of, share_of
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.mesh_frames import local_fields
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.stored import CELLS, MeshSeries, StoredMesh, rounding

_NODE_BYTES = 200  # for each node of each cell, while DOLFINx builds the topology


def checked_mesh(stored: StoredMesh, source: str) -> StoredMesh:
    """Refuse a mesh that DOLFINx could not build, and drop the coordinates that pad it."""
    dim, points, cells = CELLS[stored.cell][0], stored.points, stored.cells
    if not cells.size or cells.min() < 0 or cells.max() >= len(points) or points.shape[1] < dim:
        raise InputError(f"{source}: its cells do not fit its points. Export it again.")
    if not np.isfinite(points).all():
        raise InputError(f"{source}: not all of its points are finite. Export it again.")
    extent = np.ptp(points, axis=0)
    if not dim or (extent[dim:] > 1e-9 * extent.max()).any() or not extent[:dim].all():
        raise InputError(
            f"{source} has {dim}-D cells that do not lie along the first {dim} of x, y and z. "
            "Surfaces and curves are not supported; rotate a flat mesh into place."
        )
    if _degree(stored) is None:
        raise InputError(
            f"{source} has {stored.cell} cells of {cells.shape[1]} nodes, which are not complete "
            "Lagrange cells. Export it with linear cells."
        )
    check_memory(_NODE_BYTES * cells.size / WORLD.size, f"Building the mesh of {source}")
    return replace(stored, points=points[:, :dim], cells=cells.astype(np.int64))


def _degree(stored: StoredMesh) -> int | None:
    kind, size = basix.CellType[stored.cell], stored.cells.shape[1]
    legendre = basix.PolynomialType.legendre
    return next((k for k in range(1, 9) if basix.polynomials.dim(legendre, kind, k) == size), None)


def mesh_snapshots(
    series: Any, read: Callable[[], MeshSeries], options: ReadOptions
) -> MeshSnapshots:
    """Distribute rank 0's series, with its fields and tags. Collective.

    Args:
        series: None on the other ranks.
        read: Gives it on any rank, as `local_fields` may need.
    """
    times, tags, source, notes = on_root(
        lambda: (series.times, series.tags, series.source, series.notes)
    )
    space, nodes = _space(series and series.mesh)
    facet_tags = tags and _facet_tags(space.mesh, tags.middles, tags.values, source)
    names = options.tag_names
    if tags and facet_tags and not names:  # a file may also name tags inside the domain
        used = set().union(*WORLD.allgather(set(facet_tags.values.tolist())))
        names = {name: tag for name, tag in tags.names.items() if tag in used}
    domain = named_domain(space, facet_tags, names)
    fields = local_fields(series, read, nodes)
    return MeshSnapshots(
        times=times,
        fields={k: ComputedSequence(len(times), f) for k, f in fields.items()},
        domain=domain,
        source=source,
        notes=notes,
    )


def _space(stored: Any) -> tuple[dolfinx.fem.FunctionSpace, Any]:
    """The space whose nodes are rank 0's stored points, and the point that each local node is.

    Files give a field of high degree a mesh of that degree. If its cells are straight, a linear
    mesh is the same domain, and much quicker to integrate over.
    """
    cell, degree, precision = on_root(
        lambda: (stored.cell, _degree(stored) or 1, rounding(stored.points))
    )
    cells, points = (stored.cells, stored.points) if stored else (None, None)
    shares, variants = (share_of(cells), share_of(points)), basix.LagrangeVariant
    attempts = [(1, variants.gll_warped), (1, variants.equispaced), (degree, variants.equispaced)]
    for geometry_degree, variant in attempts:
        mesh = _distribute(cell, *shares, geometry_degree)
        element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant)
        space = dolfinx.fem.functionspace(mesh, element)
        x = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        candidates = rows_of(cells, np.asarray(mesh.topology.original_cell_index))
        places = rows_of(points, candidates)
        tolerance = precision + 1e-6 * np.ptp(places, axis=1).max(axis=1)
        nodes, fits = np.zeros(len(x), dtype=np.intp), True
        for dofs in space.dofmap.list.T:
            distances = np.abs(places - x[dofs, None]).max(axis=2)
            nodes[dofs] = candidates[np.arange(len(dofs)), distances.argmin(axis=1)]
            fits &= bool((distances.min(axis=1) <= tolerance).all())
        if WORLD.allreduce(fits, MPI.LAND):
            break
    return space, nodes


def _distribute(cell: str, cells: Any, points: Array, degree: int) -> dolfinx.mesh.Mesh:
    """From each rank's share of the stored cells and points."""
    dim, corners = CELLS[cell]
    cells = cells[:, :corners] if degree == 1 else cells
    order = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.to_type(cell), cells.shape[1])
    element = basix.ufl.element(
        "Lagrange", cell, degree, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    partitioner = ghosting_partitioner() if dim == 1 else None
    return dolfinx.mesh.create_mesh(WORLD, cells[:, order], ufl.Mesh(element), points, partitioner)


def _facet_tags(
    mesh: dolfinx.mesh.Mesh, middles: Array, values: Any, source: str
) -> dolfinx.mesh.MeshTags:
    """Match by position, so that the tags may come from a file that numbers its points anew."""
    dim, facets = mesh.topology.dim, exterior_facets(mesh)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)
    corners = CELLS[mesh.topology.entity_types[dim - 1][0].name][1]
    x = mesh.geometry.x[nodes[:, :corners], :dim]
    distances, nearest = KDTree(middles[:, :dim]).query(x.mean(axis=1))
    found = distances <= 1e-3 * np.ptp(x, axis=1).max(axis=1) + 1e-12 * np.abs(middles).max()
    if not WORLD.allreduce(bool(found.any()), MPI.LOR):
        raise InputError(
            f"{source}: no tagged facet lies on the mesh's boundary. Give this mesh's own tags, "
            "or --facet-tags none."
        )
    return dolfinx.mesh.meshtags(mesh, dim - 1, facets[found], values[nearest[found]])
