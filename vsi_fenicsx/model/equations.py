"""Equations that can be run: coefficients, with the library that holds their terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.terms import Layout, Term, is_rate, rate_name

type Coefficients = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Equations:
    """∂field/∂t = Σ coefficient · term, with what a result knows about running it.

    Attributes:
        fields: Every field that terms may use. Those without coefficients are known inputs.
        absent_libraries: Libraries that a result names, but that are not installed.
        notes: What was assumed, for the user.
        geometry: As in a result.
        values: Of the unknowns in the terms.
    """

    coefficients: Coefficients
    fields: tuple[str, ...]
    library: Library
    boundaries: Mapping[str, str] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    periods: tuple[float | None, ...] = ()
    absent_libraries: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    geometry: str = "cartesian"
    values: Mapping[str, Spline] = field(default_factory=dict)

    @property
    def observed(self) -> tuple[str, ...]:
        """The fields that have an equation, and are not merely the rate of another."""
        return tuple(name for name in self.coefficients if not is_rate(name))

    def first_order(self, second: Collection[str]) -> "Equations":
        """The same as a system of first order, in which the rates of `second` are fields."""
        own = self.coefficients
        links = {name: {rate_name(name): 1.0} for name in second}
        rates = {rate_name(name): own[name] for name in second}
        return replace(self, coefficients=own | links | rates, fields=(*self.fields, *rates))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that have no equation."""
        return tuple(name for name in self.fields if name not in self.coefficients)

    def terms(self, dim: int, boundaries: Sequence[str]) -> dict[str, list[Term]]:
        """Each equation's terms, in the order of its coefficients."""
        layout = Layout(tuple(u for u in self.fields if not is_rate(u)), dim, tuple(boundaries))
        try:
            return {u: self.library.find(layout, names) for u, names in self.coefficients.items()}
        except InputError as error:
            if not self.absent_libraries:
                raise
            raise InputError(
                f"The result needs the library {', '.join(self.absent_libraries)}, and a result "
                f"never loads a file by itself: give the file with --library. {error}"
            ) from None
