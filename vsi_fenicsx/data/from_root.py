"""Hand out the parts of what only rank 0 has read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py.util import pkl5

from vsi_fenicsx.core.arrays import Indices
from vsi_fenicsx.core.parallel import WORLD, together

_LARGE = pkl5.Intracomm(WORLD)  # sends arrays without a copy, and past 2 GiB


def kept_on_root(work: Callable[[], Any]) -> Any:
    """What `work` gives on rank 0, and None on the others. All get its error. Collective."""
    with together():
        return work() if WORLD.rank == 0 else None


def gathered(value: Any) -> Any:
    """Every rank's value on rank 0, and None on the others. Collective."""
    return _LARGE.gather(value) if WORLD.size > 1 else [value]


def scattered[T](parts: Callable[[], Sequence[T]]) -> T:
    """This rank's one of the parts that rank 0 makes. Collective."""
    made = kept_on_root(parts)
    return _LARGE.scatter(made) if WORLD.size > 1 else made[0]


def share_of(array: Any) -> Any:
    """This rank's even share of the rows of rank 0's array. Collective."""
    return scattered(lambda: np.array_split(array, WORLD.size))


def rows_of(array: Any, wanted: Indices) -> Any:
    """`array[wanted]`, where only rank 0 has the array. Collective."""
    if WORLD.size == 1:
        return array[wanted]
    rows, places = np.unique(wanted, return_inverse=True)
    asked = gathered(rows)
    return scattered(lambda: [array[each] for each in asked])[places.reshape(wanted.shape)]
