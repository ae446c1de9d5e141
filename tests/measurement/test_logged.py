"""A long record is cleaned, averaged and cut, and a linear law survives that."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsi_fenicsx.measurement.logged import noise_levels, prepared, wild_readings

T = np.arange(2000.0)
SEEDS = st.integers(0, 10**6)


def calm(rng):
    return 20 + 3 * np.sin(T / 80) + 0.02 * rng.standard_normal(len(T))


@given(SEEDS, st.integers(1, 25), st.booleans())
def test_a_burst_is_left_out_and_little_else(seed, length, is_stuck):
    rng = np.random.default_rng(seed)
    series, first = calm(rng), rng.integers(10, 1900)
    errors = np.zeros(len(T))
    errors[first : first + length] = -147 if is_stuck else rng.normal(0, 30, length)
    wild = wild_readings(series + errors, 7)
    assert wild[np.abs(errors) > 5].all()
    assert not wild[errors == 0].any()


@given(SEEDS)
def test_a_true_step_or_a_pulse_that_decays_is_not_wild(seed):
    series = calm(np.random.default_rng(seed))
    series += 10 * (T > 500) + 8 * (T > 1200) * np.exp(-np.abs(T - 1200) / 30)
    assert not wild_readings(series, 7).any()


@given(SEEDS, st.floats(1e-9, 1e9))
def test_the_noise_level_follows_the_unit(seed, unit):
    readings = unit * calm(np.random.default_rng(seed))[:, None, None]
    assert noise_levels(readings) == pytest.approx([0.02 * unit], rel=0.1)


def _waves(t):
    return (np.sin(t[:, None] / 300 - np.arange(3)) * [3, 1, 0.4])[..., None]


def test_averaging_treats_all_sensors_alike():
    t = np.sort(np.random.default_rng(0).uniform(0, 6000, 20000))
    record = prepared(t, np.arange(3.0), _waves(t), np.c_[[True, False, True]], np.ones(1))
    assert len(record.times) == 400
    damping = np.sinc(np.diff(record.times)[0] / 600 / np.pi) ** 2  # of a hat function
    assert record.readings == pytest.approx(damping * _waves(record.times), abs=1e-4)


def test_only_a_driving_sensors_long_gap_cuts_the_record():
    t = np.arange(0, 6000, 20.0)
    readings = _waves(t)
    readings[50:90, 1] = readings[120:122, 0] = readings[200:240, 2] = np.nan
    record = prepared(t, np.arange(3.0), readings, np.c_[[True, False, True]], np.ones(1))
    assert [len(stretch.times) for stretch in record.stretches] == [200, 60]
    assert record.readings[120:122, 0] == pytest.approx(_waves(t)[120:122, 0], abs=0.02)
