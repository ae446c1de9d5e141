"""A checked request, in terms of experiments, columns and equations."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.discovery.options import Prior, Region
from vsi_fenicsx.discovery.posedness import amplifying_term
from vsi_fenicsx.library.catalogue import matching, resolve, split_names
from vsi_fenicsx.library.terms import Form, Term, Variables
from vsi_fenicsx.measurement.coverage import Samples
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.model.result import Estimate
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
        measurements: The model of each experiment, once its faults have been undone.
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
    measurements: Sequence[MeasurementModel] = ()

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

    def targets(self, form: FusedForm) -> list[Target]:
        """The columns and priors of each equation."""
        conservative = form.conservative() if self.prior.conserved else []
        return [self._target(field, conservative, form) for field in self.equations]

    def _target(self, field: str, conservative: Sequence[bool], form: FusedForm) -> Target:
        names, prior = self.names, self.prior

        def mine(entries: Iterable[str]) -> dict[str, str]:
            return for_field(entries, field, self.fields)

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

        @cache
        def is_ill_posed(subset: Subset, positive: tuple[bool, ...]) -> bool:
            signs = {free[i]: 1.0 if up else -1.0 for i, up in zip(subset, positive, strict=True)}
            return amplifying_term(field, signs | fixed, self.fields) is not None

        priors = Priors(
            tuple(i for i, name in enumerate(free) if name in kept),
            {i: bounds[name] for i, name in enumerate(free) if name in bounds},
            {i: form.complexity[j] + form.high_order[j] for i, j in enumerate(columns)},
            tuple(i for i, j in enumerate(columns) if form.high_order[j]),
            is_ill_posed,
        )
        known = {names.index(name): float(value) for name, value in fixed.items()}
        return Target(field, columns, known, priors)


def _nothing(variables: Variables) -> Form:
    # UFL would drop a product with a plain zero, and the test function with it.
    return (variables.t - variables.t) * variables.w * variables.ds()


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


def _interval(name: str, low: float | None, high: float | None) -> tuple[float, float]:
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if not ends[0] < ends[1]:
        raise InputError(f"The bounds of {name} must rise. To give its value, fix it instead.")
    return ends
