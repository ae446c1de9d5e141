"""Faults of whole frames: those that are bad, and the signs of flicker and shake."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, whitening
from vsi_fenicsx.measurement.pilot import Pilot, difference_weights

type Frames = Indices
_SIDE = {1: 64, 2: 16, 3: 6}
_ROWS = 256  # of a frame are enough for its thumbnail
_ORDER = 4
_LOCAL = 3
_LONGEST_RUN = 3
_TYPICAL = 3.0  # flicker has a mean square of about this many times its lower quantile
_CONTRAST = 25.0  # in squares: a bad frame is five times as far off as its neighbours
_OVER_CHANCE = 12.0
_AGREEMENT = 5.0
_LEAST_SAMPLES = 20  # of a frame, for a regression


def thumbnails(stack: Array) -> Array:
    """For each frame, the means of a few boxes, which have far less noise than the samples."""
    most = _SIDE[stack.ndim - 1]
    if stack.ndim > 2:
        stack = stack[:, :: stack.shape[1] // _ROWS + 1]
    stack = stack.astype(float, copy=False)

    def sums(values: Array) -> Array:
        for axis, count in reversed([*enumerate(values.shape[1:], 1)]):
            values = np.add.reduceat(values, np.unique(np.arange(most) * count // most), axis)
        return values

    sizes = sums(np.ones((1, *stack.shape[1:])))
    means = sums(stack) / sizes
    if np.isfinite(means).all():
        return means.reshape(len(stack), -1)
    present = np.isfinite(stack)
    counts = sums(1.0 * present)
    means = sums(np.where(present, stack, 0.0)) / np.maximum(counts, 1)
    # The part of a box that a hole leaves is no fair sample of it, and changes as the hole moves.
    empty = counts < 0.5 * sizes
    rim = np.any([np.roll(empty, n, axis) for axis in range(1, stack.ndim) for n in (-1, 1)], 0)
    fair = counts >= np.where(rim, 1.0, 0.8) * sizes
    return np.where(fair, means, np.nan).reshape(len(stack), -1)


def find_bad_frames(thumbnails: Array, times: Array, floor: float) -> list[int]:
    """Short runs of frames without which the series is smooth again.

    A sudden but lasting change is not bad, as no removal mends it.

    Args:
        floor: The least scatter of a thumbnail's values.
    """
    thumbnails = thumbnails[:, np.isfinite(thumbnails).any(axis=0)]
    # A shock that crosses a sample is as sudden as a bad frame, but only in a box or two.
    spared = _LOCAL * (thumbnails.shape[1] > 4 * _LOCAL)
    seen = np.isfinite(thumbnails).sum(axis=1)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(seen, _ORDER, "edge"), 2 * _ORDER + 1)
    kept = np.flatnonzero(seen > 0.7 * np.median(nearby, axis=1))
    if len(kept) < 2 * _ORDER:
        return []

    def roughness(windows: Frames) -> Array:
        """The mean square of the divided difference over each window, which is the last axis."""
        weights = difference_weights(times[windows])
        squares = np.einsum("...j,...jb->...b", weights, thumbnails[windows]) ** 2
        most = np.sort(np.fmax(squares, 0))[..., : squares.shape[-1] - spared]
        shared = np.isfinite(squares).sum(axis=-1)
        return most.sum(axis=-1) / np.where(shared > 2 * spared, shared, np.nan)

    def along(frames: Frames, order: int = _ORDER) -> Array:
        return roughness(np.lib.stride_tricks.sliding_window_view(frames, order + 1))

    whole, rough = set(kept.tolist()), along(kept)
    if np.isnan(rough).all():
        return []
    usual = _TYPICAL * np.nanquantile(rough, 0.4) + floor**2 + np.finfo(float).tiny
    # An end has neighbours on one side only, and a transient can start fast.
    for end in (kept[: _ORDER + 2], kept[::-1][: _ORDER + 2]):
        rates, (first, second) = along(end, 1) / np.diff(times[end]) ** 2, along(end)
        if rates[0] > _CONTRAST * rates[1:].max() and first > _CONTRAST**2 * max(second, usual):
            kept = kept[kept != end[0]]
    rough = along(kept)
    peaks = np.flatnonzero(rough > _CONTRAST / _LONGEST_RUN * usual)
    for peak in kept[peaks[np.argsort(-rough[peaks])][: len(kept) // 2] + _ORDER // 2]:
        at = int(np.searchsorted(kept, peak))
        if peak in kept[at : at + 1] and (run := _bad_run(kept, at, roughness, usual)):
            kept = np.delete(kept, run)
    return sorted(whole - set(kept.tolist()))


def _bad_run(
    frames: Frames, at: int, roughness: Callable[[Frames], Array], usual: float
) -> slice | None:
    """The shortest run near place `at` without which the series is far smoother there."""
    runs = [
        (start, length)
        for length in range(1, min(_LONGEST_RUN, len(frames) - _ORDER - 1) + 1)
        for start in range(max(at - length - 1, 1), min(at + 3, len(frames) - length))
    ]
    runs = [run for run in runs if not _is_transient(frames, *run, roughness)]
    if not runs:
        return None
    starts, lengths = np.transpose(runs)[..., None, None]
    firsts = np.maximum(starts - _ORDER + np.arange(_ORDER + _LONGEST_RUN)[:, None], 0)
    last = np.minimum(starts + lengths + _ORDER, len(frames)) - _ORDER - 1
    across = np.minimum(firsts, last) + np.arange(_ORDER + 1)
    around = np.minimum(firsts, last - lengths) + np.arange(_ORDER + 1)
    around += lengths * (around >= starts)
    before, after = roughness(frames[np.array([across, around])]).max(axis=-1)
    gains = before / np.maximum(after, usual)
    clear = np.flatnonzero(gains > _CONTRAST * lengths.ravel() / _LONGEST_RUN)
    if not clear.size:
        return None
    start, length = runs[min(clear, key=lambda i: (runs[i][1], -gains[i]))]
    return slice(start, start + length)


def _is_transient(
    frames: Frames, start: int, length: int, roughness: Callable[[Frames], Array]
) -> bool:
    """Whether frames that follow the first lead away from it, where bad ones would come back.

    Without them the first frame stands alone, and any curve passes through it smoothly.
    """
    if start > 1 or length == 1:
        return False
    into, across = roughness(frames[np.array([[0, 1], [0, 1 + length]])])
    return bool(into < across)


@lru_cache(1)
def _regressions(pilot: Pilot) -> list[tuple[Array, Array]]:
    """`_regression` for both orders of difference."""
    return [_regression(pilot, rough) for rough in pilot.rough_in_time]


def _regression(pilot: Pilot, rough: Array) -> tuple[Array, Array]:
    """The residuals of each difference in time, and its sums of squares.

    These are what a gain explains, what a shift adds and what the frame's square and cube add,
    and the same for a scrambled frame.
    """
    used = np.flatnonzero(np.isfinite(rough).reshape(len(rough), -1).sum(axis=1) >= _LEAST_SAMPLES)
    if not used.size:
        return rough, np.zeros((0, 2, 3))
    z = (pilot.level(len(pilot.values) - len(rough))[used] - pilot.mean) / (pilot.spread or 1.0)
    slopes = [np.gradient(z, axis=axis) for axis in range(1, z.ndim)]
    design = np.stack([np.ones_like(z), z, *slopes, z * z, z * z * z], axis=1)
    design, values = design.reshape(len(z), -1, z[0].size), rough[used].reshape(len(z), -1)
    seen = np.isfinite(design.sum(axis=1) + values)
    if not seen.all():
        design, values = np.where(seen[:, None], design, 0.0), np.where(seen, values, 0.0)
    whiten = whitening(design)

    def components(frames: Array) -> Array:
        return (whiten @ (design @ frames[..., None]))[..., 0]

    along = components(values)
    rest = values - (along[:, None, :-2] @ whiten[:, :-2] @ design)[:, 0]
    chance = np.zeros(along.shape)
    for n in (2, 3, 5):
        scrambled = np.roll(rest, rest.shape[1] * n // 7, axis=1)
        for i in np.flatnonzero(~seen.all(axis=1)):
            scrambled[i, seen[i]] = np.roll(rest[i, seen[i]], seen[i].sum() * n // 7)
        chance += components(scrambled) ** 2 / 3
    squares = np.stack([along**2, chance], axis=1)
    left = rough.copy()
    left[used] = np.where(seen, rest, np.nan).reshape(z.shape)
    return left, np.add.reduceat(squares, [0, 2, along.shape[1] - 2], axis=2)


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
