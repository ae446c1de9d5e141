"""Trees of text as formulas in plain numbers: their value, their names, and their text again."""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.library.syntax import Node

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
    **{"max": np.maximum, "min": np.minimum},
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
_BINDING = {"+": 0, "-": 0, "negative": 1, "*": 1, "/": 1, "^": 2}
_ATOM = 3


def is_known_call(node: Node) -> bool:
    """Whether a call is of one of `FUNCTIONS`, with as many arguments as that takes."""
    return node.text in FUNCTIONS and len(node.parts) == 1 + (node.text in ("max", "min"))


def names_in(node: Node) -> list[str]:
    """Those that need a value, in order."""
    found = (each.text for each in node.walk() if each.kind == "name" and each.text != "pi")
    return [*dict.fromkeys(found)]


def value_of(node: Node, values: Mapping[str, Any]) -> Any:
    """With numbers or arrays for the names. Where there is no value, it is NaN or infinite."""
    if node.kind == "number":
        return np.float64(node.text)
    if node.kind == "name":
        return np.float64(np.pi) if node.text == "pi" else np.asarray(values[node.text], float)
    parts = [value_of(part, values) for part in node.parts]
    with np.errstate(all="ignore"):
        return (FUNCTIONS[node.text] if node.kind == "call" else ARITHMETIC[node.kind])(*parts)


def with_values(node: Node, values: Mapping[str, float]) -> Node:
    """With numbers in place of some names."""
    if node.kind == "name" and node.text in values:
        number = Node("number", f"{abs(values[node.text]):.12g}")
        return Node("negative", parts=(number,)) if values[node.text] < 0 else number
    if node.text == "flux":
        return node
    return replace(node, parts=tuple(with_values(part, values) for part in node.parts))


def text_of(node: Node, least: int = 0) -> str:
    """Text that parses to the same formula. It is in brackets if it binds less than `least`."""
    if node.kind in ("name", "number"):
        return node.text
    if node.kind == "call":
        return f"{node.text}({','.join(map(text_of, node.parts))})"
    binding, first = _BINDING[node.kind], node.parts[0]
    if node.kind == "negative":
        text = f"-{text_of(first, binding + 1)}"
    else:
        left = text_of(first, _ATOM if node.kind == "^" else binding)
        text = left + node.kind + text_of(node.parts[1], binding + 1)
    return text if binding >= least else f"({text})"


def degrees(node: Node, names: Collection[str]) -> set[float]:
    """Those of its summands, as polynomials in these names. Infinity is for any other function."""
    if not node.parts:
        return {float(node.kind == "name" and node.text in names)}
    first, last = degrees(node.parts[0], names), degrees(node.parts[-1], names)
    if node.kind == "*":
        return {a + b for a in first for b in last}
    if node.kind in ("+", "-", "negative"):
        return first | last
    return first if last == {0} and (node.kind == "/" or first == {0}) else {np.inf}


def linear_names(formulas: Collection[Node], names: Iterable[str]) -> list[str]:
    """As many of the names, from the first, as the formulas are linear in together."""
    linear = list[str]()
    for name in names:
        if all(max(degrees(formula, [*linear, name])) <= 1 for formula in formulas):
            linear.append(name)
    return linear
