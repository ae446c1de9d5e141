"""Refine a regression's result: the new equations, what was done, and what is still in doubt."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.discovery.posterior import Posterior, with_posterior
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import WEIGHT
from vsi_fenicsx.model import diagnostics as codes
from vsi_fenicsx.model.diagnostics import Diagnostic, coarse_frames, diagnostic
from vsi_fenicsx.model.result import Equation, Estimate, Result, is_exact
from vsi_fenicsx.refinement import trajectory_checks as checks
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.experiment import Experiment
from vsi_fenicsx.refinement.field_residual import FieldResidual
from vsi_fenicsx.refinement.first_order import as_first_order, as_second_order
from vsi_fenicsx.refinement.gauss_newton import MISFIT
from vsi_fenicsx.refinement.initial_guesses import (
    flattened,
    rival_models,
    starting_models,
    still_fields,
)
from vsi_fenicsx.refinement.model_search import Fitted, ModelSearch
from vsi_fenicsx.selection.estimate import Z

_SHARPER = 0.7  # the regression's numbers stand if its intervals are this much narrower
_CAUSES = "A term may be missing, or a boundary may be of another kind."
# Doubts about the regression's own way of fitting, which the trajectories replace.
_OF_THE_FIT = (codes.TWO_FRAMES, codes.COARSE_TESTS, "undetermined", "not-converged")
# Doubts about the terms, which stand for as long as the terms do.
_OF_THE_TERMS = ("equality-contradicted", "free-function")


def refine_result(result: Result, problem: Problem) -> Result:
    """Fit simulated trajectories to the data, starting from a regression's result. Collective.

    If that cannot be done, the result comes back with a warning that says why.
    """
    if is_exact(result):
        return _unrefined(result, "Refinement: not needed, as the regression fits exactly.")
    if len(still_fields(result)) == len(result.equations):
        return _unrefined(result, "Refinement: not done, as nothing changes in time.")
    is_second = problem.time_order == 2
    start, system = as_first_order(result, problem) if is_second else (result, problem)
    try:
        fitted = _fitted(start, system)
    except (VsiError, np.linalg.LinAlgError) as error:
        warning = f"Refinement failed, so this is the regression's answer. {error}"
        return _unrefined(result, "Refinement: failed.", warning)
    result = _refined(start, fitted, system)
    return as_second_order(result, problem) if is_second else result


def _fitted(result: Result, problem: Problem) -> Fitted:
    experiments = [Experiment(problem, i) for i in range(len(problem.experiments))]

    def begin(coefficients: Coefficients) -> list[FieldResidual]:
        return [FieldResidual.begin(each, coefficients) for each in experiments]

    search = ModelSearch(_constraints(result, problem), [*rival_models(result)], explores=True)
    return search.run(begin, starting_models(result, problem))


def _constraints(result: Result, problem: Problem) -> Constraints:
    """What the regression leaves open. A fit with unknowns or equalities keeps its terms."""
    every, found = Constraints.of(problem), flattened(result.coefficients)
    if problem.unknowns or problem.equalities:
        keys = [*(key for key in found if key not in every.fixed), *every.kept]
        return replace(every, prices={key: 0.0 for key in keys if key[0] == WEIGHT or key in found})
    # Any terms that cancel would fit a steady field, and a flux through a seam means nothing.
    still = still_fields(result)
    sides = [side for side, kind in result.boundaries.items() if kind != "periodic"]
    prices = {
        (name, term): price
        for (name, term), price in every.prices.items()
        if (name, term) in found or not (name in still or problem.misses(term, sides))
    }
    doubted = {each.field for each in result.diagnostics}
    return replace(every, prices=prices, trusted={key for key in found if key[0] not in doubted})


def _unrefined(result: Result, decision: str, warning: str | None = None) -> Result:
    """The regression's answer, with the reason why it stands."""
    failure = [diagnostic("refinement-failed", None, warning)] if warning else []
    record = {"status": "failed" if warning else "skipped", "message": warning or decision}
    return _recorded(result, [*result.diagnostics, *failure], decision, record)


def _refined(result: Result, fitted: Fitted, problem: Problem) -> Result:
    posterior, missed = _reaching(fitted, result), checks.misfitting(fitted)
    changed = [name for name in result.equations if _replaces(fitted, posterior, result, name)]
    equations, found = dict(result.equations), list[Diagnostic]()
    for name in changed:
        old, new = equations[name], checks.terms_of(fitted, name)
        terms = {term: Estimate(c, (c, c)) for term, c in new.items()}
        other = Equation(terms, path=old.path, forced=old.forced, digits=old.digits)
        equations[name] = replace(old, terms=terms) if set(new) == set(old.terms) else other
        found += checks.field_checks(fitted, name, _CAUSES)
        found += checks.rival_check(name, fitted.trial.coefficients, fitted.collinear)
        found += _flux_checks(problem, name, set(new) - set(old.terms))
    found += checks.convergence_check(fitted) if changed else []
    kept = [d for d in result.diagnostics if _outlasts(d, result, equations, changed, missed)]
    record = {"refined": changed, "regression": result.coefficients, **checks.fit_record(fitted)}
    decision = " ".join(_decisions(result, equations, changed, fitted))
    result = _recorded(replace(result, equations=equations), [*kept, *found], decision, record)
    values = {key: c for key, c in posterior.values.items() if key[0] in (WEIGHT, *changed)}
    return with_posterior(result, problem, replace(posterior, values=values)) if changed else result


def _reaching(fitted: Fitted, result: Result) -> Posterior:
    """The posterior. Where the trajectory does not fit, it reaches the regression's values.

    The answer then depends on how the data is weighed, and the two methods weigh it differently.
    """
    posterior, misfits = fitted.posterior, checks.misfits_of(fitted)
    roots = dict(posterior.roots)
    for key, old in flattened(result.coefficients).items():
        if key in roots and misfits[key[0]] > MISFIT and (half := Z * np.linalg.norm(roots[key])):
            roots[key] = roots[key] * np.hypot(1, (posterior.values[key] - old) / half)
    return replace(posterior, roots=roots)


def _replaces(fitted: Fitted, posterior: Posterior, result: Result, name: str) -> bool:
    """Unless the regression agrees and is clearly the more precise, as it is on clean data."""
    problem, old = fitted.constraints.problem, result.equations[name].terms
    if name in still_fields(result) or fitted.constraints.is_link(name):
        return name not in still_fields(result) and checks.misfits_of(fitted)[name] > MISFIT
    is_coarse = any((d.field, d.code) == (name, codes.COARSE_FRAMES) for d in result.diagnostics)
    is_joint = problem.unknowns or problem.equalities
    keys = [key for key in posterior.values if key[0] == name]
    is_same = bool(keys) and set(old) == set(checks.terms_of(fitted, name))
    if is_coarse or is_joint or not is_same or name in checks.misfitting(fitted):
        return True
    halves = np.array([Z * np.linalg.norm(posterior.roots[key]) for key in keys])
    before = np.array([old[term].interval for _, term in keys])
    shifts = np.abs([posterior.values[key] for key in keys] - before.mean(axis=1))
    before_halves = np.ptp(before, axis=1) / 2
    agrees = np.all(shifts <= halves + before_halves)
    return not (agrees and np.median(before_halves / halves) < _SHARPER)


def _flux_checks(problem: Problem, name: str, new: Collection[str]) -> Iterator[Diagnostic]:
    for term in sorted(term for term in new if problem.facts[term].on_boundary):
        sentence = (
            f"only the trajectory calls for {term}, and a boundary that is no wall would look "
            "the same. If it is periodic or open, say so with --boundary."
        )
        yield diagnostic("trajectory-flux", name, sentence, [term])


def _recorded(
    result: Result, diagnostics: Sequence[Diagnostic], decision: str, record: Mapping[str, Any]
) -> Result:
    decisions = [*result.settings.get("decisions", ()), decision]
    settings = {**result.settings, "decisions": decisions, "refinement": record}
    return replace(result, settings=settings).diagnosed(
        coarse_frames(d.field, d.terms[0], d.figures["shift"], refined=True)
        if d.code == codes.COARSE_FRAMES
        else d
        for d in diagnostics
    )


def _outlasts(
    found: Diagnostic,
    result: Result,
    equations: Mapping[str, Equation],
    changed: Collection[str],
    missed: Collection[str],
) -> bool:
    """Whether one of the regression's diagnostics is still true, as far as is known."""
    if found.field is None:
        return len(changed) < len(equations) or found.code not in _OF_THE_FIT
    if found.field not in changed or found.code in (codes.DISAGREEMENT, *codes.CAUSES):
        return True
    if set(result.equations[found.field].terms) != set(equations[found.field].terms):
        return False
    larger_rival = found.code == codes.COLLINEAR and found.figures.get("more_terms", 0) > 0
    imitation = found.code == "small-residual" and found.field in missed
    return found.code in _OF_THE_TERMS or larger_rival or imitation


def _decisions(
    result: Result, equations: Mapping[str, Equation], changed: Collection[str], fitted: Fitted
) -> Iterator[str]:
    count = sum(residual.scatter.shots for residual in fitted.trial.residuals)
    is_stepped = np.isinf(fitted.constraints.problem.assumptions[0].lag)
    what = ("trajectory" if count == 1 else "trajectories") + " of backward Euler steps" * int(
        is_stepped
    )
    yield f"Refinement: fitted {count} {what}, start included."
    for name, equation in equations.items():
        if name in still_fields(result) or fitted.constraints.is_link(name):
            continue
        if name not in changed:
            yield f"For {name} the regression agrees and is more precise, so it stands."
        elif swap := checks.difference(set(result.equations[name].terms), set(equation.terms)):
            yield f"{name} fits better {swap}."
