"""Ordinary short records: crops, fields far from zero, and a colony whose edge moves."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import spectral
from equations import arrays, assert_equations
from numpy.polynomial import Polynomial

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly import fused

POWERS = ("1", "u", "u^2", "u^3")
FISHER = {"lap(u)": 0.3, "u": 0.8, "u^2": -0.8}
KELVIN = 293.15


def solved(seed, reaction=lambda u: 0.8 * u * (1 - u), drift=0.0):
    """On a ring, by a spectral method."""
    box = spectral.Box(20, 96, periodic=True)
    start, times = box.random(seed, 1.0), np.linspace(0, 3, 36)
    start = 0.45 + 0.4 * start / np.abs(start).max()
    u = arrays(
        box.solve("u", start, -0.3 * box.k2, lambda u: box.forward(reaction(u)), times, 0.02)
    )
    u, x = u["u"][:, :96], np.arange(96) * 20 / 96
    k = 2 * np.pi * np.fft.rfftfreq(96, x[1])
    return times, x, np.fft.irfft(np.fft.rfft(u) * np.exp(-1j * k * drift * times[:, None]), 96)


def record(times, x, u, noise=0.01, seed=0):
    return vsi.add_noise(vsi.from_arrays(t=times, x=x, fields={"u": u}), relative=noise, seed=seed)


@pytest.mark.slow
def test_crops_get_no_flux_and_few_warnings():
    results = []
    for seed in range(12):
        times, x, u = solved(seed)
        results.append(vsi.identify(record(times, x[10:60], u[:, 10:60], 0.02, seed)))
    right = [result for result in results if set(result.coefficients["u"]) == set(FISHER)]
    assert len(right) >= 11 and sum(bool(result.warnings) for result in right) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_crop_is_a_transient_of_first_order(seed):
    times, x, u = solved(seed, lambda u: 0 * u, drift=0.5)
    result = vsi.identify(record(times, x[20:70], u[:, 20:70], 0.03, seed))
    assert_equations(result, {"u": {"lap(u)": 0.3, "dx(u)": -0.5}}, 0.05)
    assert result.equations["u"].time_order == 1


def test_a_constant_changes_only_the_expansion_and_the_printed_law_is_the_fitted_one():
    times, x, u = solved(1, lambda u: 2 * u * (1 - u) * (u - 0.3))
    plain, raised = (vsi.identify(record(times, x, u + c, 0.003)) for c in (0.3, KELVIN))
    assert set(plain.coefficients["u"]) == set(raised.coefficients["u"]) == {"lap(u)", *POWERS}
    printed = re.findall(r"^  (1|u|u\^2|u\^3) +(\S+)", str(raised), re.MULTILINE)
    fitted = Polynomial([plain.coefficients["u"][name] for name in POWERS])
    shown, values = Polynomial([float(value) for _, value in printed]), np.linspace(0.1, 0.8, 9)
    assert shown(values + KELVIN) == pytest.approx(fitted(values + 0.3), abs=2e-3)
    assert f"{float(printed[-1][1]):.9f}"[1:8] in raised.latex()


def test_a_given_term_is_not_said_to_be_selected():
    result = vsi.identify(record(*solved(0)), prior=vsi.Prior(protect="lap(u)"))
    rows = {line.split()[0]: line for line in str(result).splitlines() if line.startswith("  ")}
    assert rows["lap(u)"].endswith("given") and rows["u"].endswith("%")
    assert ">given<" in result._repr_html_()


def test_few_samples_are_offered_no_fourth_derivative():
    times, x, u = solved(0)
    few, many = (vsi.identify(record(times, x[:n], u[:, :n])).equations["u"] for n in (14, 40))
    offered = [{term for model in e.path for term in model.coefficients} for e in (few, many)]
    assert "bilap(u)" in offered[1] - offered[0]


def test_a_wider_library_assembles_only_what_is_new(monkeypatch):
    assembled, build = [], fused.FusedForm.__init__

    def noting(self, domain, names, terms, quadrature=None, clock=None):
        assembled.extend(term.name for term in terms if clock is None)
        build(self, domain, names, terms, quadrature, clock)

    monkeypatch.setattr(fused.FusedForm, "__init__", noting)
    method = vsi.WideMethod(representation="spline", measurement=vsi.Measurement.off())
    result = vsi.identify(record(*solved(0, drift=0.5)), method=method)
    assert "dx(u)" in result.coefficients["u"] and len(assembled) == len(set(assembled))


def colony():
    """A Gaussian that spreads and grows, and is NaN wherever it is faint."""
    t, x = np.linspace(0, 4, 41)[:, None, None], np.linspace(-12, 12, 72)
    squares = x[:, None] ** 2 + x**2
    u = sum(
        np.exp(0.5 * t - squares / (width + 2 * t)) * width / (width + 2 * t) for width in (3, 9)
    )
    u = u + 0.003 * np.random.default_rng(0).standard_normal(u.shape)
    inside = squares < (4 + 1.8 * t) ** 2
    return {"t": t.ravel(), "x": x, "y": x, "u": np.where(inside, u, np.nan)}


@pytest.mark.slow
def test_a_moving_edge_is_a_hole_and_not_a_gap(tmp_path):
    np.savez(path := tmp_path / "colony.npz", **colony())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = vsi.identify(path)
    assert_equations(result, {"u": {"lap(u)": 0.5, "u": 0.5}}, 0.02)
    assert "The holes move" in " ".join(result.settings["decisions"])
    mpirun, saved = Path(sys.executable).with_name("mpirun"), tmp_path / "result.json"
    command = [mpirun, "-n", "3", sys.executable, "-m", "vsi_fenicsx", "identify", path]
    subprocess.run([*command, "--json", saved], check=True, capture_output=True, timeout=300)
    assert_equations(vsi.load_result(saved), result.coefficients, 1e-6)
