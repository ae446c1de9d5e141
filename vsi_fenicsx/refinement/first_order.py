"""Refine equations of second order in time as a system of first order, in fields and their rates.

A rate's samples are differences of the frames. Their noise gives them next to no weight.
"""

from collections.abc import Callable
from dataclasses import replace

from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.library.terms import rate_name
from vsi_fenicsx.model.covariance import qualified, renamed
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.selection.fits import Priors


def as_first_order(result: Result, problem: Problem) -> tuple[Result, Problem]:
    """Each equation becomes that of its field's rate, and the field gets ∂u/∂t = dt(u)."""
    names, rates = problem.equations, [*map(rate_name, problem.equations)]
    links = [
        Target(name, (), {problem.names.index(rate): 1.0}, Priors())
        for name, rate in zip(names, rates, strict=True)
    ]
    system = replace(problem, fields=(*problem.fields, *rates), equations=(*names, *rates))
    vars(system)["targets"] = [
        *links,
        *(replace(t, field=rate_name(t.field)) for t in problem.targets),
    ]
    vars(system)["equalities"] = [
        [(factor, (rate_name(u), term)) for factor, (u, term) in sides]
        for sides in problem.equalities
    ]
    moved = _renamed(result, rate_name)
    equations = {u: Equation({rate_name(u): Estimate(1.0, (1.0, 1.0))}) for u in names}
    return replace(moved, equations={**equations, **moved.equations}), system


def as_second_order(result: Result, problem: Problem) -> Result:
    """The inverse of `as_first_order`, for a refined result."""
    owners = {rate_name(name): name for name in problem.equations}
    equations = {u: replace(e, time_order=2) for u, e in result.equations.items() if u in owners}
    return _renamed(replace(result, equations=equations), lambda name: owners.get(name, name))


def _renamed(result: Result, new: Callable[[str], str]) -> Result:
    equations = {new(name): equation for name, equation in result.equations.items()}
    names = {
        qualified(name, term): qualified(new(name), term)
        for name, equation in result.equations.items()
        for term in equation.terms
    }
    covariance = renamed(result.covariance, lambda name: names.get(name, name))
    return replace(result, equations=equations, covariance=covariance).diagnosed(
        each.about(new(each.field)) if each.field else each for each in result.diagnostics
    )
