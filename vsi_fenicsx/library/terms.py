"""What a term is: a name, and a function that returns its weak form."""

import dataclasses
import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import prod
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.library.splines import Spline

type Expression = Any  # a UFL expression
type Form = Any  # a UFL form
# A field or another such key, and the axis of its curvature or None for all.
type Auxiliary = tuple[str | Auxiliary, int | None]

GREEK = re.findall(
    r"\w+",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)


@dataclass(frozen=True)
class Layout:
    """What a library must know of the data to list its terms."""

    fields: tuple[str, ...]
    dim: int
    boundaries: tuple[str, ...]


@dataclass(frozen=True)
class Variables:
    """What a form is written in. `variables["u"]` is the field u.

    Attributes:
        w: The test function.
        ds: `ds("xmax")` is the measure of one boundary, and `ds()` that of all.
        auxiliary: Gives −∇²u for (name, None), and −∂²u/∂x² for (name, 0).
        weight: The volume element of a radial geometry, or 1. Every form is multiplied by it.
        unknown: Gives a parameter, or a function of the named arguments.
    """

    w: Expression
    fields: Mapping[str, Expression]
    x: Expression
    t: Expression
    normal: Expression
    ds: Callable[..., Any]
    auxiliary: Callable[[str | Auxiliary, int | None], Expression]
    weight: Expression = 1
    unknown: Callable[[str, tuple[str, ...]], Expression] | None = None
    _made: list[tuple[Auxiliary, Expression]] = dataclasses.field(default_factory=list)

    def __getitem__(self, name: str) -> Expression:
        if name not in self.fields:
            raise InputError(
                f"it uses the field {name!r}, but the data has "
                + ", ".join(each for each in self.fields if not is_rate(each))
            )
        return self.fields[name]


_CURRENT: ContextVar[Variables] = ContextVar("variables")


@dataclass(frozen=True)
class Term:
    """A candidate operator.

    Attributes:
        name: Its strong form, as it appears in results.
        form: Returns ∫ w · (strong form), integrated by parts down to first derivatives.
        conservative: Whether it only moves material about. By default, a form is conservative
            if it uses only the gradient of w inside the domain.
        shipped: Whether it comes with the package. Any other is never left out in silence.
        values: Of its unknowns, once they have any.
    """

    name: str
    form: Callable[[Variables], Form]
    conservative: bool | None = None
    shipped: bool = False
    values: Mapping[str, "Spline"] = dataclasses.field(default_factory=dict, compare=False)

    def __call__(self, variables: Variables) -> Form:
        """The weak form in `variables`."""
        token = _CURRENT.set(variables)
        try:
            return self.form(variables)
        finally:
            _CURRENT.reset(token)


@dataclass(frozen=True, kw_only=True)
class Variation(Term):
    """How the term `of` changes as the weights of one of its unknowns move in a `direction`.

    `mode` counts the directions of that unknown.
    """

    of: str
    unknown: str
    direction: Any = dataclasses.field(compare=False)
    mode: int


@dataclass(frozen=True)
class Family:
    """Terms that depend on the data's fields, dimension or boundaries."""

    generate: Callable[[Layout], Iterable[Term]]


def term(name: str, *, conservative: bool | None = None) -> Callable[[Callable[..., Form]], Term]:
    """Make a term of a function that returns a UFL form.

    The function's first parameter is the test function. The others are filled by name: any
    field of the data, or `x`, `t`, `normal` and `ds`.
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError('A term needs a name: write @term("name") above its function.')

    def decorate(function: Callable[..., Form]) -> Term:
        wanted = list(inspect.signature(function).parameters.values())[1:]

        def form(variables: Variables) -> Form:
            known = {key: getattr(variables, key) for key in ("x", "t", "normal", "ds")}
            known |= variables.fields
            arguments = {
                p.name: known[p.name] if p.name in known else variables[p.name]
                for p in wanted
                if p.name in known or p.default is p.empty
            }
            return function(variables.w, **arguments)

        return Term(name.strip(), form, conservative)

    return decorate


def family(generate: Callable[[Layout], Iterable[Term]]) -> Family:
    """Make a family of a function that takes a `Layout` and yields terms."""
    return Family(generate)


def describe(error: BaseException) -> str:
    """An error in a user's code, as part of a sentence. A KeyError says little without its kind."""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{kind}{error}".removesuffix(".")


def auxiliary(field: Expression, axis: int | None = None) -> Expression:
    """Inside a term: the auxiliary field μ = −∇²field, or −∂²field/∂x[axis]².

    It is a finite-element field, so unlike a second derivative it has a gradient on any mesh.
    `auxiliary(auxiliary(u))` is ∇⁴u.
    """
    variables = _current("auxiliary")
    known: list[tuple[str | Auxiliary, Expression]] = [*variables.fields.items(), *variables._made]
    for key, candidate in known:
        if candidate is field:
            variables._made.append(((key, axis), variables.auxiliary(key, axis)))
            return variables._made[-1][1]
    raise InputError("auxiliary() takes one of the term's fields itself, not an expression")


def rate(field: Expression) -> Expression:
    """Inside a term: ∂field/∂t, for an equation of second order in time."""
    variables = _current("rate")
    for name, candidate in variables.fields.items():
        if candidate is field and not is_rate(name):
            return variables[rate_name(name)]
    raise InputError("rate() takes one of the term's fields itself, not an expression")


def unknown(name: str, *arguments: Expression) -> Expression:
    """Inside a term: a parameter to be found, or a function of fields, of `x[i]` or of `t`.

    One name is one unknown, in all terms and equations: `unknown("K")`, `unknown("D", u)`.
    """
    variables = _current("unknown")
    axes = {axis: variables.x[i] for i, axis in enumerate("xyz"[: len(variables.x)])}
    fields = {name: field for name, field in variables.fields.items() if not is_rate(name)}
    choices = {**fields, **axes, "t": variables.t}
    names = [next((n for n, c in choices.items() if c is a or c == a), None) for a in arguments]
    if None in names or len(set(names)) < len(names):
        raise InputError(f"the arguments of {name} must be different fields, x[i] or t")
    if len(names) > 3:
        raise InputError(f"{name} can have at most three arguments")
    if not is_unknown_name(name) or name in choices or variables.unknown is None:
        raise InputError(
            f"{name!r} cannot name an unknown: take a letter that no field or axis has"
        )
    return variables.unknown(name, tuple(map(str, names)))


def is_unknown_name(name: str) -> bool:
    """Whether a name is one letter or a Greek letter's name, perhaps with digits."""
    return bool(re.fullmatch(rf"([^\W\d_]|{'|'.join(GREEK)})[0-9]*", name))


def free_name(letter: str, taken: set[str]) -> str:
    """A name for an unknown that nothing else has, in any case. It is then taken."""
    names = (f"{letter}{n or ''}" for n in range(len(taken) + 1))
    taken.add(name := next(n for n in names if n.casefold() not in {t.casefold() for t in taken}))
    return name


def rate_name(field: str) -> str:
    """The name under which a field's time derivative is a field too. No data can have it."""
    return f"dt({field})"


def is_rate(name: str) -> bool:
    """Whether a field's name is a `rate_name`."""
    return name.startswith("dt(")


def root_field(key: str | Auxiliary) -> str:
    """The field that an auxiliary field is derived from."""
    return key if isinstance(key, str) else root_field(key[0])


def nesting(key: str | Auxiliary) -> int:
    """How many auxiliary fields lie between a key and its field."""
    return 0 if isinstance(key, str) else 1 + nesting(key[0])


def _current(caller: str) -> Variables:
    if (variables := _CURRENT.get(None)) is None:
        raise InputError(f"{caller}() works only inside a term's function")
    return variables


@dataclass(frozen=True)
class Monomial:
    """A product of fields. It prints as `C1^2*C2`, and is called with a form's variables."""

    factors: tuple[str, ...]

    def __str__(self) -> str:
        powers = Counter(self.factors).items()
        return "*".join(name if n == 1 else f"{name}^{n}" for name, n in powers) or "1"

    def __call__(self, variables: Variables) -> Expression:
        """The product as a UFL expression."""
        return prod(variables[name] for name in self.factors)


def monomials(fields: Sequence[str], degree: int) -> Iterator[Monomial]:
    """Every product of at most `degree` fields, starting with the constant."""
    for count in range(degree + 1):
        yield from map(Monomial, combinations_with_replacement(fields, count))
