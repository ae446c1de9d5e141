"""Estimate a field's noise from its pilot, with no equation.

A field that a PDE governs is smooth in space or in time. Differences in time therefore show the
noise's spectrum in space, and differences in space show its correlation in time.
"""

from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.measurement.frame_faults import without_frame_effects
from vsi_fenicsx.measurement.noise import TRACE, Noise, Texture
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.measurement.periodogram import CLEAR, Rings
from vsi_fenicsx.measurement.pilot import SHORT_AXIS, Pilot, noise_size, rough_part

FAINT = 1e-3  # of a field's spread
_SIGNIFICANT = 5.0  # standard errors
_TRACE = 1e-3  # rings with this share of the noise's peak power say nothing of it
_LEVELS = 9
_CLEAR_MEMORY = 0.3
_MOST_MEMORY = 0.95


def estimate_noise(pilot: Pilot, given: Measurement, size: float | None) -> Noise:
    """The noise, with each part that is not `given` or clearly shown left out.

    Args:
        size: Its standard deviation, if that is known.
    """
    step = float(given.rounding or 0)
    if pilot.is_thin and len(pilot.times) > len(pilot.axes[0]):
        variance, lasting, memory = _from_each_sensor(pilot)
    else:
        variance, lasting, memory = _from_each_frame(pilot)
    lasting = lasting if given.grain is None else 0.0
    noise = Noise(Texture((1 - lasting) * variance), Texture(lasting * variance), memory, step=step)
    has_spectra = not pilot.is_thin and len(pilot.times) > 3
    if given.correlation:
        noise = _with_known_correlation(noise, pilot, given.correlation)
    elif has_spectra and given.correlation is None:
        noise = _with_correlation(noise, pilot)
    if given.memory is not None:
        noise = replace(noise, memory=float(given.memory))
    if noise.changing.smooth and not pilot.is_thin:
        variance = noise.changing.variance * _innovation_gain(noise.memory)
        noise = replace(noise, changing=noise.changing.with_variance(variance))
    # What differences leave of exact data is signal, whose traits are not the instrument's.
    if given.shot or (given.shot is None and noise.size > FAINT * pilot.spread):
        noise = _with_growth(noise, pilot, given.shot)
    if has_spectra and given.grain is not False:
        noise = _with_grain(noise, pilot)
    if noise.changing.variance < step**2 / 12:
        noise = replace(noise, changing=noise.changing.with_variance(step**2 / 12))
    if size is not None:
        share = noise.grain.variance / noise.size**2 if noise.size else 0.0
        grain = noise.grain.with_variance(share * size**2)
        changing = noise.changing.with_variance((1 - share) * size**2)
        noise = replace(noise, changing=changing, grain=grain)
    if given.grain is not None:
        noise = replace(noise, grain=noise.grain.with_variance(float(given.grain) ** 2))
    least = max(noise.changing.variance, (TRACE * pilot.spread) ** 2)
    return replace(noise, changing=noise.changing.with_variance(least))


def _variance(rough: Array) -> float:
    """Pooled over frames. A rough first frame is signal, and is left out."""
    parts = np.array_split(rough, min(len(rough), max(rough.size // 200, 1), 48))
    sizes = np.array([size for size in map(noise_size, parts) if size is not None])
    return float(np.mean(sizes[sizes <= 2 * np.median(sizes)] ** 2)) if sizes.size else 0.0


def _from_each_frame(pilot: Pilot) -> tuple[float, float, float]:
    """The variance, the share of it that lasts, and the memory of the rest."""
    rough = pilot.rough_in_space
    variance = _variance(rough)
    if variance == 0:
        return 0.0, 0.0, 0.0
    rough = np.clip(rough, *np.array([-4, 4]) * np.sqrt(variance))
    near, far = (_correlation(rough, lag) for lag in (1, max(len(rough) * 2 // 3, 1)))
    far = min(far, near)
    memory = (near - far) / (1 - far)
    # Detail that the samples barely resolve is rough in space, but smooth in time.
    changing = (1 - far) * variance
    if memory and len(rough) > SHORT_AXIS:
        fast = _variance(rough_part(pilot.rough_in_space, [pilot.times]))
        if CLEAR * fast * _innovation_gain(memory) < changing:
            changing, memory = fast, 0.0
    total = changing + far * variance
    return total, far * variance / total if total else 0.0, memory


def _correlation(rough: Array, lag: int) -> float:
    """Between frames `lag` apart, or 0 if chance could give as much."""
    both = np.isfinite(rough[lag:] + rough[:-lag])
    one, other = rough[lag:][both], rough[:-lag][both]
    power = (one @ one + other @ other) / 2
    correlation = one @ other / power if power > 0 else 0.0
    # Neighbouring differences overlap, so along each axis only about a third are independent.
    chance = _SIGNIFICANT * np.sqrt(3 ** (rough.ndim - 1) / (both.sum() + 1))
    return float(min(correlation, _MOST_MEMORY)) if correlation > max(chance, 0.05) else 0.0


def _from_each_sensor(pilot: Pilot) -> tuple[float, float, float]:
    """As `_from_each_frame`, from the sill of a variogram in time."""
    strides = [2**n for n in range(6) if n == 0 or len(pilot.times) >= 40 * 2**n]
    levels = [_variance(rough_part(pilot.values[::s], [pilot.times[::s]])) for s in strides]
    pairs = zip(levels, levels[1:], strict=False)
    sill = next((max(a, b) for a, b in pairs if b < 1.2 * a), levels[0])
    if sill <= CLEAR * levels[0]:
        return levels[0], 0.0, 0.0
    # High differences see the spectrum at the highest frequency: (1 − a) / (1 + a) of the mean.
    return sill, 0.0, min((sill - levels[0]) / (sill + levels[0]), _MOST_MEMORY)


def _with_growth(noise: Noise, pilot: Pilot, slope: float | None) -> Noise:
    """Add the variance function: a parabola in the signal, by gamma regression on bins."""
    if pilot.is_thin or noise.changing.smooth:
        rough = pilot.rough_in_time[0]
    else:
        rough = rough_part(pilot.rough_in_space, [pilot.times], 2)
    level = pilot.level(len(pilot.values) - len(rough))
    level = level[
        *(slice((n - m) // 2, (n + m) // 2) for n, m in zip(level.shape, rough.shape, strict=True))
    ]
    seen = np.isfinite(rough + level)
    level, squares = level[seen], rough[seen] ** 2
    if level.size < 100 * _LEVELS or not squares.any() or np.ptp(level) == 0:
        return noise
    low, high = np.nanmin(pilot.values), np.nanmax(pilot.values)
    grid = np.linspace(low, high, 2 * _LEVELS - 1)
    if slope is not None:
        curve = np.maximum(noise.changing.variance + slope * (grid - level.mean()), 0)
    else:
        unit = (level - low) / (high - low)
        bins = np.minimum((unit * _LEVELS).astype(int), _LEVELS - 1)
        counts = np.bincount(bins, minlength=_LEVELS)
        full = counts >= 100
        places, means = (
            np.bincount(bins, v, _LEVELS)[full] / counts[full] for v in (unit, squares)
        )
        overlap = 3 * (3 + 4 * noise.changing.length) ** (rough.ndim - 1)
        doubt = np.sqrt(2 * overlap / counts[full] + 0.05**2)
        if full.sum() < 3 or means.min() <= TRACE * means.max():
            return noise
        fitted = means
        for _ in range(4):
            parabola = np.polyfit(places, means, 2, w=1 / (fitted * doubt))
            fitted = np.maximum(np.polyval(parabola, places), 0.5 * means.min())
        weights = 1 / (np.sqrt(fitted * np.average(means, weights=doubt**-2)) * doubt)
        line = np.polyval(np.polyfit(places, means, 1, w=weights), places)
        explained = weights * (line - np.average(means, weights=weights**2))
        rises = explained @ explained > _SIGNIFICANT**2
        # Signal that leaks into the differences peaks at fronts, between the extremes.
        rises &= fitted.max() < CLEAR**0.5 * max(fitted[0], fitted[-1])
        if not rises or fitted.max() < CLEAR * fitted.min() or not (plain := _variance(rough)):
            return noise
        curve = np.maximum(np.polyval(parabola, (grid - low) / (high - low)), 0)
        curve *= noise.changing.variance / plain
    mean = float(np.nanmean(np.interp(pilot.values, grid, curve)))
    if mean == 0:
        return noise
    levels, ratios = tuple(grid.tolist()), tuple((curve / mean).tolist())
    return replace(noise, changing=noise.changing.with_variance(mean), levels=levels, ratios=ratios)


def _innovation_gain(memory: float) -> float:
    """The variance of an AR(1) process over that of its high differences, where cos ω ≈ −0.89."""
    return (1 + memory**2 + 2 * 0.89 * memory) / (1 - memory**2)


def _with_correlation(noise: Noise, pilot: Pilot) -> Noise:
    """With the spectrum of the differences in time, if they are noise and it is not flat."""
    rings, frames = Rings(pilot.values.shape[1:]), without_frame_effects(pilot)
    high, low = map(rings.usual_power, frames)
    if high is None or low is None or high.min() <= 0:
        return noise
    windows = np.isfinite(frames[0]).mean() * len(frames[0])
    chance = np.sqrt(2 / rings.counts / max(windows / 3, 1))
    # Each order of difference takes a like share off the signal, and nothing off the noise.
    trace = _TRACE * high[low < high * (1.2 + 2 * chance)].max(initial=0)
    leaking = low > high * (1.2 + 2 * chance) + trace
    first = int(np.flatnonzero(leaking).max(initial=-1)) + 1
    texture = rings.texture(high, first, high * np.hypot(chance, 0.05) + trace)
    if texture is None or texture.variance < (FAINT * pilot.spread) ** 2:
        return noise
    power = rings.of_texture(texture)
    margin = 1 + _SIGNIFICANT * chance[first : first + 3].min()
    if power[first] < max(CLEAR, margin) * power[-1]:
        return noise
    uneven = _with_growth(replace(noise, changing=texture), pilot, None)
    # A pattern that moves by its own width between frames is as rough in time as noise is.
    if CLEAR * uneven.changing.variance > pilot.spread**2:
        return noise
    level = pilot.level(len(pilot.values) - len(frames[0]))
    even = frames[0] / np.sqrt(uneven.relative_variance(level) + 0.01)
    band = np.exp(-rings.squares * texture.length**2 / 2)
    passed = rings.counts * rings.mean(band**2)
    if not rings.is_everywhere(
        even, band, white=float(texture.white * passed.sum() / (passed @ power))
    ):
        return noise
    # Differences in space hold little of such noise, so signal may have passed for its memory.
    steps = rings.usual_power(rough_part(pilot.values, [pilot.times], 1))
    memory = np.inf if steps is None else float(np.min(steps / high * (1 + 2 * chance)) - 1) / 0.9
    return replace(
        noise, changing=texture, memory=min(noise.memory, memory * (memory > _CLEAR_MEMORY))
    )


def _with_known_correlation(noise: Noise, pilot: Pilot, length: float) -> Noise:
    variance = noise.changing.variance if pilot.is_thin else _variance(pilot.rough_in_time[0])
    return replace(noise, changing=Texture(0.0, variance, length), memory=0.0)


def _with_grain(noise: Noise, pilot: Pilot) -> Noise:
    """Grain is fixed detail, everywhere alike, that is finer than anything that changes."""
    whole = np.isfinite(pilot.values).reshape(len(pilot.times), -1).mean(axis=1) > 0.5
    values, times = pilot.values[whole], pilot.times[whole]
    present = np.isfinite(values)
    if len(times) < 4 or not present.any(axis=0).all():
        return noise
    mean = np.nansum(values, axis=0) / present.sum(axis=0)
    ramp = (times - times.mean()) / times.std()
    trend = np.tensordot(ramp, np.nan_to_num(values - mean), 1) / len(times)
    rings, taper = Rings(mean.shape), np.ones(())
    for n in mean.shape:
        taper = np.multiply.outer(taper, np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 4)
    mean, trend = (u - np.average(u, weights=taper) for u in (mean, trend))
    fixed, moving = (rings.power(u, taper) for u in (mean, trend))
    floor = rings.of_texture(noise.changing) * (1 + noise.memory) / (1 - noise.memory) / len(times)
    chance = np.sqrt(2 * 2.7**mean.ndim / rings.counts)  # the taper joins neighbouring modes
    active = moving > floor * (2 + _SIGNIFICANT * chance)
    if not active.any():
        return noise
    # At the longest waves that move, this is how much more of the signal stands still.
    ratio = max(np.median((fixed / moving)[active][:3]), 1.0)
    still = fixed > 10 * ratio * np.maximum(moving - floor, floor * np.maximum(chance, 0.3))
    if still.sum() < 3:
        return noise
    first = int(np.argmax(still))
    grain = rings.texture(fixed - floor, first, fixed * np.hypot(chance, 0.1))
    if grain is None or grain.variance < max(
        noise.grain.variance / CLEAR, (FAINT * pilot.spread) ** 2
    ):
        return noise
    fine = rings.squares >= rings.mean(rings.squares)[first]
    return replace(noise, grain=grain) if rings.is_everywhere(mean[None], fine, taper) else noise
