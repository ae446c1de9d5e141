"""The grammar of terms as text, by recursive descent. Nothing is ever evaluated as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom ["^" signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NoReturn

from vsi_fenicsx.core.errors import InputError

MAX_LENGTH, MAX_DEPTH = 400, 20

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*"}


@dataclass(frozen=True)
class Node:
    """Part of a term.

    Attributes:
        kind: "number", "name", "call", "negative", or one of + - * / ^.
        text: Of the number or the name.
        at: Where it stands in the text.
    """

    kind: str
    text: str = ""
    parts: tuple["Node", ...] = ()
    at: int = 0

    def walk(self) -> Iterator["Node"]:
        """This node and all within it."""
        yield self
        for part in self.parts:
            yield from part.walk()


def refuse(text: str, at: int, reason: str) -> NoReturn:
    """Raise the error that points at a place in a term."""
    shown = "".join(c if c.isprintable() else " " for c in text)
    raise InputError(f"Cannot read this term: {reason}\n  {shown}\n  {' ' * at}^")


def parse(text: str, fields: Collection[str] = ()) -> Node:
    """The tree of a term. The names of `fields` count as one word, whatever signs they hold."""
    parser = _Parser(text, fields)
    tree = parser.sum()
    if parser.word:
        parser.unexpected()
    return tree


def compact(text: str, fields: Collection[str] = ()) -> str:
    """The text without the spaces between its words."""
    return "".join(word for _, word, _ in _words(text, fields))


def words_in(text: str) -> set[str]:
    """The names and whole numbers in any text."""
    return set(re.findall(r"\w+", text))


def _words(text: str, fields: Collection[str]) -> list[tuple[str, str, int]]:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"A term of {len(text)} characters is too long: the limit is {MAX_LENGTH}. Put a comma "
            "between terms, or write this one as a UFL form."
        )
    names = [rf"{re.escape(name)}(?!\w)" for name in sorted(fields, key=len, reverse=True)]
    boundary = r"(?<=flux\()[^()]+"
    name = "|".join([boundary, *names, r"[^\W\d]\w*"])
    pattern = rf"(?P<name>{name})|(?P<number>{_NUMBER})|(?P<sign>\*\*|\S)"
    return [(str(m.lastgroup), m[0].strip(), m.start()) for m in re.finditer(pattern, text)]


class _Parser:
    def __init__(self, text: str, fields: Collection[str]) -> None:
        self._text, self._depth = text, 0
        self._rest = iter([*_words(text, fields), ("end", "", len(text))])
        self._advance()

    def _advance(self) -> None:
        self._kind, word, self._at = next(self._rest)
        self.word = _SPELLINGS.get(word, word)

    def _takes(self, *signs: str) -> Node | None:
        if self._kind != "sign" or self.word not in signs:
            return None
        sign = Node(self.word, at=self._at)
        self._advance()
        return sign

    def unexpected(self) -> NoReturn:
        if self._kind == "end":
            refuse(self._text, self._at, "it ends too early. A bracket or an operand is missing.")
        if self._kind != "sign" or self.word == "(":
            refuse(self._text, self._at, "a * or a comma is missing here.")
        refuse(self._text, self._at, f"{self.word!r} does not belong here.")

    def sum(self) -> Node:
        tree = self._product()
        while sign := self._takes("+", "-"):
            tree = Node(sign.kind, "", (tree, self._product()), sign.at)
        return tree

    def _product(self) -> Node:
        tree = self._signed()
        while sign := self._takes("*", "/"):
            tree = Node(sign.kind, "", (tree, self._signed()), sign.at)
        return tree

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            refuse(self._text, self._at, f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        if sign := self._takes("+", "-"):
            tree = self._signed()
            tree = tree if sign.kind == "+" else Node("negative", "", (tree,), sign.at)
        else:
            tree = self._atom()
            if sign := self._takes("^"):
                tree = Node("^", "", (tree, self._signed()), sign.at)
        self._depth -= 1
        return tree

    def _atom(self) -> Node:
        if self._takes("("):
            return self._closed(self.sum())
        if self._kind not in ("number", "name"):
            self.unexpected()
        word = Node(self._kind, self.word, at=self._at)
        if word.kind == "number" and not math.isfinite(float(word.text)):
            refuse(self._text, word.at, "this number is too large.")
        self._advance()
        if word.kind == "number" or not self._takes("("):
            return word
        arguments = [self.sum()]
        while self._takes(","):
            arguments.append(self.sum())
        return self._closed(Node("call", word.text, tuple(arguments), word.at))

    def _closed(self, tree: Node) -> Node:
        if not self._takes(")"):
            self.unexpected()
        return tree
