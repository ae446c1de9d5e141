"""The regression's models, as places to start a refinement from."""

from collections.abc import Iterator, Mapping

from vsi_fenicsx.refinement.beliefs import Beliefs
from vsi_fenicsx.refinement.level import Key
from vsi_fenicsx.result import Equation, Result

_ALTERNATIVES = 5


def flattened(equations: Mapping[str, Mapping[str, float]]) -> dict[Key, float]:
    """Coefficients by field and term, with one key for both."""
    return {(name, term): c for name, terms in equations.items() for term, c in terms.items()}


def starting_models(result: Result, beliefs: Beliefs) -> Iterator[tuple[dict[Key, float], bool]]:
    """The result's model and then others, each with whether there is no need to try the rest."""
    own, seen = result.coefficients, [flattened(result.coefficients)]
    empty = [name for name, terms in own.items() if not terms]
    yield flattened(own), not (empty and beliefs.selects)
    others = {n: _others(result.equations[n]) for n in (empty or own) if beliefs.selects}
    for rank in range(_ALTERNATIVES):
        changed = {name: models[rank] for name, models in others.items() if rank < len(models)}
        if (model := flattened(own | changed)) not in seen:
            seen.append(model)
            yield model, False


def _others(equation: Equation) -> list[Mapping[str, float]]:
    """The best rivals, then the best models of the nearest sizes."""
    nearest = sorted(equation.path, key=lambda m: abs(len(m.coefficients) - len(equation.terms)))
    models = [*equation.rivals[:2], *nearest]
    return [m.coefficients for m in models if set(m.coefficients) != set(equation.terms)]
