import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.model.result import Candidate, Equation, Estimate, ResidualMap, Result

SAMPLE = Path(__file__).parents[1] / "samples" / "result_v1.json"

numbers = st.floats(-1e300, 1e300)
names = st.text(max_size=6)
ends = numbers | st.sampled_from([-math.inf, math.inf])
coefficients = st.dictionaries(names, numbers, max_size=3)
models = st.lists(st.builds(Candidate, coefficients, numbers), max_size=2).map(tuple)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | numbers | names,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=5,
)
estimates = st.builds(Estimate, numbers, st.tuples(ends, ends).map(sorted).map(tuple))
equations = st.builds(
    Equation,
    st.dictionaries(names, estimates, max_size=3),
    st.none() | numbers,
    coefficients,
    models,
    models,
    st.none() | st.builds(ResidualMap, st.tuples(st.tuples(numbers, numbers)), st.tuples(numbers)),
)
results = st.builds(
    Result,
    st.dictionaries(names, equations, min_size=1, max_size=2),
    warnings=st.lists(names, max_size=2).map(tuple),
    boundaries=st.dictionaries(names, names, max_size=2),
    settings=st.dictionaries(names, json_values, max_size=2),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("results") / "result.json"


def strictly(path):
    return json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(f"wrote {name}"))


@pytest.mark.slow
@given(results)
def test_a_result_survives_the_file_exactly(path, result):
    result.save(path)
    assert strictly(path)["format_version"] == 2
    loaded = vsi.load_result(path)
    assert loaded == result
    assert [list(terms) for terms in loaded.coefficients.values()] == [
        list(terms) for terms in result.coefficients.values()
    ]


def within(old, new):
    """Whether `new` has all that `old` has."""
    if isinstance(old, dict):
        return all(key in new and within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return old == new


def test_the_version_2_sample_opens_runs_and_loses_nothing_when_written_back(path):
    sample = SAMPLE.with_name("result_v2.json")
    result = vsi.load_result(sample)
    assert result.functions["D"](0.75) == 3
    assert result.functions["D"].band(0.5) == (1.9, 2.1)
    assert str(result).count("∂²u/∂t² = ∇·(D(u) ∇u) − 0.2000 ") == 1
    result.save(path)
    assert within(strictly(sample), strictly(path))
    run = vsi.simulate(sample, cells=(20,), size=10, start=0, steps=2)
    assert 0 < np.abs(run.read("u", 2) - run.read("u", 0)).max() < 0.2


def test_the_version_3_sample_opens_runs_and_loses_nothing_when_written_back(path):
    sample = SAMPLE.with_name("result_v3.json")
    result = vsi.load_result(sample)
    assert [each.values for each in result.conditions] == [{"dose": 1}, {"dose": 2}, {"dose": 4}]
    assert result.differences["u"]["lap(u)"].p < 0.01
    result.save(path)
    assert within(strictly(sample), strictly(path))
    run = vsi.simulate(result.at(dose=3), cells=(20,), size=10, start=0, steps=2)
    assert 0 < np.abs(run.read("u", 2) - run.read("u", 0)).max() < 0.2


def test_the_comparison_sample_opens_and_loses_nothing_when_written_back(path):
    sample = SAMPLE.with_name("comparison_v1.json")
    comparison = vsi.load_comparison(sample)
    assert [each.name for each in comparison.models] == ["decay", "heat"]
    assert [*comparison.unranked] == ["typo"]
    comparison.save(path)
    assert within(strictly(sample), strictly(path))


def test_the_version_1_sample_opens_and_loses_nothing_when_written_back(path):
    result = vsi.load_result(SAMPLE)
    assert result.equations["C1"].terms["lap(C1)"] == Estimate(1.0002, (0.998, 1.003))
    assert result.fields == ("C1", "C2")
    result.save(path)
    before = {key: value for key, value in strictly(SAMPLE).items() if key != "format_version"}
    assert within(before, strictly(path))
    assert [each.code for each in result.diagnostics] == ["unclassified"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_minimal_file_needs_no_intervals(path, encoding):
    text = (
        '{"format_version": 1, "equations": {"φ": {"terms": {"φ": {"coefficient": -2}}}}, "x": 0}'
    )
    path.write_text(text, encoding=encoding)
    result = vsi.load_result(path)
    assert result.coefficients == {"φ": {"φ": -2.0}}
    assert (result.fields, result.libraries) == (("φ",), ("patterns",))
    assert np.isnan(result.equations["φ"].terms["φ"].interval).all()
    result.save(path)
    assert strictly(path)["equations"]["φ"]["terms"] == {"φ": {"coefficient": -2.0}}


def test_numpy_values_and_gaps_become_json(path):
    settings = {"cells": np.array([2, 3]), "flag": np.True_, "noise": np.float32("nan")}
    equation = Equation({"u": Estimate(np.float32(2), np.array([1.0, 3.0]))}, loss=math.inf)
    Result({"u": equation}, settings=settings).save(path)
    assert strictly(path)["settings"] == {"cells": [2, 3], "flag": True, "noise": None}
    assert vsi.load_result(path).equations["u"] == Equation({"u": Estimate(2.0, (1.0, 3.0))})


def test_a_coefficient_that_is_not_a_number_leaves_the_old_file(path):
    path.write_text("earlier")
    with pytest.raises(vsi.ComputationError, match="lap"):
        Result({"u": Equation({"lap(u)": Estimate(math.nan, (0, 1))})}).save(path)
    assert path.read_text() == "earlier"


def with_term(entry):
    return b'{"format_version": 1, "equations": {"u": {"terms": {"u": %s}}}}' % entry


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not JSON at line 1"),
        (b"\x80\x04\x95 a pickle", "not JSON"),
        (b"[" * 100_000, "not a result file"),
        (b"[]", "must be an object"),
        (b'{"equations": {}}', "format_version"),
        (b'{"format_version": 4}', "newer vsi_fenicsx"),
        (b'{"format_version": 1, "equations": {}}', "no equations"),
        (with_term(b"1.5"), "equations.u.terms.u must be an object"),
        (with_term(b'{"coefficient": "1"}'), "coefficient must be a finite number"),
        (with_term(b'{"coefficient": NaN}'), "coefficient must be a finite number"),
        (with_term(b'{"coefficient": true}'), "coefficient must be a finite number"),
        (with_term(b'{"coefficient": 1, "interval": [2, 0]}'), "low, high"),
        (with_term(b'{"coefficient": 1}, "u": {"coefficient": 2}'), "appears twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(vsi.InputError, match=cause):
        vsi.load_result(path)


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(vsi.InputError, match="No such file"):
        vsi.load_result(tmp_path / "absent.json")


def places(value, route=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*route, key)
            yield from places(item, (*route, key))


@pytest.mark.parametrize("wrong", [None, "text", -1, [], [[]], {}, {"a": None}], ids=repr)
def test_any_one_wrong_value_is_refused_or_still_prints(path, wrong):
    refused = 0
    for *route, last in places(strictly(SAMPLE)):
        part = document = strictly(SAMPLE)
        for key in route:
            part = part[key]
        part[last] = wrong
        path.write_text(json.dumps(document))
        try:
            result = vsi.load_result(path)
        except vsi.InputError:
            refused += 1
        else:
            assert "∂C1/∂t" in str(result) and "∂C1/∂t" in result._repr_html_()
    assert refused > 0
