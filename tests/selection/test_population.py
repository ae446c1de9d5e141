"""The random-effects model, against the textbook's tests and against simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from vsi_fenicsx.selection.population import Population, usual_sizes


def one_mean(values, error):
    values = np.atleast_2d(values)
    sizes = usual_sizes(values, values.mean(axis=1, keepdims=True) + 0 * values)
    return Population(values, np.full(values.shape, error), sizes, np.ones((values.shape[1], 1)))


@given(st.integers(3, 12), st.integers(0, 10**6), st.floats(1e-12, 1e12))
def test_where_scatter_dominates_the_interval_is_students(count, seed, unit):
    draws = np.random.default_rng(seed).standard_normal(count)
    values = unit * (1 + 0.1 * (draws - draws.mean()) / draws.std(ddof=1))
    population = one_mean(values, 1e-4 * unit)
    student = stats.t.ppf(0.975, count - 1) * stats.sem(values)
    assert population.half_widths(np.eye(1)).item() == pytest.approx(student, rel=0.02)
    assert population.scatter.item() == pytest.approx(0.1, rel=1e-3)


def test_close_agreement_gives_the_interval_of_a_shared_value():
    population = one_mean([1.0005, 0.9991, 1.0002], 1e-3)
    assert population.agreement.item() > 0.99
    assert population.half_widths(np.eye(1)).item() == pytest.approx(1.96e-3 / 3**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("scatter", "error"), [(0, 0.02), (0.08, 0.005), (0.08, 0.06), (0.3, 0.02)]
)
def test_triplicates_are_covered(scatter, error):
    values = 1 + np.hypot(scatter, error) * np.random.default_rng(0).standard_normal((600, 3))
    population = one_mean(values, error)
    covered = np.abs(population.means - 1) < population.half_widths(np.eye(1))
    assert covered.mean() > 0.9


@given(st.integers(0, 10**6))
def test_with_equal_errors_the_test_is_the_analysis_of_variance(seed):
    groups = np.repeat(np.arange(3), [2, 3, 4])
    values = np.random.default_rng(seed).normal(1 + 0.05 * groups, 0.1)
    ones = np.ones((1, len(groups)))
    population = Population(values[None], 0.01 * ones, ones, np.eye(3)[groups])
    found = population.p_value(np.diff(np.eye(3), axis=0), np.zeros((1, 3))).item()
    assert found == pytest.approx(stats.f_oneway(*(values[groups == g] for g in range(3))).pvalue)


def test_a_surprise_is_the_deleted_residuals_t_test():
    values = np.array([1.0, 1.1, 0.92, 1.05, 0.95, 1.6])
    others = values[:-1]
    ratio = (values[-1] - others.mean()) / others.std(ddof=1) / np.sqrt(1 + 1 / len(others))
    chances = one_mean(values, 1e-4).surprises()
    assert chances[-1] == pytest.approx(2 * stats.t.sf(ratio, len(others) - 1), rel=0.05)
    assert chances[:-1].min() > 0.3
