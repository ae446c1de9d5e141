"""Fit the unknowns, and coefficients that must be equal, in all equations at once.

A regression on a few smooth modes of each function settles the terms, the weights and the
boundaries. Gauss-Newton steps on all the weights follow, under those same weights of the rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.posterior import Posterior, joint_prior, with_posterior
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.regression import Regression, identify_wide, make_plans
from vsi_fenicsx.discovery.starting_values import with_starting_values
from vsi_fenicsx.discovery.unknowns import (
    linearised,
    nonlinear_keys,
    weight_keys,
    weights_of,
    with_unknowns,
    with_weights,
)
from vsi_fenicsx.discovery.widening import Widening
from vsi_fenicsx.library.terms import Term, Variation
from vsi_fenicsx.model.diagnostics import Diagnostic, diagnostic, joined
from vsi_fenicsx.model.result import Candidate, Equation, Result
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.fits import System
from vsi_fenicsx.selection.joint import joint_fit, safe_share

_MODES = {1: 10, 2: 36, 3: 20}  # by the number of arguments; each round adds as many
_ROUNDS, _STEPS = 3, 10
_SETTLED = 1.0  # half widths
_CONTRADICTED = 3.0  # standard errors


def identify_jointly(problem: Problem, method: WideMethod, widening: Widening | None) -> Regression:
    """As `identify_wide`, for a problem that may have unknowns and equalities. Collective."""
    plans = make_plans(problem, method)
    if not problem.has_unknowns:
        pilot = identify_wide(problem, method, plans, widening)
        if not (problem := pilot.problem).equalities:
            return pilot
        posterior, doubts = on_root(
            lambda: _posterior(pilot, problem, _own(pilot), {}), problem.comm
        )
        return _concluded(pilot, problem, posterior, doubts)
    noise = {name: max(plan.survey.noise[name] for plan in plans) for name in problem.fields}
    problem = with_starting_values(with_unknowns(problem, [p.data for p in plans], noise), plans)
    before = np.inf
    for round_ in range(1, _ROUNDS + 1):
        modes = {arguments: round_ * count for arguments, count in _MODES.items()}
        pilot = identify_wide(linearised(problem, modes), method, plans)
        problem, posterior, doubts = _iterated(pilot, problem)
        # What too few modes leave would pass for error, and so smooth the functions too much.
        shares = [fit.estimated.unexplained for fit in pilot.fits.values()]
        left = problem.comm.bcast(max(shares, default=0.0))
        if left < constants.PRECISION**2 or left > before / 2:
            break
        before = left
    return _concluded(pilot, problem, posterior, doubts)


type _Systems = Mapping[str, tuple[System, Sequence[Term]]]


def _own(pilot: Regression) -> _Systems:
    return {
        field: (fit.system, [pilot.evidence.problem.terms[j] for j in fit.target.free])
        for field, fit in pilot.fits.items()
    }


def _iterated(pilot: Regression, problem: Problem) -> tuple[Problem, Posterior, list[Diagnostic]]:
    plain = set(problem.names)
    models = {
        u: {t: c for t, c in m.items() if t in plain} for u, m in pilot.result.coefficients.items()
    }
    scales = {(u, term): value for u, terms in models.items() for term, value in terms.items()}
    is_linear = all(each.use.linear for each in problem.unknowns.values()) and all(
        facts.has_own_scale and all(len(each) < 2 for each in facts.products)
        for facts in (problem.facts[term] for _, term in scales)
        if facts.unknowns
    )

    def stepped(problem: Problem) -> tuple[Posterior, list[Diagnostic]]:
        whole = linearised(problem.only(models))
        own = pilot.systems(whole)
        terms = {target.field: [whole.terms[j] for j in target.free] for target in whole.targets}
        systems = {field: (system, terms[field]) for field, system in own.items()}
        return on_root(lambda: _posterior(pilot, problem, systems, scales), problem.comm)

    for _ in range(_STEPS):
        posterior, doubts = stepped(problem)
        if is_linear or posterior.distance(problem) < _SETTLED:
            return with_weights(problem, posterior.values), posterior, doubts
        old, keys = weights_of(problem) | scales, nonlinear_keys(problem)
        share = safe_share(*(np.array([each[k] for k in keys]) for each in (old, posterior.values)))
        new = {
            key: old[key] + share * (value - old[key]) for key, value in posterior.values.items()
        }
        problem, scales = (
            with_weights(problem, new),
            scales | {k: new[k] for k in new if k in scales},
        )
    sentence = (
        f"The fit of {joined([*problem.unknowns])} did not converge, so better values may exist. "
        "Give a start with --guess, or bounds with --bound."
    )
    return problem, posterior, [*doubts, diagnostic("not-converged", None, sentence)]


def _posterior(
    pilot: Regression, problem: Problem, systems: _Systems, scales: Mapping[Key, float]
) -> tuple[Posterior, list[Diagnostic]]:
    """On rank 0. `scales` has the present coefficient of each term that holds an unknown."""
    weights = weights_of(problem)
    keys = [
        (u, t.name)
        for u, (_, terms) in systems.items()
        for t in terms
        if not isinstance(t, Variation)
    ]
    keys, blocks, factors = [*keys, *weights], [], dict[Key, float]()
    places, present = (
        {key: i for i, key in enumerate(keys)},
        np.array([weights.get(k, 0) for k in keys]),
    )
    for field, (system, terms) in systems.items():
        if not terms:
            continue
        mapping, rows = (
            np.zeros((len(terms), len(keys))),
            system.independent_rows(range(len(terms))),
        )
        for i, term in enumerate(terms):
            if isinstance(term, Variation):
                own = weight_keys(term.unknown, problem.unknowns[term.unknown])
                mapping[i, [places[key] for key in own]] = scales[field, term.of] * term.direction
            else:
                mapping[i, places[field, term.name]] = 1.0
        usual, ratios = _dispersions(pilot, field)
        factors |= {(field, name): ratio / usual for name, ratio in ratios.items()}
        matrix = rows[:, :-1] @ mapping
        blocks.append(np.c_[matrix, rows[:, -1] + matrix @ present] / usual)
    rows, prior = np.vstack([np.zeros(len(keys) + 1), *blocks]), joint_prior(problem, keys)
    fit = joint_fit(rows, prior)
    for sides in problem.equalities:
        shared = max(factors.get(key, 0.0) for _, key in sides)
        factors |= {key: shared for _, key in sides}
    root = fit.root * np.c_[[factors.get(key, 1.0) for key in keys]]
    posterior = Posterior.of(problem, keys, replace(fit, root=root), rows)
    return posterior, _contradictions(problem, keys, rows) if problem.equalities else []


def _dispersions(pilot: Regression, field: str) -> tuple[float, dict[str, float]]:
    """Errors over those of independent rows: the usual scatter, and by term with all doubts."""
    fit = pilot.fits[field]
    matrix = fit.system.independent_rows(range(len(fit.target.free)))[:, :-1]
    plain = Z * np.linalg.norm(np.linalg.inv(matrix), axis=1)
    names = [pilot.evidence.problem.names[j] for j in fit.target.free]
    usual = float(np.sqrt(np.mean((fit.estimated.scatter / plain) ** 2)))
    return usual, dict(zip(names, (fit.half_widths / plain).tolist(), strict=True))


def _contradictions(problem: Problem, keys: Sequence[Key], rows: Array) -> list[Diagnostic]:
    """Wald's test of each equality, in a fit that is free of them."""
    free = joint_fit(
        rows, joint_prior(replace(problem, prior=replace(problem.prior, equal=())), keys)
    )
    values = {(t.field, problem.names[j]): v for t in problem.targets for j, v in t.fixed.items()}
    values |= dict(zip(keys, free.values.tolist(), strict=True))
    roots, found = dict(zip(keys, free.root, strict=True)), []
    for (a, one), (b, other) in (pair for sides in problem.equalities for pair in pairwise(sides)):
        error = np.linalg.norm(a * roots.get(one, 0.0) - b * roots.get(other, 0.0))
        gap, size = abs(a * values[one] - b * values[other]), abs(a * values[one])
        if gap > _CONTRADICTED * error + constants.PRECISION * size:
            sentence = (
                f"the data contradicts an equality: left free, {one[1]} gets {values[one]:.4g}, "
                f"and {other[1]} in the equation of {other[0]} gets {values[other]:.4g}."
            )
            found.append(diagnostic("equality-contradicted", one[0], sentence, [one[1], other[1]]))
    return found


def _concluded(
    pilot: Regression, problem: Problem, posterior: Posterior, doubts: Sequence[Diagnostic]
) -> Regression:
    """The pilot without its variations, and with the joint fit's numbers."""

    def plain[T](by_term: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in by_term.items() if name in problem.facts}

    def models(candidates: Sequence[Candidate]) -> tuple[Candidate, ...]:
        return tuple(replace(each, coefficients=plain(each.coefficients)) for each in candidates)

    def equation(old: Equation) -> Equation:
        terms, shares = plain(old.terms), plain(old.frequencies)
        return replace(
            old, terms=terms, frequencies=shares, path=models(old.path), rivals=models(old.rivals)
        )

    equations = {field: equation(old) for field, old in pilot.result.equations.items()}
    kept = [each for each in pilot.result.diagnostics if each.code != "too-noisy"]
    result: Result = replace(pilot.result, equations=equations).diagnosed([*kept, *doubts])
    settled = replace(
        pilot.problem, terms=problem.terms, facts=problem.facts, unknowns=problem.unknowns
    )
    return replace(
        pilot,
        result=on_root(lambda: with_posterior(result, problem, posterior), problem.comm),
        problem=settled,
    )
