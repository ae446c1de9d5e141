"""A wrong or doubtful equation must come with a warning that names the cause."""

import numpy as np
import pytest
import spectral
from equations import arrays, heat_grid

import vsi_fenicsx as vsi

T, X = np.linspace(0, 1, 21), np.linspace(0, 1, 64)


def warnings(data, noise=0.0, **options):
    if isinstance(data, np.ndarray):
        data = vsi.from_arrays(t=T, **dict.fromkeys("xy"[: data.ndim - 1], X), fields={"u": data})
    return " ".join(vsi.identify(vsi.add_noise(data, relative=noise, seed=2), **options).warnings)


def test_pure_noise_gives_no_terms():
    u = np.random.default_rng(0).standard_normal((len(T), len(X)))
    result = vsi.identify(vsi.from_arrays(t=T, x=X, fields={"u": u}))
    assert result.coefficients == {"u": {}} and "noise" in result.warnings[0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_steady_state(noise):
    assert "steady state" in warnings(np.tanh(8 * X - 4) + 0 * T[:, None], noise)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "mode",
    [np.sin(np.pi * X), np.cos(2 * np.pi * X), np.outer(np.sin(2 * np.pi * X), np.sin(np.pi * X))],
    ids=["sine", "cosine", "product"],
)
def test_one_mode_cannot_tell_decay_from_diffusion(mode, noise):
    text = warnings(np.multiply.outer(np.exp(-2 * T), mode), noise)
    assert "cannot tell u from lap(u)" in text or "cannot tell lap(u) from u" in text


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("extra", [("", -0.5, lambda u: u**5), ("", 0.2, np.abs)])
def test_a_term_that_the_library_lacks(extra, noise):
    assert "missing from the library" in warnings(spectral.allen_cahn(extra=extra)[0], noise)


def test_too_much_noise():
    assert "nois" in warnings(heat_grid(T, 10 * X), 1.0)


def test_too_few_frames_and_too_few_samples():
    data = spectral.korteweg_de_vries()[0]
    u, t, x = arrays(data)["u"], data.times, data.axes[0]
    slow = vsi.from_arrays(t=t[::7], x=x, fields={"u": u[::7]})
    assert "under-resolved in time" in warnings(slow, library="transport", terms="dx(u^2),dxxx(u)")
    coarse = vsi.from_arrays(t=t, x=x[::8], fields={"u": u[:, ::8]})
    assert "under-resolved in space" in warnings(coarse, library="transport")
