"""Which fields are simulated, and whose equations are held against the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.hidden.observing import Observing
from vsi_fenicsx.library.formulas import names_in


@dataclass(frozen=True)
class Roles:
    """Of a problem's fields.

    Attributes:
        tied: The hidden fields that follow from a measurement and the others, in the order in
            which they do, each with that measurement.
        free: The other hidden fields. They are simulated, and one with no terms stays as it is.
        watched: The measured and the tied fields that have an equation.
    """

    observing: Observing
    tied: Mapping[str, str]
    free: tuple[str, ...]
    watched: tuple[str, ...]

    @classmethod
    def of(cls, observing: Observing, problem: Problem) -> Self:
        """The field that is tied is the one that moves, as a free one needs boundary conditions."""
        orders = {
            target.field: max(
                (problem.facts[problem.names[j]].order for j in (*target.free, *target.fixed)),
                default=0,
            )
            for target in problem.targets
        }
        tied, used = dict[str, str](), set[str]()
        formulas = observing.formulas
        held = {
            shown: [n for n in names_in(f) if n in observing.hidden]
            for shown, f in formulas.items()
        }
        for shown in sorted(held, key=lambda shown: len(held[shown])):
            if not (
                choices := [name for name in held[shown] if name in orders and name not in used]
            ):
                raise InputError(
                    f"{shown} shows no hidden field with an equation that the other --observe "
                    "formulas leave open. Name its terms, or leave one formula out."
                )
            tied[max(choices, key=orders.__getitem__)] = shown
            used |= set(held[shown])
        free = tuple(name for name in observing.hidden if name not in tied)
        watched = tuple(name for name in problem.equations if name not in free)
        if not watched:
            raise InputError("Only hidden fields have terms. Name those of a measured field too.")
        return cls(observing, tied, free, watched)

    def measurement(self, name: str) -> str:
        """The data's field that shows a watched one."""
        return self.tied.get(name, name)
