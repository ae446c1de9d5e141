"""The units and the readers' notes in a result."""

from dataclasses import replace

import numpy as np
import pytest
from equations import heat_grid

import vsi_fenicsx as vsi
from vsi_fenicsx.data.units import powers_of, spelt
from vsi_fenicsx.discovery.provenance import with_provenance
from vsi_fenicsx.discovery.request import make_problem, make_request
from vsi_fenicsx.model.functions import Parameter
from vsi_fenicsx.model.result import Equation, Estimate

DATA = heat_grid(np.linspace(0, 3, 16), np.linspace(0, 10, 60))
UNITS = {"t": "s", "x": "µm", "u": "mM"}


def described(term, units, order=1):
    request, library = make_request(DATA.names, terms=term), vsi.load_library("patterns")
    problem = make_problem([replace(DATA, units=units)], library, request)
    equation = Equation({term: Estimate(1.0)}, time_order=order)
    unknowns = {"K": Parameter(1.0)} if "K" in term else {}
    return with_provenance(vsi.Result({"u": equation}, parameters=unknowns), problem)


@pytest.mark.parametrize(
    ("term", "units", "expected"),
    [
        ("lap(u)", UNITS, "µm²/s"),
        ("bilap(u)", UNITS, "µm⁴/s"),
        ("u", UNITS, "1/s"),
        ("1", UNITS, "mM/s"),
        ("u^3", UNITS, "1/(mM² s)"),
        ("dx(u^2)", UNITS, "µm/(mM s)"),
        ("flux(xmax)", UNITS, "mM µm/s"),
        ("x*t*u", UNITS, "1/(s² µm)"),
        ("u*exp(-2*t)", UNITS, "1/s"),
        ("u/(K+u)", UNITS, "mM/s"),
        ("div(D(u)*grad(u))", UNITS, ""),
        ("u*(1-u)", UNITS, ""),
        ("u*(1-u)", {"t": "h"}, "1/h"),
        ("u^2", {"t": "h"}, "1/([u] h)"),
        ("lap(u)", {"x": "mm"}, "mm²/[t]"),
        ("flux(xmin)", {"t": "s", "x": "m", "u": "mol/m^3"}, "mol/(m² s)"),
        ("lap(u)", {}, ""),
    ],
)
def test_a_coefficient_has_the_unit_that_its_form_implies(term, units, expected):
    assert described(term, units).equations["u"].terms[term].unit == expected


def test_parameters_and_second_order_have_units_too():
    assert described("u*(1-u/K)", UNITS).parameters["K"].unit == "mM"
    assert described("u*exp(-K*t)", UNITS).parameters["K"].unit == "1/s"
    assert described("lap(u)", UNITS, order=2).equations["u"].terms["lap(u)"].unit == "µm²/s²"


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("kg m-3", "kg/m³"), ("1/cm²", "1/cm²"), ("J/kg K", "(J/kg K)"), ("°C", "°C")],
)
def test_a_unit_is_taken_apart_only_where_that_is_clear(unit, expected):
    assert spelt(powers_of(unit)) == expected


@pytest.mark.slow
def test_units_and_notes_are_printed_and_saved(tmp_path):
    result = vsi.identify(replace(DATA, units=UNITS, notes=("A guess.",)), terms="lap(u),u")
    result.save(tmp_path / "r.json")
    loaded = vsi.load_result(tmp_path / "r.json")
    for text in (" ".join(str(loaded).split()), loaded._repr_html_()):
        assert "µm²/s" in text and "A guess." in text and "16 frames" in text


def test_experiments_in_different_units_are_refused():
    with pytest.raises(vsi.InputError, match="t in min, but .* in s"):
        vsi.identify([replace(DATA, units=UNITS), replace(DATA, units={"t": "min"})])
