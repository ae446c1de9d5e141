"""Reasons not to trust a fitted trajectory. They come last, and steer nothing."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.model.diagnostics import COLLINEAR, Diagnostic, diagnostic, joined
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.gauss_newton import MISFIT
from vsi_fenicsx.refinement.model_search import Fitted
from vsi_fenicsx.selection import constants

_FAINT_TERM = 0.03
_RIVALS_NAMED = 4
_OWN_ERROR = 0.01  # of the change: what smoothed boundary values can leave under the true law
_PROVEN = 10.0  # times what chance, the floor and the simulation's error could leave


def by_field(coefficients: Coefficients) -> dict[str, dict[str, float]]:
    """The same, by field and then by term."""
    nested: dict[str, dict[str, float]] = {}
    for (name, term), value in sorted(coefficients.items()):
        nested.setdefault(name, {})[term] = value
    return nested


def misfits_of(fitted: Fitted) -> dict[str, float]:
    """For each field, the misfit that is not noise, as a share of its change."""
    return dict(zip(fitted.trial.residuals[0].names, fitted.trial.misfits.tolist(), strict=True))


def misfitting(fitted: Fitted) -> list[str]:
    """The fields that are missed by a large share of their change, or beyond all doubt."""
    trial, yardstick = fitted.trial, fitted.trial.yardstick
    doubts = trial.scaled([residual.scatter.doubt for residual in trial.residuals])
    noise = trial.scaled([residual.squares for residual in trial.residuals]) - trial.excess
    least = _PROVEN * (yardstick.chance + yardstick.floor + doubts) + constants.NOISE_DOUBT * noise
    is_missed = (trial.misfits > MISFIT) | ((trial.misfits > _OWN_ERROR) & (trial.excess > least))
    return np.compress(is_missed, trial.residuals[0].names).tolist()


def field_checks(fitted: Fitted, name: str, causes: str) -> Iterator[Diagnostic]:
    """Those of one equation. `causes` says what a misfit may mean in this kind of experiment."""
    trial, terms = fitted.trial, set(by_field(fitted.trial.coefficients).get(name, ()))
    if not terms:
        advice = "The noise is too high, or the library lacks the terms."
        yield diagnostic("no-terms", name, f"no term makes a trajectory that follows it. {advice}")
        return
    if name in misfitting(fitted):
        share = misfits_of(fitted)[name]
        sentence = (
            f"the fitted trajectory misses the data by {share:.{int(share < MISFIT)}%} of its "
            f"change, beyond the noise. {causes} The coefficients are only the best that these "
            "terms can do."
        )
        yield diagnostic("trajectory-misfit", name, sentence, share=share)
        return
    change = trial.change[list(trial.residuals[0].names).index(name)]
    if (faintest := min(np.sqrt(fitted.faintest / change), 1)) > _FAINT_TERM:
        sentence = (
            f"there is too much noise to see a term that moves the trajectory by less than "
            f"{faintest:.0%} of its change, so the equation may be incomplete. Name any that you "
            "expect with --protect."
        )
        yield diagnostic("hidden-term", name, sentence, share=faintest)


def rival_check(name: str, own: Coefficients, rivals: Sequence[Coefficients]) -> list[Diagnostic]:
    """The diagnostic, if any, that other terms in this equation fit about as well."""
    terms = set(by_field(own).get(name, ()))
    others = [set(by_field(other).get(name, ())) for other in rivals]
    swaps = {difference(terms, other): other ^ terms for other in others}
    if not (named := [swap for swap in swaps if swap][:_RIVALS_NAMED]):
        return []
    sentence = (
        f"the trajectory fits about as well {'; or '.join(named)}. Add an experiment with "
        "another start, or exclude what you know to be absent."
    )
    return [diagnostic(COLLINEAR, name, sentence, sorted({t for s in named for t in swaps[s]}))]


def convergence_check(fitted: Fitted) -> list[Diagnostic]:
    """The diagnostic, if the fit or the search stopped early."""
    sentence = (
        "The trajectory fit did not converge, so better coefficients or terms may exist, and the "
        "intervals may be too narrow. Name or protect the terms that you know."
    )
    return [] if fitted.settled else [diagnostic("not-converged", None, sentence)]


def difference(mine: set[str], theirs: set[str]) -> str:
    """How other terms differ from these, in words."""
    lost, gained = (joined(sorted(s)) for s in (mine - theirs, theirs - mine))
    if lost and gained:
        return f"with {gained} in place of {lost}"
    return f"without {lost}" if lost else f"with {gained}" if gained else ""


def fit_record(fitted: Fitted) -> dict[str, Any]:
    """What was fitted and compared, as JSON values."""
    experiments = []
    for residual in fitted.trial.residuals:
        sizes = np.sqrt(residual.scatter.variance).tolist()
        experiments.append(
            {**residual.record(), "residual": dict(zip(residual.names, sizes, strict=True))}
        )
    compared = [
        {
            "terms": {name: list(terms) for name, terms in by_field(other.coefficients).items()},
            "excess": other.excess,
            "verdict": other.verdict,
        }
        for other in fitted.attempts
    ]
    return {
        "status": "converged" if fitted.settled else "not converged",
        "misfit": misfits_of(fitted),
        "score": _score_record(fitted),
        "experiments": experiments,
        "compared": compared,
    }


def _score_record(fitted: Fitted) -> dict[str, Any]:
    """What scores the fit under another's yardstick. A function counts by its freedom."""
    trial, quadratic = fitted.trial, fitted.quadratic
    solution = fitted.constraints.solved(quadratic.keys, quadratic.rows(), quadratic.values)
    shares = sorted(quadratic.shares.values(), reverse=True)
    return {
        "squares": [residual.squares.tolist() for residual in trial.residuals],
        "absorbed": sum(residual.scatter.absorbed for residual in trial.residuals),
        "penalty": trial.penalty,
        "shares": shares[: round(solution.found.freedom.sum())],
        "yardstick": json_value(trial.yardstick),
    }


def terms_of(fitted: Fitted, name: str) -> dict[str, float]:
    """One equation's coefficients, in the library's order."""
    coefficients, names = fitted.trial.coefficients, fitted.constraints.problem.names
    return {term: coefficients[name, term] for term in names if (name, term) in coefficients}
