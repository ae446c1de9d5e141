"""The regression's models, as places to start a refinement from."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.regression import identify_wide
from vsi_fenicsx.discovery.unknowns import weights_of
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.model.diagnostics import STEADY_STATE
from vsi_fenicsx.model.result import Equation, Result
from vsi_fenicsx.refinement.model_search import Start

type Terms = Mapping[str, float]

_ALTERNATIVES = 5


def flattened(equations: Mapping[str, Terms]) -> dict[Key, float]:
    """Coefficients by field and term, with one key for both."""
    return {(name, term): c for name, terms in equations.items() for term, c in terms.items()}


def still_fields(result: Result) -> list[str]:
    """The fields that the regression found not to change."""
    return [d.field for d in result.diagnostics if d.field and d.code == STEADY_STATE]


def starting_models(result: Result, problem: Problem) -> Iterator[Start]:
    """Models to start from. Collective."""
    own = result.coefficients
    selected = problem.named is None and not (problem.unknowns or problem.equalities)
    empty = [name for name, terms in own.items() if not terms and name not in still_fields(result)]
    seen = [flattened(own) | weights_of(problem)]
    yield Start(seen[0], not empty)
    if not selected:
        return
    others = (
        _bolder(result, problem, empty)
        if empty
        else {name: _neighbours(equation) for name, equation in result.equations.items()}
    )
    for rank in range(_ALTERNATIVES):
        changed = {
            name: models[min(rank, len(models) - 1)] for name, models in others.items() if models
        }
        if (model := flattened(own | changed)) not in seen:
            seen.append(model)
            yield Start(model, suffices=False)


def rival_models(result: Result) -> Iterator[dict[Key, float]]:
    """The result with one equation replaced by one of its rivals, the best rivals first."""
    for rank in range(_ALTERNATIVES):
        for name, equation in result.equations.items():
            for rival in equation.rivals[rank : rank + 1]:
                yield flattened(result.coefficients | {name: dict(rival.coefficients)})


def _neighbours(equation: Equation) -> list[Terms]:
    """The best rivals, then the best models of the nearest sizes."""
    nearest = sorted(equation.path, key=lambda m: abs(len(m.coefficients) - len(equation.terms)))
    models = [*equation.rivals[:2], *nearest]
    return [m.coefficients for m in models if set(m.coefficients) != set(equation.terms)]


def _bolder(result: Result, problem: Problem, names: Collection[str]) -> dict[str, list[Terms]]:
    """Models for equations that noise left empty, from regressions with the widest tests.

    These are too blunt to trust, but a start need only be near enough.
    """
    equations: list[Mapping[str, Equation]] = []
    undone = Measurement(outliers=False, saturation=False, gain=False, shift=False, blur=False)
    wider = [max(2 * count // 3, 1) for count in problem.assumptions[0].test_intervals] or None
    blunt = [WideMethod(time_tests=3), WideMethod(time_tests=2, test_intervals=wider)]
    for method in blunt if problem.time_order == 1 else ():
        with suppress(VsiError):
            equations.append(
                identify_wide(problem, replace(method, measurement=undone)).result.equations
            )
            if all(equations[-1][name].terms for name in names):
                break
    equations = equations or [result.equations]
    return {
        name: [
            *(found[name].coefficients for found in equations if found[name].terms),
            *_after_the_knee(equations[-1][name]),
        ]
        for name in names
    }


def _after_the_knee(equation: Equation) -> list[Terms]:
    """The smallest model that gains nearly all that any does, and some larger ones."""
    models = [model for model in equation.path if model.coefficients]
    enough = min((model.loss for model in models), default=0.0) + 0.05
    knee = next((i for i, model in enumerate(models) if model.loss < enough), 0)
    return [model.coefficients for model in models[knee::3]]
