"""Spot the plainest ill-posed equations by their terms alone, without the cost of a simulation."""

import re
from collections.abc import Mapping, Sequence
from functools import cache

from vsi_fenicsx.library.monomials import monomials


def amplifying_term(field: str, terms: Mapping[str, float], fields: Sequence[str]) -> str | None:
    """The term that makes short waves of `field` grow without bound, if nothing else can stop it.

    A term whose order is not known from its name might, so it gives None.
    """
    backward, rough = f"lap({field})", f"bilap({field})"
    if terms.get(backward, 0.0) >= 0 >= terms.get(rough, 0.0):
        return None
    products, second_order = _lower_orders(tuple(fields))
    first_order = {n for n in terms if n in products or re.fullmatch(r"(flux|d[xyz])\(.+\)", n)}
    for name, sign, lower in (
        (backward, -1, first_order),
        (rough, 1, first_order | (second_order & set(terms))),
    ):
        if sign * terms.get(name, 0.0) > 0 and set(terms) - lower == {name}:
            return name
    return None


@cache
def _lower_orders(fields: tuple[str, ...]) -> tuple[set[str], set[str]]:
    """The names of the shipped terms with no derivative, and of those with two."""
    products = {str(m) for m in monomials(fields, 3)}
    second_order = {f"div({m}*grad({u}))" for m in products for u in fields}
    return products, second_order | {f"lap({u})" for u in fields}
