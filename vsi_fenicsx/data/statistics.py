"""The range and spread of a field over all its frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vsi_fenicsx.core.parallel import WORLD, together
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots


@dataclass(frozen=True)
class Statistics:
    """Of the samples that are not NaN. `missing` is the share of those that are."""

    low: float
    high: float
    deviation: float
    missing: float


def field_statistics(data: Any, name: str) -> Statistics:
    """Go through a field of any snapshots once, sharing the work between ranks. Collective."""
    count = len(data.times)
    if isinstance(data, MeshSnapshots):
        comm, frames, owned = data.domain.comm, range(count), slice(data.domain.owned)
    else:
        comm, owned = WORLD, slice(None)
        frames = range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    rows, progress = [], Progress(f"Reading {name}", len(frames))
    with together(comm):
        for frame in frames:
            values = data.read(name, frame)[owned]
            known = values[~np.isnan(values)]
            moments = (known.mean(), known.var()) if known.size else (0, 0)
            ends = (known.min(initial=np.inf), known.max(initial=-np.inf))
            rows.append((values.size, known.size, *moments, *ends))
            progress.update(len(rows))
    table = np.array([row for part in comm.allgather(rows) for row in part])
    sizes, counts, means, variances, lows, highs = table.T
    if not counts.any():
        return Statistics(np.nan, np.nan, np.nan, 1.0)
    mean = np.average(means, weights=counts)
    deviation = np.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
    return Statistics(lows.min(), highs.max(), deviation, 1 - counts.sum() / sizes.sum())
