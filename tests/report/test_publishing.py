"""Tables, covariances, arrays and plots for a paper."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from equations import heat_grid
from specimens import UNITS, T, X, dosed, specimen

import vsi_fenicsx as vsi

HOSTILE = ["=1+1", "50% & <b>$x$", "@a\\b"]


def by_hand(**parts):
    terms = {
        "u": vsi.Estimate(0.6, (0.5, 0.7), "1/h"),
        "u^2": vsi.Estimate(-0.3, (-0.4, -0.2), "1/(h mM)"),
    }
    return vsi.Result({"u": vsi.Equation(terms)}, **parts)


@pytest.fixture(scope="module")
def study():
    return vsi.identify(dosed({name: [0.4, 0.44] for name in HOSTILE}, label="strain"), by="strain")


@pytest.fixture(scope="module")
def plain():
    return vsi.identify(specimen(noise=0.02))


def test_a_derived_quantity_follows_the_delta_method():
    covariance = vsi.Covariance(("u:u", "u:u^2"), ((0.0025, -0.002), (-0.002, 0.0025)))
    capacity = by_hand(covariance=covariance).derived("-r/b", r="u", b="u:u^2")
    slopes = np.array([1 / 0.3, 0.6 / 0.3**2])
    half = 1.96 * np.sqrt(slopes @ np.array(covariance) @ slopes)
    assert (capacity.value, *capacity.interval) == pytest.approx((2, 2 - half, 2 + half), rel=1e-4)
    assert capacity.unit == "mM"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("r/q", "which term it stands for"),
        ("open(r)", "the functions are"),
        ("log(-r)", "no finite value"),
        ("9^9^9*r", "no finite value"),
    ],
)
def test_a_formula_that_has_no_value_is_refused(formula, message):
    with pytest.raises(vsi.InputError, match=message):
        by_hand(covariance=vsi.Covariance(("u:u",), ((0.01,),))).derived(formula, r="u")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"terms": "lap(u),k*u"}])
def test_the_covariance_gives_the_intervals(options):
    result = vsi.identify(specimen(noise=0.05), **options)
    table = result.to_dataframe()
    deviations = np.sqrt(np.diag(result.covariance.to_dataframe()))
    assert 2 * 1.96 * deviations == pytest.approx(table["upper"] - table["lower"], rel=1e-3)


@pytest.mark.slow
def test_the_covariance_bounds_the_scatter_of_repeats_in_every_direction():
    # Far from zero, the coefficients of u and 1 are all but one.
    data = vsi.from_arrays(t=T, x=X, fields={"u": specimen(noise=0)["u"] + 30})
    noisy = (vsi.add_noise(data, relative=0.05, seed=seed) for seed in range(30))
    results = [vsi.identify(each, terms="lap(u),u,1") for each in noisy]
    names = [name.removeprefix("u:") for name in results[0].covariance.names]
    repeats = np.cov([[each.coefficients["u"][name] for each in results] for name in names])
    matrix = np.mean([np.array(each.covariance) for each in results], axis=0)
    ratios = np.linalg.eigvals(np.linalg.solve(repeats, matrix)).real
    assert 0.5 < ratios.min() < ratios.max() < 8


@pytest.mark.slow
def test_users_text_stays_text(study, tmp_path):
    vsi.write_table(study, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["strain"] for row in rows} == {"'=1+1", "50% & <b>$x$", "'@a\\b"}
    first = study.conditions[0].equations["u"].terms["lap(u)"]
    numbers = [float(rows[0][key]) for key in ("coefficient", "lower", "upper")]
    assert (numbers, rows[0]["unit"]) == (
        pytest.approx([first.coefficient, *first.interval]),
        "mm²/h",
    )
    vsi.write_table(study, tmp_path / "table.tex")
    latex = (tmp_path / "table.tex").read_text()
    assert r"{50\% \& \textless{}b\textgreater{}\$x\$}" in latex
    assert "{mm$^{2}$/h}" in latex
    assert r"50\% \&" in study.latex()
    vsi.write_report(study, tmp_path / "report.html")
    assert "<b>" not in (tmp_path / "report.html").read_text() + study._repr_html_()


def test_a_table_carries_the_warnings(tmp_path):
    result = by_hand().diagnosed([vsi.Diagnostic("residual", "u: it misfits.", "u")])
    for name, expected in (("t.csv", ",residual\n"), ("t.tex", "% WARNING: u: it misfits.\n")):
        vsi.write_table(result, tmp_path / name)
        assert expected in (tmp_path / name).read_text()
    with pytest.raises(vsi.InputError, match=r"\.csv or \.tex"):
        vsi.write_table(result, tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_saving_keeps_units(suffix, tmp_path):
    vsi.save(replace(specimen(), epoch="2020-01-01"), tmp_path / f"data{suffix}")
    again = vsi.load(tmp_path / f"data{suffix}")
    assert (again.units, again.epoch) == (UNITS, "2020-01-01")
    if suffix == ".npz":
        assert np.load(tmp_path / "data.npz").files == ["t", "x", "u"]


def test_data_gives_arrays_and_a_dataset():
    data = specimen(dose=3)
    assert np.array_equal(data["u"][5], data.read("u", 5))
    dataset = data.to_xarray()
    assert (dataset["u"].dims, dataset["x"].units, dataset.dose) == (("t", "x"), "mm", 3)
    assert vsi.from_xarray(dataset).units == UNITS
    with pytest.raises(vsi.InputError, match="no 'v'"):
        data["v"]


def test_points_that_change_are_padded():
    data = vsi.from_points(
        t=[0, 1], points=[np.c_[[0.0, 1, 2]], np.c_[[0.5, 1.5]]], fields={"u": [[1, 2, 3], [4, 5]]}
    )
    assert data["u"] == pytest.approx(np.array([[1, 2, 3], [4, 5, np.nan]]), nan_ok=True)
    assert data.to_xarray()["x"].dims == ("t", "point")


@pytest.mark.slow
def test_the_model_lies_over_the_data_with_units(plain, tmp_path):
    [axes] = vsi.plot_fit(plain, specimen(noise=0.02), path=tmp_path / "fit.pdf").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (mm)", "u (mM)")
    dots, line = axes.get_lines()[-2:]
    assert dots.get_ydata() == pytest.approx(specimen(noise=0.02)["u"][-1])
    assert line.get_ydata() == pytest.approx(specimen(noise=0)["u"][-1], abs=0.03)


@pytest.mark.slow
def test_images_get_a_row_for_the_model_and_the_difference(tmp_path):
    data = heat_grid(T, X[::2], X[::2])
    figure = vsi.plot_fit(vsi.identify(data, terms="lap(u),u"), data, path=tmp_path / "fit.svg")
    assert np.abs(figure.axes[-1].images[0].get_array()).max() < 0.01 * np.ptp(data["u"][-1])


@pytest.mark.slow
def test_coefficients_are_drawn_with_their_intervals(plain, study, tmp_path):
    axes = vsi.plot_coefficients(plain, path=tmp_path / "coefficients.svg").axes[0]
    assert tuple(axes.get_lines()[1].get_xdata()) == plain.equations["u"].terms["lap(u)"].interval
    assert axes.get_yticklabels()[0].get_text() == "∇²u (mm²/h)"
    axes = vsi.plot_conditions(study, path=tmp_path / "conditions.pdf").axes[0]
    assert axes.get_lines()[0].get_ydata() == pytest.approx([0.4, 0.44] * 3, rel=0.01)
    assert axes.get_ylabel() == "coefficient (mm²/h)"
    with pytest.raises(vsi.InputError, match="no conditions"):
        vsi.plot_conditions(plain)
