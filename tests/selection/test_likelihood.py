"""The likelihood and what follows from it, against numerical optimisation and simulated rows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from vsi_fenicsx.selection.best_subset import select
from vsi_fenicsx.selection.criterion import APPROXIMATION, FREEDOM, Criterion, criterion
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.mixed_model import Effect, Regression, Response, calibrate
from vsi_fenicsx.selection.reweighting import quick_selection
from vsi_fenicsx.selection.rows import Modes, Rows
from vsi_fenicsx.selection.subsets import search
from vsi_fenicsx.selection.triangular import triangular
from vsi_fenicsx.selection.weighting import model_weighting

sizes = st.floats(-2, 8).map(lambda power: 10**power)
K2, OMEGA2 = np.linspace(0.05, 4, 120) ** 2, np.linspace(0.1, 3, 16) ** 2


def model(size, excess, noise=0.0):
    return Fit(tuple(range(size)), np.ones(size), excess + noise, excess, size, 0.0)


def waves(seed, noise=0.05, spacing=0.0):
    """Rows of u_t = 0.7 ∇²u − 0.4 u, with the candidates ∇²u, u, ∇⁴u and two unrelated ones."""
    rng, shape = np.random.default_rng(seed), (len(OMEGA2), len(K2))

    def columns(u, change):
        return np.dstack([-K2 * u, u, K2**2 * u, *(np.roll(u, n, 0) for n in (1, 2)), change])

    def errors():
        n, m = noise * rng.standard_normal((2, *shape))
        return columns(n, np.sqrt(OMEGA2)[:, None] * m)

    u = 30 * np.exp(-2 * K2) * rng.standard_normal(shape)
    laplacian = -K2 * (1 - spacing**2 * K2 / 12)
    modes = Modes([(np.arange(len(K2)), np.eye(len(K2)), np.diag(K2))], np.c_[K2])
    signal = columns(u, (0.7 * laplacian - 0.4) * u) + errors()
    return Rows(signal, errors()[None], modes, OMEGA2, np.eye(len(OMEGA2)), spacing=spacing)


def selected(rows):
    return select([rows], quick_selection([rows], Priors()).fit, Priors(), 0)


@given(sizes, sizes, sizes)
def test_the_deviance_is_the_gaussian_likelihood_at_its_best_variance(excess, misfit, signal):
    rule = Criterion(1.0, misfit, signal, 30)
    least = FREEDOM * rule.dispersion

    def deviance(log_variance):
        return (least + excess) / np.exp(log_variance) + FREEDOM * log_variance

    bounds = np.log(np.array([least, least + APPROXIMATION * signal]) / FREEDOM)
    best = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-12})
    expected = min(best.fun, *map(deviance, bounds)) - FREEDOM * (1 + bounds[0])
    assert rule.deviance(excess) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@given(sizes, sizes)
def test_a_term_is_taken_exactly_when_it_gains_the_threshold(misfit, signal):
    rule = Criterion(1.0, misfit, signal, 30)
    for factor, size in ((0.99, 1), (1.01, 2)):
        assert len(rule.choose([model(1, factor * rule.threshold), model(2, 0)]).subset) == size


@given(sizes)
def test_scores_have_no_units(unit):
    fits = [model(1, 900.0, 50.0), model(2, 40.0, 80.0), model(3, 31.0, 300.0)]
    scaled = [replace(fit, loss=unit * fit.loss, excess=unit * fit.excess) for fit in fits]
    one = Criterion(1.5, 20.0, 4e4, 12, 3.0, anchor=fits[1])
    other = Criterion(1.5 * unit, 20 * unit, 4e4 * unit, 12, 3 * unit, anchor=scaled[1])
    assert other.scores(scaled) == pytest.approx(one.scores(fits))


@pytest.mark.slow
def test_noise_seldom_buys_a_term_and_a_weak_true_one_is_found():
    right = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        xi, noise = rng.standard_normal((500, 12)), np.zeros((500, 13))
        noise[:, -1] = rng.standard_normal(500)
        y = 5 * xi[:, 2] + 0.35 * xi[:, 7] + rng.standard_normal(500)
        system = System(triangular(np.c_[xi, y]), triangular(noise), Priors())
        fits = system.fit_all(search(system, [], 500, 12))
        right += criterion(fits, y @ y, 500, 1.0).choose(fits).subset == (2, 7)
    assert right >= 97


def test_an_ill_posed_equation_needs_more_proof():
    rows = np.random.default_rng(0).standard_normal((50, 3))
    rows[:, -1] = rows[:, :2] @ [1, -1]
    priors = Priors(is_ill_posed=lambda subset, positive: positive[-1])
    system = System(triangular(rows), np.zeros((3, 3)), priors)
    assert system.fit([0]).complexity > system.fit([0, 1]).complexity == 0


def test_weights_recover_the_variance_that_the_noise_gives_each_wave():
    true = Fit((0, 1), np.array([0.7, -0.4]), 0.0, 0.0, 2.0, 0.0)
    weighting = model_weighting([rows := waves(0)], true)
    exact = 0.05**2 * (OMEGA2[:, None] + (0.7 * K2 + 0.4) ** 2)
    assert np.median(np.abs(np.log(weighting.spectrum.variance(rows, 0) / exact))) < 0.15
    assert weighting.noise_scale == pytest.approx(1, abs=0.1)
    # Waves that hold only noise count for next to nothing.
    assert np.all((weighting.weights[0] ** 2 * exact)[:, K2 > 9].mean() < 0.02)


@pytest.mark.slow
def test_errors_in_the_columns_leave_the_intervals_honest():
    covered, scores = [], []
    for seed in range(30):
        found = selected(waves(seed, noise=1.0))
        assert found.fit.subset == (0, 1)
        scores.append((found.fit.coefficients - [0.7, -0.4]) / found.half_widths)
        covered += [*(np.abs(scores[-1]) < 1)]
    assert np.mean(covered) >= 0.87 and 0.3 < np.std(scores) < 0.7


def test_truncation_error_is_not_a_term_unless_the_grid_is_too_fine_to_cause_it():
    rows = waves(0, noise=1e-5, spacing=0.9)
    assert selected(rows).fit.subset == (0, 1)
    assert selected(replace(rows, spacing=0.01)).fit.subset == (0, 1, 2)


def test_a_frame_effect_is_recovered_with_the_coefficients():
    rows, rng, frames = waves(0), np.random.default_rng(1), len(OMEGA2)
    across = 20 * np.exp(-2 * K2)[:, None] * rng.standard_normal((1, frames, len(K2), 1))
    response, values = (
        Response(np.eye(frames)[None], across),
        0.1 * rng.standard_normal((frames, 1)),
    )
    values -= values.mean()
    effect = Effect(0, 0 * values, 1.0, np.ones(frames, dtype=bool))

    def fitted():
        equation = Regression([rows], [response], Priors(), quick_selection([rows], Priors()).fit)
        return calibrate([equation], [effect])

    assert fitted().shown == [False]
    rows.signal[..., -1] -= response.times(values)
    found = fitted()
    assert found.shown == [True] and found.fits[0].subset == (0, 1)
    assert found.values[0] == pytest.approx(values, abs=0.01)
