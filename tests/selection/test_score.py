"""The score and the estimate, on simulated rows whose noise and law are known."""

from dataclasses import replace
from itertools import combinations
from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.effects import EffectRows, fit_effects
from vsi_fenicsx.selection.estimate import Z, estimate
from vsi_fenicsx.selection.fits import Priors
from vsi_fenicsx.selection.modes import Modes
from vsi_fenicsx.selection.ranking import ranked
from vsi_fenicsx.selection.rows import NoiseSource, Rows
from vsi_fenicsx.selection.score import Score, term_price

K2, OMEGA2 = np.linspace(0.05, 4, 120) ** 2, np.linspace(0.1, 3, 16) ** 2
TRUTH = np.array([0.7, -0.4])
PRIORS = Priors(prices=dict.fromkeys(range(5), term_price(12, 0)))
seeds = st.integers(0, 10_000)


def waves(seed, noise=0.05, spacing=0.0):
    """Rows of u_t = 0.7 ∇²u − 0.4 u, with the candidates ∇²u, u, ∇⁴u and two unrelated ones."""
    rng, shape = np.random.default_rng(seed), (len(OMEGA2), len(K2))

    def columns(u, change):
        return np.dstack([-K2 * u, u, K2**2 * u, *(np.roll(u, n, 0) for n in (1, 2)), change])

    u = 30 * np.exp(-2 * K2) * rng.standard_normal(shape)
    laplacian = -K2 * np.sinc(spacing * np.sqrt(K2) / 2 / np.pi) ** 2  # by central differences
    errors, draws = (noise * rng.standard_normal((n, len(K2))) for n in (len(OMEGA2), 48))
    changes = noise * np.sqrt(OMEGA2)[:, None] * rng.standard_normal(shape)
    signal = columns(u, (0.7 * laplacian - 0.4) * u) + columns(errors, changes)
    source = NoiseSource(columns(draws, draws), np.array([np.diag([1, w]) for w in OMEGA2]))
    stiffness = np.diag(K2)
    modes = Modes([(np.arange(len(K2)), np.eye(len(K2)), stiffness, stiffness)], np.c_[K2])
    return Rows(
        signal,
        signal[..., -1],
        [source],
        operators=np.array([0, 0, 0, 0, 0, 1]),
        mixing=np.eye(6)[:, [0, 1, 2, 3, 4, 5, 5]],
        modes=modes,
        frequency=OMEGA2,
        local=np.eye(len(OMEGA2)),
        spacing=spacing,
        step=0.0,
        persists=False,
        errors=np.zeros((*shape, 0)),
    )


def score_of(rows, priors=PRIORS):
    return Score(Bands.of([rows]), priors)


def scores(rows, subsets):
    score = score_of(rows)
    return [model.score for model in score.models(subsets, score.first_weights)]


def stated_score(rows, subset, coefficients):
    """The formula of docs/method.md, from the rows themselves."""
    own, vector = rows.of_terms(subset), np.append(-coefficients, 1)
    count, last = rows.band_sums(1.0), np.eye(len(vector))[-1]
    draws = np.tile(np.bincount(rows.shells), rows.octaves.max() + 1) * 48

    def squares(v):
        [source] = own.sources
        raw = own.mixing[:, :-1] @ v
        parts = [
            np.mean((source.draws @ (raw * (own.operators == i))) ** 2, axis=0) for i in (0, 1)
        ]
        noise = rows.band_sums(parts[0] + OMEGA2[:, None] * parts[1])
        return rows.band_sums((own.signal @ v) ** 2) - noise, noise

    (y, y_noise), (r, n), (p, _) = map(squares, (last, vector, last - vector))
    doubt = constants.NOISE_DOUBT + 1.5 * np.sqrt(1 / count + 1 / draws)
    share = (
        np.maximum(count * (y / y_noise - 2 * doubt + constants.NOISE_DOUBT), 0)
        ** constants.SHARING
    )
    share *= constants.FREEDOM / share.sum()
    most = count * (y - (2 * doubt - constants.NOISE_DOUBT) * y_noise) / (y + y_noise)
    used, freedom = share > 0, share * most / (share + most)
    y, r, n, p, doubt, freedom = (each[used] for each in (y, r, n, p, doubt, freedom))
    hidden = doubt * n
    testable = y / (y + hidden)
    proven = (r - hidden + np.hypot(r - hidden, hidden / 2)) / 2
    left = testable * (proven + constants.UNPROVEN * hidden) + (1 - testable) ** 4 * y
    size = y + testable * np.clip(p, 0, y + constants.UNMODELLED * n)
    misfit, exact = (left + constants.PRECISION**2 * y) / size, constants.EXACTNESS
    occam = np.log1p(freedom @ (1 / misfit))
    logs = (1 - exact) * np.log(misfit) + exact * np.log(left / size)
    size = 2 * np.log(constants.LONGER ** len(subset) / factorial(len(subset)))
    return freedom @ logs + len(subset) * (2 * np.log(12) + occam) + size


@pytest.mark.parametrize("subset", [(0,), (0, 1), (0, 1, 2), (1, 3)])
def test_the_score_is_the_one_that_the_manual_states(subset):
    score = score_of(rows := waves(0, noise=0.5))
    [model] = score.models([subset], score.first_weights)
    assert model.score == pytest.approx(stated_score(rows, subset, model.coefficients), abs=1e-3)


@settings(max_examples=10)
@given(seeds, st.lists(st.floats(-9, 9), min_size=6, max_size=6))
def test_scores_have_no_units(seed, powers):
    rows, units, subsets = waves(seed), 10.0 ** np.array(powers), [(), (0,), (0, 1), (1, 2, 3)]
    sources = [replace(each, draws=each.draws * units) for each in rows.sources]
    scaled = replace(
        rows, signal=rows.signal * units, change=rows.change * units[-1], sources=sources
    )
    assert scores(scaled, subsets) == pytest.approx(scores(rows, subsets), abs=1e-2)


@settings(max_examples=10)
@given(seeds)
def test_a_score_depends_on_no_other_term(seed):
    rows = waves(seed)
    assert scores(rows.of_terms([0, 1]), [(0, 1)]) == pytest.approx(
        scores(rows, [(0, 1)]), abs=1e-2
    )


@settings(max_examples=10)
@given(seeds, st.sampled_from([0.01, 0.3, 2.0]))
def test_the_search_finds_what_scoring_every_subset_does(seed, noise):
    rows, every = waves(seed, noise), [s for n in range(6) for s in combinations(range(5), n)]
    assert ranked(score_of(rows)).best.score <= min(scores(rows, every)) + 0.1


def test_an_ill_posed_law_loses_to_one_that_is_near_and_to_no_other():
    rows = waves(0)
    rows.signal[..., 3] = rows.signal[..., 0]
    rows.sources[0].draws[..., 3] = rows.sources[0].draws[..., 0]

    def best(is_ill_posed):
        return ranked(score_of(rows, replace(PRIORS, is_ill_posed=is_ill_posed))).best.subset

    assert best(lambda subset, _: 0 in subset) == (1, 3)
    assert best(lambda subset, _: 3 in subset) == (0, 1)
    assert 1 in best(lambda subset, _: 1 in subset)


def test_a_bound_holds_in_the_score():
    score = score_of(waves(0), replace(PRIORS, bounds={0: (0.0, 0.5)}))
    [model] = score.models([(0, 1)], score.first_weights)
    assert model.coefficients[0] == pytest.approx(0.5) and model.coefficients[1] < -0.4


def test_the_noise_of_each_row_is_what_the_law_lets_through():
    exact = 0.05**2 * (OMEGA2[:, None] + (0.7 * K2 + 0.4) ** 2)
    found = waves(0).of_terms([0, 1]).noise_power(np.append(-TRUTH, 1))
    assert np.median(np.abs(np.log(found / exact))) < 0.15


@pytest.mark.slow
def test_errors_in_the_columns_leave_the_terms_right_and_the_intervals_honest():
    deviations = []
    for seed in range(60):
        best = ranked(score_of(rows := waves(seed, noise=1.0))).best
        assert best.subset == (0, 1)
        found = estimate([rows.of_terms((0, 1))], best.coefficients, Priors(), 1.0)
        deviations += [*(found.fit.coefficients - TRUTH) / np.linalg.norm(found.root, axis=1)]
    assert np.mean(np.abs(deviations) < Z) >= 0.9 and 0.6 < np.std(deviations) < 1.15


def test_truncation_error_is_not_a_term_unless_the_grid_is_too_fine_to_cause_it():
    rows = waves(0, noise=1e-5, spacing=0.9)
    priors = replace(PRIORS, is_ill_posed=lambda s, values: 2 in s and values[s.index(2)] > 0)
    assert ranked(score_of(rows, priors)).best.subset == (0, 1)
    assert ranked(score_of(replace(rows, spacing=0.01), priors)).best.subset == (0, 1, 2)


def test_a_frame_effect_is_recovered_beside_the_terms():
    rows, rng, frames = waves(0), np.random.default_rng(1), len(OMEGA2)
    patterns = 20 * np.exp(-2 * K2) * rng.standard_normal(rows.change.shape)
    effects = patterns[..., None, None] * np.eye(frames)[:, None, :, None]
    values = 0.5 * rng.standard_normal((frames, 1))
    values -= values.mean()

    def fitted():
        noise = rows.noise_power(np.eye(6)[-1])
        return fit_effects(
            [EffectRows(rows.signal, rows.errors, effects, [0], rows.bands, noise)], 0 * values
        )

    assert fitted().gain < 1
    rows.signal[..., -1] += np.tensordot(effects, values, 2)
    assert fitted().gain > constants.FAULT and fitted().values == pytest.approx(values, abs=0.03)
