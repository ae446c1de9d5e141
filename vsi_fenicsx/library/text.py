"""Terms typed as text: check their names, and integrate their strong form by parts.

Every integration by parts drops its boundary integral, so the natural condition of a term is that
its flux has no normal component.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches

import ufl

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.formulas import ARITHMETIC
from vsi_fenicsx.library.syntax import Node, compact, parse, refuse
from vsi_fenicsx.library.terms import (
    Expression,
    Form,
    Layout,
    Term,
    Variables,
    auxiliary,
    is_unknown_name,
    rate_name,
    unknown,
)

DERIVATIVE = re.compile(r"d([xyz]{1,6})")
FUNCTIONS: dict[str, Callable[..., Expression]] = {
    **{name: getattr(ufl, name) for name in ("exp", "sqrt", "sin", "cos", "tanh", "dot")},
    **{"log": ufl.ln, "abs": abs, "max": ufl.max_value, "min": ufl.min_value},
}
LAPLACIANS = {"lap": 1, "bilap": 2, "trilap": 3}
_OPERATORS = ("div", "grad", "dt", "flux", *LAPLACIANS)
_BINARY = ("max", "min", "dot")
_MOST_ORDER = 6


def text_term(text: str, layout: Layout, known: Sequence[str] = ()) -> Term:
    """The term whose strong form is `text`. `known` terms are suggested if it has a slip."""
    tree = parse(text, layout.fields)
    for node, reason in _slips(tree, layout):
        if close := get_close_matches(text, known, n=2, cutoff=0.75):
            reason = f"{reason.split(' Did you mean')[0]} Did you mean {' or '.join(close)}?"
        refuse(text, node.at, reason)
    tree = _normalised(tree)
    if _order(tree) > _MOST_ORDER:
        refuse(text, 0, f"it has more than {_MOST_ORDER} derivatives.")
    return Term(
        compact(text, layout.fields),
        lambda variables: _Writer(variables).integral(variables.w, tree),
        conservative=True if tree.kind == "call" and DERIVATIVE.fullmatch(tree.text) else None,
    )


def _slips(node: Node, layout: Layout) -> Iterator[tuple[Node, str]]:
    """What is wrong with the names in a tree, and where."""
    name, fields, axes = node.text, layout.fields, "xyz"[: layout.dim]
    words = [part.text if part.kind == "name" else None for part in node.parts]
    if node.kind == "call" and name == "flux":
        if words[0] not in layout.boundaries:
            yield node.parts[0], f"the boundaries are {', '.join(layout.boundaries)}."
        return
    for part in node.parts:
        yield from _slips(part, layout)
    if node.kind == "call" and (name in (*FUNCTIONS, *_OPERATORS) or DERIVATIVE.fullmatch(name)):
        inside = {each.text for part in node.parts for each in part.walk()}
        if len(words) != 1 + (name in _BINARY):
            yield node, f"{name} takes {'two arguments' if name in _BINARY else 'one argument'}."
        elif name == "dt" and words[0] not in fields:
            yield node.parts[0], f"dt takes one of the fields, {', '.join(fields)}."
        elif DERIVATIVE.fullmatch(name) and set(name[1:]) - set(axes):
            yield node, f"the data has only the axes {', '.join(axes)}."
        elif name not in FUNCTIONS and inside.isdisjoint([*fields, *axes]):
            yield node.parts[0], f"there is no field here. The data has {', '.join(fields)}."
    elif node.kind == "call" and name in (*fields, *axes, "t", "pi"):
        yield node, f"{name} is no function. Put a * after it."
    elif node.kind in ("name", "call") and name not in (*fields, *axes, "t", "pi"):
        alike = [field for field in fields if field.casefold() == name.casefold()]
        if name in ("y", "z"):
            yield node, f"the data has only the axes {', '.join(axes)}."
        elif name in (*FUNCTIONS, *_OPERATORS) or DERIVATIVE.fullmatch(name):
            yield node, f"{name} needs brackets after it, as in {name}({fields[0]})."
        elif alike or not is_unknown_name(name):
            choices = [*FUNCTIONS, *_OPERATORS, "dx"] if node.kind == "call" else fields
            close = alike or ["log"] * (name == "ln") or get_close_matches(name, choices, 1, 0.4)
            rule = "An unknown is one letter or a Greek letter's name, perhaps with digits."
            yield (
                node,
                f"{name!r} is not known. " + (f"Did you mean {close[0]}?" if close else rule),
            )
        elif len(set(words)) < len(words) or not set(words) <= {*fields, *axes, "t"}:
            yield (
                node,
                f"the arguments of {name} must be among {', '.join([*fields, *axes])} and t.",
            )


def _normalised(node: Node) -> Node:
    """With one spelling for each operator: only `lap`, and nested d's as one."""
    node = replace(node, parts=tuple(map(_normalised, node.parts)))
    if node.kind != "call":
        return node
    inner = node.parts[0]
    if node.text in LAPLACIANS:
        for _ in range(LAPLACIANS[node.text]):
            inner = replace(node, text="lap", parts=(inner,))
        return inner
    if node.text == "div" and _is(inner, "grad"):
        return replace(inner, text="lap")
    if _axes(node) and _axes(inner):
        return replace(inner, text="d" + "".join(sorted(node.text[1:] + inner.text[1:])))
    return node


def _is(node: Node, *names: str) -> bool:
    return node.kind == "call" and node.text in names


def _axes(node: Node) -> list[int]:
    """Those that a node differentiates along, if it is a plain derivative."""
    is_derivative = node.kind == "call" and re.fullmatch("d[xyz]+", node.text)
    return sorted(map("xyz".index, node.text[1:])) if is_derivative else []


def _order(node: Node) -> int:
    own = 2 * _is(node, "lap") + _is(node, "div", "grad") + len(_axes(node))
    return own + max(map(_order, node.parts), default=0)


def _needs_parts(node: Node) -> bool:
    """Whether a node is, or is linear in, a divergence or a boundary flux."""
    if node.kind == "call":
        return _is(node, "lap", "div", "flux") or (bool(_axes(node)) and _order(node) > 1)
    return any(map(_needs_parts, node.parts[: {"^": 0, "/": 1}.get(node.kind)]))


class _Writer:
    """Turns trees into UFL, in one set of variables."""

    def __init__(self, variables: Variables) -> None:
        self._v = variables

    def integral(self, test: Expression, node: Node) -> Form:
        """∫ test · node, with no more than first derivatives."""
        if not _needs_parts(node):
            return test * self._scalar(node) * ufl.dx
        first, last = node.parts[0], node.parts[-1]
        if node.kind == "negative":
            return self.integral(-test, first)
        if node.kind in ("+", "-"):
            sign = 1 if node.kind == "+" else -1
            return self.integral(test, first) + self.integral(sign * test, last)
        if node.kind in ("*", "/"):
            inner, factor = (first, last) if _needs_parts(first) else (last, first)
            if _order(factor) and not any(_is(part, "flux") for part in inner.walk()):
                return test * self._scalar(node) * ufl.dx
            return self.integral(ARITHMETIC[node.kind](test, self._scalar(factor)), inner)
        if node.text == "flux":
            return test * self._v.ds(first.text)
        if node.text in ("lap", "div"):
            flux = ufl.grad(self._scalar(first)) if node.text == "lap" else self._value(first)
            if flux.ufl_shape == ():
                raise InputError("div takes a vector, such as u*grad(v)")
            return -ufl.dot(flux, ufl.grad(test)) * ufl.dx
        # An axis that occurs an odd number of times goes onto the test; several share it evenly.
        axes, weight = _axes(node), self._v.weight
        outer = [a for a in sorted(set(axes)) if axes.count(a) % 2] or axes[:1]
        parts = []
        for axis in outer:
            rest = list(axes)
            rest.remove(axis)
            parts.append((test * weight).dx(axis) / weight * self._derivative(first, rest))
        return -sum(parts) / len(parts) * ufl.dx

    def _scalar(self, node: Node) -> Expression:
        if (value := self._value(node)).ufl_shape:
            raise InputError("it has a vector where a number belongs. Square it, or take its div")
        return value

    def _value(self, node: Node) -> Expression:
        """The node at a point. Second derivatives are auxiliary fields."""
        if node.kind == "number":
            number = float(node.text)
            return ufl.as_ufl(int(number) if number.is_integer() and number < 1e6 else number)
        if node.kind == "name":
            return self._named(node.text)
        if node.kind == "call":
            return self._called(node)
        values = [*map(self._value, node.parts)]
        first, last = values[0], values[-1]
        if node.kind == "*" and first.ufl_shape and last.ufl_shape:
            return ufl.dot(first, last)
        if node.kind == "^" and first.ufl_shape:
            square = ufl.dot(first, first)
            return square if last == 2 else square ** (last / 2)
        return ARITHMETIC[node.kind](*values)

    def _named(self, name: str) -> Expression:
        if name in self._v.fields:
            return self._v[name]
        if name in ("x", "y", "z"):
            return self._v.x["xyz".index(name)]
        return self._v.t if name == "t" else ufl.as_ufl(math.pi) if name == "pi" else unknown(name)

    def _called(self, node: Node) -> Expression:
        name, inner = node.text, node.parts[0]
        if name == "dt":
            return self._v[rate_name(inner.text)]
        if name == "grad":
            return ufl.grad(self._scalar(inner))
        if name == "lap":
            return self._curved(inner, [None])
        if _axes(node):
            return self._derivative(inner, _axes(node))
        if name in ("div", "flux"):
            raise InputError(f"{name} can only be multiplied by something with no derivative")
        values = map(self._value if name == "dot" else self._scalar, node.parts)
        return ufl.as_ufl(FUNCTIONS[name](*values) if name in FUNCTIONS else unknown(name, *values))

    def _derivative(self, node: Node, axes: Sequence[int]) -> Expression:
        pairs: list[int | None] = [a for a in sorted(set(axes)) for _ in range(axes.count(a) // 2)]
        single = [a for a in set(axes) if axes.count(a) % 2]
        if len(single) > 1:
            raise InputError("a mixed derivative cannot be inside another, or be raised to a power")
        value = self._curved(node, pairs) if pairs else self._scalar(node)
        return value.dx(single[0]) if single else value

    def _curved(self, node: Node, axes: Sequence[int | None]) -> Expression:
        """The second derivative along each of `axes` in turn. None is the Laplacian."""
        inner = _axes(node)
        if _is(node, "lap") or (inner and inner[::2] == inner[1::2]):
            return self._curved(node.parts[0], [*inner[::2], *[None] * (not inner), *axes])
        if node.kind in ("+", "-", "negative"):
            values = [self._curved(part, axes) for part in node.parts]
            return sum(values[:-1]) + values[-1] * (1 if node.kind == "+" else -1)
        value = self._scalar(node)
        if not any(value is field for field in self._v.fields.values()):
            raise InputError(
                "a second derivative inside another operator must be of a field itself. Expand it"
            )
        for axis in axes:
            value = auxiliary(value, axis)
        return (-1) ** len(axes) * value
