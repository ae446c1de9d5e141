"""Find a hidden field's free scale, offset and share of other fields, and settle each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import WEIGHT, weights_of
from vsi_fenicsx.hidden.driving import Driver, Nodal
from vsi_fenicsx.library.formulas import value_of
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.selection.triangular import column_sizes

OFFSET, SCALE, MIXTURE = "offset", "scale", "mixture"
_NUDGE, _EXACT = 1e-4, 1e-5


@dataclass(frozen=True)
class Change:
    """Of a hidden field: its offset, its scale, or the share of the field `added` in it."""

    field: str
    kind: str
    added: str = ""


@dataclass(frozen=True)
class Convention:
    """The number that is held to settle a change that no data can see.

    Attributes:
        key: None if no number depends on the change.
        moved: All that do.
    """

    change: Change
    key: Key | None
    value: float = 0.0
    moved: Sequence[Key] = ()


def conventions(driver: Driver, constraints: Constraints) -> list[Convention]:
    """For the terms that every model has.

    A change of a hidden field is free if the numbers that are fitted can make up for it, in all the
    equations and formulas, at arbitrary values of both.
    """
    keys, trial = constraints.adjustable(constraints.kept), _Trial(driver, constraints)
    hidden, moving = driver.roles.observing.hidden, constraints.problem.equations
    changes = [Change(name, kind) for kind in (OFFSET, SCALE) for name in hidden]
    changes += [Change(v, MIXTURE, u) for v, u in permutations(moving, 2) if v in hidden]
    columns: dict[Key | Change, Array] = {key: trial.by_number(key) for key in keys}
    columns |= {change: trial.by_change(change) for change in changes}
    sizes = dict(zip(columns, column_sizes(np.transpose([*columns.values()])), strict=True))
    found, bound = list[Convention](), list[Change]()
    for change in changes:
        if np.linalg.norm(columns[change]) < _EXACT:
            found.append(Convention(change, None))
            continue
        column = columns[change] / sizes[change]
        others: list[Key | Change] = [*keys, *bound]
        matrix = np.column_stack([0 * column, *(columns[each] / sizes[each] for each in others)])
        shares = np.linalg.lstsq(matrix, column, rcond=_EXACT)[0]
        if np.linalg.norm(matrix @ shares - column) > _EXACT:
            bound.append(change)
            continue
        pairs = zip(keys, shares[1:], strict=False)
        moved = [key for key, share in pairs if abs(share) > 100 * _EXACT]
        key = min(moved, key=lambda key: _rank(driver, key, change), default=None)
        value = weights_of(constraints.problem).get(key or ("", ""), float(change.kind == SCALE))
        found.append(Convention(change, key, value, moved))
        keys = [each for each in keys if each != key]
    return found


def _rank(driver: Driver, key: Key, change: Change) -> tuple[bool, bool, float]:
    """An offset is best settled by a measured field's constant, and a scale by its coupling.

    A mixture is settled by leaving the most complex source out of the hidden field's equation.
    """
    if key[0] == WEIGHT:
        return True, False, 0.0
    facts = driver.stage.problem.facts[key[1]]
    if change.kind == MIXTURE:
        return change.field in facts.fields, key[0] != change.field, -facts.complexity
    is_apt = not facts.fields if change.kind == OFFSET else change.field in facts.fields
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
        parts = self._parts(self._model, self._fields)
        self._sizes = {name: float(np.linalg.norm(part)) or 1.0 for name, part in parts.items()}

    def _is_tied(self, key: Key) -> bool:
        return any(key == each for sides in self._problem.equalities for _, each in sides)

    def _size(self, key: Key) -> float:
        stage = self._driver.stage
        own = self._driver.loads(key[1], self._model, self._fields, stage.times[:1].tolist())
        return float(np.linalg.norm(own) / np.linalg.norm(stage.loads(self._fields[key[0]]))) or 1.0

    def _parts(self, model: Coefficients, fields: Nodal) -> dict[str, Array]:
        """Each equation's right-hand side and each formula's values, by the field's name."""
        driver, times, parts = self._driver, self._driver.stage.times[:1].tolist(), {}
        for field in self._problem.equations:
            own = {term: c for (u, term), c in model.items() if u == field}
            loads = [c * driver.loads(term, model, fields, times)[0] for term, c in own.items()]
            parts[field] = np.nan_to_num(sum(loads, 0 * driver.stage.window))
        values = {n: spline.weights.ravel()[0] for n, spline in driver.splines(model).items()}
        for name, formula in driver.roles.observing.formulas.items():
            parts[name] = np.nan_to_num(value_of(formula, {**values, **fields})[0])
        return parts

    def _misses(self, model: Coefficients, parts: Mapping[str, Array]) -> Array:
        pairs = (pair for sides in self._problem.equalities for pair in pairwise(sides))
        ties = [
            (a * model[one] - b * model[other]) / abs(a * self._model[one] or 1.0)
            for (a, one), (b, other) in pairs
        ]
        return np.concatenate([*(part / self._sizes[name] for name, part in parts.items()), ties])

    def by_number(self, key: Key) -> Array:
        """The derivative by a number's logarithm."""
        models = ({**self._model, key: self._model[key] * (1 + s)} for s in (_NUDGE, -_NUDGE))
        high, low = (self._misses(each, self._parts(each, self._fields)) for each in models)
        return (high - low) / (2 * _NUDGE)

    def by_change(self, change: Change) -> Array:
        """The derivative by a change of a field, whose equation changes with it."""
        name, source = change.field, change.added or change.field

        def misses(step: float) -> Array:
            move = 1.0 if change.kind == OFFSET else self._fields[source]
            parts = self._parts(
                self._model, self._fields | {name: self._fields[name] + step * move}
            )
            if change.kind != OFFSET and name in parts:
                parts[name] = parts[name] - step * parts[source]
            return self._misses(self._model, parts)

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
