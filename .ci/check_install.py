"""Fail unless an installed vsi_fenicsx found Model 1's equations in the given result file."""

import sys
from math import isclose
from pathlib import Path

import vsi_fenicsx as vsi

SCHNAKENBERG = {
    "C1": {"lap(C1)": 1.0, "1": 0.1, "C1": -1.0, "C1^2*C2": 1.0},
    "C2": {"lap(C2)": 40.0, "1": 0.9, "C1^2*C2": -1.0},
}

assert Path(vsi.__file__).is_relative_to(sys.prefix), f"{vsi.__file__} is not the installed copy"
found = vsi.load_result(sys.argv[1]).coefficients
for field, terms in SCHNAKENBERG.items():
    assert set(found[field]) == set(terms), found
    assert all(isclose(found[field][name], terms[name], rel_tol=1e-6) for name in terms), found
print("The installed package found the right equations.")
