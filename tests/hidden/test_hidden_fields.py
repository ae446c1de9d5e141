"""Equations with hidden fields, against solutions that show them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from unseen import EXCITABLE, EXCITABLE_TERMS, X, bleached, excitable, measured

import vsi_fenicsx as vsi
from vsi_fenicsx.refinement import continuation
from vsi_fenicsx.refinement.gauss_newton import Accuracy

SCALE = vsi.Prior(fixed={"u:v": -1})


def assert_recovered(result, truth, tolerance):
    assert {u: set(own) for u, own in result.coefficients.items()} == {
        u: set(own) for u, own in truth.items()
    }
    for field, terms in truth.items():
        for term, value in terms.items():
            found = result.equations[field].terms[term]
            assert found.coefficient == pytest.approx(value, rel=tolerance), (field, term)
            assert abs(found.coefficient - value) <= np.ptp(found.interval), (field, term)


@pytest.fixture(scope="module")
def medium():
    t, u, v = excitable()
    data = measured(t, u, 0.005)
    return vsi.identify(data, hidden="v", terms=EXCITABLE_TERMS, prior=SCALE), data, v


def test_both_equations_come_from_one_field(medium):
    assert_recovered(medium[0], EXCITABLE, 0.05)
    assert not medium[0].warnings


def test_the_hidden_field_comes_back_from_a_saved_result(medium, tmp_path):
    result, data, v = medium
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 3
    whole = vsi.reconstruct(vsi.load_result(tmp_path / "result.json"), data)
    assert np.array_equal(whole["u"], data["u"])
    assert np.std(whole["v"] - v) < 0.02 * v.std()


def test_a_forecast_needs_it_and_follows_both(medium):
    result, data, v = medium
    with pytest.raises(vsi.InputError, match="vsi.reconstruct"):
        vsi.forecast(result, data)
    later = vsi.forecast(result, vsi.reconstruct(result, data), start_frame=70)
    assert np.std(later["v"] - v[70:]) < 0.03 * v.std()
    errors = vsi.validate(result, data)[0].validation["fields"]["u"]
    assert errors["forecast_error"] < 0.05 * errors["persistence_error"]


def test_a_free_scale_and_offset_get_stated_conventions(medium):
    terms = EXCITABLE_TERMS | {"u": [*EXCITABLE["u"], "1"]}
    result = vsi.identify(medium[1], hidden="v", terms=terms)
    assert "scale of v, so u:v is set to 1" in " ".join(str(result).split())
    assert "offset of v, so u:1 is set to 0" in " ".join(str(result).split())
    # That v is the negative of the true one.
    assert result.coefficients["v"]["u"] == pytest.approx(-0.15, rel=0.05)


def test_other_units_give_the_same_law(medium):
    data = medium[1]
    other = vsi.from_arrays(t=60 * data.times, x=X / 1000, fields={"u": 50 * data["u"]})
    result = vsi.identify(other, hidden="v", terms=EXCITABLE_TERMS, prior=SCALE)
    found, known = result.coefficients, medium[0].coefficients
    assert found["v"]["lap(v)"] * 60e6 == pytest.approx(known["v"]["lap(v)"], rel=0.01)
    assert found["u"]["u^3"] * 60 * 50**2 == pytest.approx(known["u"]["u^3"], rel=0.01)


def test_a_guess_is_heeded_and_held_to_nothing(medium):
    prior = replace(SCALE, guess={"v:lap(v)": 1.0, "v:v": -0.1})
    result = vsi.identify(medium[1], hidden="v", terms=EXCITABLE_TERMS, prior=prior)
    assert_recovered(result, EXCITABLE, 0.05)


@pytest.mark.slow
def test_a_search_finds_the_terms_up_to_the_offset(medium):
    found = vsi.identify(medium[1], hidden="v").coefficients
    assert set(found["u"]) == {"lap(u)", "1", "u", "u^3", "v"}
    assert set(found["v"]) == {"lap(v)", "u", "v"}
    assert found["u"]["v"] * found["v"]["u"] == pytest.approx(-0.15, rel=0.05)


def test_wrong_terms_are_not_passed_off():
    t, free, bound = bleached(2.0, 0.5, 0.2)
    result = vsi.identify(measured(t, free + bound, 0.002), terms="immobile")
    assert "trajectory-misfit" in [each.code for each in result.diagnostics]


@pytest.mark.slow
def test_a_field_that_is_not_there_is_not_passed_off():
    t, dye, _ = bleached()
    result = vsi.identify(measured(t, dye, 0.003), hidden="v")
    assert "needless-field" in [each.code for each in result.diagnostics]


def test_a_constant_field_is_refused():
    with pytest.raises(vsi.InputError, match="is constant"):
        vsi.identify(measured(np.arange(20.0), np.ones((20, len(X))), 0), terms="immobile")


def test_a_fit_that_stops_short_gives_no_numbers(medium, monkeypatch):
    for name in ("_FIRST", "_ROUGH", "_CLOSE"):
        monkeypatch.setattr(continuation, name, Accuracy(1, 0.0, 0.0))
    with pytest.raises(vsi.ComputationError, match="did not converge"):
        vsi.identify(medium[1], hidden="v", terms=EXCITABLE_TERMS, prior=SCALE)


def test_transmitted_light():
    t, dye, _ = bleached()
    data = measured(t, 200 * np.exp(-1.5 * dye), 0.3, name="I")
    result = vsi.identify(data, observe="I=A*exp(-c)", terms="c:lap(c)")
    assert_recovered(result, {"c": {"lap(c)": 2.0}}, 0.02)


def test_two_weighted_sums():
    t, free, bound = bleached(2.0, 0.5, 0.2)
    rng = np.random.default_rng(1)
    fields = {"s": free + bound, "r": 0.4 * bound}
    fields = {name: each + rng.normal(0, 0.002, each.shape) for name, each in fields.items()}
    result = vsi.identify(
        vsi.from_arrays(t=t, x=X, fields=fields),
        observe=["s=f+b", "r=W*b"],
        terms={"f": "lap(f), f, b", "b": "f, b"},
        prior=vsi.Prior(equal=["f:f=-1*b:f", "f:b=-1*b:b"], guess={"W": 0.5}),
    )
    truth = {"f": {"lap(f)": 2.0, "f": -0.5, "b": 0.2}, "b": {"f": 0.5, "b": -0.2}}
    assert_recovered(result, truth, 0.05)
    assert result.parameters["W"].value == pytest.approx(0.4, rel=0.02)


def test_what_cannot_be_told_apart_is_named(medium):
    # With these terms, v + αu obeys such equations too, for any α.
    terms = EXCITABLE_TERMS | {"v": [*EXCITABLE["v"], "lap(u)", "u^3"]}
    result = vsi.identify(medium[1], hidden="v", terms=terms, prior=SCALE)
    [doubt] = [each for each in result.diagnostics if each.code == "undetermined"]
    assert set(doubt.terms) == {"u:u", "v:lap(u)", "v:u", "v:v", "v:u^3"}


def test_rates_that_the_data_hardly_fixes_do_not_stop_the_fit():
    t, free, bound = bleached(2.0, 0.5, 0.2)
    data = measured(t, free + bound - 1, 0.002, name="s")
    result = vsi.identify(data, observe="s=f+b", terms={"f": "lap(f), f, b", "b": "f, b"})
    truth = {"f": {"lap(f)": 2.0, "f": -0.5, "b": 0.2}, "b": {"f": 0.5, "b": -0.2}}
    assert_recovered(result, truth, 0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hidden": "u"}, "The data has u"),
        ({"hidden": "t"}, "cannot be called"),
        ({"hidden": "v", "terms": "u:lap(u)"}, "No term holds"),
        ({"hidden": "v,w"}, "one hidden field"),
        ({"observe": "f+b"}, "NAME=FORMULA"),
        ({"observe": "s=f+b"}, "must start with"),
        ({"observe": "u=lap(f)"}, "may hold only"),
        ({"hidden": "v", "geometry": "spherical"}, "Cartesian"),
        ({"hidden": "v", "method": "paper"}, "published method"),
        ({"hidden": "v", "terms": "binding"}, "its own fields"),
        ({"terms": "binding", "window": (0, 1)}, "8 or more"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(medium, options, cause):
    with pytest.raises(vsi.InputError, match=cause):
        vsi.identify(medium[1], **options)
