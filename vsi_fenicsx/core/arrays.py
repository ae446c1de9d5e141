"""Kinds of array, and products of one matrix for each axis of a grid."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray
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
    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
    spread = b[rows]
    each = np.diff(spread.indptr)
    columns = a.indices.astype(np.int64).repeat(each) * b.shape[1] + spread.indices
    values = a.data.repeat(each) * spread.data
    shape = a.shape[0], a.shape[1] * b.shape[1]
    return sparse.csr_array((values, (rows.repeat(each), columns)), shape)


def kron(matrices: Sequence[Array]) -> sparse.csr_array:
    """The sparse Kronecker product of one matrix for each axis."""
    return reduce(lambda a, b: sparse.kron(a, b, "csr"), map(sparse.csr_array, matrices))
