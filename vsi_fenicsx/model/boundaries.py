"""The kinds of boundary, and how a user chooses them."""

import re
from collections.abc import Mapping, Sequence

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES, side_names

type Boundaries = str | Mapping[str, str] | None

FROM_DATA = ("dirichlet", "unknown")
KINDS = ("natural", "periodic", *FROM_DATA)
_SYNONYMS = dict.fromkeys(("neumann", "noflux", "zeroflux", "insulated", "reflecting"), "natural")
_SYNONYMS |= {"fixed": "dirichlet"}


def either(boundary: Boundaries, boundaries: Boundaries) -> str | Mapping[str, str]:
    """The choice, under whichever of its two spellings it was given."""
    if boundaries is not None and boundary not in (None, "auto"):
        raise InputError("boundary and boundaries mean the same. Give only boundary.")
    return boundaries or boundary or "auto"


def by_name(chosen: str | Mapping[str, str]) -> dict[str, str]:
    """A choice by boundary, axis or "all", with each kind under its own name."""
    pairs = ({"all": chosen} if isinstance(chosen, str) else dict(chosen)).items()
    return {name: _usual(kind) for name, kind in pairs}


def _usual(kind: str) -> str:
    word = re.sub(r"[\s_-]", "", str(kind)).lower()
    return word if word in ("auto", *KINDS) else _SYNONYMS.get(word, kind)


def chosen_kinds(
    chosen: str | Mapping[str, str], names: Sequence[str], others: Sequence[str] = ()
) -> dict[str, str]:
    """The kind of each boundary that is not left to "auto". "all" spares the `others`."""
    kinds, known = dict[str, str](), [*names, *others]
    # A side comes after its axis, and that after "all".
    entries = sorted(by_name(chosen).items(), key=lambda item: (item[0] != "all", item[0] in known))
    for key, kind in entries:
        require_choice("kind of boundary", kind, ("auto", *KINDS))
        hits = [name for name in known if name in (key, f"{key}min", f"{key}max")]
        if not hits and key != "all":
            raise InputError(f"There is no boundary {key!r}. Choose from {', '.join(known)}.")
        kinds |= dict.fromkeys(hits or names, kind)
    return {name: kind for name, kind in kinds.items() if kind != "auto"}


def recorded_kinds(
    recorded: Mapping[str, str],
    names: Sequence[str],
    chosen: str | Mapping[str, str] = "auto",
    others: Sequence[str] = (),
) -> dict[str, str]:
    """The kinds that a result gives these boundaries, where it may name sides, axes or "all".

    An entry for a boundary that is not here is refused, unless it can make no difference.
    """
    if set(names) <= set(chosen_kinds(chosen, names, others)):
        return {}
    entries, known = by_name(recorded), {"all", *names, *others}
    known |= {axis for axis in AXES if axis + "min" in names or axis + "max" in names}
    kinds = chosen_kinds({k: v for k, v in entries.items() if k in known}, names, others)
    whole = set(names) <= set(entries)
    for name, kind in entries.items():
        idle = kind == "natural" and (whole or set(kinds.values()) <= {kind})
        # A run in fewer dimensions has no use for the other sides.
        if not (name in known or idle or (whole and name in side_names(3))):
            raise InputError(
                f"The result has a boundary {name!r} of the kind {kind}, but here the boundaries "
                f"are {', '.join(names)}. Rename it in the result, or give every boundary's kind "
                "with --boundary."
            )
    return kinds


def periodic_axes(kinds: Mapping[str, str]) -> tuple[int, ...]:
    """The axes whose two sides are both periodic."""
    periodic = {name for name, kind in kinds.items() if kind == "periodic"}
    axes = tuple(i for i, a in enumerate(AXES) if {a + "min", a + "max"} <= periodic)
    single = periodic - {AXES[i] + end for i in axes for end in ("min", "max")}
    if single:
        raise InputError(
            f"The boundary {min(single)} cannot be periodic by itself. Make both sides of an axis "
            "periodic, as in --boundary x=periodic."
        )
    return axes


def from_data(kinds: Mapping[str, str]) -> list[str]:
    """The boundaries that take their values from the data."""
    return [name for name, kind in kinds.items() if kind in FROM_DATA]
