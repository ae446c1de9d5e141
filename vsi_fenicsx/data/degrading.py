"""Make data worse on purpose, to see what identification survives. Both ways are lazy."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.random_streams import GOLDEN, as_normal, mixed
from vsi_fenicsx.data.describing import field_statistics
from vsi_fenicsx.data.naming import listing
from vsi_fenicsx.data.snapshots import AXES, Snapshots

type Level = float | Mapping[str, float]
type Normal = Callable[[np.random.Generator, tuple[int, ...]], Array]


def coarsen[S: Snapshots](data: S, factor: int) -> S:
    """Keep every `factor`-th sample along each space axis, so that the new grid nests in the old.

    If `factor` does not divide an axis's number of cells, its far end is lost, and a note says so.
    """
    if not getattr(data, "axes", None):
        raise InputError(
            "Only snapshots on a grid can be coarsened. Give one experiment on a grid."
        )
    largest = min(map(len, data.axes)) - 1
    if not isinstance(factor, Integral) or not 1 <= factor <= largest:
        raise InputError(
            f"Cannot coarsen {data.source} by {factor}. Give a whole number from 1 to {largest}."
        )
    axes = tuple(axis[::factor] for axis in data.axes)
    notes = [f"Coarsened by {factor}."] + [
        f"{name} now ends at {new[-1]:g}, not {old[-1]:g}: {factor} does not divide its "
        f"{len(old) - 1} cells."
        for name, old, new in zip(AXES, data.axes, axes, strict=False)
        if new[-1] != old[-1]
    ]

    def kept(name: str, frame: int) -> Array:
        return data.read(name, frame)[(slice(None, None, factor),) * data.dim].copy()

    coarse = dataclasses.replace(
        data, axes=axes, notes=(*data.notes, *notes), sensor_names=data.sensor_names[::factor]
    )
    return coarse.computed({name: partial(kept, name) for name in data.names})


def add_noise[S: Snapshots](
    data: S, *, sigma: Level | None = None, relative: Level | None = None, seed: int = 0
) -> S:
    """Add independent Gaussian noise. Collective.

    The noise depends on the seed, the field's name, the frame and the sample, and not on the
    number of ranks or the order of reading. Give each experiment its own seed.

    Args:
        data: Snapshots of any kind.
        sigma: The standard deviation, for all fields or for some by name.
        relative: Instead, its ratio to each field's own standard deviation: 0.01 is 1 % noise.
        seed: A whole number that is not negative.
    """
    if not isinstance(data, Snapshots):
        raise InputError("add_noise takes one experiment, as load or from_arrays returns it.")
    if (sigma is None) == (relative is None):
        raise InputError("Give the noise as either sigma or relative.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed cannot be {seed}. Give a whole number that is not negative.")
    given = sigma if relative is None else relative
    levels: Any = dict(given) if isinstance(given, Mapping) else dict.fromkeys(data.names, given)
    for name, level in levels.items():
        if name not in data.names:
            raise InputError(f"{data.source} has no {name!r}. Choose from {listing(data.names)}.")
        if not isinstance(level, Real) or not 0 <= float(level) < math.inf:
            raise InputError(f"The noise cannot be {level}. It must be finite and not negative.")
        if relative is not None:
            levels[name] = level * field_statistics(data, name).deviation
    normal = _by_position(data) if data.domain else np.random.Generator.standard_normal

    def noisy(name: str, frame: int) -> Array:
        values = data.read(name, frame)
        # With the layer, noise that is added twice does not repeat itself.
        rng = np.random.default_rng([seed, zlib.crc32(name.encode()), frame, layer])
        return values + levels[name] * normal(rng, values.shape)

    layer = sum(note.startswith("Added noise") for note in data.notes)
    amounts = ", ".join(f"{level:.3g} to {name}" for name, level in levels.items())
    note = f"Added noise of standard deviation {amounts} (seed {seed})."
    noted = dataclasses.replace(data, notes=(*data.notes, note))
    return noted.computed({name: partial(noisy, name) for name in levels})


def _by_position(data: Snapshots) -> Normal:
    """Draw by hashing each node's position, as its number depends on the partition."""
    low, high = data.box
    # The odd offset keeps nodes at round positions clear of the steps of the rounding.
    cells = ((data.sites(0) - low) / (high - low) * 2**26 + 2**26 + math.pi).astype(np.uint64)

    def normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        state = np.full(shape, rng.integers(2**64, dtype=np.uint64))
        for column in cells.T:
            state = mixed(state + column * GOLDEN)
        return as_normal(state)

    return normal
