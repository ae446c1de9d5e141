"""The kinds of boundary, and how a user chooses them."""

from collections.abc import Mapping, Sequence

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES

type Boundaries = str | Mapping[str, str] | None

FROM_DATA = ("dirichlet", "unknown")
KINDS = ("natural", "periodic", *FROM_DATA)


def either(boundary: Boundaries, boundaries: Boundaries) -> str | Mapping[str, str]:
    """The choice, under whichever of its two spellings it was given."""
    if boundaries is not None and boundary not in (None, "auto"):
        raise InputError("boundary and boundaries mean the same. Give only boundary.")
    return boundaries or boundary or "auto"


def by_name(chosen: str | Mapping[str, str]) -> dict[str, str]:
    """A choice by boundary, axis or "all"."""
    return {"all": chosen} if isinstance(chosen, str) else dict(chosen)


def chosen_kinds(
    chosen: str | Mapping[str, str], names: Sequence[str], others: Sequence[str] = ()
) -> dict[str, str]:
    """The kind of each boundary that is not left to "auto". "all" spares the `others`."""
    kinds, known = dict[str, str](), [*names, *others]
    for key, kind in sorted(by_name(chosen).items(), key=lambda item: item[0] != "all"):
        require_choice("kind of boundary", kind, ("auto", *KINDS))
        hits = [name for name in known if name in (key, f"{key}min", f"{key}max")]
        if not hits and key != "all":
            raise InputError(f"There is no boundary {key!r}. Choose from {', '.join(known)}.")
        kinds |= dict.fromkeys(hits or names, kind)
    return {name: kind for name, kind in kinds.items() if kind != "auto"}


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
