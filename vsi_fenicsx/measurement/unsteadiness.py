"""Signs that whole frames flicker or shake, from differences in time.

They only say where to look. The slow part of such changes imitates the dynamics, so their values
must be fitted together with the equation.
"""

from functools import lru_cache

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.pilot import Pilot

_OVER_CHANCE = 12.0
_AGREEMENT = 5.0


@lru_cache(1)
def _regressions(pilot: Pilot) -> list[tuple[Array, Array]]:
    """For both orders of difference: the residuals, and each frame's sums of squares.

    These are what a gain explains, what a shift adds, and the same for a scrambled frame.
    """
    found = []
    for rough in pilot.rough_in_time:
        levels = pilot.level(len(pilot.values) - len(rough))
        left, sums = rough.copy(), []
        for i in np.unique(np.linspace(0, len(rough) - 1, 200).astype(int)):
            frame = levels[i]
            slopes = [np.gradient(frame, axis=axis) for axis in range(frame.ndim)]
            design = np.stack([np.ones_like(frame), frame, *slopes], axis=-1)
            seen = np.isfinite(design.sum(axis=-1) + rough[i])
            if seen.sum() < 4 * design.shape[-1]:
                continue
            basis, values = np.linalg.qr(design[seen])[0], rough[i][seen]
            along = values @ basis
            left[i][seen] = rest = values - basis @ along
            scrambled = [np.roll(rest, len(rest) * n // 7) @ basis for n in (2, 3, 5)]
            squares = np.array([along**2, np.mean(np.square(scrambled), axis=0)])
            sums.append(np.c_[squares[:, :2].sum(axis=1), squares[:, 2:].sum(axis=1)])
        found.append((left, np.reshape(sums, (-1, 2, 2))))
    return found


def without_frame_effects(pilot: Pilot) -> list[Array]:
    """`pilot.rough_in_time`, less what a gain and a shift of each frame explain."""
    return [left for left, _ in _regressions(pilot)]


def unsteadiness(pilot: Pilot) -> tuple[bool, bool]:
    """Whether the frames seem to flicker, and whether they seem to shake."""
    if pilot.is_thin or len(pilot.times) < 8 or not len(_regressions(pilot)[0][1]):
        return False, False
    (high, chance), (low, _) = (np.median(sums, axis=0) for _, sums in _regressions(pilot))
    round_off = 1e-12 * pilot.values[0].size * pilot.spread**2
    flicker, shake = (high > _OVER_CHANCE * chance + round_off) & (low < _AGREEMENT * high)
    return bool(flicker), bool(shake)
