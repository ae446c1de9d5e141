"""A few sensors' long records, made fit to drive an equation: cleaned, averaged, cut at gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from vsi_fenicsx.core.arrays import Array, Indices, Mask

_USUAL_FRAMES, _MOST_FRAMES = (400, 1200), 2400
_PHASE = 0.4  # radians a frame, at the highest frequency that matters
_BULK, _NEARLY_ALL = 0.8, 0.99  # shares of the signal's power
_LONGEST_BURST, _MOST_WILD = 0.05, 0.15  # shares of a record
_SPARSER = 3.0  # a gap is this many times as long as the intervals around it
_FEWEST_FRAMES, _MOST_STRETCHES = 8, 8
_MOST_SPECTRUM = 2**16


@dataclass(frozen=True)
class Stretch:
    """Frames in which the driving sensors have no gap. `readings` is (frames, sensors, fields)."""

    times: Array
    readings: Array


@dataclass(frozen=True)
class Record:
    """What is fitted of one experiment.

    Attributes:
        pooling: About how many readings each frame averages; 1 if they are as they were logged.
        noise: For each field, the standard deviation of the noise in a frame.
        timescale: One over the frequency below which most of the signal lies.
    """

    stretches: Sequence[Stretch]
    pooling: float
    noise: Array
    timescale: float

    @property
    def readings(self) -> Array:
        """Those of all the stretches."""
        return np.concatenate([stretch.readings for stretch in self.stretches])

    @property
    def times(self) -> Array:
        """Those of all the stretches."""
        return np.concatenate([stretch.times for stretch in self.stretches])


def wild_readings(series: Array, threshold: float) -> Mask:
    """Those that one sensor jumps to and back from, alone or in a burst. NaN is not wild."""
    seen, wild = np.flatnonzero(np.isfinite(series)), np.zeros(len(series), dtype=bool)
    values = series[seen]
    if len(values) < _FEWEST_FRAMES:
        return wild
    # A burst's first jump may be lost among the next ones, but seldom its last as well.
    wild[seen] = _bursts(values, threshold) | _bursts(values[::-1], threshold)[::-1]
    # What happens so often is the signal, as from a heater that is switched on and off.
    return wild & (wild.mean() <= _MOST_WILD)


def _bursts(values: Array, threshold: float) -> Mask:
    steps, wild = np.diff(values), np.zeros(len(values), dtype=bool)
    # Where a true rise sets in, the next steps are as large, so their median follows it.
    surprise = np.abs(steps - ndimage.median_filter(steps, 5, mode="reflect"))
    moving = np.abs(steps[steps != 0])
    limit = threshold * max(np.quantile(surprise, 0.75), np.median(moving) if moving.size else 0)
    is_large = np.r_[False, np.abs(steps) > limit, False]  # the step to each reading
    longest, done = int(_LONGEST_BURST * len(values)) + 1, 0
    for first in np.flatnonzero((surprise > limit) & (surprise > np.abs(steps) / 2)) + 1:
        away = np.abs(values[first : first + longest + 1] - values[first - 1])
        is_back = away < np.maximum(np.maximum.accumulate(away) / 2, limit)
        length = int(np.argmax(is_back & ~is_large[first + 1 :][: len(away)]))
        # A reading that creeps back was on a true excursion.
        if first > done and length and is_large[first + length]:
            done = int(first + length)
            wild[first:done] = True
    return wild


def noise_levels(readings: Array) -> Array:
    """For each field, the standard deviation of a reading's noise, from third differences."""
    levels = []
    for field in np.moveaxis(readings, -1, 0):
        squares = np.concatenate([np.diff(s[np.isfinite(s)], 3) ** 2 / 20 for s in field.T])
        levels.append(np.sqrt(np.minimum(squares, np.quantile(squares, 0.99)).mean()))
    return np.array(levels)


def prepared(times: Array, x: Array, readings: Array, driving: Mask, noise: Array) -> Record:
    """The record, averaged as far as its signal allows. It has no stretch if gaps leave none.

    Args:
        readings: Shaped (frames, sensors, fields). NaN is a gap.
        driving: Which sensors and fields give the equations their values.
    """
    bulk, fastest = _frequencies(times, x, readings)
    span = float(np.ptp(times))
    count = int(max(np.clip(span * fastest / _PHASE, *_USUAL_FRAMES), span * bulk / _PHASE))
    pooling = len(times) / count if len(times) >= 2 * count else 1.0
    if pooling > 1:
        times, readings = _averaged(times, readings, count)
        noise = noise * np.sqrt(2 / 3 / pooling)
    stretches = _stretches(times, readings, driving, 1 / bulk)
    return Record(_affordable(stretches), pooling, noise, 1 / bulk)


def _bridged(times: Array, readings: Array, at: Array) -> Array:
    """Each series at other times, by straight lines between its readings."""
    series = readings.reshape(len(times), -1).T
    found = [np.interp(at, times[np.isfinite(s)], s[np.isfinite(s)]) for s in series]
    return np.transpose(found).reshape(len(at), *readings.shape[1:])


def _frequencies(times: Array, x: Array, readings: Array) -> Array:
    """Those below which the bulk of the signal lies, and nearly all of it.

    The signal is the profile's bend, as a straight profile says nothing of diffusion.
    """
    count = min(len(times), _MOST_SPECTRUM)
    even = _bridged(times, readings, np.linspace(times[0], times[-1], count))
    along = ((x - x[0]) / np.ptp(x))[:, None]
    bend = even - (1 - along) * even[:, :1] - along * even[:, -1:]
    spreads = even.std(axis=(0, 1))
    power = np.sum(fft.dct(bend / np.where(spreads, spreads, 1), axis=0)[1:] ** 2, axis=(1, 2))
    floor = power[len(power) // 2 :].mean()
    # Noise that is red, or varies by chance, must not pass for a tail of the signal.
    clear = np.maximum(ndimage.uniform_filter1d(power, 9) - 4 * floor, 0)
    shares = np.cumsum(clear) / (clear.sum() or 1.0)
    waves = np.searchsorted(shares, [_BULK, _NEARLY_ALL]) * clear.any() + 1
    return np.pi * waves / np.ptp(times)


def _averaged(times: Array, readings: Array, count: int) -> tuple[Array, Array]:
    """Means under hat functions at even times. A linear law holds for them exactly."""
    knots, width = np.linspace(times[0], times[-1], count + 2, retstep=True)
    level = np.nanmean(readings, axis=0)
    lines = make_interp_spline(times, _bridged(times, readings - level, times), k=1)
    means = level + np.diff(lines.antiderivative(2)(knots), 2, axis=0) / width**2
    for place in np.ndindex(*readings.shape[1:]):
        seen = times[np.isfinite(readings[:, *place])]
        ends = np.r_[times[0] - width / 1e6, seen, times[-1] + width / 1e6]
        for gap in np.intersect1d(_gaps(ends), np.flatnonzero(np.diff(ends) > width)):
            means[(knots[2:] > ends[gap]) & (knots[:-2] < ends[gap + 1]), *place] = np.nan
    return knots[1:-1], means


def _gaps(times: Array) -> Indices:
    """The intervals that are much longer than those around them."""
    steps = np.diff(times)
    return np.flatnonzero(steps > _SPARSER * ndimage.median_filter(steps, 9, mode="mirror"))


def _stretches(times: Array, readings: Array, driving: Mask, timescale: float) -> list[Stretch]:
    """Cut where a driving sensor is silent for long, and bridge its short gaps."""
    usable, readings = np.ones(len(times), dtype=bool), readings.copy()
    cuts: set[int] = set()
    for place in zip(*np.nonzero(driving), strict=True):
        series = readings[:, *place]
        seen = np.flatnonzero(np.isfinite(series))
        if len(seen) < _FEWEST_FRAMES:
            return []
        series[:] = Akima1DInterpolator(times[seen], series[seen], method="makima")(times)
        usable &= np.isfinite(series)
        gaps = np.union1d(_gaps(times[seen]), np.flatnonzero(np.diff(seen) > _SPARSER))
        for gap in gaps[np.diff(times[seen])[gaps] > timescale / 2]:
            usable[seen[gap] + 1 : seen[gap + 1]] = False
            cuts.add(seen[gap + 1])
    runs = [run[usable[run]] for run in np.split(np.arange(len(times)), sorted(cuts))]
    return [Stretch(times[run], readings[run]) for run in runs if len(run) >= _FEWEST_FRAMES]


def _affordable(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The longest few. Of a record with very many periods, some parts that are spread over it."""
    if sum(len(stretch.times) for stretch in stretches) > 2 * _MOST_FRAMES:
        size = _MOST_FRAMES // 4
        parts = [
            Stretch(each.times[first : first + size], each.readings[first : first + size])
            for each in stretches
            for first in range(0, max(len(each.times) - size + 1, 1), size)
        ]
        return parts[:: -(-len(parts) // 4)]
    longest = sorted(stretches, key=lambda stretch: -len(stretch.times))[:_MOST_STRETCHES]
    return sorted(longest, key=lambda stretch: stretch.times[0])
