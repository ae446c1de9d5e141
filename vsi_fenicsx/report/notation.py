"""Term names, numbers and equations in mathematical notation."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from vsi_fenicsx.library.syntax import Node, parse
from vsi_fenicsx.library.terms import is_unknown_name
from vsi_fenicsx.library.text import DERIVATIVE, FUNCTIONS, LAPLACIANS

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_SUM, _PRODUCT, _OPERATOR, _POWER, _ATOM = range(5)  # how tightly a piece of text holds together


def printable(text: object) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text)
    )


def literal(text: str) -> str:
    """`text`, safe from being read as Matplotlib's mathematics."""
    return printable(text).replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    """The label of a plot's axis."""
    return literal(f"{name} ({unit})" if unit else name)


def decimal(value: float, digits: int = 4) -> str:
    """`value` to so many significant digits, trailing zeros included, as Python would read it."""
    return re.sub(r"\.(?=e|$)", "", f"{value + 0.0:#.{digits}g}")


def labels(values: Iterable[float]) -> list[str]:
    """Short forms of times or coordinates, which differ even where these share a large offset."""
    numbers = [float(value) for value in values]
    for digits in range(6, 18):
        texts = [f"{number + 0.0:.{digits}g}" for number in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def digits_for(low: float, high: float) -> int:
    """Enough significant digits to tell the ends of an interval apart."""
    if not 0 < high - low < math.inf:
        return 4
    return min(max(4, 2 + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low)))), 8)


class Notation:
    """Writes mathematics as Unicode text. A subclass gives the symbols of another language."""

    minus, space, times, infinity = "−", " ", "×", "∞"
    partial = "∂"
    operators: Mapping[str, str] = {
        "lap": "∇²",
        "bilap": "∇⁴",
        "trilap": "∇⁶",
        "grad": "∇",
        "div": "∇·",
    }
    plus, dot, bars, about = "+", "·", "|{}|", "≈"

    def verbatim(self, text: str) -> str:
        """Text that is not mathematics."""
        return printable(text)

    def symbol(self, name: str) -> str:
        """A field."""
        return self.verbatim(name)

    def power(self, base: str, exponent: int) -> str:
        """`base` to a whole power."""
        return base + str(exponent).translate(_SUPERSCRIPTS)

    def raised(self, base: str, exponent: str) -> str:
        """`base` to any other power."""
        return f"{base}^{exponent}"

    def function(self, name: str) -> str:
        """A named function, such as exp."""
        return name

    def fraction(self, top: str, bottom: str) -> str:
        """One over the other."""
        return f"{top}/{bottom}"

    def number(self, value: float, digits: int = 4) -> str:
        """`value` to so many significant digits."""
        if math.isnan(value):
            return self.verbatim("NaN")
        mantissa, _, exponent = decimal(abs(value), digits).partition("e")
        text = (self.minus if value < 0 else "") + mantissa.replace("inf", self.infinity)
        return text + (self.times + self.power("10", int(exponent)) if exponent else "")

    def term(self, name: str) -> str:
        """A term's strong form. A name that is not mathematics stays as it is."""
        return self._term(name)[0]

    def rate(self, field: str, order: int = 1) -> str:
        """The left-hand side."""
        return self._derivative(self.symbol(field), "t" * order)

    def summands(
        self, coefficients: Mapping[str, float], bare: Collection[str] = (), digits: int = 4
    ) -> Iterator[str]:
        """The right-hand side in pieces, between which a line may break. `bare` get no number."""
        if not coefficients:
            yield "0"
        for i, (name, value) in enumerate(coefficients.items()):
            sign = f"{self.minus if value < 0 else '+'} " if i else ""
            factor, binding = self._term(name)
            if name in bare:
                yield sign + (f"({factor})" if factor.startswith(self.minus) else factor)
                continue
            factor = f"({factor})" if binding == _SUM else factor  # 2 (u − v) is not 2 u − v
            number = self.number(abs(value) if i else value, digits)
            yield sign + number + ("" if name == "1" else self.space + factor)

    def equation(
        self,
        field: str,
        coefficients: Mapping[str, float],
        order: int = 1,
        bare: Collection[str] = (),
        digits: int = 4,
    ) -> str:
        """A whole equation on one line."""
        return f"{self.rate(field, order)} = {' '.join(self.summands(coefficients, bare, digits))}"

    def head(self, name: str, of: Sequence[str]) -> str:
        """An unknown with its arguments."""
        return self.symbol(name) + f"({', '.join(map(self.symbol, of))})" * bool(of)

    def _term(self, name: str) -> tuple[str, int]:
        try:
            tree = parse(name)
            text, binding = self._written(tree)
            return text, _SUM if tree.kind == "/" and not text.startswith("\\") else binding
        except ValueError:  # an InputError too
            plain = re.fullmatch(r"[^\W\d]\w*(\([^()]*\))?", name)
            return self.verbatim(name), _ATOM if plain else _SUM

    def _within(self, node: Node, least: int) -> str:
        text, binding = self._written(node)
        return text if binding >= least else f"({text})"

    def _written(self, node: Node) -> tuple[str, int]:
        """A tree as text, and how tightly that holds together."""
        if node.kind == "name":
            return self.symbol("π" if node.text == "pi" else node.text), _ATOM
        if node.kind == "number":
            mantissa, _, exponent = node.text.lower().partition("e")
            power = self.times + self.power("10", int(exponent)) if exponent else ""
            return mantissa + power, _PRODUCT if power else _ATOM
        if node.kind == "call":
            return self._call(node)
        first, last = node.parts[0], node.parts[-1]
        if node.kind == "negative":
            return self.minus + self._within(first, _PRODUCT), _SUM
        if node.kind in "+-":
            sign = self.plus if node.kind == "+" else self.minus
            return f"{self._within(first, _SUM)} {sign} {self._within(last, _PRODUCT)}", _SUM
        if node.kind == "/" and first.kind == "negative":
            return self.minus + self._written(replace(node, parts=(first.parts[0], last)))[0], _SUM
        if node.kind == "/":
            return self.fraction(
                self._within(first, _PRODUCT), self._within(last, _POWER)
            ), _PRODUCT
        if node.kind == "*":
            # An operator would seem to act on the factors that follow it.
            left = self._within(first, _PRODUCT)
            end = first.parts[-1] if first.kind == "*" else first
            if first.kind == "/" or self._written(end)[1] == _OPERATOR:
                left = f"({left})"
            right = self._within(last, _PRODUCT)
            vectors = all(part.text == "grad" for part in (end, last))
            return left + (
                self.dot if vectors or right[0].isdigit() else self.space
            ) + right, _PRODUCT
        base = self._within(first, _ATOM)
        if (first.kind, first.text) == ("call", "grad"):
            base = self.bars.format(self._written(first)[0])
        if last.kind == "number" and last.text.isdecimal():
            return self.power(base, int(last.text)), _POWER
        return self.raised(base, self._within(last, _ATOM)), _POWER

    def _call(self, node: Node) -> tuple[str, int]:
        name, first = node.text, node.parts[0]
        if name == "flux":
            return self.verbatim(f"flux({first.text})"), _ATOM
        if name in FUNCTIONS or is_unknown_name(name):
            head = self.function(name) if name in FUNCTIONS else self.symbol(name)
            return f"{head}({', '.join(self._written(part)[0] for part in node.parts)})", _ATOM
        if len(node.parts) > 1 or not (
            name in (*self.operators, "dt") or DERIVATIVE.fullmatch(name)
        ):
            raise ValueError(name)
        operand = self._within(first, _ATOM)
        if name in self.operators:
            gradient = name == "grad" and first.text in LAPLACIANS
            return self.operators[name] + (
                self._written(first)[0] if gradient else operand
            ), _OPERATOR
        return self._derivative(operand, name[1:]), _OPERATOR

    def _derivative(self, operand: str, axes: str) -> str:
        def repeated(text: str, count: int) -> str:
            return text if count == 1 else self.power(text, count)

        below = "".join(self.partial + repeated(a, axes.count(a)) for a in dict.fromkeys(axes))
        return self.fraction(repeated(self.partial, len(axes)) + operand, below)


UNICODE = Notation()
