"""Time derivatives of fields by finite differences, for equations of second order in time."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.terms import rate_name

type Versions = Sequence[dict[str, Array]]  # of one frame's fields

_STENCIL = 7


def slope_weights(times: Array, frame: int) -> tuple[int, Array]:
    """The first of the frames around `frame`, and their weights in the derivative there."""
    width = min(_STENCIL, len(times))
    first = int(np.clip(frame - width // 2, 0, len(times) - width))
    offsets = times[first : first + width] - times[frame]
    scale = max(-offsets[0], offsets[-1], np.finfo(float).tiny)
    return first, _unit_weights((offsets / scale).round(12).tobytes()) / scale


def slope_matrix(times: Array) -> Array:
    """From the frames to their derivatives."""
    matrix = np.zeros((len(times),) * 2)
    for frame, row in enumerate(matrix):
        first, weights = slope_weights(times, frame)
        row[first : first + len(weights)] = weights
    return matrix


@lru_cache(256)  # even steps have only a few shapes of stencil
def _unit_weights(offsets: bytes) -> Array:
    powers = np.arange(len(nodes := np.frombuffer(offsets)))
    return np.linalg.solve(nodes ** powers[:, None], powers == 1)


def with_rates(data: Snapshots, wanted: Collection[str]) -> Snapshots:
    """The data with those rates of its fields that are `wanted`. A single frame is at rest."""
    names = [name for name in data.names if rate_name(name) in wanted]
    frames = range(len(data.times) if names and data.is_scattered else 0)
    if not all(np.array_equal(data.sites(i), data.sites(0)) for i in frames):
        raise InputError(
            f"The points of {data.source} move, so it gives no rate to start an equation of second "
            "order from. Give data on a grid, a mesh or fixed points."
        )

    def slope(name: str, frame: int) -> Array:
        first, weights = slope_weights(data.times, frame)
        return np.sum([w * data.read(name, first + i) for i, w in enumerate(weights)], axis=0)

    return data.computed({rate_name(name): partial(slope, name) for name in names})


def streamed_rates(
    frames: Iterator[Versions], times: Array, wanted: Collection[str]
) -> Iterator[Versions]:
    """Add the `wanted` rates to each version of each frame, reading only a few frames ahead."""
    window, seen = deque[Versions](maxlen=_STENCIL), 0
    for frame in range(len(times)):
        first, weights = slope_weights(times, frame) if wanted else (frame, np.ones(1))
        while seen < first + len(weights):
            window.append(next(frames))
            seen += 1
        near = list(window)[-len(weights) :]
        for i, values in enumerate(near[frame - first]):
            for name in [name for name in values if rate_name(name) in wanted]:
                values[rate_name(name)] = (np.array([n[i][name] for n in near]).T @ weights).T
        if not wanted:
            window.clear()
        yield near[frame - first]
