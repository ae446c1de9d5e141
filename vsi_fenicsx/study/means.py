"""The mean of each number's population, in each condition or as a law in the labels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import fdtrc

from vsi_fenicsx.core.arrays import Array, Indices, dense_kron
from vsi_fenicsx.library.formulas import names_in
from vsi_fenicsx.library.syntax import Node
from vsi_fenicsx.model.covariance import Covariance, covariance_of
from vsi_fenicsx.model.functions import Parameter
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.population import Population, usual_sizes
from vsi_fenicsx.study.curve_fit import Curve
from vsi_fenicsx.study.table import Table

_FIRST_SCATTER = 0.1
_REWEIGHTINGS = 3
_MOST_LOGARITHM = 100.0


@dataclass(frozen=True)
class Beliefs:
    """What was given of the laws' parameters, and the bounds of all numbers, by name."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    guess: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class LawFit:
    """A law beside a free mean for each value of its labels.

    Attributes:
        p: Tests that the law fits as well. It is 1 where nothing could show otherwise.
        score: What the law adds to the score, by Schwarz's criterion.
    """

    p: float
    score: float


class Block:
    """Numbers that share parameters, and so one scatter. Most blocks are one number and its mean.

    Arrays over the numbers and experiments run through the experiments first.

    Args:
        rows: The numbers' places in the table.
        groups: For each experiment, which copy of the parameters it has.

    Attributes:
        values: Of the parameters, shaped (groups, names).
    """

    def __init__(
        self, table: Table, rows: Sequence[int], whole: Curve, groups: Indices, beliefs: Beliefs
    ) -> None:
        self.table, self.rows, self.curve, self.groups = table, [*rows], whole, groups
        self._members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        self._bounds, self.names = beliefs.bounds, whole.names
        y, errors = table.values[self.rows], table.errors[self.rows]
        self.means, self.sizes, scatter = y, usual_sizes(y, y), _FIRST_SCATTER
        guesses = [beliefs.guess] * len(self._members)
        for _ in range(_REWEIGHTINGS):
            spread = np.hypot(errors, scatter * self.sizes)
            guesses = [
                self._part(own).fitted(y[:, own].ravel(), spread[:, own].ravel(), guess)
                for own, guess in zip(self._members, guesses, strict=True)
            ]
            self._linearise(guesses)
            scatter = float(self.population.scatter[0])
        self.values = np.reshape(
            [[own[n] for n in self.names] for own in guesses], (len(guesses), -1)
        )

    def _part(self, members: Indices) -> Curve:
        known = {
            n: v[members] if isinstance(v, np.ndarray) else v for n, v in self.curve.known.items()
        }
        return replace(self.curve, known=known, count=len(members))

    def _linearise(self, values: Sequence[Mapping[str, float]]) -> None:
        y, count = self.table.values[self.rows], len(self.rows)
        self.means, design = np.zeros_like(y), np.zeros((*y.shape, len(values), len(self.names)))
        for group, (own, point) in enumerate(zip(self._members, values, strict=True)):
            self.means[:, own] = self._part(own)(point).reshape(count, -1)
            design[:, own, group] = self._part(own).jacobian(point).reshape(count, len(own), -1)
        self.sizes = usual_sizes(y, self.means)
        self.population = Population(
            (y - self.means).reshape(1, -1),
            self.table.errors[self.rows].reshape(1, -1),
            self.sizes.reshape(1, -1),
            design.reshape(y.size, -1),
        )

    @cached_property
    def operator(self) -> Array:
        """From the numbers to the parameters, shaped (groups, names, numbers, experiments)."""
        return self.population.operator[0].reshape(*self.values.shape, *self.means.shape)

    @cached_property
    def _common(self) -> Array:
        return np.abs(np.einsum("gpqe,qe->gp", self.operator, self.table.common[self.rows]))

    @cached_property
    def half_widths(self) -> Array:
        """Of the parameters' 95 % intervals."""
        own = self.population.half_widths(np.eye(self.values.size))[0]
        return np.hypot(own.reshape(self.values.shape), Z * self._common)

    @property
    def is_determined(self) -> bool:
        """Whether the experiments can fix every parameter."""
        return self.means.size - self.population.freedom[0] == self.values.size

    @property
    def is_plain(self) -> bool:
        """Whether it is one number and its mean."""
        return [each.kind for each in self.curve.formulas] == ["name"]

    @property
    def prefactor(self) -> str | None:
        """The one linear parameter of a nonlinear law. Its logarithm is what is normal."""
        linear = self.curve.linear
        return linear[0] if len(linear) == 1 < len(self.names) else None

    def parameters(self, group: int) -> Iterator[tuple[str, Parameter]]:
        """Those of one group, by name."""
        scatter = float(self.population.scatter[0]) if self.population.freedom[0] else None
        for name, value, half in zip(
            self.names, self.values[group], self.half_widths[group], strict=True
        ):
            ends = value + half * np.array([-1, 1])
            if name == self.prefactor and value:
                ends = np.sort(
                    value * np.exp(min(half / abs(value), _MOST_LOGARITHM) * np.array([-1, 1]))
                )
            low, high = np.clip(ends, *self._bounds.get(name, (-np.inf, np.inf))).tolist()
            own = scatter if name in self.curve.linear else None
            yield name, Parameter(float(value), (low, high), scatter=own)

    def p_values(self) -> dict[str, float]:
        """For each parameter, the test that it is the same in all groups."""
        if (count := len(self.values)) < 2:
            return {}
        population = self.population
        sizes = np.sqrt(np.mean(self.sizes**2)) + 0 * population.sizes  # as if they were the same
        values = population.values + population.design @ self.values.ravel()
        population = replace(
            population, values=values, sizes=sizes if self.is_plain else population.sizes
        )
        steps, doubts = np.diff(np.eye(count), axis=0), self._common.reshape(1, -1)
        return {
            name: float(population.p_value(dense_kron([steps, choice[None]]), doubts)[0])
            for name, choice in zip(self.names, np.eye(len(self.names)), strict=True)
        }

    def law_fit(self) -> LawFit:
        """How well its law holds."""
        labels = [
            self.table.labels[n]
            for f in self.curve.formulas
            for n in names_in(f)
            if n in self.table.labels
        ]
        cells = np.unique(np.column_stack([self.groups, *labels]), axis=0, return_inverse=True)[1]
        design = dense_kron([np.eye(len(self.rows)), np.eye(cells.max() + 1)[cells.ravel()]])
        free = replace(self.population, design=design)
        spare, left = int(self.population.freedom[0] - free.freedom[0]), int(free.freedom[0])
        own, least = (float(each.squares(free.scatter)[0]) for each in (self.population, free))
        score = own - least - spare * np.log(self.means.size)
        is_testable = spare > 0 and left > 0
        ratio = max(own - least, 0) / max(spare, 1) / max(least / max(left, 1), 1)
        return LawFit(float(fdtrc(spare, left, ratio)) if is_testable else 1.0, float(score))


@dataclass(frozen=True)
class Means:
    """All of a table's numbers, for some groups of its experiments."""

    table: Table
    groups: Indices
    blocks: Sequence[Block]
    beliefs: Beliefs

    @classmethod
    def of(
        cls, table: Table, laws: Mapping[str, Node], groups: Indices, beliefs: Beliefs
    ) -> "Means":
        """A number that has no law is its own parameter."""
        formulas = {
            row: laws.get(name, Node("name", name))
            for row, name in enumerate(table.names)
            if table.is_fitted[row]
        }
        known: dict[str, Array | float] = {**table.labels, **beliefs.fixed}
        blocks = []
        for rows in _linked({row: set(names_in(f)) - set(known) for row, f in formulas.items()}):
            curve = Curve([formulas[row] for row in rows], known, len(groups), beliefs.bounds)
            blocks += [Block(table, rows, curve, groups, beliefs)] if curve.names else []
        return cls(table, groups, blocks, beliefs)

    def numbers(self, group: int) -> dict[str, Parameter]:
        """One group's parameters, with the numbers that were given."""
        means = self.table.values[:, self.groups == group].mean(axis=1).tolist()
        rows = zip(self.table.names, means, self.table.is_fitted, strict=True)
        given = {name: mean for name, mean, is_fitted in rows if not is_fitted} | dict(
            self.beliefs.fixed
        )
        found = {name: Parameter(value, (value, value)) for name, value in given.items()}
        return found | {name: p for block in self.blocks for name, p in block.parameters(group)}

    def covariance(self, group: int) -> Covariance:
        """With the intervals' variances, and the correlations within and between experiments."""
        if not self.blocks:
            return covariance_of([], np.zeros((0, 0)))
        operators = [block.operator[group] for block in self.blocks]
        matrix = sum(
            (own := block_diag(*(each[..., e] for each in operators))) @ variances @ own.T
            for e, variances in enumerate(self._variances)
        )
        wanted = np.concatenate([block.half_widths[group] for block in self.blocks]) / Z
        factors = wanted / np.sqrt(np.diag(matrix) + np.finfo(float).tiny)
        names = [name for block in self.blocks for name in block.names]
        return covariance_of(names, matrix * np.outer(factors, factors))

    @cached_property
    def _variances(self) -> Array:
        """Each experiment's covariance about its mean: its own, and the scatter by moments."""
        rows = [row for block in self.blocks for row in block.rows]
        means, sizes = (
            np.vstack([getattr(b, key) for b in self.blocks]) for key in ("means", "sizes")
        )
        sizes = np.hypot(sizes, self.table.errors[rows])
        products = np.einsum("ie,je->eij", sizes, sizes)
        own = self.table.covariances[np.ix_(range(len(products)), rows, rows)]
        residuals = (self.table.values[rows] - means) / sizes
        freedom = max(min(b.population.freedom[0] / len(b.rows) for b in self.blocks), 1)
        values, axes = np.linalg.eigh(
            residuals @ residuals.T / freedom - np.mean(own / products, axis=0)
        )
        return own + products * (axes * np.maximum(values, 0) @ axes.T)


def _linked(names: Mapping[int, set[str]]) -> list[list[int]]:
    """The rows in groups that share no name with each other."""
    groups = list[list[int]]()
    for row, own in names.items():
        touched = [group for group in groups if any(own & names[other] for other in group)]
        merged = [other for group in touched for other in group]
        groups = [*(group for group in groups if group not in touched), [*merged, row]]
    return groups
