"""Faults of whole frames: those that are bad, and the signs of flicker and shake."""

from collections.abc import Callable
from functools import lru_cache, reduce

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, along_axes
from vsi_fenicsx.measurement.pilot import Pilot, rough_part

type Frames = Indices
_SIDE = {1: 64, 2: 16, 3: 6}
_ORDER = 4
_LOCAL = 3
_LONGEST_RUN = 3
_TYPICAL = 3.0  # flicker has a mean square of about this many times its lower quantile
_CONTRAST = 25.0  # in squares: a bad frame is five times as far off as its neighbours
_OVER_CHANCE = 12.0
_AGREEMENT = 5.0


def thumbnail(values: Array) -> Array:
    """The means of a few boxes, which have far less noise than the samples."""
    present = np.isfinite(values)
    boxes = [_boxes(n, _SIDE[values.ndim]) for n in values.shape]
    sizes = reduce(np.multiply.outer, [box.sum(axis=1) for box in boxes])
    if present.all():
        return (along_axes(boxes, values) / sizes).ravel()
    sums, counts = (along_axes(boxes, a) for a in (np.where(present, values, 0.0), 1.0 * present))
    return np.where(counts >= 0.8 * sizes, sums / np.maximum(counts, 1), np.nan).ravel()


@lru_cache(8)
def _boxes(samples: int, most: int) -> Array:
    """A row for each box along an axis, with ones at its samples."""
    starts = np.unique(np.arange(most) * samples // most)
    owners = np.searchsorted(starts, np.arange(samples), "right") - 1
    return np.equal.outer(np.arange(len(starts)), owners).astype(float)


def find_bad_frames(thumbnails: Array, times: Array, floor: float) -> list[int]:
    """Short runs of frames without which the series is smooth again.

    A sudden but lasting change is not bad, as no removal mends it.

    Args:
        floor: The least scatter of a thumbnail's values.
    """
    seen = np.isfinite(thumbnails)
    kept = np.flatnonzero(seen.sum(axis=1) > 0.7 * seen.any(axis=0).sum())
    if len(kept) < 2 * _ORDER:
        return []

    def roughness(frames: Frames, order: int = _ORDER) -> Array:
        squares = rough_part(thumbnails[frames], [times[frames]], order) ** 2
        # A shock that crosses a sample is as sudden, but only in a box or two.
        most = np.sort(np.nan_to_num(squares), axis=1)[
            :, : -_LOCAL if squares.shape[1] > 4 * _LOCAL else None
        ]
        return most.sum(axis=1) / np.maximum(np.isfinite(squares).sum(axis=1), 1)

    whole = set(kept.tolist())
    usual = _TYPICAL * np.quantile(roughness(kept), 0.4) + floor**2 + np.finfo(float).tiny
    # An end has neighbours on one side only, and a transient can start fast.
    for end in (kept[: _ORDER + 2], kept[::-1][: _ORDER + 2]):
        rates, (first, second) = roughness(end, 1) / np.diff(times[end]) ** 2, roughness(end)
        if rates[0] > _CONTRAST * rates[1:].max() and first > _CONTRAST**2 * max(second, usual):
            kept = kept[kept != end[0]]
    rough = roughness(kept)
    peaks = np.flatnonzero(rough > _CONTRAST / _LONGEST_RUN * usual)
    for peak in kept[peaks[np.argsort(-rough[peaks])][: len(kept) // 2] + _ORDER // 2]:
        if peak not in kept:
            continue
        at = int(np.searchsorted(kept, peak))
        near = kept[max(at - 2 * _ORDER, 0) : at + 2 * _ORDER + 1]
        at = int(np.searchsorted(near, peak))
        for length in range(1, _LONGEST_RUN + 1):
            starts = range(max(at - length - 1, 1), min(at + 3, len(near) - length))
            gains = {s: _gain(near, s, length, roughness, usual) for s in starts}
            if gains and max(gains.values()) > _CONTRAST * length / _LONGEST_RUN:
                start = max(gains, key=gains.__getitem__)
                kept = np.setdiff1d(kept, near[start : start + length])
                break
    return sorted(whole - set(kept.tolist()))


def _gain(
    frames: Frames, start: int, length: int, roughness: Callable[[Frames], Array], usual: float
) -> float:
    """By what factor the series around a run is smoother without it."""
    around = frames[max(start - _ORDER, 0) : start + length + _ORDER]
    rest = np.setdiff1d(around, frames[start : start + length])
    if len(rest) <= _ORDER:
        return 0.0
    return float(roughness(around).max() / max(roughness(rest).max(), usual))


@lru_cache(1)
def _regressions(pilot: Pilot) -> list[tuple[Array, Array]]:
    """For both orders of difference: the residuals, and each frame's sums of squares.

    These are what a gain explains, what a shift adds and what the frame's square and cube add,
    and the same for a scrambled frame.
    """
    found, centre = [], np.nansum(pilot.values) / max(np.isfinite(pilot.values).sum(), 1)
    for rough in pilot.rough_in_time:
        levels = pilot.level(len(pilot.values) - len(rough))
        left, sums = rough.copy(), []
        for i in np.unique(np.linspace(0, len(rough) - 1, 200).astype(int)):
            frame = levels[i]
            slopes = [np.gradient(frame, axis=axis) for axis in range(frame.ndim)]
            z = (frame - centre) / (pilot.spread or 1.0)
            design = np.stack([np.ones_like(frame), frame, *slopes, z * z, z * z * z], axis=-1)
            seen = np.isfinite(design.sum(axis=-1) + rough[i])
            if seen.sum() < 4 * design.shape[-1]:
                continue
            basis, values = np.linalg.qr(design[seen])[0], rough[i][seen]
            along = values @ basis
            left[i][seen] = rest = values - basis[:, :-2] @ along[:-2]
            scrambled = [np.roll(rest, len(rest) * n // 7) @ basis for n in (2, 3, 5)]
            squares = np.array([along**2, np.mean(np.square(scrambled), axis=0)])
            sums.append(np.add.reduceat(squares, [0, 2, len(along) - 2], axis=1))
        found.append((left, np.reshape(sums, (-1, 2, 3))))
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
    flicker, shake, _ = (high > _OVER_CHANCE * chance + round_off) & (low < _AGREEMENT * high)
    # A fast reaction also changes the whole frame from one to the next, but not linearly.
    return bool(flicker and high[0] > high[2]), bool(shake)
