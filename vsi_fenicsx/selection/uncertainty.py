"""Cluster-robust intervals, over patches of space and time."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import gram_root

_PATCHES = 64
_LEAST_FREEDOM = 2


def clustered_half_widths(
    experiments: Sequence[Rows], weights: Sequence[Array], inverse: Array, vector: Array
) -> Array:
    """Of 95 % intervals, from how unevenly the patches pull at the coefficients.

    Args:
        inverse: A root of the inverse of the loss's curvature.
        vector: Turns the rows into the residual.
    """
    if not len(inverse):
        return np.zeros(0)
    total, grams = sum(each.size for each in weights), []
    for rows, weight in zip(experiments, weights, strict=True):
        columns = np.dstack([rows.signal[..., :-1] @ inverse, rows.signal @ vector])
        local = rows.localised(columns * weight[..., None]).reshape(weight.size, -1)
        labels = _patches(rows, max(1, round(_PATCHES * weight.size / total))).ravel()
        grams += [local[labels == i].T @ local[labels == i] for i in np.unique(labels)]
    curvatures, pulls = np.array(grams)[:, :-1, :-1], np.array(grams)[:, :-1, -1]
    # Noise that the terms share with the residual pulls at all patches alike, and is corrected for.
    root = gram_root(curvatures.sum(axis=0), 1e-12)
    whiten = np.linalg.inv(root)
    pulls = (pulls - pulls.mean(axis=0)) @ whiten
    pulls = leverage_corrected(whiten.T @ curvatures @ whiten, pulls) @ root
    # Satterthwaite's degrees of freedom, from how unevenly the patches inform each coefficient.
    say = np.einsum("ij,bjk,ik->bi", inverse, curvatures, inverse) + np.finfo(float).tiny ** 0.5
    freedom = np.maximum(1 / np.sum((say / say.sum(axis=0)) ** 2, axis=0) - 1, _LEAST_FREEDOM)
    return stdtrit(freedom, 0.975) * np.linalg.norm(pulls @ inverse.T, axis=0)


def leverage_corrected(curvatures: Array, scores: Array) -> Array:
    """Whitened scores of clusters for the sandwich estimate, with Bell and McCaffrey's correction.

    A fit bends towards a cluster that has much of the say, and so hides part of its error.
    """
    leverages, axes = np.linalg.eigh(curvatures)
    along = np.einsum("bij,bi->bj", axes, scores) / np.sqrt(1 - np.clip(leverages, 0, 0.9))
    return np.einsum("bij,bj->bi", axes, along)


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
    return boxes * spans + np.c_[np.arange(moments) * spans // moments]
