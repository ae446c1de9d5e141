"""Assertions and small data sets that the tests of identification share."""

import numpy as np
import pytest

import vsi_fenicsx as vsi


def assert_equations(result, truth, rel):
    """Exactly the true terms, each within `rel`."""
    expected = {field: pytest.approx(terms, rel=rel, abs=0) for field, terms in truth.items()}
    assert result.coefficients == expected, str(result)


def arrays(data):
    return {n: np.array([data.read(n, i) for i in range(len(data.times))]) for n in data.names}


def heat(t, *x, seed=0, diffusivity=0.4, decay=0.3, size=10):
    """An exact solution of u_t = D ∇²u − r u between closed walls, at broadcast coordinates."""
    rng, u = np.random.default_rng(seed), 0
    for wave in np.vstack([np.zeros(len(x)), rng.integers(0, 7, (12, len(x)))]) * np.pi / size:
        shape = np.prod(
            np.broadcast_arrays(*(np.cos(k * c) for k, c in zip(wave, x, strict=True))), axis=0
        )
        u = u + rng.normal() * shape * np.exp(-(diffusivity * wave @ wave + decay) * t)
    return u


HEAT = {"u": {"lap(u)": 0.4, "u": -0.3}}


def heat_grid(t, *axes, **options):
    u = heat(*np.meshgrid(t, *axes, indexing="ij", sparse=True), **options)
    return vsi.from_arrays(t=t, **dict(zip("xyz", axes, strict=False)), fields={"u": u})
