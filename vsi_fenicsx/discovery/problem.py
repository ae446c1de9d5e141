"""A checked request, in terms of experiments, columns and equations."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.library.catalogue import Library, matching, resolve
from vsi_fenicsx.library.facts import Facts, Use
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.terms import Form, Term, Variables, Variation
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.model.request import Prior, Region, equality_sides, for_field, listed
from vsi_fenicsx.model.result import Estimate
from vsi_fenicsx.selection.fits import Priors, Subset
from vsi_fenicsx.selection.score import term_price

type Key = tuple[str, str]  # a field, and a term of its equation

_LEAST_LIBRARY = 12  # a short list of terms makes none of them likely


@dataclass(frozen=True)
class Target:
    """One equation. `free` and the keys of `fixed` index the terms; `priors` indexes `free`."""

    field: str
    free: tuple[int, ...]
    fixed: Mapping[int, float]
    priors: Priors

    @property
    def kept(self) -> list[int]:
        """The free terms that are in every model."""
        return [self.free[i] for i in self.priors.kept]

    def restricted(self, columns: Collection[int]) -> "Target":
        """With only some of the terms free, and those that must be."""
        own = tuple(i for i, j in enumerate(self.free) if j in columns or i in self.priors.kept)
        return replace(self, free=tuple(self.free[i] for i in own), priors=self.priors.of(own))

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
        rows = zip(subset, values, half_widths, self.priors.limits(subset).T, strict=True)
        found = {self.free[i]: Estimate.around(*row) for i, *row in rows}
        found |= {j: Estimate(value, (value, value)) for j, value in self.fixed.items()}
        return {names[j]: found[j] for j in sorted(found)}


@dataclass(frozen=True)
class Assumptions:
    """What a regression settled of one experiment, for refinement to go on from.

    Attributes:
        lag: The step of the backward Euler scheme that made the data, as for `make_schedule`.
        nodal: Whether the samples are the nodes of finite elements.
    """

    boundaries: Mapping[str, str]
    lag: float = np.inf
    nodal: bool = True
    noise: Mapping[str, float] = dataclasses.field(default_factory=dict)
    periods: tuple[float | None, ...] = ()
    test_intervals: tuple[int, ...] = ()
    measurement: MeasurementModel | None = None


@dataclass(frozen=True)
class Unknown:
    """A parameter or a function, with its present value.

    Attributes:
        use: What holds of it in all its terms.
        held: Whether its mean stays as it is: it is given, or nothing could fix it.
        density: How much of the data lies at each point of `axes`.
    """

    spline: Spline
    use: Use
    limits: tuple[float, float]
    held: bool
    density: Array

    @property
    def axes(self) -> list[Array]:
        """The points at which it is tabulated."""
        pairs = zip(self.spline.ranges, self.density.shape, strict=True)
        return [np.linspace(*ends, count) for ends, count in pairs]

    @property
    def shares(self) -> Array:
        """The weight of each point in a mean over the data. None is quite without."""
        shares = self.density.ravel() + 1e-3 * self.density.mean()
        return shares / shares.sum()

    def mean_size(self, table: Array) -> float:
        """The root mean square over the data of values on `axes`."""
        return float(np.sqrt(self.shares @ table**2))


@dataclass(frozen=True)
class Problem:
    """A checked request.

    Attributes:
        frames: For each experiment, the frames inside the time window.
        named: For each equation, the exact terms to fit, if selection is off.
        boundary: What the user said of each boundary, "auto" if nothing.
        facts: Of each term, by name.
        assumptions: For each experiment, once a regression has run.
        radial: The power of x in the volume element.
        reserve: Terms that are assembled, but are candidates only in a wider search.
        library_sizes: In a widening search, how many equally likely terms each term is one of.
        elsewhere: The terms of the wider searches, which a prior may name.
        unknown_prior: What the user said of the unknowns, by their names. `prior` has the rest.
        unknowns: Once the data has given them ranges.
    """

    experiments: Sequence[Snapshots]
    frames: Sequence[Sequence[int]]
    fields: tuple[str, ...]
    equations: tuple[str, ...]
    library: Library
    terms: Sequence[Term]
    facts: Mapping[str, Facts]
    named: Mapping[str, set[str]] | None
    prior: Prior
    boundary: Mapping[str, str]
    region: Region | None
    comm: MPI.Comm
    assumptions: Sequence[Assumptions] = ()
    time_order: int = 1
    radial: int = 0
    reserve: frozenset[str] = frozenset()
    library_sizes: Mapping[str, float] = dataclasses.field(default_factory=dict)
    elsewhere: Sequence[str] = ()
    unknown_prior: Prior = dataclasses.field(default_factory=Prior)
    unknowns: Mapping[str, Unknown] = dataclasses.field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        """The terms' names."""
        return [term.name for term in self.terms]

    @property
    def tags(self) -> dict[str, int]:
        """The boundaries of all the experiments."""
        return {name: tag for data in self.experiments for name, tag in data.tags.items()}

    def terms_on(self, data: Snapshots, seams: Collection[str] = ()) -> list[Term]:
        """The terms, with nothing for one on a boundary that is absent or only a seam."""
        real = set(data.boundaries) - set(seams)
        terms = [replace(t, form=_nothing) if self.misses(t.name, real) else t for t in self.terms]
        return [
            replace(t, values={n: self.unknowns[n].spline for n in self.facts[t.name].unknowns})
            for t in terms
        ]

    @property
    def has_unknowns(self) -> bool:
        """Whether a term holds a parameter or a function."""
        return any(facts.unknowns for facts in self.facts.values())

    @cached_property
    def equalities(self) -> list[list[tuple[float, Key]]]:
        """For each, the factor and the coefficient on each of its sides."""

        def key(entry: str) -> Key:
            found = [
                (u, t) for u in self.equations for t in for_field([entry], u, self.fields).values()
            ]
            if len(found) != 1:
                raise InputError(
                    f"Say whose equation {entry} is in, as in {self.equations[0]}:{entry}."
                )
            name = resolve(self.names, found[0][1])
            if self.facts[name].has_own_scale:
                raise InputError(
                    f"{name} has no coefficient to be equal. Give its unknown one name."
                )
            return found[0][0], name

        return [[(f, key(e)) for f, e in equality_sides(text)] for text in listed(self.prior.equal)]

    def only(self, named: Mapping[str, Collection[str]]) -> "Problem":
        """The problem of fitting exactly these terms. Those that are fixed stay so."""
        used = {name for names in named.values() for name in names}
        fixed = {
            f"{target.field}:{self.names[j]}": value
            for target in self.targets
            for j, value in target.fixed.items()
            if self.names[j] in named.get(target.field, ())
            and not self.facts[self.names[j]].has_own_scale
        }
        return replace(
            self,
            equations=tuple(named),
            terms=[term for term in self.terms if term.name in used],
            named={field: set(names) for field, names in named.items()},
            prior=Prior(fixed=fixed),
        )

    def misses(self, term: str, boundaries: Collection[str]) -> bool:
        """Whether a term lives only on other boundaries than these."""
        facts = self.facts[term]
        return (
            facts.on_boundary and bool(facts.boundaries) and facts.boundaries.isdisjoint(boundaries)
        )

    def inside(self, points: Array) -> Mask:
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

    @cached_property
    def targets(self) -> list[Target]:
        """The columns and priors of each equation."""
        return [*map(self._target, self.equations)]

    def _target(self, field: str) -> Target:
        names = [term.name for term in self.terms if not isinstance(term, Variation)]
        prior, facts = self.prior, self.facts

        def mine(entries: Iterable[str]) -> dict[str, str]:
            return for_field(entries, field, self.fields)

        fixed = {resolve(names, n): prior.fixed[key] for key, n in mine(prior.fixed).items()}
        limits = {resolve(names, n): prior.bounds[key] for key, n in mine(prior.bounds).items()}
        bounds = {name: checked_interval(name, *ends) for name, ends in limits.items()}
        kept = matching(names, mine(listed(prior.protect)).values())
        kept |= {name for name, (low, high) in bounds.items() if not low <= 0 <= high}
        excluded = matching([*names, *self.elsewhere], mine(listed(prior.exclude)).values())
        if field in listed(prior.conserved):
            excluded |= {name for name in names if not facts[name].conservative}
        if self.named is not None:
            kept = set(self.named[field])
        kept |= {term for sides in self.equalities for _, (u, term) in sides if u == field}
        # A term with unknowns is no mere candidate: it is where it was asked for, or everywhere.
        holders = {name for name in names if facts[name].unknowns}
        if self.named is None and holders:
            wanted = (for_field(prior.required, u, self.fields).values() for u in self.equations)
            placed = matching(names, [entry for entries in wanted for entry in entries])
            kept |= holders - placed - excluded
            excluded |= holders - kept - set(fixed)
        fixed = {name: 1.0 for name in kept if facts[name].has_own_scale} | fixed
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
        allowed = kept if self.named is not None else set(names) - excluded - (self.reserve - kept)
        present, names = {*kept, *fixed}, self.names
        varied = {t.name for t in self.terms if isinstance(t, Variation) and t.of in present}
        kept, allowed = kept | varied, allowed | varied
        # Sorted, so that no tie is broken by the library's order.
        free = sorted(name for name in allowed if name not in fixed)
        columns = tuple(map(names.index, free))

        complexity = {i: facts[n].complexity + (facts[n].order > 2) for i, n in enumerate(free)}
        sizes = [max(self.library_sizes.get(name, len(free)), _LEAST_LIBRARY) for name in free]
        priors = Priors(
            tuple(i for i, name in enumerate(free) if name in kept),
            {i: bounds[name] for i, name in enumerate(free) if name in bounds},
            complexity,
            {i: term_price(sizes[i], complexity[i]) for i, n in enumerate(free) if n not in kept},
        )
        known = {names.index(name): float(value) for name, value in fixed.items()}
        return Target(field, columns, known, priors)


def _nothing(variables: Variables) -> Form:
    # UFL would drop a product with a plain zero, and the test function with it.
    return (variables.t - variables.t) * variables.w * variables.ds()


def checked_interval(name: str, low: float | None, high: float | None) -> tuple[float, float]:
    """Bounds as numbers, with infinity for an open end."""
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if not ends[0] < ends[1]:
        raise InputError(f"The bounds of {name} must rise. To give its value, fix it instead.")
    return ends
