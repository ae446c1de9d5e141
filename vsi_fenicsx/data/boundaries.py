"""Name every part of a mesh's boundary, in the same way on any number of ranks."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.data.domain import Domain, bounding_box, exterior_facets
from vsi_fenicsx.data.snapshots import side_names

_UNTAGGED = -1
_ON_SIDE = 1e-6  # of the extent, so that coordinates stored in single precision pass


def named_domain(
    space: dolfinx.fem.FunctionSpace,
    tags: dolfinx.mesh.MeshTags | None = None,
    names: Mapping[str, int] | None = None,
) -> Domain:
    """Give each boundary facet one name. Collective.

    A tagged facet takes its name from `names`, or else its number. Another is xmin, xmax and so
    on if it lies on the bounding box. What is left is boundary1, boundary2, ... piece by piece.
    """
    mesh, comm = space.mesh, space.mesh.comm
    facets = exterior_facets(mesh)
    values = np.full(len(facets), _UNTAGGED, dtype=np.int32)
    if tags is not None:
        _, here, there = np.intersect1d(facets, tags.indices, return_indices=True)
        values[here] = np.maximum(tags.values[there], _UNTAGGED)
    used = sorted(set().union(*comm.allgather(set(values.tolist()))) - {_UNTAGGED})
    labels = {tag: name for name, tag in (names or {}).items()}
    if len(labels) < len(names or {}) or not set(labels) <= set(used):
        raise InputError(
            f"The names {dict(names or {})} must each go with a different tag. The tags on the "
            f"mesh's boundary are {used}."
        )
    boundaries = {labels.get(tag, str(tag)): tag for tag in used}

    def claim(name: str, chosen: Any) -> None:
        while name in boundaries:
            name += "_untagged"
        values[chosen] = boundaries[name] = max(boundaries.values(), default=0) + 1

    nodes = dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
    low, high = bounding_box(mesh)
    x = (mesh.geometry.x[nodes][..., : len(low)] - low) / (high - low)
    for i, side in enumerate(side_names(len(low))):
        on_side = (np.abs(x[..., i // 2] - i % 2) < _ON_SIDE).all(axis=1) & (values == _UNTAGGED)
        if comm.allreduce(bool(on_side.any()), MPI.LOR):
            claim(side, on_side)

    left = np.flatnonzero(values == _UNTAGGED)
    if comm.allreduce(len(left)):
        numbers = np.asarray(mesh.geometry.input_global_indices)[nodes[left]]
        parts = comm.gather((numbers, x[left].mean(axis=1)))
        pieces = on_root(lambda: _connected_pieces(parts), comm)
        for piece in range(np.concatenate(pieces).max() + 1):
            claim(f"boundary{piece + 1}", left[pieces[comm.rank] == piece])
    facet_tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values)
    return Domain(space, facet_tags, boundaries)


def _connected_pieces(parts: list[tuple[Any, Array]]) -> list[Any]:
    """For each rank's facets, their piece. Pieces are ordered by their lowest x, then y, then z."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    numbers: Any = np.concatenate([part[0] for part in parts])
    middles = np.concatenate([part[1] for part in parts])
    distinct, inverse = np.unique(numbers, return_inverse=True)
    nodes: Any = inverse.reshape(numbers.shape)
    links = (np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel())
    graph = coo_array((np.ones(nodes.size), links), shape=(len(distinct),) * 2)
    pieces = connected_components(graph, directed=False)[1][nodes[:, 0]]
    _, first_seen = np.unique(pieces[np.lexsort(middles.round(9).T[::-1])], return_index=True)
    ranked = np.argsort(np.argsort(first_seen))[pieces]
    return np.split(ranked, np.cumsum([len(part[0]) for part in parts])[:-1])
