"""Find entries of a result file that were meant to count, but lie where nothing reads them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.result import Equation, Estimate, Result

# The keys that change what a result means, and where they belong.
_HOMES = dict.fromkeys(
    ("equations", "boundaries", "geometry", "periods", "parameters", "functions"), "at the top"
) | dict.fromkeys(("terms", "time_order"), "in an equation")
_SYNONYMS = dict.fromkeys(("bc", "bcs", "boundary_conditions"), "boundaries")
_SYNONYMS |= {"order": "time_order", "rhs": "terms", "coefficients": "terms"}


def refuse_misplaced(document: Mapping[str, Any], result: Result) -> None:
    """Raise a ValueError at the first. Any other unknown key is a remark, and is welcome."""
    parts: list[tuple[str, Any, Any]] = [("", document, Result)]
    for name, equation in document["equations"].items():
        parts.append((f"equations.{name}.", equation, Equation))
        parts += [
            (f"equations.{name}.terms.{k}.", e, Estimate) for k, e in equation["terms"].items()
        ]
    for key, kind in (("parameters", Parameter), ("functions", Function)):
        parts += [(f"{key}.{name}.", e, kind) for name, e in (document.get(key) or {}).items()]
    names = {*result.fields, *result.equations}
    for where, members, kind in parts:
        known = [field.name for field in fields(kind)]
        for key in (key for key in members if key not in (*known, "format_version")):
            if _holds_coefficient(members[key]) or _is_term(key, members[key], names):
                raise ValueError(
                    f"{where}{key} is not read there. A term belongs in equations.FIELD.terms, as "
                    '"NAME": {"coefficient": 1.0}'
                )
            close = get_close_matches(key.lower(), _HOMES, 1, 0.75)
            meant = _SYNONYMS.get(key.lower()) or next(iter(close), None)
            if meant and (key == meant or meant not in members):
                raise ValueError(f'{where}{key} is not read. Write "{meant}", {_HOMES[meant]}')


def _holds_coefficient(value: Any) -> bool:
    if isinstance(value, dict):
        return "coefficient" in value or any(map(_holds_coefficient, value.values()))
    return isinstance(value, list) and any(map(_holds_coefficient, value))


def _is_term(key: str, value: Any, names: Collection[str]) -> bool:
    """Whether it is a term with a bare coefficient, or a group of them."""
    if isinstance(value, dict):
        return any(k not in names or key in names for k in value if _is_term(k, value[k], names))
    words = set(re.findall(r"\w+", key))
    named = key == "1" or key.startswith("flux(") or not words.isdisjoint(names)
    return named and type(value) in (int, float) and not re.search(r"\w \w", key)
