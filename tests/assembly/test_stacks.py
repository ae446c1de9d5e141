"""Frames on copies of a line give the rows that they give one by one."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.stacks import AllAtOnce, OneByOne
from vsi_fenicsx.discovery import assembling
from vsi_fenicsx.discovery.regression import make_plans
from vsi_fenicsx.fitting import Job

T, X = np.linspace(0, 1, 11), np.linspace(1, 2, 24) ** 2


@vsi.term("heater")
def heater(w, t):
    return ufl.conditional(t < T[3], 1.0, 0.0) * w * ufl.dx


@pytest.mark.slow
@pytest.mark.parametrize(("nodal", "geometry"), [(False, "spherical"), (True, "cartesian")])
def test_a_stack_gives_the_same_rows(nodal, geometry):
    data = vsi.from_arrays(t=T, x=X, fields={"u": 2 + np.sin(X - T[:, None])})
    library = vsi.load_library("patterns") + vsi.Library([heater])
    problem = Job.of(library, "wide", geometry=geometry).problem([data])
    plan = replace(make_plans(problem, vsi.WideMethod())[0], nodal=nodal)
    parts = assembling.tested(problem, plan)
    own = parts.source, parts.form(problem), parts.restriction
    frames = np.array([values["u"] for values in parts.source.fields(range(7))])

    single = OneByOne(*own)
    expected = np.vstack([single({"u": frames[[i]]}, T[[i]]) for i in range(7)])
    found = AllAtOnce(*own, ["u"], len(T))({"u": frames}, T[:7])
    sizes = np.abs(expected).max(axis=(0, 1))
    assert sizes.all()
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=1e-9)
