"""Test data from a spectral solver, which shares no code with the finite elements.

Each system returns snapshots and its true coefficients. Closed boxes use cosines, rings use
Fourier modes, and time is stepped by fourth-order exponential differencing.
"""

import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft

import vsi_fenicsx as vsi


@dataclass
class Box:
    """A cube of `points` samples a side, with closed walls or periodic."""

    size: float
    points: int
    dim: int = 1
    periodic: bool = False

    def __post_init__(self):
        n, axes = self.points, tuple(range(-self.dim, 0))
        self.x = np.linspace(0, self.size, n, endpoint=not self.periodic)
        if self.periodic:
            waves = 2 * np.pi * fft.fftfreq(n, self.size / n)
            self.forward = lambda u: fft.fftn(u, axes=axes)
            self.inverse = lambda u: fft.ifftn(u, axes=axes).real
        else:
            waves = np.pi * np.arange(n) / self.size
            self.forward = lambda u: fft.dctn(u, 1, axes=axes)
            self.inverse = lambda u: fft.idctn(u, 1, axes=axes)
        self.k = np.meshgrid(*[waves] * self.dim, indexing="ij")
        self.k2 = sum(k**2 for k in self.k)

    def random(self, seed, spread=0.05, length=1.0, fields=1):
        white = np.random.default_rng(seed).standard_normal((fields, *self.k2.shape))
        smooth = self.inverse(self.forward(white) * np.exp(-self.k2 * length**2 / 2))
        return spread * smooth / smooth.std()

    def solve(self, names, start, linear, nonlinear, times, dt):
        """Integrate ∂û/∂t = linear · û + nonlinear(u) from t = 0, and record at `times`."""
        state, now, frames, cache = self.forward(start), 0.0, [], {}

        def rate(modes):
            return nonlinear(self.inverse(modes))

        for time in times:
            steps = int(np.ceil((time - now) / dt - 1e-9))
            h = round((time - now) / max(steps, 1), 12)
            if h not in cache:
                cache[h] = _exponential_weights(np.asarray(linear), h)
            whole, half, q, f1, f2, f3 = cache[h]
            for _ in range(steps):
                n0 = rate(state)
                a = half * state + q * n0
                n1 = rate(a)
                n2 = rate(half * state + q * n1)
                n3 = rate(half * a + q * (2 * n2 - n0))
                state = whole * state + f1 * n0 + 2 * f2 * (n1 + n2) + f3 * n3
            now = time
            frames.append(self.inverse(state))
        fields = dict(zip(names, np.moveaxis(frames, 1, 0), strict=True))
        return vsi.from_arrays(
            t=np.asarray(times, float), **dict.fromkeys("xyz"[: self.dim], self.x), fields=fields
        )


def _exponential_weights(linear, h):
    # Averaging around a circle avoids the cancellation in these formulas near zero.
    sums = 0
    for angle in 2j * np.pi * (np.arange(16) + 0.5) / 16:
        z = h * linear + np.exp(angle)
        e = np.exp(z)
        sums += np.array(
            [
                (np.exp(z / 2) - 1) / z,
                (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
                (2 + z + e * (z - 2)) / z**3,
                (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
            ]
        )
    weights = h * (sums if np.iscomplexobj(linear) else sums.real) / 16
    return np.exp(h * linear), np.exp(h * linear / 2), *weights


TEN_TO_TWENTY = np.linspace(10, 20, 41)


def schnakenberg(
    *, size=40, points=101, seed=0, d=(1, 40), a=0.1, b=0.9, times=TEN_TO_TWENTY, jn=0
):
    """`jn` is the slope of C1 at xmax. A parabola carries it, and cosines the rest."""
    box = Box(size, points, 2)
    parabola = np.array([jn, 0])[:, None, None] * box.x[:, None] ** 2 / (2 * size)

    def reaction(rest):
        c = rest + parabola
        made = c[0] ** 2 * c[1]
        return box.forward(np.array([a - c[0] + made + d[0] * jn / size, b - made]))

    start = 0.5 + box.random(seed, fields=2) - parabola
    data = box.solve(("C1", "C2"), start, [-x * box.k2 for x in d], reaction, times, 0.025)
    first = np.array([data.read("C1", i) for i in range(len(times))]) + parabola[0]
    return replace(data, fields={**data.fields, "C1": first}), {
        "C1": {"lap(C1)": d[0], "1": a, "C1": -1, "C1^2*C2": 1}
        | ({"flux(xmax)": d[0] * jn} if jn else {}),
        "C2": {"lap(C2)": d[1], "1": b, "C1^2*C2": -1},
    }


def three_wells(
    *,
    conserved=True,
    size=40,
    points=101,
    seed=0,
    d=0.4,
    s=0.7,
    m=0.1,
    k=10,
    times=TEN_TO_TWENTY,
    start=None,
):
    """Two Cahn-Hilliard equations, or one and an Allen-Cahn equation."""
    box = Box(size, points, 2)
    mobility = m * np.array([box.k2, box.k2 if conserved else np.ones_like(box.k2)])

    def driving(c):
        p, q = 2 * c - 1
        bowl = 12 * d / s**4 * (p * p + q * q) - 6 * d / s**2
        slopes = [bowl * p - 12 * d / s**3 * p * q, bowl * q + 6 * d / s**3 * (q * q - p * p)]
        return -mobility * box.forward(np.array(slopes))

    start = 0.5 + box.random(seed, fields=2) if start is None else start
    data = box.solve(("C1", "C2"), start, -k * mobility * box.k2, driving, times, 0.025)
    name = "model3" if conserved else "model4"
    return data, vsi.benchmark_model(name, d=d, s=s, M1=m, M2=m, k1=k, k2=k)


@cache
def reference(model, folder=None):
    """One of the paper's models, with its truth: from a folder's files, or else solved here."""
    if folder is not None:
        truth = json.loads((folder / "reference" / "truth.json").read_text())[model]
        return vsi.load(folder / "reference" / f"{model}.npz"), truth
    if model in ("model1", "model2"):
        return schnakenberg(jn=0.1 * (model == "model2"))
    return three_wells(conserved=model == "model3")


def allen_cahn(*, seed=0, points=256, width=0.3, dim=1, size=40, extra=None):
    """`extra` is (name, coefficient, function of u) for one more reaction."""
    box = Box(size, points, dim)
    name, amount, function = extra or ("", 0, np.zeros_like)
    data = box.solve(
        "u",
        box.random(seed, 0.3),
        1 - width * box.k2,
        lambda u: box.forward(amount * function(u) - u**3),
        np.linspace(0, 4, 41),
        0.02,
    )
    return data, {"u": {"lap(u)": width, "u": 1, "u^3": -1} | ({name: amount} if extra else {})}


def cahn_hilliard(*, seed=0, points=256, width=0.7):
    box = Box(60, points)
    data = box.solve(
        "u",
        box.random(seed, 0.3),
        box.k2 - width * box.k2**2,
        lambda u: -box.k2 * box.forward(u**3),
        np.linspace(0.5, 15.5, 61),
        0.01,
    )
    return data, {"u": {"lap(u)": -1, "div(u^2*grad(u))": 3, "bilap(u)": -width}}


def korteweg_de_vries(*, points=256):
    box = Box(40, points, periodic=True)
    k = box.k[0]
    start = sum(c / 2 / np.cosh(c**0.5 / 2 * (box.x - x)) ** 2 for c, x in ((2, 12), (0.9, 21)))
    data = box.solve(
        "u",
        start[None],
        1j * k**3,
        lambda u: -3j * k * box.forward(u**2),
        np.linspace(0, 20, 161),
        0.005,
    )
    return data, {"u": {"dx(u^2)": -3, "dxxx(u)": -1}}


def burgers(*, seed=0, points=200, viscosity=0.15):
    box = Box(20, points, periodic=True)
    k = box.k[0]
    data = box.solve(
        "u",
        0.3 + box.random(seed, 0.6),
        -viscosity * box.k2,
        lambda u: -0.5j * k * box.forward(u**2),
        np.linspace(0, 6, 61),
        0.01,
    )
    return data, {"u": {"lap(u)": viscosity, "dx(u^2)": -0.5}}
