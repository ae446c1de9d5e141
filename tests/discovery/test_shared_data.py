"""Identification from reference and measured data, where that data is at hand."""

import json

import measured
import pytest
from equations import assert_equations

import vsi_fenicsx as vsi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "noise", "rel"),
    [
        ("model1", 0.01, 0.01),
        ("model1", 0.05, 0.05),
        ("model2", 0, 0.003),
        ("model3", 0.2, 0.05),
        ("model4", 0.01, 0.01),
    ],
)
def test_reference_models(shared, model, noise, rel):
    data = vsi.add_noise(vsi.load(shared / "reference" / f"{model}.npz"), relative=noise, seed=77)
    result = vsi.identify(data)
    assert_equations(result, json.loads((shared / "reference/truth.json").read_text())[model], rel)
    assert noise > 0.01 or not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "field", "terms"),
    [
        ("burgers", "usol", {"lap(u)": 0.1}),
        ("kuramoto_sivashinsky", "uu", {"lap(u)": -1, "bilap(u)": -1}),
    ],
)
def test_pde_find_data(shared, name, field, terms):
    data = vsi.load(shared / "public" / f"{name}.mat", fields=f"u={field}")
    for noise, rel in ((0, 0.01), (0.1, 0.05)):
        result = vsi.identify(vsi.add_noise(data, relative=noise, seed=77), library="transport")
        assert_equations(result, {"u": {"dx(u^2)": -0.5, **terms}}, rel)


@pytest.mark.slow
@pytest.mark.parametrize(("series", "published"), [("b1", 1.46), ("b2", 1.69)])
def test_photobleaching_is_diffusion(shared, series, published):
    terms = vsi.identify(shared / "public" / f"frap_popc_{series}.npz").coefficients["intensity"]
    assert [name for name in terms if "(" in name] == ["lap(intensity)"]
    assert terms["lap(intensity)"] == pytest.approx(published, rel=0.15)


@pytest.mark.slow
@pytest.mark.xfail(reason="λ comes out 35 to 75 % above the published fits", strict=True)
def test_the_scratch_assay_gives_a_growth_law(shared):
    result = vsi.identify(shared / "public" / "scratch_assay_16000.npz", terms="lap(u),u,u^2")
    terms = result.coefficients["u"]
    assert 570 / 2 < terms["lap(u)"] < 570 * 2 and terms["u"] == pytest.approx(0.049, rel=0.3)
    assert -terms["u"] / terms["u^2"] == pytest.approx(1.7e-3, rel=0.2)
    assert result.warnings


@pytest.mark.slow
@pytest.mark.xfail(reason="λ comes out 35 to 75 % above the published fits", strict=True)
def test_most_seedings_of_the_scratch_assay_agree_with_the_published_fits(shared):
    close = 0
    for seeding, (diffusivity, rate) in measured.SCRATCH.items():
        replicates = measured.replicates(shared / "public", seeding)
        terms = vsi.identify(replicates, terms="lap(u),u,u^2").coefficients["u"]
        close += 0.5 < terms["lap(u)"] / diffusivity < 2 and abs(terms["u"] / rate - 1) < 0.3
    assert close >= 5


@pytest.mark.slow
def test_most_seedings_of_the_scratch_assay_give_the_published_diffusivity_and_a_warning(shared):
    close = 0
    for seeding, (diffusivity, _) in measured.SCRATCH.items():
        result = vsi.identify(measured.replicates(shared / "public", seeding), terms="lap(u),u,u^2")
        close += 0.5 < result.coefficients["u"]["lap(u)"] / diffusivity < 2
        assert result.warnings
    assert close >= 5


@pytest.mark.slow
def test_a_dye_spot_drifts_and_spreads(shared):
    result = vsi.identify(shared / "public" / "dye_electrophoresis.npz", library="transport")
    terms = result.coefficients["u"]
    assert set(terms) == {"lap(u)", "dx(u)"}
    assert 8 < terms["lap(u)"] < 10.5 and -3 < terms["dx(u)"] < -2.7
    assert "a fixed grain" in " ".join(result.settings["measurement"]["found"])


@pytest.mark.slow
def test_a_cable_diffuses_and_leaks(shared):
    path = shared / "public" / "rc_cable.npz"
    assert 4.5 < vsi.identify(path).coefficients["u"]["lap(u)"] < 7
    terms = vsi.identify(path, terms="lap(u),u", refine=True).coefficients["u"]
    assert 5 < terms["lap(u)"] < 6 and 0.09 < -terms["u"] < 0.17
