"""One condition of a study's result, or one point on its law."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.formulas import names_in, text_of, with_values
from vsi_fenicsx.library.syntax import parse
from vsi_fenicsx.model.covariance import qualified, renamed
from vsi_fenicsx.model.result import Result


def label_text(value: Any) -> str:
    """A label's value as people write it."""
    return f"{float(value):.12g}" if isinstance(value, Real) else str(value)


def title(labels: Mapping[str, Any]) -> str:
    """As dose=1, well=2."""
    return ", ".join(f"{name}={label_text(value)}" for name, value in labels.items())


def result_at(result: Result, labels: Mapping[str, Any]) -> Result:
    """As `Result.at`. Where a law holds across the conditions, it is the law that is used."""
    by = [*result.conditions[0].values] if result.conditions else []
    if not (known := [*dict.fromkeys([*by, *result.variables])]):
        raise InputError("This result has no conditions, and no label stands in its terms.")
    needed = known if set(by) - set(result.variables) else [*result.variables]
    if set(labels) != set(needed):
        raise InputError(f"Give a value for {', '.join(needed)}, and for nothing else.")
    if set(by) - set(result.variables):
        result = _condition(result, title({name: labels[name] for name in by}))
    result = _with_values(result, labels) if result.variables else result
    return replace(result, conditions=(), differences={}, variables=(), replicates=(), request=None)


def for_labels(result: Result, labels: Mapping[str, Any]) -> Result:
    """The result for an experiment with these labels, of which it takes any that it needs."""
    needed = {*result.variables, *(name for each in result.conditions for name in each.values)}
    return result_at(result, {n: labels[n] for n in needed & set(labels)}) if needed else result


def _condition(result: Result, wanted: str) -> Result:
    found = {title(each.values): each for each in result.conditions}
    if wanted not in found:
        raise InputError(f"There is no condition {wanted}. Choose from {'; '.join(found)}.")
    parts = ("equations", "parameters", "functions", "covariance")
    return replace(result, **{name: getattr(found[wanted], name) for name in parts})


def _with_values(result: Result, labels: Mapping[str, Any]) -> Result:
    values = {name: labels[name] for name in result.variables}
    for name in (name for name, value in values.items() if not isinstance(value, Real)):
        raise InputError(f"{name} stands in a term, so it must be a number, not {values[name]!r}.")

    def spelt(term: str) -> str:
        if not any(name in term for name in values):
            return term
        tree = parse(term, result.fields)
        return text_of(with_values(tree, values)) if set(names_in(tree)) & set(values) else term

    equations, names = {}, dict[str, str]()
    for field, equation in result.equations.items():
        terms = {spelt(term): each for term, each in equation.terms.items()}
        equations[field] = replace(equation, terms=terms, forced=tuple(terms))
        names |= {qualified(field, t): qualified(field, spelt(t)) for t in equation.terms}
    covariance = renamed(result.covariance, lambda name: names.get(name, name))
    return replace(result, equations=equations, covariance=covariance)
