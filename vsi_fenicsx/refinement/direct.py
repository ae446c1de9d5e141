"""The result of a trajectory fit that no regression came before."""

from collections.abc import Iterable, Mapping, Sequence

from vsi_fenicsx.discovery.posterior import with_posterior
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.model.diagnostics import Diagnostic
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.refinement.model_search import Fitted
from vsi_fenicsx.refinement.trajectory_checks import convergence_check, fit_record, terms_of


def direct_result(
    fitted: Fitted,
    problem: Problem,
    *,
    boundaries: Mapping[str, str],
    noise: Mapping[str, float],
    decisions: Sequence[str],
    diagnostics: Iterable[Diagnostic],
) -> Result:
    """With the posterior's intervals, and any doubt about them or about convergence."""
    constraints, equations = fitted.constraints, {}
    for name in problem.equations:
        terms = {term: Estimate(c, (c, c)) for term, c in terms_of(fitted, name).items()}
        forced = tuple(term for term in terms if not constraints.prices.get((name, term)))
        equations[name] = Equation(terms, forced=forced)
    settings = {"method": "wide", "decisions": list(decisions), "refinement": fit_record(fitted)}
    result = Result(equations, boundaries=boundaries, settings=settings, noise=noise)
    result = result.diagnosed([*diagnostics, *convergence_check(fitted)])
    return with_posterior(result, problem, fitted.posterior)
