"""Eight textbook systems on a periodic square, and three on a line, with their true terms."""

from functools import cache

import numpy as np
from scipy.special import expit
from spectral import Box

import vsi_fenicsx as vsi

SYSTEMS = {}


def system(size, times, dt, truth):
    """Register a function that gives the start. The right-hand side is built from `truth`."""

    def register(start):
        @cache
        def solve(seed=0, points=128):
            box = Box(size, points, 2, periodic=True)

            def smooth(number, length):
                return box.random([seed, number], 1.0, length)[0]

            linear, nonlinear = _right_hand_side(box, truth)
            fields, frames = np.array(start(smooth)), np.linspace(*times, 41)
            return box.solve(tuple(truth), fields, linear, nonlinear, frames, dt), truth

        SYSTEMS[start.__name__.replace("_", "-")] = solve
        return solve

    return register


def _right_hand_side(box, truth):
    names, (kx, ky) = list(truth), box.k

    def symbols(u):
        k2 = box.k2
        return {
            u: 1 + 0 * k2,
            f"lap({u})": -k2,
            f"bilap({u})": k2**2,
            f"dx({u})": 1j * kx,
            f"dy({u})": 1j * ky,
        }

    def term(name, fields):
        if name == "div(u*grad(u))":
            return -box.k2 * box.forward(fields[0] ** 2 / 2)
        product = np.ones_like(fields[0])
        for factor in name.split("*") if name != "1" else ():
            base, _, power = factor.partition("^")
            for _ in range(int(power or 1)):
                product = product * fields[names.index(base)]
        return box.forward(product)

    linear = [sum(truth[u].get(name, 0) * s for name, s in symbols(u).items()) for u in names]
    rest = [{name: c for name, c in truth[u].items() if name not in symbols(u)} for u in names]

    def nonlinear(fields):
        terms = {name: term(name, fields) for name in set().union(*rest)}
        return np.array([sum((c * terms[name] for name, c in own.items()), 0 * kx) for own in rest])

    return np.array(linear), nonlinear


@system(
    100,
    (200, 600),
    0.5,
    {
        "u": {"lap(u)": 0.2, "1": 0.03, "u": -0.03, "u*v^2": -1},
        "v": {"lap(v)": 0.1, "v": -0.09, "u*v^2": 1},
    },
)
def gray_scott(smooth):
    seeded = expit(4 * smooth(0, 4) - 4)
    return 1 - seeded / 2, 0.3 * seeded


@system(64, (1, 21), 0.05, {"u": {"u": -0.7, "lap(u)": -2, "bilap(u)": -1, "u^2": 0.5, "u^3": -1}})
def swift_hohenberg(smooth):
    return [0.2 * smooth(0, 0.8)]


@system(
    100,
    (20, 60),
    0.1,
    {
        "u": {"lap(u)": 1, "u": 1, "u^3": -1, "v": -1},
        "v": {"lap(v)": 0.4, "u": 0.1, "v": -0.05, "1": 0.01},
    },
)
def fitzhugh_nagumo(smooth):
    return smooth(0, 8), 0.4 * smooth(1, 8)


@system(60, (0, 8), 0.01, {"u": {"lap(u)": 0.3, "div(u*grad(u))": 1.5, "u": 0.6, "u^2": -0.6}})
def porous_fisher(smooth):
    return [expit(3 * smooth(0, 3) - 4)]


@system(
    50,
    (2, 10),
    0.01,
    {
        "u": {"lap(u)": 1.5, "1": 3, "u": -7, "u^2*v": 1},
        "v": {"lap(v)": 12, "u": 6, "u^2*v": -1},
    },
)
def brusselator(smooth):
    return 3 + 0.1 * smooth(0, 1), 2 + 0.05 * smooth(1, 1)


@system(
    20,
    (1, 9),
    0.04,
    {
        "u": {"lap(u)": 0.1, "u": 1, "u^3": -1, "u*v^2": -1, "u^2*v": 1, "v^3": 1},
        "v": {"lap(v)": 0.1, "v": 1, "v^3": -1, "u^2*v": -1, "u*v^2": -1, "u^3": -1},
    },
)
def lambda_omega(smooth):
    return 0.7 * smooth(0, 2), 0.7 * smooth(1, 2)


@system(50, (0, 10), 0.25, {"u": {"lap(u)": 0.25, "u": -0.05, "dx(u)": -1.2, "dy(u)": 0.5}})
def plume(smooth):
    return [expit(3 * smooth(0, 2.5) - 4)]


@system(
    80,
    (10, 50),
    0.125,
    {
        "a": {"lap(a)": 0.5, "a": 1, "a^2": -1, "a*b": -0.4, "a*c": -2},
        "b": {"lap(b)": 0.5, "b": 1, "b^2": -1, "b*c": -0.4, "a*b": -2},
        "c": {"lap(c)": 0.5, "c": 1, "c^2": -1, "a*c": -0.4, "b*c": -2},
    },
)
def rock_paper_scissors(smooth):
    return [0.6 * expit(2 * smooth(i, 4)) for i in range(3)]


def library_for(truth):
    """What a user who knows that something drifts would ask for."""
    drifts = any(name.startswith("dx(") for terms in truth.values() for name in terms)
    return "transport" if drifts else "patterns"


def _convected(box, start, linear, times, dt):
    def steepening(u):
        return -0.5j * box.k[0] * box.forward(u**2)

    return box.solve("u", start[None], linear, steepening, times, dt)


@cache
def kuramoto_sivashinsky():
    box = Box(32 * np.pi, 256, periodic=True)
    start = np.cos(box.x / 16) * (1 + np.sin(box.x / 16))
    data = _convected(box, start, box.k2 - box.k2**2, np.linspace(0, 150, 256), 0.05)
    return data, {"u": {"dx(u^2)": -0.5, "lap(u)": -1, "bilap(u)": -1}}


@cache
def two_solitons():
    box = Box(2 * np.pi, 256, periodic=True)
    start = sum(3 * c**2 / np.cosh(c / 2 * (box.x - x)) ** 2 for c, x in ((25, 1.1), (16, 2.1)))
    data = _convected(box, start, 1j * box.k[0] ** 3, np.linspace(0, 0.006, 256), 1e-6)
    return data, {"u": {"dx(u^2)": -0.5, "dxxx(u)": -1}}


@cache
def breaking_wave():
    """Inviscid Burgers from ½ + sin x, by Hopf's formula. It breaks at t = 1."""
    x, t = np.linspace(0, 2 * np.pi, 256, endpoint=False), np.linspace(0, 3, 256)
    reach = np.linspace(-0.6, 1.6, 2201)  # the speeds that a characteristic may have

    def frame(time):
        feet = x[:, None] - reach * time
        action = feet / 2 - np.cos(feet) + reach**2 * time / 2
        return 0.5 + np.sin(x - reach[action.argmin(axis=1)] * time)

    data = vsi.from_arrays(t=t, x=x, fields={"u": np.array([*map(frame, t)])})
    return data, {"u": {"dx(u^2)": -0.5}}


@cache
def steepening_ramp():
    """Inviscid Burgers from a ramp between two levels, which becomes a shock at t = 2."""
    x, t = np.linspace(-4, 4, 256), np.linspace(0, 4, 256)[:, None]
    u = np.where(t < 2, np.clip(-x / np.maximum(2 - t, 1e-9), 0, 1), x < (t - 2) / 2)
    return vsi.from_arrays(t=t.ravel(), x=x, fields={"u": u}), {"u": {"dx(u^2)": -0.5}}
