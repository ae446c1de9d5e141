"""Splines, time rules and noise estimates, against analytic values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from vsi_fenicsx.assembly.time_rules import interval_rule, summary_for, time_tests
from vsi_fenicsx.core.arrays import along_axes
from vsi_fenicsx.core.random_streams import node_keys, noise_at
from vsi_fenicsx.measurement.pilot import noise_size, rough_part
from vsi_fenicsx.measurement.spline_fit import GridFit, PointFit, design_at
from vsi_fenicsx.measurement.splines import Axis, Splines, extended_splines, fitting_splines

seeds = st.integers(0, 10_000)


def uneven(seed, count):
    return np.cumsum(np.random.default_rng(seed).uniform(0.7, 1.3, count))


@pytest.mark.parametrize("period", [None, 31.0])
def test_a_fit_with_gaps_is_the_least_squares_fit_at_any_level(period):
    rng, axes = np.random.default_rng(0), (Axis(np.arange(31.0), period), Axis(uneven(0, 40)))
    bases, samples = [fitting_splines(axis, 4) for axis in axes], [axis.samples for axis in axes]
    frame = np.where(rng.random((31, 40)) < 0.2, np.nan, rng.standard_normal((31, 40)))
    seen = np.isfinite(frame).ravel()
    design = np.kron(*(basis.dense(x) for basis, x in zip(bases, samples, strict=True)))[seen]
    expected = design @ np.linalg.lstsq(design, frame.ravel()[seen])[0]
    fit = GridFit(bases, samples)
    assert np.std(fit.smoothed(frame).ravel()[seen] - expected) < 0.05
    frame[:20, :25] = np.nan
    assert fit(frame + 1e6) - 1e6 == pytest.approx(fit(frame), abs=1e-4)


@given(seeds, st.integers(1, 5), st.integers(0, 6))
def test_b_splines_are_those_of_scipy(seed, degree, derivative):
    breaks = uneven(seed, 9)
    splines = Splines(np.pad(breaks, degree, "edge"), degree=degree)
    x = np.r_[breaks, np.linspace(breaks[0], breaks[-1], 40)]
    expected = BSpline(splines.knots, np.eye(splines.size), degree)(x, derivative)
    assert splines.dense(x, derivative) == pytest.approx(expected, abs=1e-9)
    assert splines.design(x, derivative).toarray() == pytest.approx(expected, abs=1e-9)
    assert splines.design(x[:0]).shape == splines.dense(x[:0]).shape == (0, splines.size)


@given(seeds, st.integers(2, 20))
def test_tests_sum_to_one_and_suit_their_boundary(seed, intervals):
    breaks = uneven(seed, intervals + 1)
    closed, ring = (extended_splines(breaks, ends) for ends in ("symmetric", "wrap"))
    for splines in (closed, ring):
        assert splines.dense(np.linspace(*breaks[[0, -1]], 50)).sum(axis=1) == pytest.approx(1)
    assert closed.dense(breaks[[0, -1]], 1) == pytest.approx(0, abs=1e-12)
    for derivative in range(4):
        start, end = ring.dense(breaks[[0, -1]], derivative)
        assert start == pytest.approx(end, abs=1e-10)


def test_the_fit_converges_at_sixth_order():
    x, errors = np.linspace(0, 3, 400), []
    for intervals in (30, 60):
        splines = fitting_splines(Axis(x), intervals)
        fit = GridFit([splines], [x])(np.sin(3 * x))
        errors.append(np.std(splines.dense(x) @ fit - np.sin(3 * x)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.4)


@given(seeds)
def test_fits_to_gapped_grids_and_to_points_reproduce_a_quadratic(seed):
    rng, axes = np.random.default_rng(seed), [uneven(seed, 30), uneven(seed + 1, 22)]
    bases = [fitting_splines(Axis(axis), 5) for axis in axes]
    x, y = np.meshgrid(*axes, indexing="ij")
    exact, missing = x * y - 0.3 * y**2, rng.random(x.shape) < rng.uniform(0, 0.7)
    fit = GridFit(bases, axes)(np.where(missing, np.nan, exact))
    values = along_axes([b.dense(axis) for b, axis in zip(bases, axes, strict=True)], fit)
    assert values == pytest.approx(exact, abs=1e-3)
    points = np.column_stack([x[~missing], y[~missing]])
    fit = PointFit(bases)(points, exact[~missing])
    assert design_at(bases, points) @ fit.ravel() == pytest.approx(exact[~missing], abs=1e-3)


@given(
    seeds, st.sampled_from([("backward-euler", 0), ("trapezoid", 1), ("cubic", 3), ("quintic", 5)])
)
def test_time_rules_integrate_polynomials_on_uneven_times(seed, rule):
    (name, power), t = rule, uneven(seed, 12) / 10
    exact = np.diff(t ** (power + 1)) / (power + 1)
    assert (interval_rule(t, name) @ t**power)[1:-1] == pytest.approx(exact[1:-1])


def test_a_long_series_is_summarised_in_bounded_rows_without_loss():
    t = np.linspace(0, 4, 2000)
    tests = time_tests(t, 12)
    summary = summary_for([tests])
    field, rate = (summary.T @ summary @ each for each in (np.sin(3 * t), 3 * np.cos(3 * t)))
    assert len(summary) < 60
    assert tests.integrals["quintic"] @ rate == pytest.approx(tests.difference @ field, abs=1e-8)


@given(seeds, st.floats(1e-4, 1))
def test_noise_is_measured_through_a_front_on_an_uneven_grid(seed, sigma):
    x, y = uneven(seed, 120), uneven(seed + 1, 120)
    front = np.tanh((x[:, None] - y) / 6)
    noisy = front + sigma * np.random.default_rng(seed).standard_normal(front.shape)
    assert noise_size(rough_part(noisy, [x, y])) == pytest.approx(sigma, rel=0.07)


def test_nodal_noise_is_white_and_follows_the_node():
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2), -1).reshape(-1, 2)
    noise = noise_at(node_keys(points), np.random.default_rng(0))
    assert [noise.mean(), noise.var(), noise[1:] @ noise[:-1] / len(noise)] == pytest.approx(
        [0, 1, 0], abs=0.02
    )
    again = noise_at(node_keys(points[::-1] * (1 + 1e-15)), np.random.default_rng(0))
    assert np.array_equal(again[::-1], noise)


@given(st.integers(12, 200), st.floats(0.02, 1))
def test_no_fit_amplifies_noise_at_the_ends(count, share):
    x = np.linspace(0, 1, count)
    splines = fitting_splines(Axis(x), max(round(share * count), 1))
    smoother = splines.dense(np.linspace(0, 1, 8 * count)) @ np.linalg.pinv(splines.dense(x))
    assert np.linalg.norm(smoother, axis=1).max() < 2.2
