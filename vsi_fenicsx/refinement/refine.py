"""Refine a result, unless there is no need or no way."""

import numpy as np

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.initial_guesses import still_fields
from vsi_fenicsx.refinement.model_search import ModelSearch
from vsi_fenicsx.refinement.results import refined_result, unrefined

_EXACT = 1e-5  # an interval's width over its coefficient; no simulation here is more accurate


def refine_result(result: Result, problem: Problem) -> Result:
    """Fit simulated trajectories to the data, starting from a regression's result. Collective.

    If that cannot be done, the result comes back with a warning that says why.
    """
    if _is_exact(result):
        return unrefined(result, "Refinement: not needed, as the regression fits exactly.")
    if len(still_fields(result)) == len(result.equations):
        return unrefined(result, "Refinement: not done, as nothing changes in time.")
    try:
        # A wild candidate may overflow on its way to being caught.
        with np.errstate(over="ignore", invalid="ignore"):
            refined = ModelSearch(result, problem).run()
    except (VsiError, np.linalg.LinAlgError) as error:
        warning = f"Refinement failed, so this is the regression's answer. {error}"
        return unrefined(result, "Refinement: failed.", warning)
    return refined_result(result, refined, problem)


def _is_exact(result: Result) -> bool:
    return not result.warnings and all(
        np.ptp(estimate.interval) <= _EXACT * abs(estimate.coefficient)
        for equation in result.equations.values()
        for estimate in equation.terms.values()
    )
