"""Estimate the noise in samples, and draw noise that is the same on any number of ranks."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from vsi_fenicsx.data.snapshots import Array

type Bits = NDArray[np.uint64]

_ORDER = 6
_LEAST_SAMPLES = 12


def rough_part(values: Array, coordinates: Sequence[Array | None]) -> Array:
    """Divided differences along the axes that have coordinates, scaled to keep white noise's size.

    They vanish for a function that is locally a polynomial along any one of those axes.
    """
    for axis, x in enumerate(coordinates):
        if x is None or len(x) < 3:
            continue
        order = min(_ORDER, (len(x) + 1) // 2)
        windows = np.lib.stride_tricks.sliding_window_view(x, order + 1)
        gaps = (windows[:, :, None] - windows[:, None]) / np.ptp(windows, axis=1)[:, None, None]
        weights = 1 / (gaps + np.eye(order + 1)).prod(axis=2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        lines = np.moveaxis(values, axis, -1)
        rough = sum(weights[:, j] * lines[..., j : j + len(windows)] for j in range(order + 1))
        values = np.moveaxis(np.asarray(rough), -1, axis)
    return values


def noise_size(rough: Array) -> float | None:
    """The standard deviation of `rough` without its outliers, or None if too little is left."""
    sizes = np.abs(rough[np.isfinite(rough)])
    if sizes.size < _LEAST_SAMPLES:
        return None
    # Sharp features are rare and large. The cut is far enough out to keep all Gaussian noise.
    return float(np.sqrt(np.mean(sizes[sizes <= 4 * np.quantile(sizes, 0.8)] ** 2)))


def generator(seed: int, name: str, frame: int) -> np.random.Generator:
    """The random stream of one field of one frame, whatever the order of the fields."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), frame])


def node_keys(unit_points: Array) -> Bits:
    """An integer for each point of the unit box, which round-off in the point does not change."""
    # The odd scale keeps the simple fractions where nodes lie away from the rounding points.
    lattice = np.round(unit_points * 1_000_003 + 0.123).astype(np.uint64)
    keys: Bits = np.zeros(len(lattice), dtype=np.uint64)
    for column in lattice.T:
        keys = _scramble(keys + column)
    return keys


def noise_at(keys: Bits, rng: np.random.Generator) -> Array:
    """Unit white noise that depends only on each node's key, so not on who owns the node."""
    bits = _scramble(keys ^ rng.integers(2**63, dtype=np.uint64))
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


def _scramble(bits: Bits) -> Bits:
    """The SplitMix64 hash."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
