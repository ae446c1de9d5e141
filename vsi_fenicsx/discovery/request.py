"""Check a request, and refuse samples that no method can use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import check_unknowns, split_prior
from vsi_fenicsx.library.catalogue import Library, found_among, matching
from vsi_fenicsx.library.facts import Facts, facts_of
from vsi_fenicsx.library.syntax import words_in
from vsi_fenicsx.library.terms import Layout, Term, rate_name
from vsi_fenicsx.measurement.coverage import present_counts
from vsi_fenicsx.measurement.survey import pilot_frames
from vsi_fenicsx.model.boundaries import by_name, chosen_kinds, periodic_axes
from vsi_fenicsx.model.geometry import radial_power
from vsi_fenicsx.model.request import Names, Prior, Region, Request, for_field, listed

_LEAST_AXIS = 3
_CLEAR = 0.02  # a field keeps its sign if it stays this share of its largest size from zero


def make_request(
    fields: Sequence[str],
    *,
    terms: Names | Mapping[str, Names] | None = None,
    equations: Names | None = None,
    inputs: Names = (),
    prior: Prior | None = None,
    boundary: str | Mapping[str, str] = "auto",
    region: Region | None = None,
    hidden: Names = (),
    observe: Names = (),
    **plain: Any,
) -> Request:
    """The options of `identify`, each in one spelling."""
    if not isinstance(prior := prior or Prior(), Prior):
        raise InputError(f'The prior is {prior!r}. Write vsi.Prior(fixed={{"u": -0.3}}), say.')
    keys = "protect", "exclude", "conserved", "equal"
    lists: Any = {key: tuple(listed(getattr(prior, key))) for key in keys}
    owners = terms if isinstance(terms, Mapping) else {}
    unseen = {*listed(hidden), *words_in(" ".join(listed(observe)))}
    for name in [*listed(equations or ()), *listed(inputs), *lists["conserved"], *owners]:
        if name not in (*fields, *unseen):
            raise InputError(f"There is no field {name!r}. The data has {', '.join(fields)}.")
    if isinstance(terms, Mapping):
        terms = [f"{field}:{name}" for field, group in terms.items() for name in listed(group)]
    return Request(
        terms=None if terms is None else tuple(listed(terms)),
        equations=tuple(listed(equations)) if equations else None,
        inputs=tuple(listed(inputs)),
        prior=replace(prior, **lists),
        boundary=by_name(boundary),
        region=None if callable(region) else region,
        hidden=tuple(listed(hidden)),
        observe=tuple(listed(observe)),
        lost=("region",) * callable(region),
        **plain,
    )


def make_problem(
    experiments: Sequence[Snapshots],
    library: Library,
    request: Request,
    region: Region | None = None,
    smooth: bool = False,
) -> Problem:
    """Check everything that can be checked without reading the samples."""
    first, prior, region = experiments[0], request.prior, region or request.region
    for data in experiments[1:]:
        if set(data.names) != set(first.names) or data.dim != first.dim:
            raise InputError(
                f"{data.source} has {', '.join(data.names)} in {data.dim}-D, but {first.source} "
                f"has {', '.join(first.names)} in {first.dim}-D. Make them agree with --fields."
            )
    _check_region(region, first.dim)
    tags = {name: tag for data in experiments for name, tag in data.tags.items()}
    layout, fields = Layout(first.names, first.dim, tuple(tags)), first.names
    listing = library.terms(layout)
    prior, unknown_prior = split_prior(prior, fields, [term.name for term in listing])
    request = replace(request, prior=prior)
    candidates, wanted, named = _candidates(listing, layout, request)
    facts = {term.name: facts_of(term, fields, first.dim, tags, smooth) for term in candidates}
    check_unknowns(facts, unknown_prior)
    order = _time_order(request.time_order, facts)
    if order == 2:
        rates = found_among(candidates, layout, map(rate_name, wanted))
        candidates += [replace(term, shipped=True) for term in rates if term.name not in facts]
        facts |= {term.name: facts_of(term, fields, first.dim, tags) for term in rates}
    radial = max(radial_power(request.geometry, data.box[0]) for data in experiments)
    return Problem(
        experiments,
        [window_frames(data, request.window, order) for data in experiments],
        fields,
        tuple(wanted),
        library,
        candidates,
        facts,
        named,
        prior,
        _boundary_kinds(request, layout, facts, named, radial and first.box[0][0] == 0),
        region,
        shared_ranks(experiments),
        time_order=order,
        radial=radial,
        unknown_prior=unknown_prior,
    )


def _candidates(
    listing: Sequence[Term], layout: Layout, request: Request
) -> tuple[list[Term], list[str], dict[str, set[str]] | None]:
    """The terms, the fields that get an equation, and the terms that are named for each."""
    fields, prior, named = layout.fields, request.prior, None
    terms = {term.name: term for term in listing}
    wanted = [f for f in fields if f in (request.equations or fields) and f not in request.inputs]

    def found(entries: Iterable[str], field: str) -> set[str]:
        texts = for_field(entries, field, fields).values()
        some = {term.name: term for term in found_among([*terms.values()], layout, texts)}
        terms.update(some)
        return set(some)

    if request.terms is not None:
        named = {field: found(request.terms, field) for field in wanted}
        for field in (field for field in request.equations or () if not named.get(field)):
            raise InputError(
                f"No term is named for the equation of {field}. Name some, or leave it out."
            )
        if not (wanted := [field for field in wanted if named[field]]):
            raise InputError('No terms are named. Give them as in --terms "lap(u),u".')
    exact = [entry for entry in prior.required if "?" not in entry]
    used = set[str]().union(*(found(exact, field) for field in wanted), *(named or {}).values())
    if named is not None and exact == prior.required and not prior.exclude:
        terms = {name: term for name, term in terms.items() if name in used}
    if not wanted or not terms:
        raise InputError("No equation or no term is left to fit. Check the inputs and the library.")
    beliefs = [*prior.required, *prior.exclude]
    for entry in set(beliefs).difference(*(for_field(beliefs, f, fields) for f in wanted)):
        raise InputError(f"{entry} is about a field that gets no equation. Leave it out.")
    return [*terms.values()], wanted, named


def _time_order(given: int | None, facts: Mapping[str, Facts]) -> int:
    if given not in (None, 1, 2):
        raise InputError(f"The order in time is {given!r}, but must be 1 or 2.")
    with_rates = [name for name, each in facts.items() if each.rates]
    if with_rates and given == 1:
        raise InputError(f"The term {with_rates[0]} needs --time-order 2.")
    return given or 1 + bool(with_rates)


def _boundary_kinds(
    request: Request,
    layout: Layout,
    facts: Mapping[str, Facts],
    named: Mapping[str, set[str]] | None,
    has_axis: object,
) -> dict[str, str]:
    """What is known of each boundary. To ask for a flux is to say that its boundary is a wall."""
    entries = [*request.prior.protect, *request.prior.fixed, *request.prior.tied]
    asked = {name for group in (named or {}).values() for name in group}
    for field in layout.fields:
        asked |= matching([*facts], for_field(entries, field, layout.fields).values())
    walls = {side: name for name in sorted(asked) for side in facts[name].boundaries}
    kinds = dict.fromkeys(layout.boundaries, "auto") | dict.fromkeys(walls, "natural")
    kinds |= {"xmin": "natural"} if has_axis and "xmin" in kinds else {}
    kinds |= chosen_kinds(request.boundary, layout.boundaries)
    for side in (side for side in walls if kinds[side] != "natural"):
        raise InputError(
            f"{walls[side]} acts on {side}, whose rows are left out as it is {kinds[side]}. Call "
            f"it natural, or leave the term out."
        )
    if 0 in periodic_axes(kinds) and request.geometry != "cartesian":
        raise InputError("A radius cannot be periodic. Leave out --boundary or --geometry.")
    return kinds


def shared_ranks(experiments: Sequence[Snapshots]) -> MPI.Comm:
    """The ranks that work on these experiments: those of a mesh, if there is one."""
    return next((data.comm for data in experiments if data.domain), experiments[0].comm)


def window_frames(data: Snapshots, window: tuple[float, float] | None, order: int = 1) -> list[int]:
    """The frames inside the window. There must be enough for a derivative of this order."""
    times = np.asarray(data.times)
    if not np.all(np.diff(times) > 0):
        raise InputError(f"{data.source}: the times must rise, with none repeated.")
    if window is not None and not _is_range(window):
        raise InputError(f"The window is {window!r}. Give two times, as in (10, 15).")
    start, end = (-np.inf, np.inf) if window is None else window
    slack = 1e-9 * np.ptp(times)
    frames = np.flatnonzero((times >= start - slack) & (times <= end + slack)).tolist()
    if len(frames) <= order:
        where = f" from t = {start:g} to {end:g}" if window is not None else ""
        raise InputError(
            f"{data.source} has {len(frames)} frame{'s' * (len(frames) != 1)}{where}, but a time "
            f"derivative needs at least {order + 1}. "
            f"Give {'a wider window' if where else 'more frames'}."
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


def require_long_axes(data: Snapshots) -> None:
    """Refuse a grid that is too thin for a second derivative."""
    for name, axis in zip(AXES, data.axes, strict=False):
        if len(axis) < _LEAST_AXIS:
            raise InputError(
                f"{data.source} has {len(axis)} samples along {name}, but a second derivative "
                f"needs {_LEAST_AXIS}. Leave that axis out, or give more samples."
            )


def usable_frames(data: Snapshots, frames: Sequence[int]) -> tuple[list[int], bool]:
    """The frames with a fair share of their samples, and whether they have gaps. Collective.

    A region that grows or shrinks by degrees, as a colony does, loses no frames.
    """
    least = _LEAST_AXIS**data.dim
    present, missing = present_counts(data, frames)
    enough = present >= max(least, 0.25 * np.quantile(present, 0.75))
    for order in (range(len(frames)), reversed(range(len(frames)))):
        last = np.inf
        for i in order:
            enough[i] |= present[i] >= max(least, 0.25 * last)
            last = present[i] if enough[i] else last
    if enough.sum() < 2:
        raise InputError(
            f"{data.source} has {enough.sum()} frames with {least} or more samples of "
            "every field, but needs 2. Give more samples, or leave out a field that is all NaN "
            "with --fields."
        )
    return np.asarray(frames)[enough].tolist(), bool(missing[enough].any())


def screened(problem: Problem) -> Problem:
    """Without the shipped terms that divide by a field which comes near zero. Collective."""
    optional = [t for t in problem.terms if t.shipped and problem.facts[t.name].divisors]
    if not optional:
        return problem
    pairs = zip(problem.experiments, problem.frames, strict=True)
    ranges = np.concatenate([_ranges(data, problem.fields, frames) for data, frames in pairs])
    low, high = ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)
    clear = np.compress(
        (low > _CLEAR * high) & (high > 0) | (high < _CLEAR * low) & (low < 0), problem.fields
    )
    asked = {problem.names[j] for t in problem.targets for j in (*t.fixed, *t.kept)}
    unsafe = {t.name for t in optional if not problem.facts[t.name].divisors <= set(clear)} - asked
    terms = [term for term in problem.terms if term.name not in unsafe]
    return replace(problem, terms=terms, elsewhere=[*problem.elsewhere, *unsafe])


def require_varying_fields(problem: Problem) -> None:
    """Refuse a field that has one value throughout every experiment. Collective."""
    low, high = np.full((2, len(problem.fields)), np.inf) * [[1], [-1]]
    for choose in (pilot_frames, list):
        for data, frames in zip(problem.experiments, problem.frames, strict=True):
            ranges = _ranges(data, problem.fields, choose(frames))
            low = np.minimum(low, ranges[..., 0].min(0))
            high = np.maximum(high, ranges[..., 1].max(0))
        if np.all(low != high):
            return
    flat = int(np.argmax(low == high))
    raise InputError(
        f"The field {problem.fields[flat]!r} is constant ({low[flat]:g} everywhere), so it says "
        "nothing of an equation. Leave it out with --fields."
    )


def _ranges(data: Snapshots, fields: Sequence[str], frames: Sequence[int]) -> Array:
    def extremes(frame: int) -> list[tuple[float, float]]:
        values = (data.read(name, frame) for name in fields)
        return [(np.nanmin(u, initial=np.inf), np.nanmax(u, initial=-np.inf)) for u in values]

    return np.concatenate(data.over_frames(extremes, frames))


def require_finite_columns(columns: Array, names: Sequence[str], source: str) -> None:
    """Name the first term whose column is not finite."""
    finite = np.isfinite(columns).reshape(-1, columns.shape[-1]).all(axis=0)
    for name, good in zip(names, finite, strict=False):
        if not good:
            raise InputError(
                f"The term {name!r} is not finite on {source}. Check it for a division by zero, or "
                "a root or logarithm of a negative value, or rescale very large data."
            )
