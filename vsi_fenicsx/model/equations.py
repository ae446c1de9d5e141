"""Equations that can be run: coefficients, with the library that holds their terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.library.terms import Layout, Term

type Coefficients = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Equations:
    """∂field/∂t = Σ coefficient · term, with what a result knows about running it.

    Attributes:
        fields: Every field that terms may use. Those without coefficients are known inputs.
        absent_libraries: Libraries that a result names, but that are not installed.
        notes: What was assumed, for the user.
    """

    coefficients: Coefficients
    fields: tuple[str, ...]
    library: Library
    boundaries: Mapping[str, str] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    periods: tuple[float | None, ...] = ()
    absent_libraries: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that have no equation."""
        return tuple(name for name in self.fields if name not in self.coefficients)

    def terms(self, dim: int, boundaries: Sequence[str]) -> dict[str, list[Term]]:
        """Each equation's terms, in the order of its coefficients."""
        layout = Layout(self.fields, dim, tuple(boundaries))
        try:
            return {u: self.library.find(layout, names) for u, names in self.coefficients.items()}
        except InputError as error:
            if not self.absent_libraries:
                raise
            raise InputError(
                f"The result needs the library {', '.join(self.absent_libraries)}, and a result "
                f"never loads a file by itself: give the file with --library. {error}"
            ) from None
