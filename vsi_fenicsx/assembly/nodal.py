"""The paper's rows: the residual of a backward Euler step against every nodal basis function."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.progress import Progress


def step_rows(source: NativeFields, form: FusedForm, frames: Sequence[int]) -> Iterator[Array]:
    """[Ξ | y of each field] at this rank's own nodes, for each step in turn. Collective."""
    times, terms = source.data.times, len(form.terms)
    progress, before = Progress("Assembling", len(frames)), None
    for i, frame in enumerate(frames):
        values = source.read(frame)
        if form.domain.comm.allreduce(any(np.isnan(u).any() for u in values.values()), MPI.LOR):
            raise InputError(
                f"{source.data.source} has missing values at t = {times[frame]:g}, which nodal "
                "test functions cannot avoid. Use the default method."
            )
        form.time.value = times[frame]
        source.load(form, values)
        rows = form.assemble_owned()
        masses = rows[:, terms:].copy()
        if before is not None:
            rows[:, terms:] = (masses - before) / (times[frame] - times[frames[i - 1]])
            yield rows
        before = masses
        progress.update(i + 1)
