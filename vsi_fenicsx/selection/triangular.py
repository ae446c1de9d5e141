"""The triangular factor R of a tall matrix, which is all that least squares needs of it."""

import numpy as np
from scipy.linalg.lapack import dgeqrt

from vsi_fenicsx.core.arrays import Array

_BLOCK_ENTRIES = 60_000  # a block this size stays in cache


def triangular(rows: Array, weights: Array | None = None) -> Array:
    """The square R with ‖R x‖ = ‖weights · rows x‖ for every x. It never forms rowsᵀrows."""
    width = rows.shape[1]
    factor = np.zeros((width, width))
    step = max(_BLOCK_ENTRIES // width, 4 * width)
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        stack = np.empty((width + len(part), width), order="F")
        stack[:width] = factor
        stack[width:] = part if weights is None else part * weights[start : start + step, None]
        factor = np.triu(dgeqrt(min(width, 8), stack, overwrite_a=True)[0][:width])
    return factor


def least_squares(matrix: Array, target: Array) -> Array:
    """The least-squares solution, whatever the columns' units."""
    sizes = column_sizes(matrix)
    return np.linalg.lstsq(matrix / sizes, target, rcond=1e-14)[0] / sizes


def column_sizes(matrix: Array) -> Array:
    """Each column's length, or 1 for a column of zeros."""
    sizes = np.linalg.norm(matrix, axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def merge_factors(first: Array, second: Array) -> Array:
    """Triangular factors of two sets of rows together, for each of a stack of groups."""
    return np.array([triangular(np.vstack(pair)) for pair in zip(first, second, strict=True)])


def gram_root(gram: Array, least: float = 0.0) -> Array:
    """A square R with RᵀR = gram, whose eigenvalues are first raised to `least`. Takes stacks."""
    values, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(values, least))[..., None] * vectors.mT
