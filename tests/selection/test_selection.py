"""Selection, against direct computation on small matrices."""

import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsi_fenicsx.selection.fits import Priors, System
from vsi_fenicsx.selection.penalised import lasso, ridge
from vsi_fenicsx.selection.stepwise import alphas_before_jump, stepwise
from vsi_fenicsx.selection.subsets import elimination, search
from vsi_fenicsx.selection.triangular import triangular

seeds = st.integers(0, 10_000)


def problem(seed, rows=60, terms=9, noise=0.3):
    """Correlated columns, of which 1, 4 and 6 make y."""
    rng = np.random.default_rng(seed)
    xi = rng.standard_normal((rows, terms)) + 2 * rng.standard_normal((rows, 1))
    return np.column_stack([xi, xi[:, [1, 4, 6]] @ [2, -3, 1] + noise * rng.standard_normal(rows)])


@given(seeds, st.integers(0, 9000), st.integers(1, 12))
def test_the_factor_keeps_every_weighted_length(seed, count, width):
    rng = np.random.default_rng(seed)
    rows, weights, x = rng.standard_normal((count, width)), rng.random(count), rng.random(width)
    expected = np.linalg.norm(weights * (rows @ x))
    assert np.linalg.norm(triangular(rows, weights) @ x) == pytest.approx(expected)


def test_the_factor_resolves_columns_whose_normal_equations_are_singular():
    x = np.linspace(0, 1, 5000)
    factor = triangular(np.column_stack([x, x + 1e-10 * x**2, 5 * x + 3e-10 * x**2]))
    assert np.linalg.solve(factor[:2, :2], factor[:2, 2]) == pytest.approx([2, 3], rel=1e-4)


@given(seeds)
def test_the_search_finds_what_trying_every_subset_does(seed):
    rows = problem(seed)
    system = System(triangular(rows), np.zeros((10, 10)), Priors())
    found = system.fit_all(search(system, elimination(system), 9))
    for size in range(1, 6):
        subsets = combinations(range(9), size)
        best = min(np.linalg.lstsq(rows[:, s], rows[:, -1])[1][0] for s in subsets)
        assert min(fit.loss for fit in found if len(fit.subset) == size) == pytest.approx(best)


def test_a_sample_of_the_noise_removes_the_shrinkage_that_it_causes():
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((100_000, 2)) @ [[1, 0, 2], [0, 1, -1]]
    signal, noise = (triangular(c + 0.7 * rng.standard_normal(clean.shape)) for c in (clean, 0))
    plain = System(signal, 0 * noise, Priors()).fit([0, 1]).coefficients
    assert plain == pytest.approx(np.array([2, -1]) / 1.49, rel=0.02)
    assert System(signal, noise, Priors()).fit([0, 1]).coefficients == pytest.approx(
        [2, -1], rel=0.02
    )


def test_a_bound_that_binds_refits_the_other_terms():
    rows = problem(0)
    system = System(triangular(rows), np.zeros((10, 10)), Priors(bounds={4: (-1.0, 5.0)}))
    others = np.linalg.lstsq(rows[:, [1, 6]], rows[:, -1] + rows[:, 4])[0]
    assert system.fit([1, 4, 6]).coefficients == pytest.approx([others[0], -1, others[1]])


@given(seeds)
def test_elimination_of_exact_data_keeps_the_true_and_the_protected_terms(seed):
    history = stepwise(triangular(problem(seed, noise=0)), Priors(kept=(0,)), (1, 10), 1e-5)
    assert [model.subset for model in history] == [tuple(range(9)), (0, 1, 4, 6)]
    assert history[-1].coefficients == pytest.approx([0, 2, -3, 1], abs=1e-9)


def test_elimination_follows_the_published_f_statistic():
    # Orthonormal columns: dropping a term raises the loss of 1 by its coefficient squared.
    factor = np.eye(5)
    factor[:, -1] = [0.1, 0.5, 1.5, 9.0, 1.0]
    # F = 0.01, 0.25 / 1.01, and then 2.25 / (1.26 / 2) = 3.57.
    assert stepwise(factor, Priors(), [3.5], 1e-5)[-1].subset == (2, 3)
    assert stepwise(factor, Priors(), [3.6], 1e-5)[-1].subset == (3,)


@given(seeds, st.floats(0.1, 300))
def test_lasso_meets_its_optimality_conditions(seed, penalty):
    rows = problem(seed)
    model = lasso(triangular(rows), Priors(), penalty)
    active = list(model.subset)
    slopes = 2 * rows[:, :-1].T @ (rows[:, -1] - rows[:, active] @ model.coefficients)
    assert slopes[active] == pytest.approx(penalty * np.sign(model.coefficients), rel=1e-6)
    assert np.all(np.abs(slopes) <= penalty * (1 + 1e-6))


def test_ridge_matches_its_closed_form():
    xi, y = problem(1)[:, :-1], problem(1)[:, -1]
    expected = np.linalg.solve(xi.T @ xi + 7 * np.eye(9), xi.T @ y)
    assert ridge(triangular(problem(1)), Priors(), 7).coefficients == pytest.approx(expected)


def test_selection_needs_neither_mpi_nor_dolfinx():
    code = (
        "import sys, vsi_fenicsx.selection.ranking, vsi_fenicsx.selection.penalised;"
        "print(sorted({'mpi4py', 'dolfinx', 'petsc4py'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(("gain", "kept"), [(3, False), (10, True)])
def test_a_raised_threshold_drops_only_a_term_that_is_worth_little(gain, kept):
    # Of 36 orthonormal columns, 0 and 1 make y. Column 2 lowers the loss (1 + gain²)-fold.
    factor = np.eye(37)
    factor[:3, -1] = 3000, 2000, gain
    assert stepwise(factor, Priors(), (1, 10), 1e-5)[-1].subset == (0, 1, 2)
    alphas = alphas_before_jump(factor, Priors(), (1, 10), 1e-5)
    assert stepwise(factor, Priors(), alphas, 1e-5)[-1].subset == (0, 1, 2)[: 2 + kept]
    assert (alphas == (1, 10)) == kept
