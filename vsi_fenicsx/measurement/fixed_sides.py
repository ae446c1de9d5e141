"""Find the boundaries whose values never change, as under a Dirichlet condition."""

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import shared_out, together
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.measurement.coverage import Samples
from vsi_fenicsx.measurement.survey import Survey, pilot_frames


def fixed_sides(data: Samples, survey: Survey, comm: MPI.Comm) -> set[str]:
    """The boundaries where no field changes by more than its noise. Collective."""
    pilots = pilot_frames(survey.frames)
    if isinstance(data, MeshSnapshots):
        domain = data.domain
        places = [
            nodes[nodes < domain.owned] for nodes in map(domain.boundary_nodes, data.boundaries)
        ]
        with together(comm):
            values = [[data.read(n, f)[p] for n in data.names for p in places] for f in pilots]
        sums = comm.allreduce(_changes(values))
    elif isinstance(data, GridSnapshots):

        def faces(frame: int) -> list[Array]:
            fields = (data.read(name, frame) for name in data.names)
            return [
                u.take([end], axis) for u in fields for axis in range(data.dim) for end in (0, -1)
            ]

        sums = _changes(shared_out(faces, pilots, comm))
    else:
        return set()
    squares, counts = sums.reshape(2, len(data.names), -1)
    # A difference holds the noise of two frames.
    allowed = [[4 * survey.noise[n] ** 2 + (1e-6 * survey.spread[n]) ** 2] for n in data.names]
    still = np.all((squares <= allowed * counts) & (counts > 0), axis=0)
    return {name for name, fixed in zip(data.boundaries, still, strict=True) if fixed}


def _changes(frames: list[list[Array]]) -> Array:
    """For each place, the sum of the squared changes since the first frame, and their number."""
    changes = [np.array(history[1:]) - history[0] for history in zip(*frames, strict=True)]
    return np.array([[np.nansum(c**2) for c in changes], [np.isfinite(c).sum() for c in changes]])
