"""A library: terms that can be added together, filtered and looked up by name."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from itertools import islice

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.syntax import MAX_LENGTH
from vsi_fenicsx.library.terms import Family, Layout, Term, describe
from vsi_fenicsx.library.text import text_term

MAX_TERMS = 2000


@dataclass(frozen=True)
class Library:
    """Terms and families of terms. `a + b` holds both libraries' terms.

    Attributes:
        names: What a result records, so that its terms can be found again.
    """

    entries: Sequence[Term | Family]
    names: tuple[str, ...] = ("custom",)

    def __add__(self, other: "Library") -> "Library":
        return Library((*self.entries, *other.entries), (*dict.fromkeys(self.names + other.names),))

    def only(self, *patterns: str) -> "Library":
        """The terms that match any pattern. `?` stands for any text, as `*` is multiplication."""
        return self._filtered(patterns, keep=True)

    def without(self, *patterns: str) -> "Library":
        """The terms that match no pattern. `?` stands for any text."""
        return self._filtered(patterns, keep=False)

    def _filtered(self, patterns: Sequence[str], keep: bool) -> "Library":
        def generate(layout: Layout) -> list[Term]:
            terms = self.terms(layout)
            hits = matching([term.name for term in terms], patterns)
            return [term for term in terms if (term.name in hits) == keep]

        return Library((Family(generate),), self.names)

    def terms(self, layout: Layout) -> list[Term]:
        """The terms for data of this layout. Of two with one name, the later wins."""
        listed = list(islice(self._generate(layout), 4 * MAX_TERMS))
        unique = {_spelling(term.name): term for term in listed}
        if len(unique) > MAX_TERMS or len(listed) == 4 * MAX_TERMS:
            raise InputError(
                f"The library has more than {MAX_TERMS} terms for {len(layout.fields)} fields. "
                "Choose fewer fields with --fields, or use a smaller library."
            )
        return list(unique.values())

    def find(self, layout: Layout, names: Iterable[str]) -> list[Term]:
        """The terms called `names`, in that order. One that is not here is read as text."""
        return found_among(self.terms(layout), layout, names)

    def _generate(self, layout: Layout) -> Iterator[Term]:
        for entry in self.entries:
            if isinstance(entry, Term):
                yield entry
                continue
            label = getattr(entry.generate, "__name__", "?")
            try:
                for item in entry.generate(layout):
                    if not isinstance(item, Term):
                        raise TypeError(f"it yields {type(item).__name__}, not Term")
                    yield item
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"The family {label!r} is faulty: {describe(error)}.") from None


def found_among(terms: Sequence[Term], layout: Layout, names: Iterable[str]) -> list[Term]:
    """As `Library.find`, among terms that are listed already."""
    known = {_spelling(term.name): term for term in terms}
    listed = [term.name for term in terms]
    return [known.get(_spelling(name)) or text_term(name, layout, listed) for name in names]


def resolve(known: Sequence[str], name: str) -> str:
    """The library's spelling of `name`, whatever its spaces and the order of its factors."""
    wanted = _spelling(name)
    for candidate in known:
        if _spelling(candidate) == wanted:
            return candidate
    close = get_close_matches(name, known, n=3, cutoff=0.5)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    raise InputError(
        f"The library has no term {name!r}.{hint} `vsi terms DATA` lists the terms, and "
        "--library adds others."
    )


def matching(known: Sequence[str], patterns: Iterable[str]) -> set[str]:
    """The names that match any pattern. A pattern that matches nothing is a mistake."""
    hits: set[str] = set()
    for pattern in patterns:
        expression = ".*".join(map(re.escape, pattern.strip().split("?")))
        found = {name for name in known if re.fullmatch(expression, name)}
        hits |= found or {resolve(known, pattern)}
    return hits


def split_names(text: str) -> list[str]:
    """Split "a,b(c,d)" at the commas outside brackets."""
    names, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            names.append("")
        else:
            names[-1] += character
    return [name.strip() for name in names if name.strip()]


@lru_cache(2 * MAX_TERMS)
def _spelling(name: str) -> str:
    compact = "".join(name.split()).replace("**", "^")
    if len(compact) > MAX_LENGTH:
        return compact
    # Operators, divisors and all but whole powers stay where they are.
    factor = r"\w+(?:\^\d+)?(?![\w(\[^.])"
    return re.sub(
        rf"(?<![\w/^.])(?<![/^]-){factor}(?:\*{factor})+",
        lambda product: "*".join(sorted(product[0].split("*"))),
        compact,
    )
