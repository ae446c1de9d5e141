"""The four benchmark models of Wang, Huan and Garikipati, as coefficients of library terms."""

from math import isfinite

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.terms import Monomial
from vsi_fenicsx.model.equations import Coefficients

FIELDS = ("C1", "C2")
_KINETICS = {"D1": 1.0, "D2": 40.0, "R10": 0.1, "R11": -1.0, "R13": 1.0, "R20": 0.9, "R21": -1.0}
_PHASES = {"M1": 0.1, "M2": 0.1, "k1": 10.0, "k2": 10.0, "d": 0.4, "s": 0.7}
PARAMETERS = {
    "model1": _KINETICS,
    "model2": {**_KINETICS, "jn": 0.1},
    "model3": _PHASES,
    "model4": _PHASES,
}


def benchmark_model(name: str, **parameters: float) -> Coefficients:
    """Coefficients by field and term of "model1" to "model4".

    Args:
        name: Schnakenberg kinetics without (1) and with (2) an influx at xmax, two-field
            Cahn-Hilliard (3), or Cahn-Hilliard with Allen-Cahn (4).
        parameters: Replace the paper's values: D1, D2, R10, R11, R13, R20, R21 and jn in Models 1
            and 2; M1, M2, k1, k2, d and s in Models 3 and 4.
    """
    p = _parameters(name, parameters)
    if name in ("model1", "model2"):
        first = {"lap(C1)": p["D1"], "1": p["R10"], "C1": p["R11"], "C1^2*C2": p["R13"]}
        second = {"lap(C2)": p["D2"], "1": p["R20"], "C1^2*C2": p["R21"]}
        # The paper prescribes the gradient, ∇C1·n = jn.
        first["flux(xmax)"] = p["D1"] * p.get("jn", 0.0)
    else:
        g = free_energy(p["d"], p["s"])
        first = _cahn_hilliard(g, 0, p["M1"], p["k1"])
        second = (_cahn_hilliard if name == "model3" else _allen_cahn)(g, 1, p["M2"], p["k2"])
    return {
        field: {term: float(value) for term, value in terms.items() if value}
        for field, terms in zip(FIELDS, (first, second), strict=True)
    }


def free_energy(d: float, s: float) -> Array:
    """The three-well density g, as the coefficient of C1^i C2^j at [i, j]."""
    # With a = 2 C1 − 1 and b = 2 C2 − 1. Integers keep the terms that cancel exactly zero.
    powers = np.array([np.pad(polynomial.polypow([-1, 2], n), (0, 4 - n)) for n in range(5)])

    def ab(i: int, j: int) -> Array:
        return np.outer(powers[i], powers[j])

    return (
        1.5 * d / s**4 * (ab(4, 0) + 2 * ab(2, 2) + ab(0, 4))
        + d / s**3 * (ab(0, 3) - 3 * ab(2, 1))
        - 1.5 * d / s**2 * (ab(2, 0) + ab(0, 2))
    )


def _parameters(name: str, given: dict[str, float]) -> dict[str, float]:
    if name not in PARAMETERS:
        raise InputError(f"There is no model {name!r}. Choose from {', '.join(PARAMETERS)}.")
    for key, value in given.items():
        if key not in PARAMETERS[name]:
            raise InputError(
                f"{name} has no parameter {key!r}. It has {', '.join(PARAMETERS[name])}."
            )
        if not isfinite(value) or (key == "s" and value == 0):
            raise InputError(f"{key} cannot be {value:g}. Its default is {PARAMETERS[name][key]}.")
    return PARAMETERS[name] | given


def _monomials(coefficients: NDArray[np.floating]) -> dict[str, float]:
    return {
        str(Monomial(FIELDS[:1] * i + FIELDS[1:] * j)): float(value)
        for (i, j), value in np.ndenumerate(coefficients)
    }


def _cahn_hilliard(g: Array, i: int, mobility: float, k: float) -> dict[str, float]:
    """∇·(M ∇μ) with μ = ∂g/∂C − k ∇²C."""
    terms = {}
    for j, other in enumerate(FIELDS):
        curvature = polynomial.polyder(polynomial.polyder(g, axis=i), axis=j)
        for m, value in _monomials(mobility * curvature).items():
            terms[f"lap({other})" if m == "1" else f"div({m}*grad({other}))"] = value
    return terms | {f"bilap({FIELDS[i]})": -mobility * k}


def _allen_cahn(g: Array, i: int, mobility: float, k: float) -> dict[str, float]:
    """−M μ with μ = ∂g/∂C − k ∇²C."""
    return {f"lap({FIELDS[i]})": mobility * k} | _monomials(
        -mobility * polynomial.polyder(g, axis=i)
    )
