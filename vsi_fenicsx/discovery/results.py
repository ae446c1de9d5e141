"""Put the default method's findings in a result: by name, in the data's units, with reasons."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule, long_intervals
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.discovery.boundary_choice import Boundaries
from vsi_fenicsx.discovery.checks import UNEXPLAINED, Findings, diagnose
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.mending import what_was_mended
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.trials import Trial
from vsi_fenicsx.measurement.record import measurement_record
from vsi_fenicsx.model.covariance import combined, from_roots, qualified
from vsi_fenicsx.model.diagnostics import TWO_FRAMES, Diagnostic, diagnostic, joined
from vsi_fenicsx.model.result import Candidate, Equation, ResidualMap, Result
from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.subsets import elimination

_RIVALS = 4
_NOTED = 4e-6  # share of the time derivative's square: 0.2 % of its size
_MAP_POINTS = 2500


def wide_result(
    trial: Trial,
    boundaries: Boundaries,
    fits: Sequence[EquationFit],
    fixed: Collection[str],
    reserve: Collection[str],
) -> Result:
    """The result of a trial.

    Args:
        fixed: The first experiment's boundaries whose values never change.
        reserve: Terms that are listed only if they are selected.
    """
    problem, method = trial.evidence.problem, trial.evidence.method
    plans = [series.plan for series in trial.evidence.series]
    real = {fit.target.field: fit.estimated.weighting.noise_scale > 0.25 for fit in fits}
    measured = [
        measurement_record(p.measurement, p.survey.frames, p.survey.spread, real) for p in plans
    ]
    pairs = zip(plans, boundaries.walls, strict=True)
    kinds = [boundary_kinds(problem, plan, walls, fixed) for plan, walls in pairs]
    each = [
        {**p.settings(), "boundaries": k, "measurement": m}
        for p, k, m in zip(plans, kinds, measured, strict=True)
    ]
    equations = {fit.target.field: _equation(problem, fit, reserve) for fit in fits}
    skipped = [p.times[i : i + 2].tolist() for p in plans for i in long_intervals(p.times)]
    settings: dict[str, Any] = {
        "method": "wide",
        **plans[0].settings(),
        "measurement": measured[0],
        "time_rule": trial.rule.name,
        "hidden_step": trial.rule.step,
        "skipped_intervals": skipped,
        "debias": method.debias,
        "seed": method.seed,
        "decisions": [
            *_measurement_notes(measured),
            *_decisions(problem, plans, trial.rule, kinds),
            *[f"Intervals left out as too long to interpolate: {len(skipped)}."] * bool(skipped),
            *_residual_notes(fits),
            *_flux_notes(problem, equations, boundaries),
        ],
    }
    # Samples that leave nothing to explain have resolved the pattern.
    is_resolved = all(fit.estimated.unexplained < _NOTED and fit.target.free for fit in fits)
    found = [] if is_resolved else [each for plan in plans for each in plan.diagnostics()]
    if trial.rule.name == TimeRule().name and any(len(plan.times) == 2 for plan in plans):
        sentence = "two frames cannot show what happened between them. Add frames."
        found.append(
            diagnostic(TWO_FRAMES, None, f"The data may be under-resolved in time: {sentence}")
        )
    found += [each for plan in plans for each in what_was_mended(plan)]
    found += [each for fit in fits for each in diagnose(Findings(trial.evidence, fit))]
    found += _untested(problem, kinds)
    result = Result(
        equations,
        boundaries=kinds[0],
        settings=settings | ({"experiments": each} if len(plans) > 1 else {}),
        method="wide",
        noise=plans[0].survey.noise,
        periods=plans[0].survey.periods,
        covariance=combined(
            from_roots(dict(zip(coefficient_names(problem, fit), fit.root, strict=True)))
            for fit in fits
        ),
    )
    return result.diagnosed(found)


def coefficient_names(problem: Problem, fit: EquationFit) -> list[str]:
    """Those of an equation's free terms, as a covariance has them."""
    return [qualified(fit.target.field, problem.names[j]) for j in fit.target.free]


def _equation(problem: Problem, fit: EquationFit, reserve: Collection[str]) -> Equation:
    target, ranking, names = fit.selected.target, fit.selected.ranking, problem.names
    system, count = fit.selected.score.system(ranking.best.weights), len(fit.target.free)
    best, empty = system.fit(ranking.best.subset), system.fit(())

    def loss(other: Fit) -> float:
        # Models amplify noise differently. With the chosen one's for all, only their fit differs.
        error = max(other.excess + best.noise, 0.1 * best.loss)
        return min(error / (max(empty.excess + best.noise, best.loss) or 1.0), 1.0)

    def candidate(other: Fit) -> Candidate:
        return Candidate(target.coefficients(names, other.subset, other.coefficients), loss(other))

    terms = fit.target.estimates(names, tuple(range(count)), fit.coefficients, fit.half_widths)
    chosen = Candidate({name: each.coefficient for name, each in terms.items()}, loss(best))
    visited = system.fit_all({*elimination(system), *(model.subset for model in ranking.models)})
    by_size = groupby(visited, key=lambda other: len(other.subset))
    path = {n: candidate(min(fits, key=lambda other: other.excess)) for n, fits in by_size}
    # Where nothing was selected, the best models that have terms are the rivals.
    others = [m.subset for m in ranking.models[1:] if set(best.subset) - set(m.subset) or not count]
    whole = next(each for each in problem.targets if each.field == target.field)
    shares = {j: ranking.frequency(i) for i, j in enumerate(target.free)}
    shares = {j: shares.get(j, float(names[j] in terms)) for j in (*whole.free, *whole.fixed)}
    shown = slice(None, None, -(-len(fit.places) // _MAP_POINTS))
    return Equation(
        terms,
        chosen.loss,
        {
            names[j]: shares[j]
            for j in sorted(shares)
            if names[j] in terms or names[j] not in reserve
        },
        tuple(each for _, each in sorted((path | {count: chosen}).items())),
        tuple(candidate(system.fit(subset)) for subset in others[: _RIVALS * (not fit.still)]),
        ResidualMap(
            tuple(map(tuple, fit.places[shown].tolist())), tuple(fit.residual[shown].tolist())
        ),
        problem.time_order,
        forced=tuple(names[j] for j in sorted([*whole.kept, *whole.fixed])),
        digits=_digits(fit),
    )


def _digits(fit: EquationFit) -> int:
    """Enough that rounding changes the right-hand side by well under a per cent."""
    largest = np.max(np.abs(fit.coefficients) * fit.system.sizes[:-1], initial=0)
    cancelling = max(largest / fit.system.sizes[-1], 1.0)
    return min(max(3 + int(np.ceil(np.log10(cancelling))), 4), 16)


def _untested(problem: Problem, kinds: Sequence[Mapping[str, str]]) -> Iterator[Diagnostic]:
    """The user's own boundary terms that no row could test."""
    walls = {side for sides in kinds for side, kind in sides.items() if kind == "natural"}
    offered = {problem.names[j] for target in problem.targets for j in target.free}
    for term in problem.terms:
        facts = problem.facts[term.name]
        unseen = problem.misses(term.name, walls) or (facts.on_boundary and not walls)
        if unseen and term.name in offered and not term.shipped:
            sides = joined(sorted(facts.boundaries)) or "the boundary"
            sentence = (
                f"{term.name} was not tested, as the rows at {sides} were left out. If it is all "
                "that crosses there, call that boundary natural with --boundary."
            )
            yield diagnostic("untested-term", None, sentence, [term.name])


def boundary_kinds(
    problem: Problem, plan: Plan, walls: Collection[str], fixed: Collection[str]
) -> dict[str, str]:
    """What was given or found of each of one experiment's boundaries."""
    rings = [name for name, axis in zip(AXES, plan.survey.axes, strict=False) if axis.period]
    kinds = {}
    for name in plan.data.boundaries:
        found = "natural" if name in walls else "dirichlet" if name in fixed else "unknown"
        if name[0] in rings:
            found = "periodic"
        kinds[name] = found if problem.boundary[name] == "auto" else problem.boundary[name]
    return kinds


def _decisions(
    problem: Problem, plans: Sequence[Plan], rule: TimeRule, kinds: list[dict[str, str]]
) -> list[str]:
    plan, survey = plans[0], plans[0].survey
    shares = {
        name: 100 * survey.noise[name] / (survey.spread[name] or 1) for name in problem.fields
    }
    levels = [f"{name} {survey.noise[name]:.2g} ({share:.2g} %)" for name, share in shares.items()]
    time = "backward Euler steps" if rule.name == BACKWARD_EULER else f"the {rule.name} rule"
    if rule.step:
        direction = "backward" if rule.step > 0 else "forward"
        time += f", over {direction} Euler steps of {abs(rule.step):.2g}"
    space = "their own elements" if plan.nodal else "a spline fit"
    decisions = [f"Noise: {', '.join(levels)}. Fields: {space}. Between frames: {time}."]
    for number, sides in enumerate(kinds, 1):
        label = f" of experiment {number}" if any(k != kinds[0] for k in kinds) else ""
        decisions.append(f"Boundaries{label}: {_grouped(sides)}.")
    if (spans := max(len(each.spans) for each in plans)) > 1:
        decisions.append(f"The holes move, so each of {spans} spans of time has its own tests.")
    return list(dict.fromkeys(decisions))


def _measurement_notes(records: Sequence[Mapping[str, Any]]) -> list[str]:
    labels = [f" of experiment {n + 1}" * (len(records) > 1) for n in range(len(records))]
    return [
        f"Measurement{label}: {'; '.join(record['found'])}."
        for label, record in zip(labels, records, strict=True)
        if record["found"]
    ]


def _residual_notes(fits: Sequence[EquationFit]) -> list[str]:
    parts = [
        f"{fit.target.field} {100 * np.sqrt(fit.estimated.unexplained):.2g} %"
        for fit in fits
        if _NOTED < fit.estimated.unexplained <= UNEXPLAINED
    ]
    note = (
        f"Residual that is not noise, as a share of the time derivative: {', '.join(parts)}. It is "
        "error of discretisation, or else these terms only approximate the law."
    )
    return [note] if parts else []


def _flux_notes(
    problem: Problem, equations: Mapping[str, Equation], boundaries: Boundaries
) -> list[str]:
    doubts = [
        f"What crosses {side} is about {' + '.join(dict.fromkeys(terms))}, but may as well be any "
        f"influx. If {side} is a true surface, give --boundary {side}=natural."
        for side, terms in boundaries.doubtful.items()
    ]
    return doubts + [
        f"If {side} is the edge of a crop, {term} is only the mean flow across it."
        for term in dict.fromkeys(
            term for equation in equations.values() for term in equation.terms
        )
        for side in sorted(problem.facts[term].boundaries)
        if problem.boundary[side] == "auto"
    ]


def _grouped(sides: Mapping[str, str]) -> str:
    unused = {"dirichlet": " (rows there left out)", "unknown": " (rows there left out)"}
    return "; ".join(
        f"{', '.join(name for name in sides if sides[name] == kind)} {kind}{unused.get(kind, '')}"
        for kind in dict.fromkeys(sides.values())
    )


def selected_terms(result: Result) -> set[str]:
    """The terms of all of a result's equations."""
    return {term for equation in result.equations.values() for term in equation.terms}
