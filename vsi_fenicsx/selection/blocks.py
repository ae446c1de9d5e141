"""Group weighted rows into blocks that are nearly independent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.fits import System
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import triangular
from vsi_fenicsx.selection.weighting import Weighting

_BLOCKS = 64
_OUTLIER = 2.0  # a moment whose residual variance is this far above the usual loses weight


@dataclass(frozen=True)
class Blocks:
    """Factors of the weighted rows of each patch of each experiment, as (blocks, rows, columns)."""

    signal: Array
    noise: Array

    def system(self, priors: Priors) -> System:
        """The system of all blocks."""
        width = self.signal.shape[-1]
        signal, noise = (triangular(part.reshape(-1, width)) for part in (self.signal, self.noise))
        return System(signal, noise, priors)


def block_factors(
    experiments: Sequence[Rows], weighting: Weighting, vector: Array, *, in_time: bool = False
) -> Blocks:
    """Bring the weighted rows back to places and moments, and factor them patch by patch.

    Moments that the model `vector` fits much worse than the rest, such as a burst between two
    frames, lose weight. With `in_time`, a block is a span of time over the whole domain.
    """
    total = sum(rows.signal[..., 0].size for rows in experiments)
    factors: tuple[list[Array], list[Array]] = ([], [])
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        count = max(1, round(_BLOCKS * weight.size / total))
        labels = (_spans(rows, count) if in_time else _patches(rows, count)).ravel()
        signal = rows.localised(rows.signal * weight[..., None])
        noise = rows.localised(rows.noise * (weighting.noise_scale * weight[..., None]))
        damping, width = _damping(signal @ vector).repeat(weight.shape[1]), len(vector)
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            for part, found in zip((signal[None], noise), factors, strict=True):
                chosen = part.reshape(len(part), -1, width)[:, members].reshape(-1, width)
                found.append(triangular(chosen, np.tile(damping[members], len(part))))
    return Blocks(np.array(factors[0]), np.array(factors[1]))


def _damping(residual: Array) -> Array:
    variance = np.mean(residual**2, axis=1) + np.finfo(float).tiny
    usual = np.median(variance) * (_OUTLIER + 4 * np.sqrt(2 / residual.shape[1]))
    return np.sqrt(np.minimum(1, usual / variance))


def _patches(rows: Rows, count: int) -> Indices:
    """A patch for each row: boxes of at least 4 tests a side, split in time if they are few."""
    moments, places = rows.signal.shape[:2]
    ranks = [np.unique(axis, return_inverse=True)[1] for axis in rows.modes.centres.T]
    lengths = np.array([rank.max() + 1 for rank in ranks])
    side = max(4.0, (places / count) ** (1 / len(ranks)))
    cuts = np.maximum(np.round(lengths / side).astype(int), 1)
    boxes = np.ravel_multi_index(
        [r * c // n for r, c, n in zip(ranks, cuts, lengths, strict=True)], cuts
    )
    spans = int(np.clip(count // len(np.unique(boxes)), 1, moments))
    return boxes * spans + _spans(rows, spans)


def _spans(rows: Rows, count: int) -> Indices:
    moments, places = rows.signal.shape[:2]
    return np.repeat(np.arange(moments) * count // moments, places).reshape(moments, places)
