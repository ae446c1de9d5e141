"""Noise and pattern size of finite-element fields."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from vsi_fenicsx.assembly.native import NativeFields, mass_matrix, stiffness_matrix
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.differences import rough_part
from vsi_fenicsx.measurement.splines import Axis
from vsi_fenicsx.measurement.survey import Survey, pilot_frames

_PASSES = 6
_RUN = 7  # consecutive frames for the estimate in time


def survey_mesh(
    source: NativeFields, frames: Sequence[int], known_noise: Mapping[str, float], gaps: bool
) -> Survey:
    """Survey `frames`. Collective.

    Both what is rough in space and what is rough in time hold all the noise and some signal, so
    the smaller is the estimate.
    """
    domain, names = source.domain, source.data.names
    comm, owned = domain.comm, domain.owned
    mass, stiffness = mass_matrix(domain), stiffness_matrix(domain)
    vector, image = stiffness.createVecs()
    diagonal = stiffness.getDiagonal().array.copy()

    def times(matrix: PETSc.Mat, values: Array) -> Array:
        vector.array[:] = values[:owned]
        matrix.mult(vector, image)
        return image.array.copy()

    def total(values: Array) -> float:
        return comm.allreduce(float(np.sum(values[:owned])))

    def roughness(values: Array) -> float:
        for _ in range(_PASSES):
            values = times(stiffness, values) / diagonal
        return total(values**2)

    nodes = total(np.ones(owned))
    streams = dict.fromkeys(names, 0)
    pilots = list(source.stream(pilot_frames(frames), 0, streams))
    run = frames[-_RUN:]
    last = [values for values, _ in source.stream(run, 0, streams)]
    noise, spread, wavenumber = {}, {}, 0.0
    for name in names:
        level = np.median([roughness(u[name]) / roughness(white[name]) for u, white in pilots])
        if len(run) > 2:
            rough = rough_part(np.array([u[name] for u in last]), [source.data.times[list(run)]])
            level = min(level, total((rough**2).mean(axis=0)) / nodes)
        noise[name] = known_noise.get(name, float(np.sqrt(level)))
        mean = np.mean([total(u[name]) for u, _ in pilots]) / nodes
        spread[name] = np.sqrt(np.mean([total((u[name] - mean) ** 2) for u, _ in pilots]) / nodes)
        energies = np.zeros(2)
        for u, white in pilots:
            centred, fresh = u[name][:owned] - total(u[name]) / nodes, white[name][:owned]
            energies += [
                total(centred * times(m, centred)) - level * total(fresh * times(m, fresh))
                for m in (stiffness, mass)
            ]
        if energies.min() > 0:
            wavenumber = max(wavenumber, np.sqrt(energies[0] / energies[1]))
    low, high = source.bounds
    spacing = (total(times(mass, np.ones(owned))) / nodes) ** (1 / domain.dim)
    counts = np.maximum(np.round((high - low) / spacing).astype(int), 2)
    # The bulk of a pattern reaches to about twice its mean wavenumber.
    pattern = np.clip(np.round(2 * wavenumber * (high - low) / np.pi).astype(int), 1, counts)
    axes = tuple(Axis(np.linspace(a, b, n + 1)) for a, b, n in zip(low, high, counts, strict=True))
    return Survey(
        tuple(frames), axes, noise, spread, tuple(counts.tolist()), tuple(pattern.tolist()), gaps
    )
