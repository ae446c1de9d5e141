"""Forecasts and validation, on data from analytic solutions and from the spectral reference."""

import json

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ufl import dot, dx, grad, inner

import vsi_fenicsx as vsi
from vsi_fenicsx.measurement.smoothing import Sampling, Smoother
from vsi_fenicsx.simulation.output import write_output
from vsi_fenicsx.simulation.validation import validate

TIMES = np.linspace(0, 1, 9)
X, Y = np.linspace(0, 6, 49), np.linspace(0, 4, 33)
FOURTH = {"u": {"lap(u)": 0.5, "bilap(u)": -0.25}}


def wave(t, x, y):
    """Solves FOURTH, and meets no natural boundary condition."""
    return np.exp(-2 * t) * np.sin(x + 0.3) * np.cos(y + 0.7) + 0.1 * x


def on_grid(solution, *axes, times=TIMES):
    values = solution(*np.meshgrid(times, *axes, indexing="ij"))
    return vsi.GridSnapshots(times=times, axes=axes, fields={"u": values})


def result(terms, **more):
    terms = {name: vsi.Estimate(c, (c, c)) for name, c in terms.items()}
    return vsi.Result({"u": vsi.Equation(terms)}, **more)


def masked():
    data = on_grid(wave, X, Y)
    data.fields["u"][:, np.hypot(X[:, None] - 3, Y - 2) < 0.8] = np.nan
    data.fields["u"][:, 5, 5] = np.nan
    return data


def masked_forecast():
    options = {"boundaries": "unknown", "cells": (18, 12), "history": 0}
    return vsi.forecast(FOURTH, masked(), start_frame=6, **options)


def masked_line():
    data = on_grid(lambda t, x: np.where(x < 2.7, np.nan, np.exp(-0.75 * t) * np.cos(x)), X)
    return vsi.simulate(FOURTH, initial=data, steps=1, parameters={"u:flux(xmax)": 0.1})


@pytest.mark.slow
def test_a_crop_takes_its_boundary_from_the_data():
    data = on_grid(wave, X, Y)
    cropped = result(FOURTH["u"], boundaries=dict.fromkeys(data.boundaries, "unknown"))
    errors = [
        np.abs(vsi.forecast(cropped, data, boundaries=kind).fields["u"] - data.fields["u"]).max()
        for kind in (None, "natural")
    ]
    assert errors[0] < 1e-3 and errors[1] > 0.1


@pytest.mark.slow
def test_a_mask_has_a_rim_and_a_dead_pixel_has_none_on_any_number_of_ranks(run_python, tmp_path):
    predicted = masked_forecast().fields["u"]
    assert np.nanmax(np.abs(predicted - on_grid(wave, X, Y).fields["u"][6:])) < 1e-3
    assert np.isnan(predicted[:, 24, 16]).all() and np.isfinite(predicted[:, 5, 5]).all()
    assert np.isnan(predicted).mean() < 0.17
    done = run_python(__file__, ranks=3)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load(tmp_path / "u.npz")["u"], predicted, atol=1e-6)
    line = np.load(tmp_path / "line.npz")["u"]
    np.testing.assert_allclose(line, masked_line().fields["u"], atol=1e-12)


@pytest.mark.slow
def test_points_that_change_between_frames(tmp_path):
    rng = np.random.default_rng(0)
    points = [rng.random((900, 2)) * (6, 4) for _ in TIMES[:4]]
    values = [wave(t, *p.T) for t, p in zip(TIMES, points, strict=False)]
    data = vsi.PointSnapshots(times=TIMES[:4], points=points, fields={"u": values})
    cropped = result(FOURTH["u"], boundaries=dict.fromkeys(data.boundaries, "unknown"))
    report, predicted = validate(cropped, data, start_frame=0)
    errors = report["fields"]["u"]
    assert errors["forecast_error"] < 0.02 * errors["persistence_error"]
    write_output(predicted, tmp_path / "u.csv", MPI.COMM_WORLD)
    t, x, y, u = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).T
    assert len(u) == 3600 and np.nanmax(np.abs(u - wave(t, x, y))) < 0.02


@pytest.mark.slow
def test_a_mesh_keeps_its_space():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [6, 4]], [18, 12])
    u, recorder = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2))), vsi.Recorder()
    for t in TIMES[:5]:
        u.interpolate(lambda x, t=t: wave(t, x[0], x[1]))
        recorder.add(t, u=u)
    predicted = vsi.forecast(FOURTH, recorder, boundaries="dirichlet")
    assert np.abs(predicted.read("u", 4) - wave(0.5, *predicted.domain.points.T)).max() < 3e-3


@pytest.mark.parametrize("repeat", [False, True])
def test_a_soliton_goes_round_a_recorded_period(repeat):
    def soliton(t, x):
        return 2 / np.cosh((x - 4 * t - 16 + 10) % 20 - 10) ** 2

    data = on_grid(soliton, np.linspace(0, 20, 128 + repeat, endpoint=repeat), times=TIMES * 1.5)
    kdv = result(
        {"dx(u^2)": -3.0, "dxxx(u)": -1.0},
        boundaries={"xmin": "periodic", "xmax": "periodic"},
        settings={"periods": [20.0]},
    )
    assert np.abs(vsi.forecast(kdv, data).fields["u"] - data.fields["u"]).max() < 0.02


def test_an_input_is_interpolated_in_time():
    t, x = np.meshgrid(TIMES, np.linspace(0, np.pi, 30), indexing="ij")
    fields = {"u": np.sin(2 * t) * np.cos(x), "f": (2 * np.cos(2 * t) + np.sin(2 * t)) * np.cos(x)}
    data = vsi.GridSnapshots(times=TIMES, axes=(x[0],), fields=fields)
    predicted = vsi.forecast({"u": {"lap(u)": 1.0, "f": 1.0}}, data)
    assert np.abs(predicted.fields["u"] - fields["u"]).max() < 1e-3


def noisy_decay():
    clean = on_grid(lambda t, x: np.exp(-t) * np.cos(x), np.linspace(0, 8 * np.pi, 200))
    noise = 0.02 * np.random.default_rng(0).standard_normal(clean.fields["u"].shape)
    values = clean.fields["u"] + noise
    return clean.fields["u"], vsi.GridSnapshots(times=TIMES, axes=clean.axes, fields={"u": values})


def test_earlier_frames_denoise_the_start_and_later_ones_are_not_seen():
    clean, data = noisy_decay()

    def run(rate=1.0, **options):
        return vsi.forecast({"u": {"lap(u)": rate}}, data, start_frame=6, **options).fields["u"]

    alone, helped, misled = (np.std(u[0] - clean[6]) for u in (run(history=0), run(), run(5.0)))
    assert helped < 0.6 * alone and alone < 0.012
    assert misled < 1.3 * alone
    before = run()
    data.fields["u"][7:] += 1
    assert np.abs(run() - before).max() < 1e-12


def test_validation_reports_both_errors():
    _, data = noisy_decay()
    report, _ = validate(
        result({"lap(u)": 1.0}, settings={"noise": {"u": 0.02}}), data, start_frame=4
    )
    u = data.fields["u"]
    assert json.loads(json.dumps(report)) == {
        "status": "ok",
        "message": report["message"],
        "start_time": 0.5,
        "times": TIMES[5:].tolist(),
        "fields": {
            "u": {
                "forecast_error": pytest.approx(0.02, rel=0.1),
                "persistence_error": pytest.approx(np.sqrt(np.mean((u[5:] - u[4]) ** 2))),
                "noise": 0.02,
            }
        },
    }


@vsi.term("edges(u)")
def perona_malik(w, u):
    # Backward wherever the slope is over 1/2, although the diffusivity is positive.
    return -dot(grad(u), grad(w)) / (1 + 4 * inner(grad(u), grad(u))) * dx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "status"),
    [
        ({"lap(u)": -1e-3}, "ill-posed"),
        ({"lap(u)": 1.0, "bilap(u)": 1e-3}, "ill-posed"),
        ({"edges(u)": 1.0}, "ill-posed"),
        ({"lap(u)": -1.0, "bilap(u)": -1.0}, "ok"),
        ({"lap(u)": -1.0, "bilap(u)": -1e-3}, "blow-up"),
        ({"lap(u)": 1.0, "u^3": 50.0}, "blow-up"),
        ({"unheard_of(u)": 1.0}, "failed"),
        ({}, "ok"),
    ],
)
def test_bad_equations_are_reported_and_not_raised(terms, status):
    report, predicted = validate(
        result(terms), noisy_decay()[1], start_frame=0, library=perona_malik
    )
    assert report["status"] == status, report["message"]
    assert (predicted is None) == (status != "ok")


def test_equations_far_faster_than_the_frames_stop():
    data = on_grid(lambda t, x: np.sin(x) + t, np.linspace(0, 2 * np.pi, 33))
    with pytest.raises(vsi.ComputationError, match="max-steps"):
        model = {"u": {"dx(u^2)": 0.0, "dxxx(u)": 1e4}}
        vsi.forecast(model, data, boundaries="periodic", max_steps=20)


@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.2]), st.integers(-6, 6))
def test_smoothing_removes_most_noise_in_any_units(seed, gaps, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    x = np.sort(rng.random(400))
    clean = np.sin(9 * x) + x
    values = np.where(rng.random(400) < gaps, np.nan, clean + 0.1 * rng.standard_normal(400))
    smoother = Smoother([np.linspace(0, unit, 60)], [None])
    sampling = Sampling(smoother.modes, unit * x[:, None])
    cutoff = smoother.choose(sampling, values / unit, None).cutoff
    assert np.std(sampling(smoother.fit(sampling, values / unit, cutoff)) * unit - clean) < 0.05


@pytest.mark.slow
def test_reference_data_at_one_percent_noise(shared):
    clean = vsi.load(shared / "reference" / "model2.npz")
    fields = {name: np.array([clean.read(name, i) for i in range(41)]) for name in clean.names}
    rng = np.random.default_rng(0)
    noisy = {n: u + 0.01 * u.std() * rng.standard_normal(u.shape) for n, u in fields.items()}
    data = vsi.GridSnapshots(times=clean.times, axes=clean.axes, fields=noisy)
    predicted = vsi.forecast("model2", data, start_frame=29)
    for name, u in fields.items():
        error = np.linalg.norm(predicted.fields[name][1:] - u[30:])
        assert error < 0.1 * np.linalg.norm(u[30:] - u[29])


if __name__ == "__main__":
    vsi.save(masked_forecast(), "u.npz")
    vsi.save(masked_line(), "line.npz")
