"""Reasons not to trust a fit with hidden fields. They come last, and steer nothing."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.mending import what_was_mended
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import WEIGHT
from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.hidden.gauge import MIXTURE, Convention
from vsi_fenicsx.model.diagnostics import Diagnostic, diagnostic, joined
from vsi_fenicsx.refinement.continuation import Continuation
from vsi_fenicsx.refinement.gauss_newton import score
from vsi_fenicsx.refinement.model_search import Fitted
from vsi_fenicsx.refinement.trajectory_checks import field_checks, rival_check

_CAUSES = (
    "A term may be missing, a hidden field may cross an open boundary (give --boundary periodic if "
    "the view wraps round), or the fit may have found only a local best: try a --guess."
)
_LOOSE = 0.1  # a share of a number


def hidden_checks(
    fitted: Fitted, residual: DrivenResidual, conventions: Sequence[Convention]
) -> Iterator[Diagnostic]:
    """All of them."""
    model = fitted.trial.coefficients
    for name in residual.names:
        yield from field_checks(fitted, name, _CAUSES)
        growth = residual.symbols.of(model, name, name)
        if growth[-1] > max(growth[: len(growth) // 2].max(), 0) + residual.course.stage.rate:
            sentence = "the equation is ill-posed: it makes ever shorter waves grow ever faster."
            yield diagnostic("ill-posed", name, sentence)
    for name in fitted.constraints.problem.equations:
        yield from rival_check(name, model, fitted.collinear)
    for own in fitted.trial.residuals:
        assert isinstance(own, DrivenResidual)
        yield from what_was_mended(own.course.stage.plan)
    yield from _needless(fitted, residual)
    yield from _undetermined(fitted)
    for each in conventions:
        if each.change.kind == MIXTURE and each.key:
            v, names = each.change.field, [*map(name_of, each.moved)]
            sentence = (
                f"No data can tell {v} from {v} plus a multiple of {each.change.added}, which "
                f"changes {joined(names)} together. So {name_of(each.key)} is set to "
                f"{each.value:g}. Give one of them with --fix, or leave one out."
            )
            yield diagnostic("undetermined", None, sentence, names)


def _needless(fitted: Fitted, residual: DrivenResidual) -> Iterator[Diagnostic]:
    """If the measured fields' own terms score as well alone."""
    roles, trial, constraints = residual.course.roles, fitted.trial, fitted.constraints
    if roles.tied or not roles.free:
        return
    facts, hidden = constraints.problem.facts, set(roles.free)
    plain = {
        (field, term): value
        for (field, term), value in trial.coefficients.items()
        if field == WEIGHT or hidden.isdisjoint([field, *facts[term].fields])
    }
    residuals = [
        replace(each, coefficients=plain, is_at_rest=True, earlier=None)
        for each in trial.residuals
        if isinstance(each, DrivenResidual)
    ]
    to_beat = score(trial, constraints)
    with suppress(ComputationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        rival = replace(trial, coefficients=plain, residuals=residuals)
        if constraints.adjustable(plain) and not constraints.problem.equalities:
            rival = Continuation(constraints).against(rival, to_beat)
        if score(rival, constraints) <= to_beat:
            sentence = (
                f"The data gives no sign of {joined(roles.free)}: the other terms score as well "
                "alone. Do not report its terms, and leave out --hidden."
            )
            yield diagnostic("needless-field", None, sentence)


def _undetermined(fitted: Fitted) -> Iterator[Diagnostic]:
    """Each direction along which the numbers may move by more than their own size."""
    posterior = fitted.posterior
    keys = [
        k
        for k, root in posterior.roots.items()
        if posterior.values[k] and not _is_weight(fitted, k)
    ]
    if len(keys) < 2:
        return
    relative = np.array([posterior.roots[key] / posterior.values[key] for key in keys])
    # A number that is about zero has a huge relative error, and must not hide the others.
    errors = np.linalg.norm(relative, axis=1)
    loose = np.flatnonzero(errors > 1)
    if len(loose) < 2:
        return
    directions, sizes, _ = np.linalg.svd(relative[loose] / errors[loose, None], full_matrices=False)
    for direction in directions.T[sizes**2 > 2 - _LOOSE]:
        members = loose[np.abs(direction) > 0.5 * np.abs(direction).max()]
        moves = (errors[loose] * direction)[np.isin(loose, members)] * [
            posterior.values[keys[i]] for i in members
        ]
        names = [name_of(keys[i]) for i in members]
        ratio = " : ".join(f"{move:+.2g}" for move in moves / moves[0])
        sentence = (
            f"The data cannot fix {joined(names)} apart: changing them together in the ratio "
            f"{ratio} hardly changes the fit. Give one of them with --fix."
        )
        yield diagnostic("undetermined", None, sentence, names)


def _is_weight(fitted: Fitted, key: Key) -> bool:
    """Whether it is one of a function's many."""
    return key[0] == WEIGHT and bool(fitted.constraints.problem.unknowns[name_of(key)].use.of)


def name_of(key: Key) -> str:
    """As flags spell it."""
    return key[1].partition("#")[0] if key[0] == WEIGHT else ":".join(key)
