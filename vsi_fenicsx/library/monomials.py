"""Products of fields, with the names that terms give them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import prod

from vsi_fenicsx.library.terms import Expression, Variables


@dataclass(frozen=True)
class Monomial:
    """A product of fields. It prints as `C1^2*C2`, and is called with a form's variables."""

    factors: tuple[str, ...]

    def __str__(self) -> str:
        powers = Counter(self.factors).items()
        return "*".join(name if n == 1 else f"{name}^{n}" for name, n in powers) or "1"

    def __call__(self, variables: Variables) -> Expression:
        """The product as a UFL expression."""
        return prod(variables[name] for name in self.factors)


def monomials(fields: Sequence[str], degree: int) -> Iterator[Monomial]:
    """Every product of at most `degree` fields, starting with the constant."""
    for count in range(degree + 1):
        yield from map(Monomial, combinations_with_replacement(fields, count))
