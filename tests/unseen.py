"""Experiments with a field that nobody measured, solved without finite elements."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import vsi_fenicsx as vsi

X = np.arange(96) * 40 / 96
SQUARES = (2 * np.pi * np.fft.rfftfreq(len(X), X[1])) ** 2
EXCITABLE = {
    "u": {"lap(u)": 0.8, "u": 1.0, "u^3": -1.0, "v": -1.0},
    "v": {"lap(v)": 0.6, "u": 0.15, "v": -0.06, "1": 0.02},
}
EXCITABLE_TERMS = {field: [*terms] for field, terms in EXCITABLE.items()}


def lap(values):
    return np.fft.irfft(-SQUARES * np.fft.rfft(values))


def pattern(rng):
    waves = rng.normal(size=(2, 6, 1))
    phases = 2 * np.pi * np.arange(1, 7)[:, None] * X / 40
    return (waves[0] * np.cos(phases) + waves[1] * np.sin(phases)).sum(axis=0) / 3


def measured(t, values, noise, seed=0, name="u"):
    values = values + np.random.default_rng(seed).normal(0, noise, values.shape)
    return vsi.from_arrays(t=t, x=X, fields={name: values})


def excitable(seed=0):
    """The times, and FitzHugh and Nagumo's two fields on a ring."""

    def rate(_, both):
        u, v = both.reshape(2, -1)
        return np.r_[0.8 * lap(u) + u - u**3 - v, 0.6 * lap(v) + 0.15 * u - 0.06 * v + 0.02]

    rng, t = np.random.default_rng(seed), np.linspace(0, 30, 91)
    start = np.r_[pattern(rng), 0.3 * pattern(rng)]
    both = solve_ivp(rate, t[[0, -1]], start, t_eval=t, rtol=1e-8, atol=1e-10).y.T
    return t, *np.split(both, 2, axis=1)


def bleached(diffusivity=2.0, on=0.0, off=0.0, still=0.0):
    """The times, and the free and the bound dye after two stripes were bleached. It is exact."""
    hole = 1 - 0.8 * np.exp(-((X - 14) ** 2) / 4) - 0.6 * np.exp(-((X - 27) ** 2) / 9)
    share, t = on / (on + off) if on else still, np.linspace(0, 16, 81)
    matrices = np.array([[[-diffusivity * k - on, off], [on, -off]] for k in SQUARES])
    start = np.fft.rfft(hole)[:, None] * [1 - share, share]
    both = [np.einsum("kij,kj->ik", expm(time * matrices), start) for time in t]
    return t, *np.fft.irfft(both).swapaxes(0, 1)
