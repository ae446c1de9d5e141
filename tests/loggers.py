"""Records of a few sensors, from analytic solutions and from SciPy's method of lines."""

import numpy as np
from scipy.integrate import solve_ivp

import vsi_fenicsx as vsi

D, PERIOD = 1e-4, 400.0
X = np.array([0.02, 0.045, 0.08, 0.11, 0.15, 0.19])
T = np.arange(0, 1600, 2.0)


def waves(t=T, x=X, loss=0.0, drift=0.0, diffusivity=D):
    """Ångström's heat waves: u_t = D u_xx − drift u_x − loss (u − 20) on a half-line."""
    t = np.c_[t] if np.ndim(t) == 1 else t
    u = 20.0
    for order, size in ((0, 6), (0.37, 3), (1, 10), (3, 3), (5, 2)):
        rate = loss + 2j * np.pi * order / PERIOD
        k = (np.sqrt(drift**2 + 4 * diffusivity * rate + 0j) - drift) / (2 * diffusivity)
        u = u + size * np.exp((rate - loss) * t - k * x + 1j * order).real
    return u


def lines(rate, start, ends, length=0.2, t=T, x=X, cells=100):
    """u_t = rate(u, u_x, u_xx, t, x) by central differences. An end that is None is a wall."""
    nodes, h = np.linspace(0, length, cells + 1, retstep=True)

    def held(time, u):
        u = u.copy()
        for i, value in zip((0, -1), ends(time), strict=True):
            u[i] = u[i] if value is None else value
        return u

    def change(time, u):
        wide = np.pad(held(time, u), 1, "reflect")
        slope, bend = (wide[2:] - wide[:-2]) / (2 * h), np.diff(wide, 2) / h**2
        return rate(wide[1:-1], slope, bend, time, nodes)

    options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-7, "atol": 1e-7}
    frames = solve_ivp(change, t[[0, -1]], start(nodes), t_eval=t, **options).y.T
    return np.array([np.interp(x, nodes, held(*each)) for each in zip(t, frames, strict=True)])


def heater(time):
    return 30 - 10 * np.cos(2 * np.pi * time / PERIOD) + 3 * np.sin(2 * np.pi * time / 130)


def logged(u, t=T, x=X, noise=0.02, gains=0.0, offsets=0.0, seed=0, **others):
    rng = np.random.default_rng(seed)
    u = u * (1 + gains * rng.standard_normal(len(x))) + offsets * rng.standard_normal(len(x))
    u = u + noise * rng.standard_normal(u.shape)
    return vsi.from_arrays(t=t, x=x, fields={"u": u, **others})
