"""The simulator against analytic solutions, invariants and independent data."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.simulation import newton
from vsi_fenicsx.simulation.starts import random_field

HEAT = {"u": {"lap(u)": 0.5}}
FOURTH = {"u": {"lap(u)": 0.5, "bilap(u)": -0.25}}


def frame(*axes, t=0.0, **fields):
    fields = {name: np.asarray(values)[None] for name, values in fields.items()}
    return vsi.GridSnapshots(times=np.array([t]), axes=axes, fields=fields)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def g(c1, c2, d=0.4, s=0.7):
    a, b = 2 * c1 - 1, 2 * c2 - 1
    r2 = a**2 + b**2
    return 1.5 * d / s**4 * r2**2 + d / s**3 * b * (b**2 - 3 * a**2) - 1.5 * d / s**2 * r2


@pytest.mark.parametrize("degree", [1, 2])
def test_order_in_space(degree):
    errors = []
    for cells in (8, 16, 32):
        x = np.linspace(0, np.pi, cells + 1)
        start = frame(x, u=np.cos(x))
        run = vsi.simulate(FOURTH, initial=start, dt=0.5, steps=1, degree=degree)
        errors.append(np.abs(run.fields["u"][1] - np.cos(x) / (1 + 0.5 * 0.75)).max())
    # Vertices converge at twice the degree.
    assert orders(errors)[-1] > 2 * degree - 0.2
    assert errors[-1] < 1e-3**degree


def test_backward_euler_is_of_first_order():
    x = np.linspace(0, np.pi, 401)
    errors = [
        np.abs(run.fields["u"][-1] - np.exp(-0.75) * np.cos(x)).max()
        for steps in (8, 16, 32)
        for run in [vsi.simulate(FOURTH, initial=frame(x, u=np.cos(x)), dt=1 / steps, steps=steps)]
    ]
    assert orders(errors) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_tr_bdf2_is_of_second_order_and_follows_its_tolerance():
    start, logistic = frame(np.arange(5.0), u=np.full(5, 0.1)), {"u": {"u": 1.0, "u^2": -1.0}}

    def error(steps, tolerance):
        run = vsi.simulate(
            logistic,
            initial=start,
            dt=4 / steps,
            steps=steps,
            scheme="tr-bdf2",
            tolerance=tolerance,
        )
        return np.abs(run.fields["u"][:, 0] - 1 / (1 + 9 * np.exp(-run.times))).max()

    # With a huge tolerance, the frames set the steps.
    assert orders([error(n, 1.0) for n in (16, 32, 64)]) == pytest.approx(2, abs=0.2)
    assert error(1, 1e-6) < error(1, 1e-3) / 30
    assert error(1, 1e-6) < 1e-5


@pytest.mark.parametrize("model", ["model3", "model4"])
def test_phase_models_conserve_mass_and_dissipate_energy(model):
    run = vsi.simulate(model, cells=24, size=12, start=0, dt=0.25, steps=12)
    h = 0.5
    nodes, weights = np.polynomial.legendre.leggauss(3)
    ends = np.eye(25)
    values = np.vstack([ends[:-1] * (1 - p) / 2 + ends[1:] * (1 + p) / 2 for p in nodes])
    slopes = np.vstack([np.diff(ends, axis=0) / h] * 3)
    area = np.outer(*[np.repeat(weights * h / 2, 24)] * 2)
    c = np.array([run.fields["C1"], run.fields["C2"]])
    inside = values @ c @ values.T
    gradients = (slopes @ c @ values.T) ** 2 + (values @ c @ slopes.T) ** 2
    energy = np.sum(area * (g(*inside) + 5 * gradients.sum(axis=0)), axis=(1, 2))
    drift = np.ptp(np.sum(area * inside, axis=(2, 3)), axis=1)
    assert (np.diff(energy) < 0).all()
    assert drift[0] < 1e-11
    assert drift[1] < 1e-11 if model == "model3" else drift[1] > 1e-2


@pytest.mark.slow
def test_influx_adds_what_it_should_in_three_dimensions_with_the_iterative_solver():
    model = {"u": {**FOURTH["u"], "flux(zmax)": 0.3}}
    options = {"cells": (6, 5, 8), "size": (3, 2, 4), "start": 0, "dt": 0.5, "steps": 2}
    run = vsi.simulate(model, solver="iterative", **options)
    mass = run.fields["u"]
    for axis in run.axes[::-1]:
        mass = np.trapezoid(mass, axis)
    assert np.diff(mass) == pytest.approx(0.3 * 3 * 2 * 0.5, rel=1e-11)
    assert np.abs(run.fields["u"] - vsi.simulate(model, **options).fields["u"]).max() < 1e-11


@pytest.mark.parametrize("repeat", [False, True])
def test_a_wave_crosses_a_periodic_boundary(repeat):
    x = np.linspace(0, 2 * np.pi, 128 + repeat, endpoint=repeat)
    run = vsi.simulate(
        {"u": {"dx(u)": -3.0, "dxxx(u)": -1.0}},
        initial=frame(x, u=np.sin(x + 1)),
        boundaries="periodic",
        scheme="tr-bdf2",
        dt=1,
        steps=1,
    )
    assert np.abs(run.fields["u"][1] - np.sin(x + 1 - 2)).max() < 5e-3


@pytest.mark.parametrize(("length", "time", "value"), [(1e-6, 1e6, 1e-6), (1e6, 1e-6, 1e6)])
def test_units_do_not_matter(length, time, value):
    def run(length, time, value):
        x = np.linspace(0, 20, 81)
        terms = {
            "lap(u)": -(length**2),
            "div(u^2*grad(u))": 3 * (length / value) ** 2,
            "bilap(u)": -(length**4),
        }
        model = {"u": {name: c / time for name, c in terms.items()}}
        start = frame(x * length, u=value * (0.1 + 0.3 * np.cos(np.pi * x / 5)))
        return vsi.simulate(model, initial=start, dt=time, steps=4).fields["u"] / value

    assert np.abs(run(length, time, value) - run(1, 1, 1)).max() < 1e-11


@pytest.mark.slow
def test_fields_may_differ_vastly_in_size():
    def run(a, b):
        x = np.linspace(0, 20, 81)
        model = {
            "C1": {"lap(C1)": 1, "1": 0.1 * a, "C1": -1, "C1^2*C2": 1 / (a * b)},
            "C2": {"lap(C2)": 40, "1": 0.9 * b, "C1^2*C2": -1 / a**2},
        }
        start = frame(x, C1=a * (1 + 0.3 * np.cos(np.pi * x / 5)), C2=np.full(81, 0.9 * b))
        fields = vsi.simulate(model, initial=start, dt=0.25, steps=12).fields
        return np.array([fields["C1"] / a, fields["C2"] / b])

    for a, b in [(1e6, 1e-6), (1e-6, 1e6)]:
        assert np.abs(run(a, b) - run(1, 1)).max() < 1e-11


def test_every_frame_is_one_euler_step_even_where_steps_are_cut():
    start = frame(np.arange(5.0), u=np.full(5, 0.5))
    # u − dt (u + u²) = 0.5 has no real root at dt = 0.4.
    run = vsi.simulate({"u": {"u": 1.0, "u^2": 1.0}}, initial=start, dt=0.4, steps=1)
    u = run.fields["u"][:, 0]
    assert len(u) > 2 and run.times[-1] == 0.4
    assert np.diff(u) / np.diff(run.times) == pytest.approx(u[1:] + u[1:] ** 2, rel=1e-12)


def test_the_seeded_start_is_one_function_on_any_mesh():
    def start(cells, seed):
        return vsi.simulate(HEAT, cells=cells, seed=seed, start=0, steps=0).fields["u"][0]

    fine = start(60, 3)
    assert np.abs(fine[::3, ::3] - start(20, 3)).max() < 1e-14
    assert np.abs(fine - start(60, 4)).max() > 0.1
    assert (fine.mean(), fine.std()) == pytest.approx((0.5, 0.05), abs=0.008)


@given(st.integers(0, 2**32), st.booleans())
def test_random_fields_have_unit_variance(seed, periodic):
    axes = [np.linspace(0, 100, 101), np.linspace(0, 150, 76)]
    field = random_field(axes, 1.0, np.random.default_rng(seed), [0] * periodic)
    assert field.std() == pytest.approx(1, abs=0.1)
    assert np.allclose(field[0], field[-1]) == periodic


@given(*[st.floats(0.2, 2)] * 3, st.floats(0, 1), st.floats(0, 1))
def test_allen_cahn_terms_are_the_slope_of_g(d, s, mobility, c1, c2):
    terms = vsi.benchmark_model("model4", d=d, s=s, M2=mobility)["C2"]
    assert terms.pop("lap(C2)") == pytest.approx(10 * mobility)
    rate = sum(c * eval(t.replace("^", "**"), {"C1": c1, "C2": c2}) for t, c in terms.items())
    slope = g(c1, c2 + 1e-20j, d, s).imag / 1e-20
    assert rate == pytest.approx(-mobility * slope, abs=1e-8)


def test_benchmark_models_have_the_reference_coefficients(shared):
    for name, truth in json.loads((shared / "reference" / "truth.json").read_text()).items():
        model = vsi.benchmark_model(name)
        assert model == {field: pytest.approx(terms, rel=1e-12) for field, terms in truth.items()}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["model2", "model4"])
def test_smaller_steps_approach_the_reference_frames(shared, model):
    data = np.load(shared / "reference" / f"{model}.npz")
    start = frame(
        data["x"][::2], data["y"][::2], t=10.0, **{u: data[u][0, ::2, ::2] for u in ("C1", "C2")}
    )
    target, errors = data["C2"][1, ::2, ::2], []
    for steps in (1, 4):
        run = vsi.simulate(model, initial=start, dt=0.25 / steps, steps=steps, degree=2)
        errors.append(np.std(run.fields["C2"][-1] - target))
    assert errors[1] < errors[0] / 2.5
    assert errors[-1] < 0.1 * np.std(target - start.fields["C2"][0])


@pytest.mark.parametrize(("unit", "stays_single"), [(1.0, True), (1e-25, False)])
def test_single_precision_factors_change_no_answer_and_give_way_to_double(
    unit, stays_single, monkeypatch
):
    x = unit * np.linspace(0, 3, 41)
    mode = np.outer(np.cos(np.pi * x / x[-1]), np.ones(41))
    start = vsi.from_arrays(t=[0.0], x=x, y=x, fields={"u": mode[None]})
    model = {"u": {"lap(u)": unit**2, "u^3": -1.0}}
    expected = vsi.simulate(model, initial=start, dt=0.1, steps=2).read("u", 2)
    precisions, solve = [], newton.StageSolver.solve

    def watched(solver, *arguments):
        values = solve(solver, *arguments)
        precisions.append(solver.single)
        return values

    monkeypatch.setattr(newton, "_SINGLE_FROM", 0)
    monkeypatch.setattr(newton.StageSolver, "solve", watched)
    found = vsi.simulate(model, initial=start, dt=0.1, steps=2).read("u", 2)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert precisions[-1] == stays_single
