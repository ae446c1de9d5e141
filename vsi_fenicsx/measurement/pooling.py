"""Average runs of consecutive frames, where there are far more than the signal needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.data.snapshots import GridSnapshots


def pooled(data: GridSnapshots, frames: Sequence[int], count: int) -> GridSnapshots:
    """The means of `count` runs of `frames`, at their mean times. Rank-local."""
    runs = np.array_split(np.asarray(frames), count)

    def mean(name: str, run: Sequence[int]) -> np.ndarray:
        values = np.array([data.read(name, frame) for frame in run])
        with np.errstate(invalid="ignore"):
            return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)

    fields = {name: np.array([mean(name, run.tolist()) for run in runs]) for name in data.names}
    return replace(data, times=np.array([data.times[run].mean() for run in runs]), fields=fields)
