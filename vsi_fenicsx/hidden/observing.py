"""Which fields the data shows, and through what formulas."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.library.formulas import FUNCTIONS, degrees, is_known_call, names_in, value_of
from vsi_fenicsx.library.syntax import Node, parse, refuse, words_in
from vsi_fenicsx.library.terms import GREEK, is_unknown_name
from vsi_fenicsx.model.request import Request

_NEWTON_STEPS, _NUDGE = 30, 1e-6
_LADDER = np.array([0, *(sign * 2.0**power for power in range(-60, 61) for sign in (1, -1))])

type Values = Mapping[str, Array | float]


@dataclass(frozen=True)
class Observing:
    """A request's view of its fields.

    Attributes:
        formulas: For each of the data's fields that is no field of the model, what it shows.
        fields: Those of the model. `hidden` are those of them that the data lacks.
        parameters: The unknown numbers in the formulas.
    """

    formulas: Mapping[str, Node]
    fields: tuple[str, ...]
    hidden: tuple[str, ...]
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str], request: Request) -> Self:
        """For data with these fields."""
        texts = _texts(request.observe, names)
        formulas = {name: parse(text, names) for name, text in texts.items()}
        others = [n for f in formulas.values() for n in names_in(f) if n not in names]
        hidden = [*dict.fromkeys([*request.hidden, *_fields_among(others, request)])]
        for name in hidden:
            if name in names:
                raise InputError(f"The data has {name}. Leave it out with --fields, or rename it.")
            if not name.isidentifier() or name in (*AXES, "t", "pi", *FUNCTIONS):
                raise InputError(f"A hidden field cannot be called {name!r}. Take a letter, say v.")
        fields = (*(name for name in names if name not in formulas), *hidden)
        for name, formula in formulas.items():
            _check(texts[name], formula, fields, hidden)
        parameters = tuple(dict.fromkeys(name for name in others if name not in hidden))
        return cls(formulas, fields, tuple(hidden), parameters)

    def with_fields(self, data: Snapshots) -> Snapshots:
        """The data with the model's fields, for its layout. A hidden one has another's values."""
        first = data.fields[data.names[0]]
        fields = {name: data.fields.get(name, first) for name in self.fields}
        return replace(data, fields=fields)


def _texts(entries: Iterable[str], names: Sequence[str]) -> dict[str, str]:
    texts = dict[str, str]()
    for entry in entries:
        name, _, text = (part.strip() for part in entry.rpartition("="))
        if not (name and text):
            raise InputError(f'--observe takes NAME=FORMULA, such as "s=f+b", not {entry!r}.')
        if name not in names or name in texts:
            raise InputError(f"--observe {entry} must start with one of {', '.join(names)}, once.")
        texts[name] = text
    return texts


def _fields_among(names: Sequence[str], request: Request) -> list[str]:
    """Those of a formula's new names that are fields. The rest are parameters."""
    owners = {entry.partition(":")[0].strip() for entry in request.terms or () if ":" in entry}
    if request.hidden or owners:
        return [name for name in names if name in owners]
    if request.terms:
        return [name for name in names if name in words_in(" ".join(request.terms))]
    return [n for n in names if len(set(names)) == 1 or not (n[0].isupper() or n in GREEK)]


def _check(text: str, formula: Node, fields: Sequence[str], hidden: Sequence[str]) -> None:
    for node in formula.walk():
        if node.kind == "call" and not is_known_call(node):
            refuse(text, node.at, f"an observation may hold only {', '.join(FUNCTIONS)}.")
        is_free = is_unknown_name(node.text) and node.text not in (*AXES, "t")
        if node.kind == "name" and not (node.text in fields or is_free):
            refuse(text, node.at, f"{node.text} is no field and no parameter. See --hidden.")
    if set(names_in(formula)).isdisjoint(hidden):
        raise InputError(f"{text} holds no hidden field. Name one with --hidden.")


def slope(formula: Node, name: str, values: Values, size: float) -> Array:
    """Its derivative by one name, whose values are of about this size."""
    step = _NUDGE * size
    high, low = (value_of(formula, {**values, name: values[name] + s}) for s in (step, -step))
    return (high - low) / (2 * step)


def solved(formula: Node, name: str, shown: Array, others: Values) -> Array:
    """The values of one name at which the formula is `shown`, by Newton's method.

    Raises:
        ComputationError: If there are none.
    """
    if max(degrees(formula, [name])) == 1:
        zero, one = (value_of(formula, {**others, name: each}) for each in (0.0, 1.0))
        with np.errstate(all="ignore"):
            return np.asarray((shown - zero) / (one - zero))
    means = {other: float(np.mean(values)) for other, values in others.items()}
    misses = np.abs(value_of(formula, {**means, name: _LADDER}) - np.mean(shown))
    start = float(_LADDER[np.argmin(np.nan_to_num(misses, nan=np.inf))])
    found, size = np.full(np.broadcast(shown, *others.values()).shape, start), abs(start) or 1.0
    tolerance = 1e-11 * np.abs(shown).max()
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values = {**others, name: found}
            miss = value_of(formula, values) - shown
            if np.abs(miss).max() <= tolerance:
                return found
            found = found - miss / slope(formula, name, values, size)
            size = max(size, float(np.abs(found).max()))
    raise ComputationError(
        f"No value of {name} makes its --observe formula equal the data everywhere. Check the "
        "formula, and give its parameters a start with --guess."
    )
