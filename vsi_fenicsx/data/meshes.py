"""Distribute a mesh that a file holds, and attach the file's nodal values to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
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
from vsi_fenicsx.core.parallel import WORLD
from vsi_fenicsx.data.boundaries import named_domain
from vsi_fenicsx.data.domain import exterior_facets, ghosting_partitioner
from vsi_fenicsx.data.frames import ComputedSequence
from vsi_fenicsx.data.limits import check_memory
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.stored import CELLS, StoredMesh, StoredTags, rounding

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
    stored: StoredMesh,
    times: Array,
    fields: Mapping[str, Callable[[int], Array]],
    tags: StoredTags | None,
    options: ReadOptions,
    source: str,
    notes: Sequence[str],
) -> MeshSnapshots:
    """Distribute a checked mesh, with its fields and tags. Collective."""
    space, nodes = _space(stored)
    facet_tags = tags and _facet_tags(space.mesh, tags.middles, tags.values, source)
    names = options.tag_names
    if tags and facet_tags and not names:  # a file may also name tags inside the domain
        used = set().union(*WORLD.allgather(set(facet_tags.values.tolist())))
        names = {name: tag for name, tag in tags.names.items() if tag in used}
    domain = named_domain(space, facet_tags, names)

    def local(read: Callable[[int], Array], frame: int) -> Array:
        return read(frame)[nodes]

    return MeshSnapshots(
        times=times,
        fields={k: ComputedSequence(len(times), partial(local, f)) for k, f in fields.items()},
        domain=domain,
        source=source,
        notes=tuple(notes),
    )


def _space(stored: StoredMesh) -> tuple[dolfinx.fem.FunctionSpace, Any]:
    """The space whose nodes are the stored points, and the point that each local node is.

    Files give a field of high degree a mesh of that degree. If its cells are straight, a linear
    mesh is the same domain, and much quicker to integrate over.
    """
    degree, variants = _degree(stored) or 1, basix.LagrangeVariant
    precision = rounding(stored.points)
    attempts = [(1, variants.gll_warped), (1, variants.equispaced), (degree, variants.equispaced)]
    for geometry_degree, variant in attempts:
        mesh = _distribute(stored, geometry_degree)
        element = basix.ufl.element("Lagrange", stored.cell, degree, lagrange_variant=variant)
        space = dolfinx.fem.functionspace(mesh, element)
        x = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        candidates = stored.cells[mesh.topology.original_cell_index]
        places = stored.points[candidates]
        tolerance = precision + 1e-6 * np.ptp(places, axis=1).max(axis=1)
        nodes, fits = np.zeros(len(x), dtype=np.intp), True
        for dofs in space.dofmap.list.T:
            distances = np.abs(places - x[dofs, None]).max(axis=2)
            nodes[dofs] = candidates[np.arange(len(dofs)), distances.argmin(axis=1)]
            fits &= bool((distances.min(axis=1) <= tolerance).all())
        if WORLD.allreduce(fits, MPI.LAND):
            break
    return space, nodes


def _distribute(stored: StoredMesh, degree: int) -> dolfinx.mesh.Mesh:
    dim, corners = CELLS[stored.cell]
    cells = stored.cells[:, :corners] if degree == 1 else stored.cells
    order = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.to_type(stored.cell), cells.shape[1])
    element = basix.ufl.element(
        "Lagrange", stored.cell, degree, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    cells, points = (np.array_split(a, WORLD.size)[WORLD.rank] for a in (cells, stored.points))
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
