"""Kinds of array, and products of one matrix for each axis of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # the readers use this module, and SciPy would delay their refusals
    from scipy import sparse

type Array = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Indices = NDArray[np.intp]


def along_axes(matrices: Sequence[Array | sparse.csr_array], values: Array) -> Array:
    """Multiply `values` by one matrix along each of its axes."""
    for matrix in matrices:
        values = (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
    return values


def row_products(factors: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Tensor-product functions at points, from each axis's functions at those points."""
    return reduce(_row_product, factors)


def _row_product(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    from scipy import sparse

    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
    spread = b[rows]
    each = np.diff(spread.indptr)
    columns = a.indices.astype(np.int64).repeat(each) * b.shape[1] + spread.indices
    values = a.data.repeat(each) * spread.data
    shape = a.shape[0], a.shape[1] * b.shape[1]
    return sparse.csr_array((values, (rows.repeat(each), columns)), shape)


def kron(matrices: Sequence[Array]) -> sparse.csr_array:
    """The sparse Kronecker product of one matrix for each axis."""
    from scipy import sparse

    return reduce(lambda a, b: sparse.kron(a, b, "csr"), map(sparse.csr_array, matrices))


def dense_kron(matrices: Sequence[Array]) -> Array:
    """The same as an array. With no matrices it is [[1]]."""
    product: Array = np.ones((1, 1))
    for matrix in matrices:
        product = np.asarray(np.kron(product, matrix), dtype=float)
    return product


def grid_points(axes: Sequence[Array]) -> Array:
    """Every point of a grid, as (n, dim)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def midpoints(x: Array) -> Array:
    """Halfway between each two neighbours."""
    return (x[1:] + x[:-1]) / 2


def lagrange_weights(nodes: Sequence[float] | Array, x: Array | float) -> list[Any]:
    """The weight at `x` of each node, in the polynomial through all of them."""
    return [np.prod([(x - b) / (a - b) for b in nodes if b != a], axis=0) for a in nodes]


def evenly(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def thinned(values: Array, count: int) -> Array:
    """About `count` evenly spaced entries along the last axis, or all if there are few more."""
    # An odd stride does not keep to the same few columns of a flattened picture.
    return values[..., :: values.shape[-1] // count | 1]


def whitening(rows: Array) -> Array:
    """The triangular matrix that makes `rows` orthonormal, or one for each of a stack.

    Cholesky's method is far faster than QR for long rows. A row that depends on those before it
    comes out near zero.
    """
    gram = rows @ rows.swapaxes(-1, -2)
    ridge = np.eye(gram.shape[-1]) * (1e-13 * gram + 1e-100)
    return np.linalg.inv(np.linalg.cholesky(gram + ridge))
