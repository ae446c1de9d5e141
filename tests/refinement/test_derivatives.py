"""The scheme's order, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from equations import HEAT, heat, heat_grid
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery.problem import Assumptions
from vsi_fenicsx.discovery.request import make_problem, make_request
from vsi_fenicsx.refinement.controls import Regularisation
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.initial_guesses import flattened
from vsi_fenicsx.refinement.multiple_shooting import ShootingInterval, calibrated, shoot
from vsi_fenicsx.refinement.schedule import make_schedule
from vsi_fenicsx.refinement.variable_projection import Linearised

TIMES, X = np.array([0, 0.1, 0.2, 0.45, 0.6, 0.7]), np.linspace(0, 10, 41)
COUPLED = {
    "u": {"bilap(u)": -0.2, "lap(u*lap(u))": -0.01, "div(u*v*grad(u))": 0.01, "u^2*v": 0.02},
    "v": {"lap(v)": 0.5, "dx(u*v)": 0.1, "flux(xmax)": 0.3},
}


def window(data, boundary, pace, inputs=()):
    library = vsi.load_library("transport")
    request = make_request(data.names, inputs=inputs, boundary=boundary)
    problem = make_problem([data], library, request)
    assumed = Assumptions(problem.boundary, lag=0.0, nodal=False)
    experiment = Experiment(replace(problem, assumptions=[assumed]), 0)
    return ShootingInterval(experiment, Regularisation(experiment), range(len(data.times)), pace)


@pytest.fixture(scope="module", params=["natural", "periodic", "unknown"])
def segment(request):
    fields = {name: heat(TIMES[:, None], X[None], seed=i) for i, name in enumerate("uv")}
    fields["u"][2, 5:9] = np.nan
    data = vsi.from_arrays(t=TIMES, x=X, fields=fields)
    return shoot(window(data, request.param, 1.5), flattened(COUPLED))


def test_the_tangent_passes_a_taylor_test(segment):
    rng, coefficients = np.random.default_rng(0), segment.trajectory.coefficients
    keys = list(coefficients)
    controls = 0.1 * rng.standard_normal((len(segment.controls), len(keys)))
    sizes = np.array(list(coefficients.values())) * rng.uniform(0.5, 1, len(keys))
    slope = Linearised(segment, np.ones(2), 0.02).frames(controls, keys) @ sizes
    remainders = []
    for h in (0.04, 0.02, 0.01):
        moved = {key: coefficients[key] + h * size for key, size in zip(keys, sizes, strict=True)}
        frames = segment.moved(moved, h * controls @ sizes[:, None]).trajectory.frames
        remainders.append(np.linalg.norm(frames - segment.trajectory.frames - h * slope))
    assert -np.diff(np.log2(remainders)) == pytest.approx([2, 2], abs=0.05)


def test_the_adjoint_gives_the_gradient_of_the_misfit(segment):
    weights, rng = np.array([2.0, 0.5]), np.random.default_rng(1)
    here = segment.moved(
        segment.trajectory.coefficients, 0.01 * rng.standard_normal(segment.controls.shape)
    )
    direction = rng.standard_normal(segment.controls.shape)
    ahead, behind = (
        weights @ here.moved(here.trajectory.coefficients, here.controls + h * direction).misfit
        for h in (1e-5, -1e-5)
    )
    linearised = Linearised(here, weights, 0.02)
    gradient = linearised.pulled_back(-linearised.data_loads[..., :1], here.controls)
    assert 2 * np.sum(gradient * direction) == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


def test_an_absent_term_has_the_derivative_that_it_would_have_if_present(segment):
    key, coefficients = ("v", "div(u*grad(v))"), segment.trajectory.coefficients
    slope = Linearised(segment, np.ones(2), 0.02).frames(segment.layout.zeros(1), [key])[..., 0]
    base = shoot(segment.window, {**coefficients, key: 0.0})
    base = replace(base, factored_at={})  # so that every run keeps these factors
    ahead, behind = (
        base.moved({**coefficients, key: h}, base.controls).trajectory.frames for h in (1e-5, -1e-5)
    )
    assert np.linalg.norm((ahead - behind) / 2e-5 - slope) < 1e-6 * np.linalg.norm(slope)


def test_projection_matches_dense_least_squares():
    data = vsi.add_noise(heat_grid(np.linspace(0, 2, 6), X), sigma=0.05)
    segment = shoot(window(data, "natural", 2), flattened(HEAT))
    keys, linearised = list(segment.trajectory.coefficients), Linearised(segment, np.ones(1), 1e-6)
    unit, observer = np.eye(len(segment.controls)), segment.window.experiment.observer

    def at_samples(frames):
        return np.vstack(
            observer.sampled(segment.window.experiment.level, range(6), frames[:, :, 0])
        )

    starts = at_samples(linearised.frames(unit))
    rest = np.c_[
        at_samples(linearised.frames(unit[:, :2] * 0, keys)), -np.vstack(segment.residuals)
    ]
    cross = starts.T @ rest
    exact = rest.T @ rest - cross.T @ np.linalg.solve(
        starts.T @ starts + segment.layout.prior(unit), cross
    )
    assert linearised.gram(keys, goal=1e-8)[0][:3, :3] == pytest.approx(exact, rel=1e-4)


def test_the_scheme_is_of_second_order_and_the_defect_removes_most_of_its_error():
    data = heat_grid(np.linspace(0, 2, 5), np.linspace(0, 10, 201))
    coarse = window(data, "natural", 4)
    segments = [shoot(replace(coarse, pace=pace), flattened(HEAT)) for pace in (4, 8, 16)]
    errors = [np.sqrt(segment.squares.sum()) for segment in segments]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.2)
    better = calibrated(segments[0], tolerance=1.0, most_steps=16)
    assert np.sqrt(better.squares.sum()) < errors[0] / 50


@given(
    gaps=st.lists(st.floats(0.2, 3), min_size=1, max_size=12),
    count=st.integers(2, 40),
    lag=st.sampled_from([0.0, -0.1, 0.3, np.inf]),
)
def test_any_schedule_follows_a_straight_line(gaps, count, lag):
    times = np.cumsum([1, *gaps])
    schedule, values = make_schedule(times, count, 3, lag), [times[0]]
    for stage in schedule.stages:  # u' = 1
        values.append(sum(w * values[i] for i, w in stage.history.items()) + stage.weight)
    frames = np.zeros(len(times))
    for value, weights in zip(values, schedule.outputs, strict=True):
        frames[list(weights)] += value * np.array(list(weights.values()))
    assert frames == pytest.approx(times)
