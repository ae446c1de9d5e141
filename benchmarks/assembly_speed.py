"""Print the seconds that one frame of 38 terms takes at 400² cells: fused, and term by term."""

import time
from statistics import median

from mpi4py import MPI  # isort: skip
import numpy as np

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.form_cache import compile_form
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.library.terms import Layout

from dolfinx.fem.petsc import assemble_vector  # isort: skip

comm, fields = MPI.COMM_WORLD, ("C1", "C2")
domain = grid_domain([np.linspace(0, 40, 401)] * 2, 1, comm)
terms = vsi.load_library().terms(Layout(fields, 2, tuple(domain.boundaries)))
fused = FusedForm(domain, fields, terms)
for i, function in enumerate([*fused.fields.values(), *fused.auxiliaries.values()], 1):
    function.x.array[:] = np.cos(i * domain.points).sum(axis=1)
separate = [compile_form(form, comm) for form in fused.separate]


def seconds(work):
    comm.Barrier()
    start = time.perf_counter()
    work()
    comm.Barrier()
    return time.perf_counter() - start


def one_by_one():
    return [assemble_vector(form).array for form in separate]


expected = np.transpose(one_by_one())
np.testing.assert_allclose(fused.assemble()[: domain.owned, : len(terms)], expected, atol=1e-10)
vsi.print(
    median(seconds(fused.assemble_owned) for _ in range(7)),
    median(seconds(one_by_one) for _ in range(3)),
)
