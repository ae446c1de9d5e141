"""Labels that stand in terms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from specimens import codes, dosed, specimen

import vsi_fenicsx as vsi
from vsi_fenicsx.library.formulas import text_of, value_of
from vsi_fenicsx.library.syntax import parse
from vsi_fenicsx.study.curve_fit import Curve
from vsi_fenicsx.study.laws import Laws

KELVIN = np.repeat([600.0, 650, 700, 750], 2)
SCATTER = np.array([1.05, 0.96, 0.97, 1.06, 1.02, 0.93, 0.98, 1.04])
FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("-({})".format, inner)
        | st.builds("tanh({})".format, inner)
    ),
    max_leaves=6,
)


def anneals(diffusivities=None):
    law = 0.3 * np.exp(4000 / 675 - 4000 / KELVIN) if diffusivities is None else diffusivities
    pairs = enumerate(zip(law * SCATTER, KELVIN, strict=True))
    return [specimen(value, seed=i, temperature=kelvin) for i, (value, kelvin) in pairs]


@given(FORMULAS)
def test_a_formulas_text_means_the_same(text):
    values = {"a": 0.7, "b": 1.9}
    again = value_of(parse(text_of(parse(text))), values)
    assert again == pytest.approx(value_of(parse(text), values), nan_ok=True)


@pytest.mark.parametrize(
    ("term", "rest", "factor"),
    [
        ("exp(-E/dose)*lap(u)", "lap(u)", "exp(-E/dose)"),
        ("div(dose*u*grad(u))/K", "div(u*grad(u))", "dose/K"),
        ("div(grad(u)/(1+dose/K))", "lap(u)", "1/(1+dose/K)"),
        ("-dose", "1", "-dose"),
        ("dose/u", "1/u", "dose"),
        ("u/(K*dose+u)", "u/(P+u)", None),
    ],
)
def test_the_labels_part_is_taken_out(term, rest, factor):
    [split] = Laws.of([term], [specimen(dose=1)]).splits
    assert (split.rest, split.factor and text_of(split.factor)) == (rest, factor)


@pytest.mark.parametrize("constant", [1, 8.314, 8.617e-5, 1.381e-23])
def test_an_energy_is_found_in_any_unit(constant):
    curve = Curve([parse(f"A*exp(-E/({constant}*T))")], {"T": KELVIN}, len(KELVIN), {})
    y = 3e-4 * np.exp(-15000 / KELVIN)
    assert curve.fitted(y, 0.1 * y, {}) == pytest.approx(
        {"A": 3e-4, "E": 15000 * constant}, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("by", [(), "temperature"])
def test_an_activation_energy_is_that_of_an_arrhenius_plot(by, tmp_path):
    result = vsi.identify(anneals(), terms="exp(-E/temperature)*lap(u), u", by=by)
    line = stats.linregress(1 / KELVIN, -4000 / KELVIN + np.log(SCATTER))
    energy = result.parameters["E"]
    assert energy.value == pytest.approx(-line.slope, rel=0.01)
    assert np.ptp(energy.interval) / 2 == pytest.approx(
        stats.t.ppf(0.975, 6) * line.stderr, rel=0.1
    )
    assert not result.warnings
    result.save(tmp_path / "law.json")
    between = vsi.load_result(tmp_path / "law.json").at(temperature=675)
    data = specimen(0.3, noise=0)
    assert vsi.forecast(between, data)["u"] == pytest.approx(data["u"], abs=0.02)
    rate = result.derived("A*exp(-E/675)", A="exp(-E/temperature)*lap(u)")
    assert rate.interval[0] < 0.3 < rate.interval[1] < 1.15 * rate.interval[0]


@pytest.mark.slow
def test_a_law_that_misses_the_conditions_is_told_and_ranked_below():
    models = {"line": "temperature*lap(u), u", "Arrhenius": "exp(-E/temperature)*lap(u), u"}
    comparison = vsi.compare(anneals(), models)
    best, worst = comparison.models
    assert (best.name, codes(best.result)) == ("Arrhenius", [])
    assert "law-misfit" in codes(worst.result)
    assert worst.weight < 0.01
    assert comparison.divergence.size > 10 * comparison.divergence.noise


@pytest.mark.slow
def test_each_material_gets_its_own_energy():
    slow = anneals(0.3 * np.exp(2000 / 675 - 2000 / KELVIN))
    both = [d.labelled(metal=name) for name, own in (("Cu", anneals()), ("Al", slow)) for d in own]
    result = vsi.identify(both, terms="A*exp(-E/temperature)*lap(u), u", by="metal")
    found = {each.values["metal"]: each.parameters["E"].value for each in result.conditions}
    assert found == pytest.approx({"Cu": 4000, "Al": 2000}, abs=150)
    assert result.differences["u"]["E"].p < 1e-3


@pytest.mark.slow
def test_two_terms_with_one_rest_and_a_label_inside_a_term():
    experiments = dosed({0: [0.4, 0.4], 1: [0.5, 0.5], 2: [0.6, 0.6]})
    result = vsi.identify(experiments, terms="lap(u), dose*lap(u), u")
    assert result.coefficients["u"] == pytest.approx(
        {"lap(u)": 0.4, "dose*lap(u)": 0.1, "u": -0.3}, rel=0.02
    )
    shifted = [
        vsi.from_arrays(t=d.times, x=d["x"], fields={"u": d["u"] + 2 * dose}).labelled(dose=dose)
        for dose in (1, 2, 4)
        for d in [specimen(seed=dose)]
    ]
    assert vsi.identify(shifted, terms="lap(u), (u-a*dose)").parameters["a"].value == pytest.approx(
        2, rel=0.01
    )


@pytest.mark.slow
def test_one_temperature_cannot_fix_an_energy():
    result = vsi.identify(anneals()[:2], terms="exp(-E/temperature)*lap(u), u")
    assert "undetermined" in codes(result)


@pytest.mark.parametrize(
    ("terms", "labels", "message"),
    [
        ("dose*lap(u)", {"dose": "high"}, "'high', not a number"),
        ("dose*temprature*lap(u)", {"dose": 1}, "'temprature' is not known. The labels are dose"),
        ("dose*div(D(u)*grad(u))", {"dose": 1}, "with --by instead"),
    ],
)
def test_what_cannot_be_a_law_is_refused(terms, labels, message):
    with pytest.raises(vsi.InputError, match=message):
        vsi.identify([specimen(**labels)] * 2, terms=terms)
