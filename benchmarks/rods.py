"""Experiments on a rod: a few sensors, coarse readings, and data from low-order solvers."""

import numpy as np
from scipy import integrate, linalg
from spectral import Box

import vsi_fenicsx as vsi


def _line(t, x, u):
    return vsi.from_arrays(t=t, x=x, fields={"u": u})


def _humps(x, rng):
    """Three Gaussian humps on [0, 10]."""
    heights, places, widths = rng.uniform([0.4, 2, 0.3], [1, 8, 1.2], (3, 3)).T
    return np.sum(heights * np.exp(-((x[:, None] - places) ** 2) / widths), axis=1)


def sensors(count, seed, frames=1000):
    """Ångström's method: heat waves from a square-wave heater pass sensors along a long rod."""
    rng = np.random.default_rng(seed)
    diffusivity, t = rng.uniform(0.9e-4, 1.3e-4), 2.0 * np.arange(frames)
    x, orders = np.linspace(0.03, 0.21, count), np.arange(1, 40, 2)[:, None, None]
    omega = orders * 2 * np.pi / 400
    k = np.sqrt(1j * omega / diffusivity)
    waves = np.sum(np.exp(1j * omega * t[:, None] - k * x) / (k * orders), axis=0).imag
    data = vsi.add_noise(_line(t, x, 20 + 200 * waves - 30 * x), relative=0.002, seed=seed)
    return data, {"u": {"lap(u)": diffusivity}}


def rounded_readings(seed):
    """Diffusion between walls, logged in steps of a thirtieth of its range."""
    box, t = Box(10, 41), np.linspace(0, 6, 121)
    start = _humps(box.x, np.random.default_rng(seed))
    u = box.inverse(box.forward(start) * np.exp(-0.4 * box.k2 * t[:, None]))
    step = np.ptp(u) / 30
    return _line(t, box.x, step * np.round(u / step)), {"u": {"lap(u)": 0.4}}


def mostly_missing(seed):
    """Fisher's equation at 1 % noise, with four samples in five lost."""
    box, t, rng = Box(10, 161), np.linspace(0, 5, 81), np.random.default_rng(seed)
    start = 0.4 * _humps(box.x, rng)[None]
    data = box.solve("u", start, 0.8 - 0.05 * box.k2, lambda u: box.forward(-0.8 * u**2), t, 0.02)
    data = vsi.add_noise(data, relative=0.01, seed=seed)
    u = np.array([data.read("u", i) for i in range(len(t))])
    u[rng.random(u.shape) < 0.8] = np.nan
    return _line(t, box.x, u), {"u": {"lap(u)": 0.05, "u": 0.8, "u^2": -0.8}}


def drifting(seed):
    """Puffs that drift and spread through an open window, at 10 % noise."""
    x, t = np.linspace(0, 20, 128), np.linspace(0, 6, 61)[:, None]
    places, squares = (
        np.random.default_rng(seed).uniform([-3, 1], [16, 4], (3, 2)).T[..., None, None]
    )
    spread = squares + 4 * 0.2 * t
    u = np.sum(np.sqrt(squares / spread) * np.exp(-((x - places - 1.1 * t) ** 2) / spread), axis=0)
    data = vsi.add_noise(_line(t.ravel(), x, u), relative=0.1, seed=seed)
    return data, {"u": {"lap(u)": 0.2, "dx(u)": -1.1}}


def low_order(points, cells, scheme, seed):
    """Clean diffusion by central differences, at nodes or at the centres of `cells`.

    `scheme` is a θ-method's θ and its steps a frame, or None for D = 0.1 + u / 2.
    """
    x = (np.arange(points) + 0.5) * 10 / points if cells else np.linspace(0, 10, points)
    t, start = np.linspace(0, 3, 41), 0.2 + _humps(x, np.random.default_rng(seed))

    def lap(u):
        return np.diff(np.pad(u, 1, "edge" if cells else "reflect"), 2) / (x[1] - x[0]) ** 2

    if scheme is None:
        run = integrate.solve_ivp(
            lambda _, u: lap(0.1 * u + u**2 / 4),
            t[[0, -1]],
            start,
            "LSODA",
            t,
            rtol=1e-9,
            atol=1e-11,
        )
        return _line(t, x, run.y.T), {"u": {"lap(u)": 0.1, "div(u*grad(u))": 0.5}}
    theta, steps = scheme
    change, same = 0.4 * t[1] / steps * np.array([*map(lap, np.eye(points))]).T, np.eye(points)
    step = linalg.solve(same - theta * change, same + (1 - theta) * change)
    frames, frame = [start], np.linalg.matrix_power(step, steps)
    for _ in t[1:]:
        frames.append(frame @ frames[-1])
    return _line(t, x, np.array(frames)), {"u": {"lap(u)": 0.4}}
