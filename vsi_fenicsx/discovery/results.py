"""Put the default method's findings in a result: by name, in the data's units, with reasons."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.discovery.analysis import Analysis
from vsi_fenicsx.discovery.calibration import Step
from vsi_fenicsx.discovery.checks import Evidence, diagnose
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.time_choice import SMOOTH
from vsi_fenicsx.measurement.record import measurement_record
from vsi_fenicsx.model.diagnostics import TWO_FRAMES, Diagnostic, diagnostic, joined
from vsi_fenicsx.model.result import Candidate, Equation, ResidualMap, Result
from vsi_fenicsx.selection.criterion import UNEXPLAINED
from vsi_fenicsx.selection.fits import Fit

_RIVALS = 4
_NOTED = 4e-6  # share of the time derivative's square: 0.2 % of its size
_ROUND_OFF = 1e-14
_MAP_POINTS = 2500


def wide_result(
    problem: Problem,
    method: WideMethod,
    analysis: Analysis,
    fixed: Collection[str],
    calibration: Step,
) -> tuple[Result, list[dict[str, str]], list[EquationFit]]:
    """The result, each experiment's kinds of boundary, and each equation's fit.

    `fixed` names the first experiment's boundaries whose values never change.
    """
    findings, plans = [], [part.plan for part in analysis.assembled]
    for finding in analysis.conclude(calibration.imitated):
        target, subset = finding.target, finding.selection.fit.subset
        added = [
            calibration.variances.get(target.field, {}).get(problem.names[target.free[j]], 0)
            for j in subset
        ]
        findings.append(replace(finding, calibration=np.array(added)))
    real = {f.target.field: f.selection.weighting.noise_scale > 0.5 for f in findings}
    measured = [
        measurement_record(p.measurement, p.survey.frames, p.survey.spread, real) for p in plans
    ]
    kinds = [_kinds(problem, p, w, fixed) for p, w in zip(plans, analysis.walls, strict=True)]
    each = [
        {**p.settings(), "boundaries": k, "measurement": m}
        for p, k, m in zip(plans, kinds, measured, strict=True)
    ]
    equations = {finding.target.field: _equation(problem, finding) for finding in findings}
    settings: dict[str, Any] = {
        "method": "wide",
        **plans[0].settings(),
        "measurement": measured[0],
        "time_rule": analysis.rule.name,
        "hidden_step": analysis.rule.step,
        "skipped_intervals": np.array(analysis.skipped).tolist(),
        "debias": method.debias,
        "seed": method.seed,
        "decisions": [
            *_measurement_notes(measured),
            *_decisions(problem, analysis, kinds),
            *_residual_notes(findings),
            *_flux_notes(problem, equations),
        ],
    }
    exact = all(f.selection.fit.loss < _ROUND_OFF * f.selection.criterion.signal for f in findings)
    # Equations that are exact to round-off have resolved the pattern.
    found = [] if exact else [each for plan in plans for each in plan.diagnostics()]
    if analysis.rule.name == SMOOTH.name and any(len(p.survey.frames) == 2 for p in plans):
        sentence = "two frames cannot show what happened between them. Add frames."
        found.append(
            diagnostic(TWO_FRAMES, None, f"The data may be under-resolved in time: {sentence}")
        )
    found += [each for finding in findings for each in diagnose(Evidence(problem, finding))]
    found += _untested(problem, kinds)
    result = Result(
        equations,
        boundaries=kinds[0],
        settings=settings | ({"experiments": each} if len(plans) > 1 else {}),
        method="wide",
        noise=plans[0].survey.noise,
        periods=plans[0].survey.periods,
    )
    return result.diagnosed(found), kinds, findings


def _equation(problem: Problem, finding: EquationFit) -> Equation:
    target, selection = finding.target, finding.selection
    noise = selection.fit.noise
    whole = max(selection.criterion.signal - selection.null.noise + noise, selection.fit.loss)

    def loss(fit: Fit) -> float:
        # Models amplify noise differently. With the chosen one's for all, only their fit differs.
        error = max(fit.excess + noise, 0.1 * selection.fit.loss)
        return min(error / (whole or 1.0), 1.0)

    def candidate(fit: Fit) -> Candidate:
        return Candidate(
            target.coefficients(problem.names, fit.subset, fit.coefficients), loss(fit)
        )

    fit, (points, residual) = selection.fit, finding.residual
    shown = slice(None, None, -(-len(points) // _MAP_POINTS))
    frequencies = dict(zip(target.free, selection.frequencies.tolist(), strict=True))
    frequencies |= dict.fromkeys(target.fixed, 1.0)
    others = [*selection.collinear, *(other for other, _ in selection.ranked)]
    # Where nothing was selected, the best models that have terms are the rivals.
    others = [o for o in others if (set(fit.subset) - set(o.subset) if fit.subset else o.subset)]
    rivals = (
        [] if finding.still and not fit.subset else list({o.subset: o for o in others}.values())
    )
    return Equation(
        Evidence(problem, finding).estimates,
        loss(fit),
        {problem.names[j]: frequencies[j] for j in sorted(frequencies)},
        tuple(map(candidate, selection.path)),
        tuple(map(candidate, rivals[:_RIVALS])),
        ResidualMap(tuple(map(tuple, points[shown].tolist())), tuple(residual[shown].tolist())),
        problem.time_order,
    )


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


def _kinds(
    problem: Problem, plan: Plan, walls: Collection[str], fixed: Collection[str]
) -> dict[str, str]:
    rings = [name for name, axis in zip(AXES, plan.survey.axes, strict=False) if axis.period]
    kinds = {}
    for name in plan.data.boundaries:
        found = "natural" if name in walls else "dirichlet" if name in fixed else "unknown"
        if name[0] in rings:
            found = "periodic"
        kinds[name] = found if problem.boundary[name] == "auto" else problem.boundary[name]
    return kinds


def _decisions(problem: Problem, analysis: Analysis, kinds: list[dict[str, str]]) -> list[str]:
    plan, rule = analysis.assembled[0].plan, analysis.rule
    survey = plan.survey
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
    lost = sum(
        len(frames) - len(part.plan.survey.frames) - len(part.plan.measurement.bad_frames)
        for frames, part in zip(problem.frames, analysis.assembled, strict=True)
    )
    if lost:
        decisions.append(f"Frames left out for their gaps: {lost}.")
    if analysis.skipped:
        decisions.append(f"Intervals left out as too long to interpolate: {len(analysis.skipped)}.")
    return list(dict.fromkeys(decisions))


def _measurement_notes(records: Sequence[Mapping[str, Any]]) -> list[str]:
    labels = [f" of experiment {n + 1}" * (len(records) > 1) for n in range(len(records))]
    return [
        f"Measurement{label}: {'; '.join(record['found'])}."
        for label, record in zip(labels, records, strict=True)
        if record["found"]
    ]


def _residual_notes(findings: Sequence[EquationFit]) -> list[str]:
    parts = [
        f"{finding.target.field} {100 * np.sqrt(finding.unexplained_share):.2g} %"
        for finding in findings
        if _NOTED < finding.unexplained_share <= UNEXPLAINED
    ]
    note = (
        f"Residual that is not noise, as a share of the time derivative: {', '.join(parts)}. It is "
        "error of discretisation, or else these terms only approximate the law."
    )
    return [note] if parts else []


def _flux_notes(problem: Problem, equations: Mapping[str, Equation]) -> list[str]:
    return [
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
