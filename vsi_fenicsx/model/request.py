"""What a user asks of identification, and knows of the equations beforehand."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vsi_fenicsx.core.typed_json import Bound
from vsi_fenicsx.library.catalogue import split_names

type Names = str | Sequence[str]
type Box = Mapping[str, tuple[Bound, Bound]]
type Region = Box | Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Prior:
    """What is known of the equations beforehand.

    A term's name applies to every equation, and "C1:lap(C1)" to C1's alone. In `protect` and
    `exclude`, `?` stands for any text.

    Attributes:
        protect: Terms that selection must keep.
        exclude: Terms that it must not use.
        conserved: Fields whose total changes only through the boundary.
        bounds: (lower, upper) for a coefficient. None leaves an end open.
        fixed: Known coefficients.
    """

    protect: Sequence[str] = ()
    exclude: Sequence[str] = ()
    conserved: Sequence[str] = ()
    bounds: Mapping[str, tuple[Bound | None, Bound | None]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def required(self) -> list[str]:
        """The entries that need their term to be a candidate."""
        return [*listed(self.protect), *self.bounds, *self.fixed]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `identify`, as a result keeps them for `validate` and `refine`.

    Attributes:
        terms: As "TERM" or "FIELD:TERM".
        region: None also for a function, which a result cannot keep. `lost` then names it.
        method_options: Those of `WideMethod` or `PaperMethod`, as JSON values.
    """

    terms: tuple[str, ...] | None = None
    equations: tuple[str, ...] | None = None
    inputs: tuple[str, ...] = ()
    prior: Prior = field(default_factory=Prior)
    boundary: Mapping[str, str] = field(default_factory=dict)
    region: Box | None = None
    window: tuple[Bound, Bound] | None = None
    refine: bool = False
    time_order: int | None = None
    geometry: str = "cartesian"
    method_options: Mapping[str, Any] = field(default_factory=dict)
    lost: tuple[str, ...] = ()


def listed(names: Names) -> list[str]:
    """Names from a list, or from one text with commas."""
    return split_names(names) if isinstance(names, str) else list(names)


def for_field(entries: Iterable[str], field: str, fields: Sequence[str]) -> dict[str, str]:
    """The entries that apply to `field`'s equation, each with the term that it names."""
    found = {}
    for entry in entries:
        owner = max(
            (name for name in fields if entry.startswith(f"{name}:")), key=len, default=None
        )
        if owner in (None, field):
            found[entry] = entry.removeprefix(f"{owner}:" if owner else "")
    return found
