"""Fit equations with hidden fields, and say what the data cannot fix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import weights_of
from vsi_fenicsx.hidden import gauge, search
from vsi_fenicsx.hidden.course import Course
from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.hidden.driving import Driver
from vsi_fenicsx.hidden.first_model import damping_terms, first_model
from vsi_fenicsx.hidden.hidden_checks import hidden_checks, name_of
from vsi_fenicsx.hidden.level_scores import levelled
from vsi_fenicsx.hidden.partial_view import PartialView
from vsi_fenicsx.hidden.roles import Roles
from vsi_fenicsx.hidden.stage import Stage
from vsi_fenicsx.hidden.still_share import still_shares
from vsi_fenicsx.library.formulas import text_of
from vsi_fenicsx.model.diagnostics import joined
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.direct import direct_result
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.model_search import Fitted, ModelSearch, Start


def fit_hidden(view: PartialView, method: WideMethod) -> Result:
    """Collective.

    Raises:
        ComputationError: If the fit does not converge.
    """
    return on_root(lambda: _fit(view, method), view.problem.comm)


def first_residuals(
    view: PartialView, method: WideMethod, model: Coefficients
) -> list[DrivenResidual]:
    """One for each experiment. Rank-local."""
    roles = Roles.of(view.observing, view.problem)
    stages = [Stage(view.problem, data, i, method) for i, data in enumerate(view.experiments)]
    return [DrivenResidual.begin(Course(Driver(stage, roles)), model) for stage in stages]


def _fit(view: PartialView, method: WideMethod) -> Result:
    problem = view.problem
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = first_residuals(view, method, weights_of(problem))
        constraints = Constraints.of(_well_posed(problem, residuals[0]))
        if constraints.selects and residuals[0].course.roles.free:
            constraints, conventions, start = search.first_family(
                residuals, constraints, view.guess
            )
        else:
            conventions = gauge.conventions(residuals[0].course.driver, constraints)
            constraints = gauge.held(constraints, conventions)
            keys = search.first_keys(constraints)
            start = first_model(residuals, constraints, keys, view.guess)

    fitted = ModelSearch(constraints).run(lambda _: start.residuals, [Start(start.coefficients)])
    if not fitted.trial.converged:
        raise ComputationError(
            "The fit with hidden fields did not converge, so it has no answer. Check the terms, or "
            'give a start, as with --guess "v:lap(v)=1".'
        )
    return _result(view, fitted, conventions)


def _well_posed(problem: Problem, residual: DrivenResidual) -> Problem:
    """Bound a free field's only term of spreading, so that the fit can come to rest at zero."""
    spreads = damping_terms(
        residual, [*Constraints.of(problem).prices], residual.course.roles.free
    )[1]
    bounds = {
        f"{u}:{term}": (0.0, None) if unit > 0 else (None, 0.0)
        for (u, term), unit in spreads.items()
        if sum(key[0] == u for key in spreads) == 1
    }
    return replace(problem, prior=replace(problem.prior, bounds={**bounds, **problem.prior.bounds}))


def _result(view: PartialView, fitted: Fitted, conventions: Sequence[gauge.Convention]) -> Result:
    residuals = [each for each in fitted.trial.residuals if isinstance(each, DrivenResidual)]
    residual = residuals[0]
    stage, observing = residual.course.stage, view.observing
    shares = dict(still_shares(fitted, residual))
    result = direct_result(
        fitted,
        fitted.constraints.problem,
        boundaries=stage.boundaries,
        noise={**stage.plan.survey.noise, **_hidden_noise(residual)},
        decisions=[*_decisions(residual, conventions), *_share_notes(shares)],
        diagnostics=hidden_checks(fitted, residual, conventions),
    )
    settings = {**result.settings, "refinement": levelled(result.settings["refinement"], residuals)}
    with_equations = (u for u in observing.fields if u in (*result.equations, *observing.hidden))
    return replace(
        result,
        equations={u: result.equations.get(u, Equation({})) for u in with_equations},
        settings=settings | {"shares": json_value(shares)} if shares else settings,
        periods=stage.plan.survey.periods,
        hidden=observing.hidden,
        observed={name: text_of(formula) for name, formula in observing.formulas.items()},
    )


def _hidden_noise(residual: DrivenResidual) -> dict[str, float]:
    """What the data's noise becomes in each hidden field, so that a forecast can smooth it."""
    stage, hidden = residual.course.stage, residual.course.roles.observing.hidden
    try:
        own, other = residual.outcome.fields, residual.noisier.outcome.fields
    except ComputationError:
        return {}
    first = stage.data.names[0]
    scale = stage.plan.survey.noise[first] / (float(stage.noise[first].std()) or np.inf)
    return {name: scale * float(np.std(other[name] - own[name])) for name in hidden}


def _share_notes(shares: Mapping[str, Estimate]) -> Iterator[str]:
    for name, share in shares.items():
        low, high = share.interval
        yield (
            f"{share.coefficient:z.1%} of the first frame's pattern is {name}, with a 95 % "
            f"interval of {low:z.1%} to {high:z.1%}."
        )


def _decisions(residual: DrivenResidual, conventions: Sequence[gauge.Convention]) -> Iterator[str]:
    roles, stage = residual.course.roles, residual.course.stage
    for name, formula in roles.observing.formulas.items():
        yield f"The data's {name} is {text_of(formula)}."
    if roles.free:
        yield f"Hidden, and simulated with the data driving: {joined(roles.free)}."
    if residual.is_at_rest:
        yield f"The start of {joined(roles.free)} is taken to be at rest, which scores best."
    for each in (each for each in conventions if each.change.kind != gauge.MIXTURE):
        free = f"No data can fix the {each.change.kind} of {each.change.field}"
        if each.key is None:
            yield f"{free}, and no coefficient depends on it."
        else:
            name = name_of(each.key)
            yield f"{free}, so {name} is set to {each.value:g}. Choose otherwise with --fix."
    spreads = damping_terms(residual, [*residual.coefficients], roles.free)[1]
    if spreads and (
        sides := [s for s, kind in stage.boundaries.items() if kind not in ("natural", "periodic")]
    ):
        fields = joined(sorted({u for u, _ in spreads}))
        yield f"Nothing of {fields} is taken to cross {joined(sides)}."
