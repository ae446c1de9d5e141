"""Find a hidden field's free scale and offset, and settle each by a convention."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import WEIGHT, weights_of
from vsi_fenicsx.hidden.driving import Driver, Nodal
from vsi_fenicsx.library.formulas import value_of
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.selection.triangular import column_sizes

OFFSET, SCALE = "offset", "scale"
_NUDGE, _EXACT = 1e-4, 1e-5


@dataclass(frozen=True)
class Convention:
    """The number that is held to settle a field's offset or scale; None if none depends on it."""

    field: str
    kind: str
    key: Key | None
    value: float = 0.0


def conventions(driver: Driver, constraints: Constraints) -> list[Convention]:
    """For the terms that every model has.

    A change of a hidden field is free if the numbers that are fitted can make up for it, in all the
    equations and formulas, at arbitrary values of both.
    """
    keys, trial = constraints.adjustable(constraints.kept), _Trial(driver, constraints)
    changes = [(name, kind) for kind in (OFFSET, SCALE) for name in driver.roles.observing.hidden]
    columns = {key: trial.by_number(key) for key in keys} | {c: trial.by_field(*c) for c in changes}
    sizes = dict(zip(columns, column_sizes(np.transpose([*columns.values()])), strict=True))
    found = list[Convention]()
    for i, change in enumerate(changes):
        column = columns[change]
        if np.linalg.norm(column) < _EXACT * trial.size:
            found.append(Convention(*change, None))
            continue
        others = [*keys, *(c for c in changes[:i] if all((f.field, f.kind) != c for f in found))]
        matrix = np.column_stack([0 * column, *(columns[each] / sizes[each] for each in others)])
        shares = np.linalg.lstsq(matrix, column / sizes[change], rcond=_EXACT)[0]
        if np.linalg.norm(matrix @ shares - column / sizes[change]) > _EXACT:
            continue
        moved = [
            key for key, share in zip(keys, shares[1:], strict=False) if abs(share) > 100 * _EXACT
        ]
        key = min(moved, key=lambda key: _rank(driver, key, *change), default=None)
        value = weights_of(constraints.problem).get(key or ("", ""), float(change[1] == SCALE))
        found.append(Convention(*change, key, value))
        keys = [each for each in keys if each != key]
    return found


def _rank(driver: Driver, key: Key, field: str, kind: str) -> tuple[bool, bool, float]:
    """An offset is best settled by a measured field's constant, and a scale by its coupling."""
    if key[0] == WEIGHT:
        return True, False, 0.0
    facts = driver.stage.problem.facts[key[1]]
    is_apt = not facts.fields if kind == OFFSET else field in facts.fields
    return not is_apt, key[0] not in driver.roles.watched, facts.complexity


class _Trial:
    """The equations, formulas and equalities, at arbitrary fields and numbers."""

    def __init__(self, driver: Driver, constraints: Constraints) -> None:
        self._driver, self._problem = driver, constraints.problem
        stage, rng = driver.stage, np.random.default_rng(0)
        model = {key: rng.uniform(0.5, 1.5) for key in constraints.adjustable(constraints.kept)}
        model |= {
            key: (value or 1.0) * model[key] for key, value in weights_of(self._problem).items()
        }
        self._model = consistent(model | dict(constraints.fixed), constraints, [*constraints.fixed])
        shapes = rng.standard_normal((len(self._problem.fields), 1, len(stage.waves.squares)))
        smooth = stage.waves.nodal(shapes / (1 + np.arange(shapes.shape[-1])))
        self._fields = dict(
            zip(self._problem.fields, 2 + smooth / np.abs(smooth).max(), strict=True)
        )
        # Terms differ in size by their units, and each must count.
        self._model = {
            key: value
            / (
                self._size(key)
                if key[0] and key not in constraints.fixed and not self._is_tied(key)
                else 1.0
            )
            for key, value in self._model.items()
        }
        self._sizes = [
            np.linalg.norm(part) or 1.0 for part in self._parts(self._model, self._fields, "", 1.0)
        ]
        self.size = 1.0

    def _is_tied(self, key: Key) -> bool:
        return any(key == each for sides in self._problem.equalities for _, each in sides)

    def _size(self, key: Key) -> float:
        stage = self._driver.stage
        own = self._driver.loads(key[1], self._model, self._fields, stage.times[:1].tolist())
        return float(np.linalg.norm(own) / np.linalg.norm(stage.loads(self._fields[key[0]]))) or 1.0

    def _parts(
        self, model: Coefficients, fields: Nodal, name: str, factor: float
    ) -> Iterator[Array]:
        driver, times = self._driver, self._driver.stage.times[:1].tolist()
        for field in self._problem.equations:
            loads = [
                c * driver.loads(t, model, fields, times)[0]
                for (u, t), c in model.items()
                if u == field
            ]
            yield np.nan_to_num(sum(loads, 0 * driver.stage.window)) / (
                factor if field == name else 1.0
            )
        values = {n: spline.weights.ravel()[0] for n, spline in driver.splines(model).items()}
        for formula in driver.roles.observing.formulas.values():
            yield np.nan_to_num(value_of(formula, {**values, **fields})[0])

    def _misses(
        self, model: Coefficients, fields: Nodal, name: str = "", factor: float = 1.0
    ) -> Array:
        parts = zip(self._parts(model, fields, name, factor), self._sizes, strict=True)
        pairs = (pair for sides in self._problem.equalities for pair in pairwise(sides))
        ties = [
            (a * model[one] - b * model[other]) / abs(a * self._model[one] or 1.0)
            for (a, one), (b, other) in pairs
        ]
        return np.concatenate([*(part / size for part, size in parts), ties])

    def by_number(self, key: Key) -> Array:
        """The derivative by a number's logarithm."""
        high, low = ({**self._model, key: self._model[key] * (1 + s)} for s in (_NUDGE, -_NUDGE))
        return (self._misses(high, self._fields) - self._misses(low, self._fields)) / (2 * _NUDGE)

    def by_field(self, name: str, kind: str) -> Array:
        """The derivative by a field's offset or scale."""

        def misses(step: float) -> Array:
            factor = 1 + step * (kind == SCALE)
            fields = self._fields | {name: factor * self._fields[name] + step * (kind == OFFSET)}
            return self._misses(self._model, fields, name, factor)

        return (misses(_NUDGE) - misses(-_NUDGE)) / (2 * _NUDGE)


def consistent(
    model: Coefficients, constraints: Constraints, given: Sequence[Key]
) -> dict[Key, float]:
    """The model with its equalities met. The first of `given` in each stays as it is."""
    found = dict(model)
    for sides in constraints.problem.equalities:
        factor, key = min(sides, key=lambda side: [*given, side[1]].index(side[1]))
        found |= {other: factor * found[key] / own for own, other in sides if other != key}
    return found


def held(constraints: Constraints, conventions: Sequence[Convention]) -> Constraints:
    """The constraints with these numbers fixed."""
    values = {each.key: each.value for each in conventions if each.key}
    problem = constraints.problem
    unknowns = dict(problem.unknowns)
    for name in (term.partition("#")[0] for field, term in values if field == WEIGHT):
        unknowns[name] = replace(unknowns[name], held=True)
    fixed = {f"{field}:{term}": value for (field, term), value in values.items() if field}
    prior = replace(problem.prior, fixed={**problem.prior.fixed, **fixed})
    return Constraints.of(replace(problem, unknowns=unknowns, prior=prior))
