"""What cameras do to a field. Each fault takes and returns an array shaped (t, x[, y])."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage


def _space(u):
    return tuple(range(1, u.ndim))


def _smoothed(u, pixels):
    return ndimage.gaussian_filter(u, pixels, mode="wrap", axes=_space(u))


def _filtered(u, response):
    """Multiply each wave by `response(axis, wavenumber in radians a pixel)` along every axis."""
    for axis in _space(u):
        k = 2 * np.pi * fft.fftfreq(u.shape[axis]).reshape(-1, *[1] * (u.ndim - 1 - axis))
        u = fft.ifft(fft.fft(u, axis=axis) * response(axis, k), axis=axis).real
    return u


def _each_frame(u, rng):
    return rng.standard_normal((len(u), *[1] * (u.ndim - 1)))


def white(u, rng, level=0.02):
    return u + level * u.std() * rng.standard_normal(u.shape)


def shot(u, rng, photons=100):
    unit = np.ptp(u) / photons
    return u.min() + unit * rng.poisson((u - u.min()) / unit)


def rounded(u, rng, levels=256):
    step = np.ptp(u) / (levels - 1)
    return u.min() + step * np.round((u - u.min()) / step)


def correlated(u, rng, level=0.05, pixels=1.5):
    noise = _smoothed(rng.standard_normal(u.shape), pixels)
    return u + level * u.std() / noise.std() * noise


def grain(u, rng, level=0.03, pixels=0.7):
    pattern = _smoothed(rng.standard_normal(u[:1].shape), pixels)
    return u + level * u.std() / pattern.std() * pattern


def hot_pixels(u, rng, share=0.002):
    return np.where(rng.random(u.shape) < share, u.max() + np.ptp(u), u)


def flicker(u, rng, size=0.02):
    return u + size * _each_frame(u, rng) * (u - u.min())


def dim_frame(u, rng, frame=17):
    return u - 0.4 * (u - u.min()) * (np.arange(len(u)) == frame).reshape(-1, *[1] * (u.ndim - 1))


def saturated(u, rng, share=0.03):
    return np.minimum(u, np.quantile(u, 1 - share))


def jitter(u, rng, pixels=0.3):
    """The moves depend only on `rng`, so fields that share a seed share them."""
    return _filtered(u, lambda axis, k: np.exp(-1j * k * pixels * _each_frame(u, rng)))


def blurred(u, rng, pixels=1.0):
    return _filtered(u, lambda axis, k: np.exp(-((k * pixels) ** 2) / 2))


def binned(u, rng):
    return _filtered(u, lambda axis, k: np.sinc(k / 2 / np.pi))


# All come with 2 % of white noise, unless they are the noise.
FAULTS = {
    "shot noise": [shot],
    "8 bits": [rounded],
    "correlated noise": [correlated],
    "grain": [grain, white],
    "hot pixels": [white, hot_pixels],
    "flicker": [flicker, white],
    "a bad frame": [white, dim_frame],
    "saturation": [white, saturated],
    "jitter": [jitter, white],
    "blur": [blurred, white],
    "binning": [binned, white],
}


def filmed(data, faults, seed=0):
    """Snapshots with the faults applied in turn to each field."""
    fields = {}
    for number, name in enumerate(data.names, 1):
        u = np.array([data.read(name, frame) for frame in range(len(data.times))])
        for step, fault in enumerate(faults):
            shared = getattr(fault, "func", fault) is jitter
            u = fault(u, np.random.default_rng([seed, step, 0 if shared else number, 1]))
        fields[name] = u
    return replace(data, fields=fields)
