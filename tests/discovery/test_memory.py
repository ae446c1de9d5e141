"""A field that was not measured leaves a memory in the one that was."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery import hidden_parts
from vsi_fenicsx.discovery.filtered import _filtering

X = np.linspace(0, 40, 160, endpoint=False)
K = 2 * np.pi * np.fft.rfftfreq(len(X), X[1])


def dx(u, order=1):
    return np.fft.irfft((1j * K) ** order * np.fft.rfft(u))


def ripples(seed, length=1.5):
    noise = np.random.default_rng(seed).standard_normal(len(X))
    u = np.fft.irfft(np.fft.rfft(noise) * np.exp(-((K * length) ** 2) / 2))
    return (u - u.mean()) / u.std()


def solved(rates, start, end):
    """The times, and the fields on a ring."""
    t = np.linspace(0, end, 81)

    def flat(_, state):
        return np.ravel(rates(*state.reshape(len(start), -1)))

    states = solve_ivp(flat, (0, end), np.ravel(start), "LSODA", t, rtol=1e-7, atol=1e-9).y
    return t, states.reshape(len(start), len(X), -1).transpose(0, 2, 1)


def measured(t, u, name="u"):
    noise = np.random.default_rng(0).standard_normal(u.shape)
    return {"t": t, "x": X, name: u + 0.003 * u.std() * noise}


def missing(data):
    return [each for each in vsi.identify(data).diagnostics if each.code == "missing-field"]


def test_the_filter_is_exact_for_a_ramp_from_rest():
    t, rate = np.array([0.0, 0.1, 0.5, 0.6, 2.0]), 1.7
    exact = (2 + t) / rate + np.expm1(-rate * t) / rate**2
    assert _filtering(np.eye(len(t)), t, rate) @ (2 + t) == pytest.approx(exact)


@pytest.mark.slow
def test_a_bound_part_is_missing_and_gets_a_name_that_is_free():
    def rates(free, bound):
        return 2 * dx(free, 2) + 0.2 * bound - 0.6 * free, 0.6 * free - 0.2 * bound

    spot = 1 - 0.8 * np.exp(-((X - 20) ** 2) / 4)
    t, (free, bound) = solved(rates, [0.25 * spot, 0.75 * spot], 16)
    [found] = missing(measured(t, free + bound, "v"))
    assert found.field == "v"
    assert "--hidden v1" in found.message


@pytest.mark.slow
def test_a_recovery_variable_is_missing():
    def rates(u, v):
        return dx(u, 2) + u - u**3 - v, 0.3 * dx(v, 2) + 0.12 * (u - 0.4 * v)

    t, (u, _) = solved(rates, [ripples(1, 3), 0.4 * ripples(2, 3)], 40)
    assert missing(measured(t, u))


@pytest.mark.slow
def test_an_attractant_is_missing():
    def rates(n, c):
        return dx(n, 2) - 5 * dx(n * dx(c)) + 0.7 * n * (1 - n), dx(c, 2) + n - c

    t, (n, _) = solved(rates, [1 + 0.1 * ripples(3, 1), 1 + 0 * X], 20)
    assert missing(measured(t, n))


@pytest.mark.slow
def test_a_substrate_is_missing():
    def rates(u, v):
        return dx(u, 2) + 0.15 - u + u * u * v, 25 * dx(v, 2) + 0.85 - u * u * v

    t, (u, _) = solved(rates, [1 + 0.15 * ripples(4), 0.7 + 0 * X], 20)
    assert missing(measured(t, u))


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda u: dx((1 + 0.8 * np.sin(np.pi * X / 10)) * dx(u)),
        lambda u: 0.5 * dx(u, 2) + 0.5 * np.sin(4 * u),
        lambda u: dx(u, 2) + 0.3 * ripples(6),
    ],
    ids=["place", "function", "source"],
)
def test_another_misfit_is_no_missing_field(rate):
    t, (u,) = solved(lambda u: [rate(u)], [ripples(5)], 6)
    codes = {each.code for each in vsi.identify(measured(t, u)).diagnostics}
    assert codes & {"residual", "no-terms"}
    assert not codes & {"missing-field", "immobile-fraction"}


@pytest.mark.slow
def test_a_law_that_explains_the_data_costs_no_search(monkeypatch):
    monkeypatch.delattr(hidden_parts, "MemorySearch")
    monkeypatch.delattr(hidden_parts, "fit_immobile")
    t, (u,) = solved(lambda u: [dx(u, 2) + u - u**3], [0.5 * ripples(7)], 4)
    assert not vsi.identify(measured(t, u)).diagnostics
