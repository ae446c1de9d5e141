"""What a user asks of identification, and knows of the equations beforehand."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vsi_fenicsx.core.errors import InputError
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
        bounds: (lower, upper) for a coefficient or an unknown. None leaves an end open.
        fixed: Known coefficients and parameters.
        equal: Coefficients that are one, as "u:lap(u) = v:lap(v)" or "u:u*v = -2*v:u*v".
        guess: Where to start a parameter, or the level of a function.
    """

    protect: Sequence[str] = ()
    exclude: Sequence[str] = ()
    conserved: Sequence[str] = ()
    bounds: Mapping[str, tuple[Bound | None, Bound | None]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    equal: Sequence[str] = ()
    guess: Mapping[str, float] = field(default_factory=dict)

    @property
    def required(self) -> list[str]:
        """The entries that need their term to be a candidate."""
        return [*listed(self.protect), *self.bounds, *self.fixed, *self.tied]

    @property
    def tied(self) -> list[str]:
        """The entries that the equalities name."""
        return [entry for text in listed(self.equal) for _, entry in equality_sides(text)]


def equality_sides(text: str) -> list[tuple[float, str]]:
    """The factor and the entry on each side of an equality."""
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    sides = [
        re.fullmatch(rf"\s*([-+−]?)\s*(?:({number})\s*\*)?(.*)", s, re.S) for s in text.split("=")
    ]
    found = [(float(m[2] or 1) * (1 if m[1] in "+" else -1), m[3].strip()) for m in sides if m]
    if len(found) < 2 or not all(entry and 0 < abs(factor) < math.inf for factor, entry in found):
        raise InputError(
            f"Cannot read the equality {text!r}. Write it as u:lap(u)=v:lap(v), or with a factor "
            "as u:u*v=-2*v:u*v."
        )
    return found


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `identify`, as a result keeps them for `validate` and `refine`.

    Attributes:
        terms: As "TERM" or "FIELD:TERM".
        region: None also for a function, which a result cannot keep. `lost` then names it.
        method_options: Those of `WideMethod` or `PaperMethod`, as JSON values.
        by: The labels that tell conditions apart.
        observe: As "NAME=FORMULA".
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
    by: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    observe: tuple[str, ...] = ()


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
