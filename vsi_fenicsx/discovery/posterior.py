"""The prior of a joint fit, and its posterior as a result's intervals, tables and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key, Problem, Unknown
from vsi_fenicsx.discovery.unknowns import WEIGHT, weight_keys
from vsi_fenicsx.model.covariance import Covariance, combined, from_roots, qualified, renamed
from vsi_fenicsx.model.diagnostics import diagnostic, joined, too_noisy
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.result import Estimate, Result
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.formulas import short_formula
from vsi_fenicsx.selection.joint import JointFit, JointPrior

_UNDETERMINED = 1e6  # how many times the other entries may widen one's interval


def limits_of(problem: Problem) -> dict[Key, tuple[float, float]]:
    """The bounds of the coefficients and the weights that have any."""
    limits = {
        (target.field, problem.names[target.free[i]]): ends
        for target in problem.targets
        for i, ends in target.priors.bounds.items()
    }
    # A B-spline lies between its least and its greatest weight.
    return limits | {
        k: u.limits for name, u in problem.unknowns.items() for k in weight_keys(name, u)
    }


def joint_prior(problem: Problem, keys: Sequence[Key]) -> JointPrior:
    """The problem's smoothness, held means, equalities and bounds, for a vector with these keys."""
    places, splines, rows = {key: i for i, key in enumerate(keys)}, [], []
    for name, each in problem.unknowns.items():
        if each.use.of:
            own = np.array([places[key] for key in weight_keys(name, each)])
            splines.append(own.reshape(each.spline.weights.shape))
            if each.held:
                rows.append(np.zeros(len(keys) + 1))
                rows[-1][own] = each.shares @ each.spline.design(each.axes)
                rows[-1][-1] = rows[-1][own] @ each.spline.weights.ravel() * (not each.use.floats)
    fixed = _fixed(problem)
    for pair in (pair for sides in problem.equalities for pair in pairwise(sides)):
        row = np.zeros(len(keys) + 1)
        for sign, (factor, key) in zip((1, -1), pair, strict=True):
            row[places.get(key, -1)] += sign * factor * (1 if key in places else -fixed[key])
        rows += [row] if row[:-1].any() else []
    table, limits = np.reshape(rows, (-1, len(keys) + 1)), limits_of(problem)
    ends = np.reshape([limits.get(key, (-np.inf, np.inf)) for key in keys], (-1, 2)).T
    return JointPrior(splines, table[:, :-1], table[:, -1], ends)


def _fixed(problem: Problem) -> dict[Key, float]:
    return {(t.field, problem.names[j]): v for t in problem.targets for j, v in t.fixed.items()}


@dataclass(frozen=True)
class Posterior:
    """Values by key, with their rows of a root of the covariance.

    Attributes:
        undetermined: The terms and unknowns that others can stand in for exactly.
    """

    values: Mapping[Key, float]
    roots: Mapping[Key, Array]
    undetermined: Sequence[str]

    @classmethod
    def of(cls, problem: Problem, keys: Sequence[Key], fit: JointFit, rows: Array) -> Self:
        """From a fit to these rows. The equalities are made exact."""
        values = dict(zip(keys, fit.values.tolist(), strict=True))
        known = _fixed(problem) | values
        for sides in problem.equalities:
            factor, key = min(sides, key=lambda side: side[1] in values)
            known |= {k: factor * known[key] / f for f, k in sides if k in values}
        sizes = np.linalg.norm(rows[:, :-1], axis=0)
        owners = [term.split("#")[0] if field == WEIGHT else term for field, term in keys]
        widening = fit.errors * sizes
        loose = [name for name, each in zip(owners, widening, strict=True) if each > _UNDETERMINED]
        roots = dict(zip(keys, fit.root, strict=True))
        return cls({key: known[key] for key in keys}, roots, [*dict.fromkeys(loose)])

    def table(self, name: str, unknown: Unknown) -> tuple[Array, Array]:
        """An unknown's values on its axes, and their half widths."""
        keys, design = weight_keys(name, unknown), unknown.spline.design(unknown.axes)
        if not keys:
            return unknown.spline.weights.ravel(), np.zeros(1)
        errors = np.linalg.norm(design @ np.array([self.roots[key] for key in keys]), axis=1)
        return design @ np.array([self.values[key] for key in keys]), Z * errors

    def distance(self, problem: Problem) -> float:
        """How far the problem's unknowns are from these, in half widths."""
        distances = [0.0]
        for name, each in problem.unknowns.items():
            values, half = self.table(name, each)
            gaps = values - each.spline.design(each.axes) @ each.spline.weights.ravel()
            distances.append(each.mean_size(gaps) / (each.mean_size(half) or 1.0))
        return float(max(distances))


def with_posterior(result: Result, problem: Problem, posterior: Posterior) -> Result:
    """The result with the posterior's coefficients, unknowns, and doubts about their precision."""
    limits, equations, sizes = limits_of(problem), {}, dict[str, dict[str, tuple[float, float]]]()
    for field, equation in result.equations.items():
        terms, sizes[field] = dict(equation.terms), {}
        for term in (term for term in terms if (field, term) in posterior.values):
            value, root = posterior.values[field, term], posterior.roots[field, term]
            sizes[field][term] = value, Z * float(np.linalg.norm(root))
            ends = limits.get((field, term), (-np.inf, np.inf))
            terms[term] = Estimate.around(*sizes[field][term], ends)
        equations[field] = replace(equation, terms=terms)
    parameters, functions = {}, {}
    for name, each in problem.unknowns.items():
        values, half = posterior.table(name, each)
        holders = (
            u
            for u, e in equations.items()
            if any(name in problem.facts[t].unknowns for t in e.terms)
        )
        sizes[next(holders, problem.equations[0])][name] = (
            each.mean_size(values),
            each.mean_size(half),
        )
        tables = np.clip([values, values - half, values + half], *each.limits)
        if not each.use.of:
            value, low, high = tables[:, 0].tolist()
            parameters[name] = Parameter(value, (low, high))
            continue
        formula = short_formula(each.use.of, each.axes, values, half, each.shares)
        middle, lower, upper = tables.reshape(3, *each.density.shape)
        functions[name] = Function(
            each.use.of,
            tuple(tuple(axis.tolist()) for axis in each.axes),
            middle,
            lower,
            upper,
            np.round(each.density, 4),
            formula,
            each.use.floats,
        )
    found = [each for field in sizes for each in too_noisy(field, sizes[field])]
    if posterior.undetermined:
        sentence = (
            f"No data of this kind can fix {joined(posterior.undetermined)}: a change in one part "
            "of the terms is undone by another. Leave out a term, or give a value with --fix."
        )
        found = [diagnostic("undetermined", None, sentence, posterior.undetermined)]
    decisions = [*dict.fromkeys([*result.settings.get("decisions", ()), *_held_notes(problem)])]
    settings = {**result.settings, "decisions": decisions}
    result = replace(
        result, equations=equations, parameters=parameters, functions=functions, settings=settings
    )
    covariance = _covariance(result, problem, posterior)
    return replace(result, covariance=covariance).diagnosed([*result.diagnostics, *found])


def _covariance(result: Result, problem: Problem, posterior: Posterior) -> Covariance | None:
    """The posterior's, and the result's own for the equations that it leaves alone."""
    names = {(u, t): qualified(u, t) for u, own in result.equations.items() for t in own.terms}
    for name in result.parameters:
        names |= dict.fromkeys(weight_keys(name, problem.unknowns[name]), name)
    new = from_roots(
        {n: posterior.roots[key] for key, n in names.items() if key in posterior.values}
    )
    whole = combined([result.covariance, new])
    return renamed(whole, lambda name: name if name in names.values() else None)


def _held_notes(problem: Problem) -> Iterator[str]:
    for name, each in problem.unknowns.items():
        if each.use.floats:
            yield f"No data can fix a constant in {name}, so its mean over the data is set to 0."
        elif each.held and name not in problem.unknown_prior.fixed:
            facts = [problem.facts[term] for term in problem.names]
            products = [each for f in facts if name in f.unknowns for each in f.products]
            others = sorted(set[str]().union(*products) - {name})
            level = problem.unknown_prior.guess.get(name, 1.0)
            yield (
                f"No data can fix a common scale of {joined([name, *others])}, so "
                f"{'the mean of ' * bool(each.use.of)}{name} is set to {level:g}."
            )
    for sides in problem.equalities:
        factors = {1.0: "", -1.0: "-"}
        texts = [f"{factors.get(f, f'{f:g}*')}{u}:{t}" for f, (u, t) in sides]
        yield f"Held equal: {' = '.join(texts)}."
