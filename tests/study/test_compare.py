"""Rival models of exact data."""

import json

import loggers
import numpy as np
import pytest
from specimens import codes, dosed, specimen

import vsi_fenicsx as vsi

pytestmark = pytest.mark.slow

MODELS = {"heat": "lap(u)", "decay": "lap(u),u", "more": "lap(u),u,u^2"}


def weights(comparison):
    return {each.name: each.weight for each in comparison.models}


@pytest.fixture(scope="module")
def comparison():
    return vsi.compare(specimen(noise=0.02), MODELS)


def test_the_true_model_beats_a_shorter_and_a_longer(comparison):
    assert [*weights(comparison)] == ["decay", "more", "heat"]
    assert weights(comparison)["decay"] > 0.9
    assert weights(comparison)["heat"] < 1e-6
    assert sum(weights(comparison).values()) == pytest.approx(1)
    assert not comparison.warnings


def test_a_score_depends_on_no_third_model_or_order(comparison):
    pair = vsi.compare(specimen(noise=0.02), {name: MODELS[name] for name in ("more", "decay")})
    assert [each.score for each in pair.models] == [each.score for each in comparison.models[:2]]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: specimen(noise=0.05), {"refine": True}),
        (lambda: dosed({0: [0.5, 0.55], 1: [0.2, 0.22]}), {"by": "dose"}),
    ],
    ids=["trajectories", "conditions"],
)
def test_the_same_with(data, options):
    found = vsi.compare(data(), MODELS, **options)
    assert [*weights(found)] == ["decay", "more", "heat"]
    assert ("trajectories" in " ".join(found.notes)) == ("refine" in options)


def test_sensors_are_compared_by_their_trajectories():
    models = {"heat": "lap(u)", "loss": "lap(u),u,1", "fourth": "lap(u),bilap(u)"}
    found = vsi.compare(loggers.logged(loggers.waves(loss=0.01), gains=0.01), models)
    assert weights(found)["loss"] > 0.99
    assert "cannot feed bilap(u)" in found.unranked["fourth"]
    assert found.divergence.place[0] in loggers.X


def test_unknowns_pay_for_their_freedom_and_priors_stay_with_their_models():
    models = {"plain": "lap(u),u", "function": "div(D(u)*grad(u)),u", "shifted": "lap(u),(u-a)"}
    found = vsi.compare(specimen(noise=0.02), models, prior=vsi.Prior(guess={"a": 0.1}))
    assert [*weights(found)] == ["plain", "shifted", "function"]


def test_it_says_when_even_the_best_misfits_and_where_the_two_differ():
    data = specimen(decay=0.0, noise=0.001)
    found = vsi.compare(data, {"decay": "u", "growth": "u^2"})
    assert "best-misfits" in codes(found)
    first, second = (vsi.forecast(each.result, data) for each in found.models)
    gaps = np.abs(first["u"] - second["u"]).max(axis=1)
    assert found.divergence.sizes[: len(gaps)] == pytest.approx(gaps, abs=0.02 * gaps.max())
    assert found.divergence.size == max(found.divergence.sizes)


def test_a_model_that_cannot_be_fitted_is_named_and_the_rest_ranked():
    models = {**MODELS, "typo": "lap(uu)", "root": "lap(u),sqrt(u-100)"}
    found = vsi.compare(specimen(noise=0.02), models)
    assert [*found.unranked] == ["typo", "root"]
    assert codes(found) == ["model-failed"] * 2
    assert found.models[0].name == "decay"
    with pytest.raises(vsi.InputError, match="No model could be fitted"):
        vsi.compare(specimen(), {"a": "lap(uu)", "b": "lap(vv)"})


def test_the_file_keeps_everything(comparison, tmp_path):
    comparison.save(tmp_path / "rivals.json")
    again = vsi.load_comparison(tmp_path / "rivals.json")
    assert (str(again), again.divergence) == (str(comparison), comparison.divergence)
    assert list(comparison.to_dataframe()["model"]) == ["decay"] * 2 + ["more"] * 3 + ["heat"]


def test_the_command_on_any_ranks(run_vsi, tmp_path):
    vsi.save(specimen(noise=0.02), tmp_path / "data.npz")
    models = {"<b>heat": "lap(u)", "decay": "lap(u),u", "root": "sqrt(u-100)"}
    flags = [word for name, terms in models.items() for word in ("--model", f"{name}={terms}")]
    flags += ["--json", "rivals.json", "--report", "rivals.html", "--table", "rivals.tex"]
    scores = []
    for ranks in (1, 2, 3):
        run = run_vsi("compare", "data.npz", *flags, ranks=ranks)
        assert run.returncode == 0, run.stderr
        found = json.loads((tmp_path / "rivals.json").read_text())["models"]
        scores.append([each["score"] for each in found])
    assert scores[1] == pytest.approx(scores[0], abs=0.01) == scores[2]
    assert set(found[0]["equations"]["u"]["terms"]) == {"lap(u)", "u"}
    assert "<b>" not in (tmp_path / "rivals.html").read_text()
    assert run_vsi("compare", "data.npz", "--model", "a=u").returncode == 2
