"""Find where something was done to the specimen between two frames, as a bleach is."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.pilot import rough_part

_CONTRAST = 5.0  # as for a bad frame: five times what the nearby frames lead one to expect
_NEARBY = 4  # intervals; a run of bad frames comes back within so many
_UNDONE = 0.8  # a later change of this share of a jump is its return, or more of the same
_TYPICAL = 3.0  # flicker has a mean square of about this many times its lower quantile
_LEAST_FRAMES = 6
_LEAST_STRETCH = 3  # frames


def find_jumps(thumbnails: Array, times: Array, floor: float) -> list[int]:
    """The frames that follow a jump: a lasting change that neither side leads up to.

    Args:
        floor: The least scatter of a thumbnail's values.
    """
    thumbnails = _always_seen(thumbnails)
    if len(times) < _LEAST_FRAMES or not thumbnails.size:
        return []
    changes, steps = np.diff(thumbnails, axis=0), np.diff(times)
    squares = np.mean(changes**2, axis=1)
    noise = 2 * (_TYPICAL * _scatter(thumbnails, times) + floor**2)
    speeds = np.sqrt(np.maximum(squares - noise, 0)) / steps

    def is_jump(i: int) -> bool:
        size, before = np.sqrt(squares[i]), slice(max(i - _NEARBY, 0), i)
        if size < _CONTRAST * max(speeds[before].max() * steps[i], np.sqrt(squares[before].max())):
            return False
        later = np.sqrt(squares[i + 1 : i + 1 + _NEARBY])
        is_lasting = np.all(later * np.minimum(steps[i] / steps[i + 1], 1) < _UNDONE * size)
        # What sets in fast, as after a switch, goes on in the same direction.
        continued = np.mean(changes[i] * changes[i + 1]) * steps[i] / steps[i + 1]
        return bool(is_lasting and _CONTRAST * continued < squares[i])

    # The first interval has nothing before it, and a transient can start as fast as it likes.
    large = np.flatnonzero(squares[1:-1] > _CONTRAST**2 * noise) + 1
    return [i + 1 for i in large.tolist() if is_jump(i)]


def liveliest_stretch(fields: Sequence[Array], jumps: Sequence[int]) -> range:
    """The frames between jumps in which most happens, from each field's thumbnails."""
    count, fields = len(fields[0]), [_always_seen(each) for each in fields]
    stretches = [range(*ends) for ends in pairwise([0, *jumps, count])]
    stretches = [each for each in stretches if len(each) >= _LEAST_STRETCH] or [range(count)]

    def activity(stretch: range) -> float:
        total = 0.0
        for thumbnails in (each for each in fields if each.size):
            own = thumbnails[stretch] - thumbnails[stretch].mean(axis=0)
            # Noise adds nothing to the products of consecutive frames.
            total += np.mean(own[1:] * own[:-1], axis=1).sum() / (thumbnails.var() or 1.0)
        return total

    return max(reversed(stretches), key=activity)


def _always_seen(thumbnails: Array) -> Array:
    return thumbnails[:, np.isfinite(thumbnails).all(axis=0)]


def _scatter(thumbnails: Array, times: Array) -> float:
    """The variance of what changes at random from frame to frame."""
    # A jump spoils one more difference than their order, and a short series has few.
    order = int(np.clip(len(times) // 4, 1, _NEARBY))
    return float(np.quantile(np.mean(rough_part(thumbnails, [times], order) ** 2, axis=1), 0.4))
