"""Laws outside the default library, and laws that hold a function, with what is true of each.

All are periodic and solved by spectral steps, but for the couple, which takes finite volumes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate
from scipy.special import expit, logit
from spectral import Box

import vsi_fenicsx as vsi


@dataclass(frozen=True)
class Law:
    """∂u/∂t = linear(k²) u + rest(calculus, *fields), from `start(smooth)`. A field w is not seen.

    Attributes:
        truth: Coefficients by field and term, or else functions and parameters by name.
        terms: What a user would fit, where the law holds an unknown.
    """

    fields: str
    size: float
    times: tuple[float, float]
    dt: float
    linear: Callable
    rest: Callable
    start: Callable
    truth: dict
    terms: str | None = None

    def solve(self, seed=0, points=128, dim=2, frames=41):
        box = Box(self.size, points, dim, periodic=True)
        numbers, calculus = iter(range(9)), Calculus(box)
        start = self.start(lambda length: box.random([seed, next(numbers)], 1.0, length)[0])
        data = box.solve(
            self.fields,
            np.array(start),
            [a + 0 * box.k2 for a in self.linear(box.k2)],
            lambda fields: box.forward(np.array(self.rest(calculus, *fields))),
            np.linspace(*self.times, frames),
            self.dt,
        )
        return replace(data, fields={n: f for n, f in data.fields.items() if n != "w"})


class Calculus:
    """Derivatives on a periodic box."""

    def __init__(self, box):
        self._box, self.x = box, np.meshgrid(*[box.x] * box.dim, indexing="ij")

    def d(self, u, axis):
        return self._box.inverse(1j * self._box.k[axis] * self._box.forward(u))

    def lap(self, u):
        return self._box.inverse(-self._box.k2 * self._box.forward(u))

    def flow(self, mobility, u):
        """∇·(mobility ∇u)."""
        return sum(self.d(mobility * self.d(u, i), i) for i in range(self._box.dim))

    def steepness(self, u):
        return sum(self.d(u, i) ** 2 for i in range(self._box.dim))


WIDER = {
    "activator-inhibitor": Law(
        "uv",
        40,
        (5, 25),
        0.02,
        lambda k2: (-0.25 * k2 - 1, -7 * k2 - 1.8),
        lambda c, u, v: (u * u / v + 0.04, 1.8 * u * u),
        lambda smooth: (1 + 0.1 * smooth(1), 1 + 0.02 * smooth(1)),
        {
            "u": {"lap(u)": 0.25, "u^2/v": 1, "u": -1, "1": 0.04},
            "v": {"lap(v)": 7, "u^2": 1.8, "v": -1.8},
        },
    ),
    "thin-film": Law(
        "h",
        60,
        (0, 20),
        0.02,
        lambda k2: (-2 * k2**2,),
        lambda c, h: (c.flow(2 - 0.8 * h**3, c.lap(h)),),
        lambda smooth: (0.3 + expit(1.5 * smooth(2.5)),),
        {"h": {"div(h^3*grad(lap(h)))": -0.8}},
    ),
    "interface-growth": Law(
        "h",
        60,
        (0, 8),
        0.04,
        lambda k2: (-0.5 * k2,),
        lambda c, h: (0.6 * c.steepness(h),),
        lambda smooth: (2 * smooth(3),),
        {"h": {"lap(h)": 0.5, "grad(h)^2": 0.6}},
    ),
    "burgers": Law(
        "uv",
        20,
        (0, 4),
        0.02,
        lambda k2: (-0.25 * k2, -0.25 * k2),
        lambda c, u, v: [-u * c.d(each, 0) - v * c.d(each, 1) for each in (u, v)],
        lambda smooth: (0.7 * smooth(2), 0.7 * smooth(2)),
        {
            "u": {"lap(u)": 0.25, "dx(u^2)": -0.5, "v*dy(u)": -1},
            "v": {"lap(v)": 0.25, "u*dx(v)": -1, "dy(v^2)": -0.5},
        },
    ),
    "anisotropic": Law(
        "u",
        40,
        (0, 8),
        0.02,
        lambda k2: (-0.8 * k2,),
        lambda c, u: (-0.3 * c.d(c.d(u, 0) + c.d(u, 1), 0),),
        lambda smooth: (smooth(1.5),),
        {"u": {"dxx(u)": 0.5, "dyy(u)": 0.8, "dxy(u)": -0.3}},
    ),
    "crystal": Law(
        "u",
        64,
        (2, 42),
        0.04,
        lambda k2: (k2 * (0.25 - (1 - k2) ** 2),),
        lambda c, u: (c.lap(u**3),),
        lambda smooth: (0.2 + 0.1 * smooth(0.8),),
        {"u": {"lap(u)": 0.75, "bilap(u)": 2, "trilap(u)": 1, "div(u^2*grad(u))": 3}},
    ),
    "wave": Law(
        "uw",
        40,
        (0, 6),
        0.025,
        lambda k2: (0, -0.15),
        lambda c, u, w: (w, 2 * c.lap(u)),
        lambda smooth: (smooth(2), 0 * smooth(2)),
        {"u": {"lap(u)": 2, "dt(u)": -0.15}},
    ),
}


def _steep(u):
    return 0.08 * np.exp(3.2 * u)


def _peaked(u):
    return 0.2 + 0.8 * np.exp(-(((u - 0.45) / 0.15) ** 2))


def _gompertz(u):
    return -0.6 * u * np.log(u)


def _patch(*x):
    return 1 - 0.6 * np.exp(-sum((each - 19) ** 2 for each in x) / 40)


def _diffusing(diffusivity):
    return Law(
        "u",
        40,
        (0, 8),
        0.01,
        lambda k2: (-1.2 * k2,),
        lambda c, u: (c.flow(diffusivity(u) - 1.2, u),),
        lambda smooth: (expit(3 * smooth(3)),),
        {"D": diffusivity},
        "div(D(u)*grad(u))",
    )


UNKNOWN = {
    "saturating-uptake": Law(
        "u",
        60,
        (0, 5),
        0.02,
        lambda k2: (-0.5 * k2,),
        lambda c, u: (-0.4 * u / (0.3 + u),),
        lambda smooth: (0.3 + 2 * expit(2 * smooth(3)),),
        {"K": 0.3},
        "lap(u), u/(K+u)",
    ),
    "steep-diffusivity": _diffusing(_steep),
    "peaked-diffusivity": _diffusing(_peaked),
    "constant-diffusivity": _diffusing(lambda u: 0.5 + 0 * u),
    "gompertz": Law(
        "u",
        60,
        (0, 6),
        0.02,
        lambda k2: (-0.4 * k2,),
        lambda c, u: (_gompertz(u),),
        lambda smooth: (0.02 + 0.8 * expit(3 * smooth(3) - 3),),
        {"f": _gompertz},
        "lap(u), f(u)",
    ),
    "flory-huggins": Law(
        "u",
        80,
        (10, 90),
        0.04,
        lambda k2: (-1.5 * k2**2,),
        lambda c, u: (
            c.flow(4 * u * (1 - u), logit(u) / 4 - 1.35 * u - c.lap(u)) + 1.5 * c.lap(c.lap(u)),
        ),
        lambda smooth: (0.47 + 0.05 * smooth(1.5),),
        {"M": lambda u: 4 * u * (1 - u), "mu": lambda u: logit(u) / 4 - 1.35 * u},
        "div(M(u)*grad(mu(u)-lap(u)))",
    ),
    "inclusion": Law(
        "u",
        40,
        (0, 8),
        0.02,
        lambda k2: (-k2,),
        lambda c, u: (c.flow(_patch(*c.x) - 1, u),),
        lambda smooth: (smooth(1.5),),
        {"D": _patch},
        "div(D(x,y)*grad(u))",
    ),
}


def couple(diffusivity, seed=0, points=50, noise=0.003):
    """A step from 0 to 1 at x = 0, and its profile at t = 1 on uneven points."""
    x = np.linspace(-7, 7, 800) * np.sqrt(diffusivity(np.linspace(0, 1, 11)).max())

    def rate(_, c):
        return (
            np.diff(diffusivity((c[1:] + c[:-1]) / 2) * np.diff(c), prepend=0, append=0)
            / (x[1] - x[0]) ** 2
        )

    run = integrate.solve_ivp(
        rate, (0, 1), 1.0 * (x > 0), "LSODA", [1], rtol=1e-7, lband=1, uband=1
    )
    c, rng = run.y[:, 0], np.random.default_rng(seed)
    ends = 1.15 * x[np.searchsorted(c, [0.004, 0.996])]
    at = np.interp(np.arange(points) + rng.uniform(-0.45, 0.45, points), [0, points - 1], ends)
    profile = np.interp(at, x, c) + noise * rng.standard_normal(points)
    return vsi.from_arrays(t=[0, 1], x=at, fields={"c": np.array([1.0 * (at > 0), profile])})


def function_errors(found, truth, data):
    """A function's relative error over the central 90 % of the data, and the share in its band."""
    if set(found.of) <= set(data.names):
        values = [data.read(found.of[0], i) for i in range(len(data.times))]
        at = [np.linspace(*np.quantile(values, [0.05, 0.95]), 60)]
    else:
        at = np.meshgrid(*(np.linspace(*np.quantile(x, [0.05, 0.95]), 30) for x in found.axes))
    true, (low, high) = truth(*at), found.band(*at)
    size = np.std(true) if found.up_to_constant else np.sqrt(np.mean(true**2))
    true = true + found.up_to_constant * np.mean(found(*at) - true)
    error = np.sqrt(np.mean((found(*at) - true) ** 2)) / size
    return float(error), float(np.mean((low <= true) & (true <= high)))
