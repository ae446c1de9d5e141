"""The range and spread of a field over all its frames."""

from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots


@dataclass(frozen=True)
class Statistics:
    """Of the samples that are not NaN. `missing` is the share of those that are."""

    low: float
    high: float
    deviation: float
    missing: float


def field_statistics(data: Snapshots, name: str) -> Statistics:
    """Go through a field of any snapshots once, sharing the work between ranks. Collective."""
    progress = Progress(f"Reading {name}", len(data.times))

    def row(frame: int) -> tuple[float, ...]:
        values = data.owned(data.read(name, frame))
        known = values[~np.isnan(values)]
        moments = (known.mean(), known.var()) if known.size else (0, 0)
        progress.update(frame + 1)
        ends = known.min(initial=np.inf), known.max(initial=-np.inf)
        return values.size, known.size, *moments, *ends

    table = np.concatenate(data.over_frames(row, range(len(data.times))))
    sizes, counts, means, variances, lows, highs = table.T
    if not counts.any():
        return Statistics(np.nan, np.nan, np.nan, 1.0)
    mean = np.average(means, weights=counts)
    deviation = np.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
    return Statistics(lows.min(), highs.max(), deviation, 1 - counts.sum() / sizes.sum())
