"""Check a request before any sample is read."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.discovery.options import BOUNDARY_KINDS, Prior, Region, require_choice
from vsi_fenicsx.discovery.problem import Names, Problem, for_field, listed
from vsi_fenicsx.library.catalogue import Library, resolve
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.measurement.coverage import Samples


def make_problem(
    experiments: Sequence[Samples],
    library: Library,
    *,
    terms: Names | Mapping[str, Names] | None,
    equations: Names | None,
    inputs: Names,
    prior: Prior,
    boundary: str | Mapping[str, str],
    region: Region | None,
    window: tuple[float, float] | None,
    comm: MPI.Comm,
) -> Problem:
    """Check everything that can be checked without reading the samples."""
    first = experiments[0]
    for data in experiments[1:]:
        if set(data.names) != set(first.names) or data.dim != first.dim:
            raise InputError(
                f"{data.source} has {', '.join(data.names)} in {data.dim}-D, but {first.source} "
                f"has {', '.join(first.names)} in {first.dim}-D. Make them agree with --fields."
            )
    fields = first.names
    by_field = terms if isinstance(terms, Mapping) else {}
    for name in [*listed(equations or ()), *listed(inputs), *listed(prior.conserved), *by_field]:
        if name not in fields:
            raise InputError(f"There is no field {name!r}. The data has {', '.join(fields)}.")
    sides = tuple(dict.fromkeys(name for data in experiments for name in data.boundaries))
    candidates = library.terms(Layout(fields, first.dim, sides))
    names = [term.name for term in candidates]
    wanted = [f for f in fields if f in listed(equations or fields) and f not in listed(inputs)]
    named = None
    if terms is not None:
        entries = (
            [f"{field}:{name}" for field, group in by_field.items() for name in listed(group)]
            if isinstance(terms, Mapping)
            else listed(terms)
        )
        named = {
            field: {resolve(names, name) for name in for_field(entries, field, fields).values()}
            for field in wanted
        }
        for field in listed(equations or ()):
            if not named.get(field):
                raise InputError(
                    f"No term is named for the equation of {field}. Name some, or leave it out."
                )
        wanted = [field for field in wanted if named[field]]
        if not wanted:
            raise InputError('No terms are named. Give them as in --terms "lap(u),u".')
        if prior == Prior():
            candidates = [t for t in candidates if any(t.name in group for group in named.values())]
    if not wanted or not candidates:
        raise InputError("No equation or no term is left to fit. Check the inputs and the library.")
    beliefs = [*listed(prior.protect), *listed(prior.exclude), *prior.bounds, *prior.fixed]
    for entry in set(beliefs).difference(*(for_field(beliefs, f, fields) for f in wanted)):
        raise InputError(f"{entry} is about a field that gets no equation. Leave it out.")
    _check_region(region, first.dim)
    kinds = _boundary_kinds(boundary, sides)
    for side in sides:  # to ask for a flux is to say that its boundary is a wall
        if kinds[side] == "auto" and any(
            f"flux({side})" in group for group in (named or {}).values()
        ):
            kinds[side] = "natural"
    return Problem(
        experiments,
        [window_frames(data, window) for data in experiments],
        fields,
        tuple(wanted),
        candidates,
        named,
        prior,
        kinds,
        region,
        comm,
    )


def window_frames(data: Samples, window: tuple[float, float] | None) -> list[int]:
    """The frames inside the window. There must be two."""
    times = np.asarray(data.times)
    if not np.all(np.diff(times) > 0):
        raise InputError(f"{data.source}: the times must rise, with none repeated.")
    if window is not None and not _is_range(window):
        raise InputError(f"The window is {window!r}. Give two times, as in (10, 15).")
    start, end = (-np.inf, np.inf) if window is None else window
    slack = 1e-9 * np.ptp(times)
    frames = np.flatnonzero((times >= start - slack) & (times <= end + slack)).tolist()
    if len(frames) < 2:
        where = f" from t = {start:g} to {end:g}" if window is not None else ""
        raise InputError(
            f"{data.source} has {len(frames)} frame{'s' * (len(frames) != 1)}{where}, but a time "
            f"derivative needs at least 2. Give {'a wider window' if where else 'more frames'}."
        )
    return frames


def _is_range(ends: Any) -> bool:
    return np.shape(ends) == (2,) and all(isinstance(end, Real) for end in ends)


def _check_region(region: Region | None, dim: int) -> None:
    if region is None or callable(region):
        return
    if not isinstance(region, Mapping) or not all(map(_is_range, region.values())):
        raise InputError(f'The region is {region!r}. Write {{"x": (0, 20)}}, or a function of x.')
    for name, (low, high) in region.items():
        if name not in AXES[:dim] or not low < high:
            raise InputError(
                f"The region {name} = {low}:{high} needs one of the axes {', '.join(AXES[:dim])} "
                "and ends that rise."
            )


def _boundary_kinds(boundary: str | Mapping[str, str], sides: Sequence[str]) -> dict[str, str]:
    kinds = dict.fromkeys(sides, "auto")
    given = {"all": boundary} if isinstance(boundary, str) else boundary
    for key, kind in sorted(given.items(), key=lambda item: item[0] != "all"):
        require_choice("kind of boundary", kind, BOUNDARY_KINDS)
        hits = [
            side for side in sides if key in (side, "all") or side in (f"{key}min", f"{key}max")
        ]
        if not hits:
            raise InputError(f"There is no boundary {key!r}. The data has {', '.join(sides)}.")
        kinds |= dict.fromkeys(hits, kind)
    for axis in AXES:
        pair = [kinds.get(axis + end) == "periodic" for end in ("min", "max")]
        if pair[0] != pair[1]:
            raise InputError(f"Only one side of {axis} is periodic. Write {axis}=periodic.")
    return kinds
