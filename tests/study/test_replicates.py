"""Replicates and conditions. With little noise, the answer follows from the true values."""

import json

import numpy as np
import pytest
from scipy import stats
from specimens import T, X, codes, dosed, specimen, write_table

import vsi_fenicsx as vsi

pytestmark = pytest.mark.slow

SLOWED = {0: [0.5, 0.54, 0.47], 1: [0.3, 0.33, 0.28], 3: [0.2, 0.19, 0.215]}
DECAYS = [0.3, 0.32, 0.29, 0.31, 0.28, 0.3, 0.33, 0.29, 0.31]


def diffusion(result):
    return result.equations["u"].terms["lap(u)"]


def half(estimate):
    return np.ptp(estimate.interval) / 2


@pytest.fixture(scope="module")
def study():
    return vsi.identify(dosed(SLOWED, DECAYS), by="dose")


def test_three_replicates_get_students_interval_and_no_warning():
    values = [0.4, 0.43, 0.38]
    result = vsi.identify([specimen(each, seed=i) for i, each in enumerate(values)])
    assert set(result.equations["u"].terms) == {"lap(u)", "u"}
    assert diffusion(result).coefficient == pytest.approx(np.mean(values), rel=0.005)
    assert half(diffusion(result)) == pytest.approx(
        stats.t.ppf(0.975, 2) * stats.sem(values), rel=0.1
    )
    assert diffusion(result).scatter == pytest.approx(stats.variation(values, ddof=1), rel=0.1)
    assert half(result.equations["u"].terms["u"]) < 0.01 * 0.3
    assert [each.values["u:lap(u)"].value for each in result.replicates] == pytest.approx(
        values, rel=0.01
    )
    assert not result.warnings


@pytest.mark.parametrize("count", [2, 3])
def test_shared_coefficients_keep_a_narrow_interval(count):
    experiments = [specimen(seed=i) for i in range(count)]
    result = vsi.identify(experiments)
    assert half(diffusion(result)) < max(half(diffusion(vsi.identify(e))) for e in experiments)
    assert abs(diffusion(result).coefficient - 0.4) < half(diffusion(result))
    assert "share their coefficients" in str(result).replace("\n", " ")


def test_only_an_experiment_that_stands_apart_is_named():
    values = [0.4, 0.42, 0.39, 0.41, 0.8, 0.38]
    result = vsi.identify(
        [specimen(each, seed=i) for i, each in enumerate(values)], terms="lap(u),u"
    )
    [odd] = [each for each in result.diagnostics if each.code == "experiments-disagree"]
    assert (odd.figures["experiment"], odd.terms) == (4, ("lap(u)",))


def test_conditions_that_were_not_named_get_the_hint():
    result = vsi.identify(dosed(SLOWED), terms="lap(u),u")
    assert any("--by" in each for each in result.warnings)


def test_each_condition_has_its_coefficients_and_each_term_a_test(study):
    assert [(each.values, each.replicates) for each in study.conditions] == [
        ({"dose": d}, 3) for d in SLOWED
    ]
    for dose, values in SLOWED.items():
        assert diffusion(study.at(dose=dose)).coefficient == pytest.approx(
            np.mean(values), rel=0.005
        )
        assert diffusion(study.at(dose=dose)).unit == "mm²/h"
    anova = stats.f_oneway(*np.reshape(DECAYS, (3, 3))).pvalue
    assert study.differences["u"]["u"].p == pytest.approx(anova, abs=0.05)
    assert study.differences["u"]["lap(u)"].p < 1e-4
    assert not study.warnings


def test_a_study_survives_its_file_and_says_that_it_is_version_3(study, tmp_path):
    study.save(tmp_path / "study.json")
    assert vsi.load_result(tmp_path / "study.json").conditions == study.conditions
    document = json.loads((tmp_path / "study.json").read_text())
    assert document["format_version"] == 3
    assert document["conditions"][2]["values"] == {"dose": 3}
    assert document["differences"]["u"]["lap(u)"]["p"] < 1e-4


def test_only_one_condition_can_be_run(study):
    with pytest.raises(vsi.InputError, match="--condition dose=0"):
        vsi.forecast(study, specimen())
    data = specimen(np.mean(SLOWED[3]), np.mean(DECAYS[6:]), noise=0)
    assert vsi.forecast(study.at(dose=3), data)["u"] == pytest.approx(data["u"], abs=0.02)
    with pytest.raises(vsi.InputError, match="no condition dose=2"):
        study.at(dose=2)


def test_a_ratio_whose_scatter_cancels_is_precise():
    scales = [1, 1.1, 0.9, 1.05]
    result = vsi.identify([specimen(0.4 * s, 0.3 * s, seed=i) for i, s in enumerate(scales)])
    length = result.derived("sqrt(-D/k)", D="lap(u)", k="u")
    assert length.interval[0] < np.sqrt(0.4 / 0.3) < length.interval[1]
    assert half(length) / length.value < 0.01 < 0.1 < half(diffusion(result)) / 0.4
    assert length.unit == "mm"


def test_a_condition_with_one_replicate_borrows_the_scatter_and_is_named():
    result = vsi.identify(dosed({**SLOWED, 9: [0.1]}), by="dose", terms="lap(u),u")
    [warning] = result.warnings
    assert "dose=9" in warning
    assert 0.1 < half(diffusion(result.at(dose=9))) / 0.1 < 0.2


def test_no_replicates_at_all_is_said():
    result = vsi.identify(dosed({"wild": [0.4], "mutant": [0.2]}), by="dose")
    assert codes(result) == ["one-replicate"]
    assert diffusion(result.at(dose="mutant")).coefficient == pytest.approx(0.2, rel=0.01)


def test_an_experiment_that_cannot_be_fitted_is_named_and_the_rest_reported():
    blank = vsi.from_arrays(t=T, x=X, fields={"u": np.ones((len(T), len(X)))}, source="the blank")
    result = vsi.identify([blank.labelled(dose=0), *dosed(SLOWED)], by="dose")
    assert codes(result) == ["experiment-failed"]
    assert "the blank" in result.warnings[0]
    assert [each.replicates for each in result.conditions] == [3, 3, 3]


def test_an_unknown_column_is_named():
    with pytest.raises(vsi.InputError, match=r"no column 'dosage'.*'dose'"):
        vsi.identify(dosed(SLOWED), by="dosage")


def test_a_term_that_only_some_experiments_show_is_in_all():
    decays = [0, 0, 0, 0.3, 0.33, 0.28, 0.6, 0.55, 0.64]
    result = vsi.identify(dosed(SLOWED, decays), by="dose")
    assert set(result.equations["u"].terms) == {"lap(u)", "u"}
    low, high = result.at(dose=0).equations["u"].terms["u"].interval
    assert low < 0 < high
    assert result.differences["u"]["u"].p < 1e-3


def test_parameters_and_functions_differ_too():
    result = vsi.identify(dosed(SLOWED, DECAYS), by="dose", terms="div(D(u)*grad(u)), k*u")
    for condition, values in zip(result.conditions, SLOWED.values(), strict=True):
        function = condition.functions["D"]
        low, high = function.band(middle := np.mean(function.axes[0]))
        assert low < np.mean(values) < high < 1.4 * low
        assert function(middle) == pytest.approx(np.mean(values), rel=0.05)
        assert condition.parameters["k"].value == pytest.approx(-0.305, rel=0.04)
    assert result.differences["u"]["D"].p < 0.01 < result.differences["u"]["k"].p
    assert "D(u=" in str(result)


def test_refinement_and_validation_keep_the_conditions():
    experiments = dosed({0: [0.5, 0.54], 3: [0.2, 0.19]})
    result = vsi.refine(vsi.identify(experiments, by="dose"), experiments)
    assert diffusion(result.at(dose=3)).coefficient == pytest.approx(0.195, rel=0.01)
    errors = vsi.validate(result, experiments)[0].validation["fields"]["u"]
    assert errors["forecast_error"] < 0.1 * errors["persistence_error"]


@pytest.mark.parametrize(
    "flags", [[], ["--refine", "--terms", "lap(u),u"]], ids=["free", "refined"]
)
def test_one_command_and_one_answer_on_any_ranks(run_vsi, tmp_path, flags):
    write_table(tmp_path / "wells.csv", dosed({0: [0.5, 0.54], 3: [0.2, 0.19]}, [0, 0, 0.3, 0.33]))
    flags = [
        *flags,
        "--group",
        "dose,well",
        "--by",
        "dose",
        "--table",
        "table.csv",
        "--plot",
        "plot.svg",
    ]
    tables = []
    for ranks in (1, 2, 3):
        run = run_vsi("identify", "wells.csv", *flags, ranks=ranks)
        assert run.returncode == 0, run.stderr
        tables.append((tmp_path / "table.csv").read_text())
    assert tables[0] == tables[1] == tables[2]
    assert tables[0].count("lap(u)") == 2
    assert (tmp_path / "plot.svg").stat().st_size


def test_separate_files_take_labels_in_the_order_typed(run_vsi, tmp_path):
    for name, value in (("run2", 0.2), ("run10", 0.22), ("run1", 0.5), ("run3", 0.55)):
        vsi.save(specimen(value), tmp_path / f"{name}.npz")
    files = ["run2.npz", "run10.npz", "run1.npz", "run3.npz"]
    run = run_vsi("identify", *files, "--label", "dose=3,3,0,0", "--by", "dose", "--json", "r.json")
    assert run.returncode == 0, run.stderr
    result = vsi.load_result(tmp_path / "r.json")
    assert diffusion(result.at(dose=3)).coefficient == pytest.approx(0.21, rel=0.01)
    flags = ["--initial", "run1.npz", "--forecast", "--out", "again.npz"]
    assert run_vsi("simulate", "r.json", *flags).returncode == 2
    assert run_vsi("simulate", "r.json", *flags, "--condition", "dose=0").returncode == 0
    run = run_vsi("identify", *files, "--label", "dose=3,3,0", "--by", "dose")
    assert (run.returncode, "3 values for 4 experiments" in run.stderr) == (2, True)
