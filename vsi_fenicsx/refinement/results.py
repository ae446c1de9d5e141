"""Put a refinement into the result: the equations, what was done, and what is still in doubt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.discovery import cautions
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.gauss_newton import MISFIT
from vsi_fenicsx.refinement.initial_guesses import still_fields
from vsi_fenicsx.refinement.model_search import Refined

_WIDE_INTERVAL = 0.2
_FAINT_TERM = 0.03
_SHARPER = 0.7  # the regression's numbers stand if its intervals are this much narrower
_RIVALS_NAMED = 4


def unrefined(result: Result, decision: str, warning: str | None = None) -> Result:
    """The regression's answer, with the reason why it stands."""
    warnings = [*map(_without_advice, result.warnings), *([warning] if warning else [])]
    record = {"status": "failed" if warning else "skipped", "message": warning or decision}
    return _recorded(result, result.equations, warnings, decision, record)


def refined_result(result: Result, refined: Refined, order: Sequence[str]) -> Result:
    """The result with the refined equations. `order` is that of the library. Collective."""
    equations, changed, warnings = dict(result.equations), [], []
    (misfits, faintest), still = _shares(refined), still_fields(result)
    for name, old in result.equations.items():
        new = _estimates(refined, name, order, old.coefficients if misfits[name] > MISFIT else {})
        if name in still or (misfits[name] < MISFIT and _regression_stands(result, name, new)):
            continue
        changed.append(name)
        same = set(new) == set(old.terms)
        equations[name] = replace(old, terms=new) if same else Equation(new, path=old.path)
        found = _cautions(refined, name, new, misfits[name], faintest[name])
        warnings += [f"{name}: {caution}" for caution in found]
        warnings += [
            f"{name}: only the trajectory calls for {term}, and a boundary that is no wall would "
            "look the same. If it is periodic or open, say so with --boundary."
            for term in new
            if term.startswith("flux(") and term not in old.terms
        ]
    if changed and not refined.settled:
        warnings.append(
            "The refinement did not converge, so better coefficients or terms may exist, and the "
            "intervals may be too narrow. Name or protect the terms that you know."
        )
    every = len(changed) == len(equations)
    kept = [
        _without_advice(warning)
        for warning in result.warnings
        if _outlasts(warning, result, equations) or not _is_obsolete(warning, changed, every)
    ]
    record = _record(result, refined, changed, misfits)
    decision = _decision(result, equations, changed, refined)
    return _recorded(result, equations, [*kept, *warnings], decision, record)


def _recorded(
    result: Result,
    equations: Mapping[str, Equation],
    warnings: Sequence[str],
    decision: str,
    record: Mapping[str, Any],
) -> Result:
    decisions = [*result.settings.get("decisions", ()), decision]
    settings = {**result.settings, "decisions": decisions, "refinement": record}
    return replace(result, equations=equations, warnings=tuple(warnings), settings=settings)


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
            low, high = np.clip([value - width, value + width], *refined.constraints.limits(key))
            estimates[term] = Estimate(value, (float(low), float(high)))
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
    doubted = any(w.startswith(f"{name}: ") and cautions.REFINE in w for w in result.warnings)
    if doubted or set(old) != set(new) or not new:
        return False
    before, after = (np.array([terms[t].interval for t in new]) for terms in (old, new))
    overlap = np.all((before[:, 0] <= after[:, 1]) & (after[:, 0] <= before[:, 1]))
    widths = [np.ptp(ends, axis=1)[np.ptp(after, axis=1) > 0] for ends in (before, after)]
    return bool(overlap and widths[1].size and np.median(widths[0] / widths[1]) < _SHARPER)


def _cautions(
    refined: Refined, name: str, terms: Mapping[str, Estimate], misfit: float, faintest: float
) -> Iterator[str]:
    if not terms:
        yield (
            "no term makes a trajectory that follows it. The noise is too high, or the library "
            "lacks the terms."
        )
        return
    if misfit > MISFIT:
        yield (
            f"the refined trajectory misses the data by {misfit:.0%} of its change, beyond "
            "the noise. A term may be missing, or a boundary may be of another kind. The "
            "coefficients are only the best that these terms can do."
        )
    loose = [
        t for t, e in terms.items() if np.ptp(e.interval) > 2 * _WIDE_INTERVAL * abs(e.coefficient)
    ]
    if loose:
        yield (
            f"the data is too noisy or too scarce to fix {cautions.joined(loose)} to within "
            f"{_WIDE_INTERVAL:.0%}."
        )
    if faintest > _FAINT_TERM:
        yield (
            f"there is too much noise to see a term that moves the trajectory by less than "
            f"{faintest:.0%} of its change, so the equation may be incomplete."
        )
    swaps = [
        _difference(set(terms), set(_by_field(other).get(name, ()))) for other in refined.collinear
    ]
    if named := [swap for swap in dict.fromkeys(swaps) if swap][:_RIVALS_NAMED]:
        yield (
            f"the trajectory fits about as well {'; or '.join(named)}. Add an experiment with "
            "another start, or exclude what you know to be absent."
        )


def _difference(mine: set[str], theirs: set[str]) -> str:
    lost, gained = (cautions.joined(sorted(s)) if s else "" for s in (mine - theirs, theirs - mine))
    if lost and gained:
        return f"with {gained} in place of {lost}"
    return f"without {lost}" if lost else f"with {gained}" if gained else ""


def _outlasts(warning: str, result: Result, equations: Mapping[str, Equation]) -> bool:
    """Whether a warning is about something that the trajectories do not examine."""
    larger_twin = any(
        warning.startswith(f"{name}: {cautions.TWINS}")
        and set(old.terms) == set(equations[name].terms)
        and len(old.rivals[0].coefficients) > len(old.terms)
        for name, old in result.equations.items()
        if old.rivals
    )
    return larger_twin or cautions.DISAGREE in warning


def _is_obsolete(warning: str, changed: Sequence[str], every: bool) -> bool:
    """Whether a warning is about the regression's own evidence, which no longer counts."""
    if any(warning.startswith(f"{name}: ") for name in changed):
        return True
    return every and any(kind in warning for kind in (cautions.TWO_FRAMES, cautions.WIDE_TESTS))


def _without_advice(warning: str) -> str:
    return warning.replace(cautions.REFINE, "")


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
        if name in still_fields(result):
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
