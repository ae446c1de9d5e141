"""Check a request, and put it in terms of experiments, columns and equations."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from vsi_fenicsx.assembly.coverage import Samples
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.data.snapshots import AXES, Array
from vsi_fenicsx.discovery.options import BOUNDARY_KINDS, Prior, Region, require_choice
from vsi_fenicsx.errors import InputError
from vsi_fenicsx.library.catalogue import Library, matching, resolve, split_names
from vsi_fenicsx.library.terms import Form, Layout, Term, Variables
from vsi_fenicsx.result import Estimate
from vsi_fenicsx.selection.priors import Priors, Subset

type Names = str | Sequence[str]


@dataclass(frozen=True)
class Target:
    """One equation. `free` and the keys of `fixed` index the terms; `priors` indexes `free`."""

    field: str
    free: tuple[int, ...]
    fixed: Mapping[int, float]
    priors: Priors

    def known_part(self, width: int) -> Array:
        """The vector that gives the fixed terms' sum from the assembled columns."""
        vector = np.zeros(width)
        vector[list(self.fixed)] = list(self.fixed.values())
        return vector

    def coefficients(self, names: Sequence[str], subset: Subset, values: Array) -> dict[str, float]:
        """A model's coefficients, with the fixed ones, by name and in the library's order."""
        found = {self.free[i]: float(value) for i, value in zip(subset, values, strict=True)}
        return {names[j]: value for j, value in sorted({**found, **self.fixed}.items())}

    def estimates(
        self, names: Sequence[str], subset: Subset, values: Array, half_widths: Array
    ) -> dict[str, Estimate]:
        """The coefficients with intervals, which stop at the bounds."""
        limits = self.priors.limits(subset)
        middle, low, high = (
            self.coefficients(names, subset, np.clip(values + sign * half_widths, *limits))
            for sign in (0, -1, 1)
        )
        return {name: Estimate(value, (low[name], high[name])) for name, value in middle.items()}


@dataclass(frozen=True)
class Problem:
    """A checked request.

    Attributes:
        frames: For each experiment, the frames inside the time window.
        named: For each equation, the exact terms to fit, if selection is off.
        boundary: What the user said of each boundary, "auto" if nothing.
    """

    experiments: Sequence[Samples]
    frames: Sequence[Sequence[int]]
    fields: tuple[str, ...]
    equations: tuple[str, ...]
    terms: Sequence[Term]
    named: Mapping[str, set[str]] | None
    prior: Prior
    boundary: Mapping[str, str]
    region: Region | None
    comm: MPI.Comm

    @property
    def names(self) -> list[str]:
        """The terms' names."""
        return [term.name for term in self.terms]

    def terms_on(self, data: Samples, seams: Collection[str] = ()) -> list[Term]:
        """The terms, with nothing for a flux through a boundary that is absent or only a seam."""
        absent = {
            f"flux({name})"
            for name in self.boundary
            if name in seams or name not in data.boundaries
        }
        return [Term(t.name, _nothing) if t.name in absent else t for t in self.terms]

    def inside(self, points: Array) -> NDArray[np.bool_]:
        """Which of the (n, dim) points lie in the region."""
        if self.region is None:
            return np.ones(len(points), dtype=bool)
        if callable(self.region):
            answers = np.asarray(self.region(points.T), dtype=bool)
            if answers.size != len(points):
                raise InputError("The region must give one truth value a point, as x[0] > 3 does.")
            return answers.ravel()
        columns = {name: points[:, AXES.index(name)] for name in self.region}
        return np.all(
            [(a <= columns[n]) & (columns[n] <= b) for n, (a, b) in self.region.items()], 0
        )

    def targets(self, form: FusedForm) -> list[Target]:
        """The columns and priors of each equation."""
        conservative = form.conservative() if self.prior.conserved else []
        return [self._target(field, conservative, form) for field in self.equations]

    def _target(self, field: str, conservative: Sequence[bool], form: FusedForm) -> Target:
        names, prior = self.names, self.prior

        def mine(entries: Iterable[str]) -> dict[str, str]:
            return _for_field(entries, field, self.fields)

        fixed = {resolve(names, n): prior.fixed[key] for key, n in mine(prior.fixed).items()}
        limits = {resolve(names, n): prior.bounds[key] for key, n in mine(prior.bounds).items()}
        bounds = {name: _interval(name, *ends) for name, ends in limits.items()}
        kept = matching(names, mine(listed(prior.protect)).values())
        kept |= {name for name, (low, high) in bounds.items() if not low <= 0 <= high}
        excluded = matching(names, mine(listed(prior.exclude)).values())
        if field in listed(prior.conserved):
            excluded |= {name for name, ok in zip(names, conservative, strict=True) if not ok}
        if self.named is not None:
            kept = self.named[field]
        for name in sorted(excluded & (kept | set(fixed))):
            raise InputError(
                f"The term {name} is both required and ruled out for {field}. Remove it from one "
                "list."
            )
        for name, value in fixed.items():
            low, high = bounds.get(name, (-np.inf, np.inf))
            if not np.isfinite(value) or not low <= value <= high:
                raise InputError(
                    f"{name} is fixed at {value}: give a finite value within its bounds."
                )
        allowed = kept if self.named is not None else set(names) - excluded
        # Sorted, so that no tie is broken by the library's order.
        free = sorted(name for name in allowed if name not in fixed)
        columns = tuple(map(names.index, free))
        priors = Priors(
            tuple(i for i, name in enumerate(free) if name in kept),
            {i: bounds[name] for i, name in enumerate(free) if name in bounds},
            {i: form.complexity[j] + form.high_order[j] for i, j in enumerate(columns)},
            tuple(i for i, j in enumerate(columns) if form.high_order[j]),
        )
        known = {names.index(name): float(value) for name, value in fixed.items()}
        return Target(field, columns, known, priors)


def _nothing(variables: Variables) -> Form:
    # UFL would drop a product with a plain zero, and the test function with it.
    return (variables.t - variables.t) * variables.w * variables.ds()


def listed(names: Names) -> list[str]:
    """Names from a list, or from one text with commas."""
    return split_names(names) if isinstance(names, str) else list(names)


def _for_field(entries: Iterable[str], field: str, fields: Sequence[str]) -> dict[str, str]:
    """The entries that apply to `field`'s equation, each with the term that it names."""
    found = {}
    for entry in entries:
        owner = max(
            (name for name in fields if entry.startswith(f"{name}:")), key=len, default=None
        )
        if owner in (None, field):
            found[entry] = entry.removeprefix(f"{owner}:" if owner else "")
    return found


def _interval(name: str, low: float | None, high: float | None) -> tuple[float, float]:
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if not ends[0] < ends[1]:
        raise InputError(f"The bounds of {name} must rise. To give its value, fix it instead.")
    return ends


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
                "has "
                f"{', '.join(first.names)} in {first.dim}-D. Make them agree with --fields."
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
            field: {resolve(names, name) for name in _for_field(entries, field, fields).values()}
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
    for entry in set(beliefs).difference(*(_for_field(beliefs, f, fields) for f in wanted)):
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


def _check_region(region: Region | None, dim: int) -> None:
    for name, (low, high) in region.items() if isinstance(region, Mapping) else ():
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
