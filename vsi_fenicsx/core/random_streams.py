"""Random numbers that are the same on any number of ranks."""

import numpy as np
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array

type Bits = NDArray[np.uint64]

# Without it, seed 0 would repeat the numbers of a user's own `default_rng(0)`.
_SALT = 0x5EED
GOLDEN = 0x9E3779B97F4A7C15


def generator(seed: int, stream: int, frame: int) -> np.random.Generator:
    """The random numbers of one field of one frame."""
    return np.random.default_rng([seed, stream, frame, _SALT])


def node_keys(unit_points: Array) -> Bits:
    """An integer for each point of the unit box, which round-off in the point does not change."""
    # The odd scale keeps the simple fractions where nodes lie away from the rounding points.
    lattice = np.round(unit_points * 1_000_003 + 0.123).astype(np.uint64)
    keys: Bits = np.zeros(len(lattice), dtype=np.uint64)
    for column in lattice.T:
        keys = mixed(keys + column + GOLDEN)
    return keys


def noise_at(keys: Bits, rng: np.random.Generator) -> Array:
    """Unit white noise that depends only on each node's key, so not on who owns the node."""
    return as_normal(mixed((keys ^ rng.integers(2**63, dtype=np.uint64)) + GOLDEN))


def as_normal(bits: Bits) -> Array:
    """Random bits as standard normal numbers."""
    from scipy.special import ndtri

    return ndtri(((bits >> 12) + 0.5) / 2**52)


def mixed(bits: Bits) -> Bits:
    """The mixing function of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
