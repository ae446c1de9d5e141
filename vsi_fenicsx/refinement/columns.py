"""The derivative of the equations by each candidate's coefficient, whether it is in them or not."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.library.terms import Term
from vsi_fenicsx.refinement.discretisation import Discretisation, StageEquation


class Columns:
    """Assembles all terms in one pass. Collective.

    Attributes:
        places: The column of each term.
    """

    def __init__(self, level: Discretisation, terms: Sequence[Term]) -> None:
        self._level, count = level, len(level.rows)
        self.form = FusedForm(level.domain, level.equations.fields, terms, level.quadrature)
        self.places = {term.name: i for i, term in enumerate(terms)}
        images = np.ones(count), (level.rows, np.arange(count))
        self._merge = csr_array(images, shape=(level.exchange.local, count))

    def __call__(self, model: StageEquation, values: Array, time: float, *, every: bool) -> Array:
        """∫ w · term at the model's `values`. Unless `every`, only the model's own are right."""
        level, form = self._level, self.form
        nodal = dict(zip(model.system.components, level.nodal(values).T, strict=True))
        form.time.value = time
        for name, function in form.fields.items():
            function.x.array[:] = nodal[name] if name in nodal else level.known(name, time)
        for (name, axis), function in form.auxiliaries.items():
            if (name, axis) in nodal:
                function.x.array[:] = nodal[name, axis]
            elif every:
                field = form.fields[name].x.array[level.kept, None]
                function.x.array[:] = level.nodal(level.curvature(field, axis))[:, 0]
        return level.exchange.collect(self._merge @ form.assemble())
