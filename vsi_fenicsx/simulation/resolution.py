"""Choose a mesh for a forecast from the pattern, whatever the number of samples."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.simulation.data_problems import DataConditions, masked_samples
from vsi_fenicsx.simulation.lattice import Lattice

# Wavenumber times the distance between nodes. Degree 2 then interpolates to about 0.1 %.
_PHASE = 0.28
# By dimension: the fewest nodes along an axis, without and with a mask, and the most in all.
_FEWEST, _FEWEST_MASKED, _MOST = (512, 32, 12), (512, 128, 24), (8192, 300**2, 36**3)


def cells_for(setting: DataConditions, wavenumbers: Array, degree: int) -> tuple[Indices, float]:
    """Cells along each axis for these wavenumbers, and how many times finer they should be."""
    dim = setting.data.dim
    masked = masked_samples(setting.observations, tuple(setting.equations.coefficients)).any()
    lengths = np.array([np.ptp(x) for x in setting.vertices()])
    nodes = np.maximum(
        wavenumbers * lengths / _PHASE, (_FEWEST_MASKED if masked else _FEWEST)[dim - 1]
    )
    shortfall = max((np.prod(nodes) / _MOST[dim - 1]) ** (1 / dim), 1.0)
    return np.ceil(nodes / shortfall / degree).astype(np.intp), float(shortfall)


def data_wavenumbers(setting: DataConditions) -> Array:
    """Along each axis, the highest wavenumber of the fields in the starting frames. Collective."""
    seen = setting.observations
    pairs = product(setting.equations.fields, seen.filter_frames)
    return np.array([seen.wavenumbers(*pair) for pair in pairs if seen.has(*pair)]).max(axis=0)


def solution_wavenumbers(lattice: Lattice, fields: Sequence[Array]) -> Array:
    """The same for fields at the nodes, from third differences at the vertices. Collective."""
    highest = np.zeros(len(lattice.edges))
    for nodal in fields:
        values = lattice.on_grid(nodal, lattice.edges)
        spread = max(np.nanstd(values), 1e-2 * np.nanmax(np.abs(values)))
        for axis, edges in enumerate(lattice.edges):
            thirds = np.diff(values, 3, axis)
            thirds = thirds[np.isfinite(thirds)]
            if thirds.size and spread:
                wavenumber = np.mean((thirds / spread) ** 2) ** (1 / 6) / (edges[1] - edges[0])
                highest[axis] = max(highest[axis], wavenumber)
    return highest
