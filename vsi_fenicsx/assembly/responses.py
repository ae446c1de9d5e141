"""How the tested residual of a model reacts to other corrections of the same readings."""

from collections.abc import Sequence

import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.projected import ProjectedFields
from vsi_fenicsx.assembly.series import Values, add_frame, collect
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots


def assemble_responses(
    source: ProjectedFields,
    form: FusedForm,
    restriction: Restriction,
    variants: Sequence[Snapshots],
    frames: Sequence[int],
    summary: Array,
    mixing: Array,
) -> Array | None:
    """The columns of each variant of the data, less those of the source's own. Collective.

    Args:
        summary: The combinations of frames to keep.
        mixing: The combinations of the form's columns to keep.

    Returns:
        (variants, summaries, tests, combinations) on rank 0, and None elsewhere.
    """
    versions = [source.data, *variants]

    def fit(frame: int) -> list[Values]:
        return [{n: source.fitted(v.read(n, frame), frame) for n in v.names} for v in versions]

    def tested(values: Values) -> Array:
        source.load(form, values)
        return restriction(form.assemble() @ mixing)

    sums = np.zeros((len(variants), len(summary), len(restriction.touched), mixing.shape[1]))
    progress = Progress("Calibrating", len(frames))
    for i, (own, *others) in enumerate(source.in_turn(fit, frames)):
        form.time.value = source.data.times[frames[i]]
        base = tested(own)
        for total, values in zip(sums, others, strict=True):
            add_frame(
                total, summary[:, i], np.nan_to_num(tested(values) - base, posinf=0, neginf=0)
            )
        progress.update(i + 1)
    return collect(sums, restriction, form.domain.comm)
