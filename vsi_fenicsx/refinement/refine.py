"""Refine a result: the new equations, what was done, and what is still in doubt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.discovery.posterior import with_posterior
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.model.diagnostics import (
    COARSE_FRAMES,
    COARSE_TESTS,
    COLLINEAR,
    DISAGREEMENT,
    TWO_FRAMES,
    Diagnostic,
    coarse_frames,
    diagnostic,
    joined,
    too_noisy,
)
from vsi_fenicsx.model.result import Equation, Estimate, Result, is_exact
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.first_order import as_first_order, as_second_order
from vsi_fenicsx.refinement.gauss_newton import MISFIT
from vsi_fenicsx.refinement.initial_guesses import still_fields
from vsi_fenicsx.refinement.model_search import ModelSearch, Refined

_FAINT_TERM = 0.03
_SHARPER = 0.7  # the regression's numbers stand if its intervals are this much narrower
_RIVALS_NAMED = 4


def refine_result(result: Result, problem: Problem) -> Result:
    """Fit simulated trajectories to the data, starting from a regression's result. Collective.

    If that cannot be done, the result comes back with a warning that says why.
    """
    if not problem.assumptions:  # no regression ran: a couple is fitted by simulation at once
        return result
    if is_exact(result):
        return unrefined(result, "Refinement: not needed, as the regression fits exactly.")
    if len(still_fields(result)) == len(result.equations):
        return unrefined(result, "Refinement: not done, as nothing changes in time.")
    start, system = (
        as_first_order(result, problem) if problem.time_order == 2 else (result, problem)
    )
    try:
        # A wild candidate may overflow on its way to being caught.
        with np.errstate(over="ignore", invalid="ignore"):
            refined = ModelSearch(start, system).run()
    except (VsiError, np.linalg.LinAlgError) as error:
        warning = f"Refinement failed, so this is the regression's answer. {error}"
        return unrefined(result, "Refinement: failed.", warning)
    result = refined_result(start, refined, system)
    return as_second_order(result, problem) if problem.time_order == 2 else result


def unrefined(result: Result, decision: str, warning: str | None = None) -> Result:
    """The regression's answer, with the reason why it stands."""
    failure = [diagnostic("refinement-failed", None, warning)] if warning else []
    record = {"status": "failed" if warning else "skipped", "message": warning or decision}
    return _recorded(result, result.equations, [*result.diagnostics, *failure], decision, record)


def refined_result(result: Result, refined: Refined, problem: Problem) -> Result:
    """The result with the refined equations. Collective."""
    equations, changed, found = dict(result.equations), [], list[Diagnostic]()
    (misfits, faintest), still = _shares(refined), still_fields(result)
    for name, old in result.equations.items():
        new = _estimates(
            refined, name, problem.names, old.coefficients if misfits[name] > MISFIT else {}
        )
        if name in still or (refined.constraints.is_link(name) and misfits[name] < MISFIT):
            continue
        if (
            misfits[name] < MISFIT
            and not refined.posterior
            and _regression_stands(result, name, new)
        ):
            continue
        changed.append(name)
        same = set(new) == set(old.terms)
        equations[name] = (
            replace(old, terms=new) if same else Equation(new, path=old.path, digits=old.digits)
        )
        found += _diagnostics(refined, name, new, misfits[name], faintest[name])
        for term in (
            term for term in new if problem.facts[term].on_boundary and term not in old.terms
        ):
            sentence = (
                f"only the trajectory calls for {term}, and a boundary that is no wall would look "
                "the same. If it is periodic or open, say so with --boundary."
            )
            found.append(diagnostic("trajectory-flux", name, sentence, [term]))
    if changed and not refined.settled:
        sentence = (
            "The refinement did not converge, so better coefficients or terms may exist, and the "
            "intervals may be too narrow. Name or protect the terms that you know."
        )
        found.append(diagnostic("not-converged", None, sentence))
    kept = [each for each in result.diagnostics if _outlasts(each, result, equations, changed)]
    record = _record(result, refined, changed, misfits)
    decision = _decision(result, equations, changed, refined)
    found = [each for each in found if not (refined.posterior and each.code == "too-noisy")]
    result = _recorded(result, equations, [*kept, *found], decision, record)
    return with_posterior(result, problem, refined.posterior) if refined.posterior else result


def _recorded(
    result: Result,
    equations: Mapping[str, Equation],
    diagnostics: Sequence[Diagnostic],
    decision: str,
    record: Mapping[str, Any],
) -> Result:
    decisions = [*result.settings.get("decisions", ()), decision]
    settings = {**result.settings, "decisions": decisions, "refinement": record}
    return replace(result, equations=equations, settings=settings).diagnosed(
        coarse_frames(d.field, d.terms[0], d.figures["shift"], refined=True)
        if d.code == COARSE_FRAMES
        else d
        for d in diagnostics
    )


def _estimates(
    refined: Refined, name: str, order: Sequence[str], doubted: Mapping[str, float]
) -> dict[str, Estimate]:
    """One equation. Its intervals reach `doubted`, the regression's values.

    Where the model is wrong, the answer depends on how the data is weighed, and the two methods
    weigh it differently.
    """
    estimates = {}
    for term in order:
        if (key := (name, term)) in refined.trial.coefficients:
            value, width = refined.trial.coefficients[key], refined.half_widths.get(key, 0.0)
            width = np.hypot(width, value - doubted.get(term, value))
            estimates[term] = Estimate.around(value, width, refined.constraints.limits(key))
    return estimates


def _shares(refined: Refined) -> tuple[dict[str, float], dict[str, float]]:
    """Over each field's change: the misfit that is not noise, and the least effect of a term."""
    trial, comparison = refined.trial, refined.comparison
    least = np.minimum((comparison.rule.threshold if comparison else 0.0) / trial.change, 1)
    names = trial.segments[0].window.experiment.names
    misfits, faintest = trial.misfits.tolist(), np.sqrt(least).tolist()
    return dict(zip(names, misfits, strict=True)), dict(zip(names, faintest, strict=True))


def _regression_stands(result: Result, name: str, new: Mapping[str, Estimate]) -> bool:
    """Whether the regression agrees and is clearly the more precise, as it is on clean data."""
    old = result.equations[name].terms
    doubted = any((each.field, each.code) == (name, COARSE_FRAMES) for each in result.diagnostics)
    if doubted or set(old) != set(new) or not new:
        return False
    before, after = (np.array([terms[t].interval for t in new]) for terms in (old, new))
    overlap = np.all((before[:, 0] <= after[:, 1]) & (after[:, 0] <= before[:, 1]))
    widths = [np.ptp(ends, axis=1)[np.ptp(after, axis=1) > 0] for ends in (before, after)]
    return bool(overlap and widths[1].size and np.median(widths[0] / widths[1]) < _SHARPER)


def _diagnostics(
    refined: Refined, name: str, terms: Mapping[str, Estimate], misfit: float, faintest: float
) -> Iterator[Diagnostic]:
    if not terms:
        advice = "The noise is too high, or the library lacks the terms."
        yield diagnostic("no-terms", name, f"no term makes a trajectory that follows it. {advice}")
        return
    if misfit > MISFIT:
        sentence = (
            f"the refined trajectory misses the data by {misfit:.0%} of its change, beyond "
            "the noise. A term may be missing, or a boundary may be of another kind. The "
            "coefficients are only the best that these terms can do."
        )
        yield diagnostic("trajectory-misfit", name, sentence, share=misfit)
    yield from too_noisy(
        name, {t: (e.coefficient, np.ptp(e.interval) / 2) for t, e in terms.items()}
    )
    if faintest > _FAINT_TERM:
        sentence = (
            f"there is too much noise to see a term that moves the trajectory by less than "
            f"{faintest:.0%} of its change, so the equation may be incomplete."
        )
        yield diagnostic("hidden-term", name, sentence, share=faintest)
    others = [set(_by_field(other).get(name, ())) for other in refined.collinear]
    swaps = {_difference(set(terms), other): other ^ set(terms) for other in others}
    if named := [swap for swap in swaps if swap][:_RIVALS_NAMED]:
        sentence = (
            f"the trajectory fits about as well {'; or '.join(named)}. Add an experiment with "
            "another start, or exclude what you know to be absent."
        )
        yield diagnostic(COLLINEAR, name, sentence, sorted({t for s in named for t in swaps[s]}))


def _difference(mine: set[str], theirs: set[str]) -> str:
    lost, gained = (joined(sorted(s)) for s in (mine - theirs, theirs - mine))
    if lost and gained:
        return f"with {gained} in place of {lost}"
    return f"without {lost}" if lost else f"with {gained}" if gained else ""


def _outlasts(
    found: Diagnostic, result: Result, equations: Mapping[str, Equation], changed: Sequence[str]
) -> bool:
    """Whether one of the regression's diagnostics is about what the trajectories do not examine."""
    if found.field is None:
        return len(changed) < len(equations) or found.code not in (
            TWO_FRAMES,
            COARSE_TESTS,
            "undetermined",
            "not-converged",
        )
    same = set(result.equations[found.field].terms) == set(equations[found.field].terms)
    if found.code in ("equality-contradicted", "free-function"):
        return same
    larger_rival = found.code == COLLINEAR and found.figures.get("more_terms", 0) > 0
    return found.field not in changed or found.code == DISAGREEMENT or (same and larger_rival)


def _by_field(coefficients: Coefficients) -> dict[str, dict[str, float]]:
    nested: dict[str, dict[str, float]] = {}
    for (name, term), value in sorted(coefficients.items()):
        nested.setdefault(name, {})[term] = value
    return nested


def _decision(
    result: Result, equations: Mapping[str, Equation], changed: Sequence[str], refined: Refined
) -> str:
    segments = refined.trial.segments
    kind = "trajectory" if len(segments) == 1 else "trajectories"
    steps = " of backward Euler steps" if np.isinf(segments[0].window.experiment.lag) else ""
    sentences = [f"Refinement: fitted {len(segments)} {kind}{steps}, start included."]
    for name, equation in equations.items():
        if name in still_fields(result) or refined.constraints.is_link(name):
            continue
        if name not in changed:
            sentences.append(f"For {name} the regression agrees and is more precise, so it stands.")
        elif swap := _difference(set(result.equations[name].terms), set(equation.terms)):
            sentences.append(f"{name} fits better {swap}.")
    return " ".join(sentences)


def _record(
    result: Result, refined: Refined, changed: Sequence[str], misfits: Mapping[str, float]
) -> dict[str, Any]:
    trial = refined.trial
    experiments = [
        {
            "nodes": experiment.level.exchange.total,
            "degree": experiment.level.domain.degree,
            "start_times": [float(experiment.times[s.window.frames[0]]) for s in segments],
            "steps": sum(segment.window.steps for segment in segments),
            "residual": dict(zip(experiment.names, np.sqrt(variance).tolist(), strict=True)),
        }
        for experiment, variance in trial.variances.items()
        for segments in [trial.of(experiment)]
    ]
    compared = [
        {
            "terms": {name: list(terms) for name, terms in _by_field(other.coefficients).items()},
            "excess": other.excess,
            "verdict": other.verdict,
        }
        for other in refined.attempts
    ]
    return {
        "status": "converged" if refined.settled else "not converged",
        "refined": list(changed),
        "regression": result.coefficients,
        "misfit": dict(misfits),
        "experiments": experiments,
        "compared": compared,
    }
