"""A quantity that follows from a result's numbers, with its interval and its unit."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.units import Powers, powers_of, product, spelt
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.formulas import FUNCTIONS, is_known_call, names_in, value_of
from vsi_fenicsx.library.syntax import Node, parse, refuse
from vsi_fenicsx.model.covariance import among, qualified
from vsi_fenicsx.model.functions import Parameter
from vsi_fenicsx.model.request import for_field
from vsi_fenicsx.model.result import Result, numbers_of

_STEP = 1e-4  # of a standard deviation


def derived(result: Result, formula: str, names: Mapping[str, str]) -> Parameter:
    """As `Result.derived`."""
    if result.conditions and not result.variables:
        raise InputError("This result has conditions. Choose one first, with result.at(...).")
    if result.covariance is None:
        raise InputError("This result has no covariance. Identify again, by the default method.")
    tree = parse(formula)
    meanings = {n: n for n in result.parameters} | {n: _named(result, t) for n, t in names.items()}
    for node in tree.walk():
        if node.kind == "call" and not is_known_call(node):
            refuse(formula, node.at, f"the functions are {', '.join(FUNCTIONS)}.")
        if node.kind == "name" and node.text not in (*meanings, "pi"):
            refuse(formula, node.at, f'say which term it stands for, as in {node.text}="u^2".')
    numbers = {name: numbers_of(result)[meanings[name]] for name in names_in(tree)}
    values = np.array([each.value for each in numbers.values()])
    matrix = among(result.covariance, [meanings[name] for name in numbers])

    def at(point: np.ndarray) -> float:
        return float(value_of(tree, dict(zip(numbers, point, strict=True))))

    steps = _STEP * np.sqrt(np.diag(matrix)) + 1e-9 * np.abs(values)
    rises = [at(values + step) - at(values - step) for step in np.diag(steps)]
    slopes = np.divide(rises, 2 * steps, out=np.zeros(len(steps)), where=steps > 0)
    value, half = at(values), float(ndtri(0.975) * np.sqrt(np.maximum(slopes @ matrix @ slopes, 0)))
    if not np.isfinite(value + half):
        given = ", ".join(f"{name} = {each.value:.4g}" for name, each in numbers.items())
        raise InputError(f"{formula} has no finite value at {given}. Check its signs.")
    units = {name: powers_of(each.unit) for name, each in numbers.items() if each.unit}
    return Parameter(value, (value - half, value + half), spelt(_unit(tree, units) or {}))


def _named(result: Result, entry: str) -> str:
    """The full name of the one coefficient or parameter that an entry means."""
    if entry in result.parameters:
        return entry
    found, failure = [], InputError(f"{entry} is in no equation of this result.")
    for field, equation in result.equations.items():
        for term in for_field([entry], field, [*result.equations]).values():
            try:
                found.append(qualified(field, resolve([*equation.terms], term)))
            except InputError:
                have = ", ".join(numbers_of(result))
                failure = InputError(f"This result has no term {entry!r}. It has {have}.")
    if len(found) > 1:
        raise InputError(f"Say whose equation {entry} is in: {' or '.join(found)}.")
    if not found:
        raise failure
    return found[0]


def _unit(node: Node, units: Mapping[str, Powers]) -> Powers | None:
    """None if it is not known."""
    if not node.parts:
        return {} if node.kind == "number" or node.text == "pi" else units.get(node.text)
    first, last = _unit(node.parts[0], units), _unit(node.parts[-1], units)
    if first is None or last is None:
        return None
    if node.kind in ("*", "/"):
        return product(first, last, 1 if node.kind == "*" else -1)
    if node.kind == "^":
        exponent = node.parts[1]
        return None if names_in(exponent) else product({}, first, float(value_of(exponent, {})))
    if node.text == "sqrt":
        return product({}, first, 0.5)
    keeps_unit = node.kind != "call" or node.text in ("abs", "max", "min")
    return (first if first == last else None) if keeps_unit else {}
