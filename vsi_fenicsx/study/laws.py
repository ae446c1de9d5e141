"""Laws across conditions: terms in which an experiment's label stands.

Within one experiment, exp(-E/temperature)*lap(c) is only lap(c) with some coefficient. So each
experiment is fitted with the label's part taken out, and the law is then fitted to those numbers.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.formulas import (
    degrees,
    is_known_call,
    linear_names,
    names_in,
    text_of,
    value_of,
)
from vsi_fenicsx.library.syntax import Node, compact, parse, refuse, words_in
from vsi_fenicsx.library.terms import free_name, is_unknown_name
from vsi_fenicsx.library.text import DERIVATIVE, LAPLACIANS
from vsi_fenicsx.model.covariance import qualified
from vsi_fenicsx.model.request import Prior

_ONE = Node("number", "1")


@dataclass(frozen=True)
class Split:
    """A term as a factor that is one number in each experiment, times the rest.

    Attributes:
        owner: The field whose equation it is in, or None for all.
        has_own_scale: Whether the factor's parameters take the place of a coefficient.
    """

    owner: str | None
    term: str
    rest: str
    factor: Node | None = None
    has_own_scale: bool = False

    @property
    def entry(self) -> str:
        """The rest, as `terms` takes it."""
        return qualified(self.owner, self.rest) if self.owner else self.rest


@dataclass(frozen=True)
class Laws:
    """Those of a request. Without labels in its terms, it has no `variables`.

    Attributes:
        inner: Each parameter that stands for a label's part inside a term, and that part.
    """

    splits: Sequence[Split] = ()
    inner: Mapping[str, Node] = field(default_factory=dict)
    variables: tuple[str, ...] = ()

    @classmethod
    def of(cls, entries: Iterable[str], experiments: Sequence[Snapshots]) -> "Laws":
        """From terms as "TERM" or "FIELD:TERM"."""
        splitter = _Splitter(experiments, [*entries])
        splits = [*map(splitter.split, splitter.entries)]
        return cls(splits, splitter.inner, tuple(splitter.variables))

    @property
    def parameters(self) -> list[str]:
        """Those that the labels' parts hold."""
        parts = [*self.inner.values(), *(each.factor for each in self.splits if each.factor)]
        names = (name for part in parts for name in names_in(part))
        return [name for name in dict.fromkeys(names) if name not in self.variables]

    def prior_alone(self, prior: Prior, data: Snapshots) -> Prior:
        """What one experiment's fit can heed, with the values of the parts that are known."""
        rests = " ".join(each.rest for each in self.splits)
        gone = {name for name in self.parameters if name not in words_in(rests)}
        gone |= {each.term for each in self.splits if each.term != each.rest}

        def kept[T](given: Mapping[str, T]) -> dict[str, T]:
            return {k: v for k, v in given.items() if "".join(k.split(":")[-1].split()) not in gone}

        def values(given: Mapping[str, float]) -> dict[str, float]:
            known = {**prior.fixed, **given, **data.labels}
            parts = {n: p for n, p in self.inner.items() if set(names_in(p)) <= set(known)}
            return {name: float(value_of(part, known)) for name, part in parts.items()}

        fixed, guess = kept(prior.fixed) | values({}), kept(prior.guess) | values(prior.guess)
        return replace(prior, fixed=fixed, guess=guess, bounds=kept(prior.bounds))

    def own_splits(self, field: str) -> list[Split]:
        """Those of one equation."""
        return [each for each in self.splits if each.owner in (None, field)]

    def means(self, problem: Problem) -> dict[str, Node]:
        """The formula for each number of a single experiment's problem that follows a law."""
        means = dict(self.inner)
        for field_ in problem.equations:
            for split in (each for each in self.own_splits(field_) if self.variables):
                rest = resolve(problem.names, split.rest)
                if problem.facts[rest].has_own_scale:
                    _refuse_scaleless(split)
                    continue
                part = Node("name", qualified(field_, split.term))
                if split.factor:
                    product = Node("*", parts=(part, split.factor))
                    part = split.factor if split.has_own_scale else product
                name = qualified(field_, rest)
                means[name] = Node("+", parts=(means[name], part)) if name in means else part
        return means


def _refuse_scaleless(split: Split) -> None:
    if split.factor:
        raise InputError(
            f"In {split.term}, no experiment can tell {text_of(split.factor)} from the scale of "
            f"{split.rest}. Fit {split.rest} with --by instead."
        )


class _Splitter:
    def __init__(self, experiments: Sequence[Snapshots], entries: Sequence[str]) -> None:
        self._experiments, self._fields, self.entries = experiments, experiments[0].names, entries
        self._varying = {*self._fields, *AXES, "t"}
        self._labels = {name for data in experiments for name in data.labels} - self._varying
        self._taken = words_in(" ".join(entries)) | self._varying | self._labels
        self.inner, self.variables = dict[str, Node](), dict[str, None]()

    def split(self, entry: str) -> Split:
        owners = (name for name in self._fields if entry.startswith(f"{name}:"))
        owner = max(owners, key=len, default=None)
        text = entry.removeprefix(f"{owner}:" if owner else "").strip()
        if not words_in(text) & self._labels:
            return Split(owner, text, text)
        tree = parse(text, self._fields)
        self._check(text, tree)
        factor, rest = self._factored(tree)
        if not self._has_label(factor):
            factor, rest = _ONE, tree
        others = {*names_in(rest), *self._labels}
        linear = linear_names([factor], [name for name in names_in(factor) if name not in others])
        return Split(
            owner,
            compact(text, self._fields),
            text_of(self._without_labels(rest)),
            None if factor is _ONE else factor,
            degrees(factor, linear) == {1},
        )

    def _check(self, text: str, tree: Node) -> None:
        sides = {id(node.parts[0]) for node in tree.walk() if node.parts and node.text == "flux"}
        for node in (n for n in tree.walk() if n.kind == "name" and id(n) not in sides):
            if node.text in self._labels:
                self.variables[node.text] = None
                for data in self._experiments:
                    if not isinstance(value := data.labels.get(node.text), Real):
                        cause = "missing" if value is None else f"{value!r}, not a number,"
                        refuse(text, node.at, f"{node.text} is {cause} in {data.source}.")
            elif not (node.text in self._varying or is_unknown_name(node.text)):
                known = ", ".join(sorted(self._labels))
                refuse(text, node.at, f"{node.text!r} is not known. The labels are {known}.")

    def _is_constant(self, node: Node) -> bool:
        return all(
            is_known_call(each) if each.kind == "call" else each.text not in self._varying
            for each in node.walk()
        )

    def _has_label(self, node: Node) -> bool:
        return not self._labels.isdisjoint(names_in(node))

    def _factored(self, node: Node) -> tuple[Node, Node]:
        """The constant factor, and the rest."""
        if self._is_constant(node):
            return node, _ONE
        is_linear = node.text in ("div", "grad", *LAPLACIANS) or DERIVATIVE.fullmatch(node.text)
        if node.kind == "negative" or (node.kind == "call" and is_linear and len(node.parts) == 1):
            factor, rest = self._factored(node.parts[0])
            if node.kind == "negative":
                return replace(node, parts=(factor,)), rest
            is_laplacian = node.text == "div" and rest.kind == "call" and rest.text == "grad"
            return factor, replace(rest, text="lap") if is_laplacian else replace(
                node, parts=(rest,)
            )
        if node.kind not in ("*", "/"):
            return _ONE, node

        def joined(first: Node, last: Node) -> Node:
            if last is _ONE or (first is _ONE and node.kind == "*"):
                return first if last is _ONE else last
            return replace(node, parts=(first, last))

        factors, rests = zip(*map(self._factored, node.parts), strict=True)
        return joined(*factors), joined(*rests)

    def _without_labels(self, node: Node) -> Node:
        """With a parameter for each largest constant part that holds a label."""
        if not (self._is_constant(node) and self._has_label(node)):
            return replace(node, parts=tuple(map(self._without_labels, node.parts)))
        known = {text_of(part): name for name, part in self.inner.items()}
        name = known.get(text_of(node)) or free_name("P", self._taken)
        self.inner[name] = node
        return Node("name", name)
