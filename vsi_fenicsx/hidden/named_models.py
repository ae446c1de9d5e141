"""The usual models of recovery after photobleaching, by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.loading import LibraryLike, load_library
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.model.request import Prior, listed


@dataclass(frozen=True)
class _Model:
    """The data's one field, which the terms call {}, is the sum of the `parts`."""

    terms: str
    parts: tuple[str, ...] = ()
    equal: tuple[str, ...] = ()
    rates: tuple[str, ...] = ()  # cannot be negative


MODELS = {
    "diffusion": _Model("lap({})"),
    "immobile": _Model("mobile:lap(mobile)", ("mobile", "immobile")),
    "binding": _Model(
        "free:lap(free), free:free, free:bound, bound:free, bound:bound",
        ("free", "bound"),
        ("free:free=-1*bound:free", "free:bound=-1*bound:bound"),
        ("bound:free", "free:bound"),
    ),
}


def spelt_out(
    options: Mapping[str, Any], data: Snapshots, library: LibraryLike | None
) -> dict[str, Any]:
    """The options of `identify`, with a model in place of its name. Rank-local.

    A field or a library's term of that name keeps its meaning.
    """
    terms = options.get("terms")
    names = [] if isinstance(terms, Mapping) else listed(terms or ())
    if len(names) != 1 or (name := names[0]) not in MODELS or name in data.names:
        return dict(options)
    layout = Layout(data.names, data.dim, data.boundaries)
    if library is not None and any(t.name == name for t in load_library(library).terms(layout)):
        return dict(options)
    if len(data.names) > 1:
        raise InputError(f"The model {name} is of one field. Choose it with --fields.")
    model, [field] = MODELS[name], data.names
    if field in model.parts:
        raise InputError(
            f"The model {name} has a part called {field}. Rename it: --fields s={field}."
        )
    if not model.parts:
        return {**options, "terms": model.terms.format(field)}
    if options.get("hidden") or options.get("observe"):
        raise InputError(
            f"The model {name} brings its own fields. Leave out --hidden and --observe."
        )
    prior = options.get("prior") or Prior()
    bounds = {**dict.fromkeys(model.rates, (0.0, None)), **prior.bounds}
    return {
        **options,
        "terms": model.terms,
        "hidden": model.parts,
        "observe": [f"{field}={'+'.join(model.parts)}"],
        "prior": replace(prior, bounds=bounds, equal=(*listed(prior.equal), *model.equal)),
    }
