"""Term names, numbers and equations in mathematical notation."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_TOKEN = re.compile(r"\w+|\S")
_DERIVATIVE = re.compile(r"d(x+|y+|z+)")
_MAX_TOKENS = 200


def printable(text: object) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text)
    )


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
    operators: Mapping[str, str] = {"lap": "∇²", "bilap": "∇⁴", "grad": "∇", "div": "∇·"}

    def verbatim(self, text: str) -> str:
        """Text that is not mathematics."""
        return printable(text)

    def symbol(self, name: str) -> str:
        """A field."""
        return self.verbatim(name)

    def power(self, base: str, exponent: int) -> str:
        """`base` to a whole power."""
        return base + str(exponent).translate(_SUPERSCRIPTS)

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
        """A term's strong form. A name that is not a product of operators stays as it is."""
        tokens = _TOKEN.findall(name)[::-1]
        try:
            if len(tokens) <= _MAX_TOKENS:
                text = self._product(tokens)[0]
                if not tokens:
                    return text
        except (ValueError, IndexError):
            pass
        return self.verbatim(name)

    def rate(self, field: str) -> str:
        """The left-hand side."""
        return self.fraction(self.partial + self.symbol(field), self.partial + "t")

    def summands(self, coefficients: Mapping[str, float]) -> Iterator[str]:
        """The right-hand side in pieces, between which a line may break."""
        if not coefficients:
            yield "0"
        for i, (name, value) in enumerate(coefficients.items()):
            sign = f"{self.minus if value < 0 else '+'} " if i else ""
            factor = self.term(name)
            # 2 (u-v) must not read as 2 u - v.
            if factor == self.verbatim(name) and not re.fullmatch(r"[^\W\d]\w*(\([^()]*\))?", name):
                factor = f"({factor})"
            number = self.number(abs(value) if i else value)
            yield sign + number + ("" if name == "1" else self.space + factor)

    def equation(self, field: str, coefficients: Mapping[str, float]) -> str:
        """A whole equation on one line."""
        return f"{self.rate(field)} = {' '.join(self.summands(coefficients))}"

    def _product(self, tokens: list[str]) -> tuple[str, bool]:
        """Consume a product from reversed tokens. Also says whether it is a single symbol."""
        factors, single = [], True
        while True:
            name = tokens.pop()
            if not name.isidentifier():
                raise ValueError(name)
            call = tokens[-1:] == ["("]
            text = self._call(name, tokens) if call else self.symbol(name)
            # An operator would seem to act on the power or the factors that follow it.
            if call and tokens[-1:] in (["^"], ["*"]):
                text = f"({text})"
            if tokens[-1:] == ["^"]:
                tokens.pop()
                text, single = self.power(text, int(tokens.pop())), False
            factors.append(text)
            if tokens[-1:] != ["*"]:
                return self.space.join(factors), single and not call and len(factors) == 1
            tokens.pop()
            single = False

    def _call(self, name: str, tokens: list[str]) -> str:
        tokens.pop()
        inner, single = self._product(tokens)
        if tokens.pop() != ")":
            raise ValueError(name)
        operand = inner if single else f"({inner})"
        if name in self.operators:
            return self.operators[name] + operand
        if not _DERIVATIVE.fullmatch(name):
            raise ValueError(name)
        order, top, axis = len(name) - 1, self.partial, name[1]
        if order > 1:
            top, axis = self.power(top, order), self.power(axis, order)
        return self.fraction(top + operand, self.partial + axis)


UNICODE = Notation()
