"""Noise and pattern size of finite-element fields."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.random_streams import generator, node_keys, noise_at
from vsi_fenicsx.data.domain import mass_form, petsc_matrix, stiffness_form
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.coverage import filled
from vsi_fenicsx.measurement.pilot import rough_part
from vsi_fenicsx.measurement.splines import Axis
from vsi_fenicsx.measurement.survey import Survey, pilot_frames

_PASSES = 6
_RUN = 7  # consecutive frames for the estimate in time


def survey_mesh(
    data: Snapshots, frames: Sequence[int], known_noise: Mapping[str, float], gaps: bool
) -> Survey:
    """Survey `frames`. Collective.

    Both what is rough in space and what is rough in time hold all the noise and some signal, so
    the smaller is the estimate.
    """
    domain, names, (low, high) = data.domain, data.names, data.box
    assert domain is not None
    comm, owned = domain.comm, domain.owned
    mass, stiffness = (petsc_matrix(form(domain.space)) for form in (mass_form, stiffness_form))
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

    def fields(frame: int) -> dict[str, Array]:
        with together(comm):
            values = {name: data.read(name, frame) for name in names}
        return {name: filled(u, domain) for name, u in values.items()}

    nodes, keys = total(np.ones(owned)), node_keys((domain.points - low) / (high - low))
    pilots = [(fields(f), noise_at(keys, generator(0, 0, f))) for f in pilot_frames(frames)]
    run = frames[-_RUN:]
    last = [*map(fields, run)]
    noise, spread, wavenumber = {}, {}, 0.0
    for name in names:
        level = np.median([roughness(u[name]) / roughness(white) for u, white in pilots])
        if len(run) > 2:
            rough = rough_part(np.array([u[name] for u in last]), [data.times[list(run)]])
            level = min(level, total((rough**2).mean(axis=0)) / nodes)
        noise[name] = known_noise.get(name, float(np.sqrt(level)))
        mean = np.mean([total(u[name]) for u, _ in pilots]) / nodes
        spread[name] = np.sqrt(np.mean([total((u[name] - mean) ** 2) for u, _ in pilots]) / nodes)
        energies = np.zeros(2)
        for u, white in pilots:
            centred, fresh = u[name][:owned] - total(u[name]) / nodes, white[:owned]
            energies += [
                total(centred * times(m, centred)) - level * total(fresh * times(m, fresh))
                for m in (stiffness, mass)
            ]
        if energies.min() > 0:
            wavenumber = max(wavenumber, np.sqrt(energies[0] / energies[1]))
    spacing = (total(times(mass, np.ones(owned))) / nodes) ** (1 / domain.dim)
    counts = np.maximum(np.round((high - low) / spacing).astype(int), 2)
    # The bulk of a pattern reaches to about twice its mean wavenumber.
    pattern = np.clip(np.round(2 * wavenumber * (high - low) / np.pi).astype(int), 1, counts)
    axes = tuple(Axis(np.linspace(a, b, n + 1)) for a, b, n in zip(low, high, counts, strict=True))
    return Survey(
        tuple(frames), axes, noise, spread, tuple(counts.tolist()), tuple(pattern.tolist()), gaps
    )
