"""Test whether a free function, or a coefficient that varies, betters the selected terms."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.discovery.unknowns import linearised, with_unknowns
from vsi_fenicsx.discovery.views import views_of
from vsi_fenicsx.library.facts import Facts, facts_of
from vsi_fenicsx.library.terms import Form, Layout, Term, Variables, Variation, free_name, unknown
from vsi_fenicsx.library.text import text_term
from vsi_fenicsx.model.diagnostics import MISFITS, STEADY_STATE, diagnostic
from vsi_fenicsx.selection.fits import Priors
from vsi_fenicsx.selection.score import Model, Score, term_price

_MODES = {1: 8, 2: 21, 3: 10}  # by the number of arguments
_MODES_A_TERM = 4  # a function is as unlikely beforehand as a term for so many modes
_PRICE = term_price(40, 0)  # about so many freedoms and terms are open
_LEAST_GAIN = 35.0  # about the price of the cheapest
_NOTICEABLE, _MISFIT = 1e-5, 3e-4  # shares of the time derivative's square
_MOST_FREEDOMS = 2  # in one equation
_VARIED = 3  # the most terms whose coefficient is tried as a function of place


@dataclass(frozen=True)
class _Freedom:
    """Terms to try together, and how a user would type them, with {0} and {1} for new names."""

    terms: tuple[str, ...]
    typed: str
    letters: tuple[str, ...]
    meaning: str
    fields: frozenset[str] = frozenset()  # if it is a plain function of these


@dataclass(frozen=True)
class _Answer:
    """The freedoms that explain clearly more, and the terms that are still needed."""

    added: Sequence[_Freedom]
    kept: Sequence[str]
    gain: float = 0.0  # what they take off the score


def with_free_function_test(found: Regression) -> Regression:
    """With a warning, and the terms to fit instead, where the test fails. Collective."""
    problem, result = found.problem, found.result
    if problem.named is not None:
        return found
    suspects = on_root(
        lambda: {u: kinds for u, f in found.fits.items() if (kinds := _suspected(found, f))},
        problem.comm,
    )
    if not suspects:
        return found
    builder = _Builder(problem)
    ranked = on_root(lambda: {u: _by_effect(found, u) for u in suspects}, problem.comm)
    freedoms = {u: [*builder.freedoms(u, ranked[u], suspects[u])] for u in suspects}
    named = {
        u: {
            *result.equations[u].terms,
            builder.add(f"lap({u})"),
            *(t for f in freedoms[u] for t in f.terms),
        }
        for u in suspects
    }
    terms = [term for name, term in builder.terms.items() if any(name in n for n in named.values())]
    wider = problem.only({u: result.equations[u].terms for u in suspects})
    wider = replace(wider, terms=terms, facts=builder.facts, named=named)
    try:
        wider = linearised(with_unknowns(wider, problem.experiments, result.noise), _MODES)
        series = found.with_columns(wider, fresh=True)
    except InputError:  # a field hardly varies, or a term is not finite
        return found

    def best() -> dict[str, _Answer]:
        answers, views = {}, views_of(series, found.walls)
        for target in wider.targets:
            u, scale = target.field, found.fits[target.field].selected.noise_scale
            rows = [view.rows(wider, target, found.rule, scale) for view in views]
            columns, own = [wider.terms[j] for j in target.free], result.equations[u].terms
            priors = Priors(prices=dict.fromkeys(range(len(columns)), _PRICE))
            if answer := _best(Score.of(rows, priors, scale), columns, own, freedoms[u], u):
                answers[u] = answer
        return answers

    answers, taken = on_root(best, problem.comm), {*problem.fields, *problem.unknowns}
    entries = []
    shares = on_root(
        lambda: {u: f.estimated.unexplained**0.5 for u, f in found.fits.items()}, problem.comm
    )
    for field, equation in result.equations.items():
        answer = answers.get(field, _Answer([], [*equation.terms]))
        added = answer.added
        kept = [t for t in answer.kept if not any(_holds(each, builder.facts[t]) for each in added)]
        typed = [each.typed.format(*(free_name(n, taken) for n in each.letters)) for each in added]
        entries += [f"{field}:" * (len(problem.fields) > 1) + term for term in (*kept, *typed)]
    line = f"--terms {shlex.quote(', '.join(entries))}" + " --time-order 2" * (
        problem.time_order == 2
    )
    doubts = [
        diagnostic(
            "free-function",
            field,
            f"{' together with '.join(each.meaning for each in answer.added)} explains clearly "
            f"more than these terms, which may only approximate the law. Fit it with {line}",
            entries,
            share=shares[field],
            gain=answer.gain,
        )
        for field, answer in answers.items()
    ]
    return replace(found, result=result.diagnosed([*result.diagnostics, *doubts]))


def _holds(freedom: _Freedom, facts: Facts) -> bool:
    """Whether a free function can be a term exactly, which a few of its modes need not show."""
    varies = facts.order or facts.on_boundary or facts.uses_position or facts.uses_time
    return bool(freedom.fields) and not varies and set(facts.fields) <= freedom.fields


def _suspected(found: Regression, fit: EquationFit) -> set[int | None]:
    """The orders of the terms that may hold a function of the fields, and None for place or time.

    Each costs a pass over the data. A function of the fields can hide behind a power series that
    has used up the library, and then leaves no misfit that stands out from the noise.
    """
    field, facts = fit.target.field, found.problem.facts
    codes = {each.code for each in found.result.diagnostics if each.field == field}
    if STEADY_STATE in codes or fit.selected.ranking.best.headroom < _LEAST_GAIN:
        return set()
    if fit.estimated.unexplained > _MISFIT or not codes.isdisjoint(MISFITS):
        return {0, 2, 4, None}
    own = [facts[term] for term in found.result.equations[field].terms]
    if fit.estimated.unexplained > _NOTICEABLE:
        return {f.order for f in own if f.complexity and f.order in (0, 2, 4)}
    orders = [f.order for f in own if f.fields == (field,)]
    return {order for order in (0, 2, 4) if orders.count(order) > 2}


def _by_effect(found: Regression, field: str) -> list[str]:
    """The selected terms inside the domain that hold no unknown, the weightiest first."""
    fit, facts = found.fits[field], found.problem.facts
    effects = np.abs(fit.coefficients) * fit.system.sizes[:-1]
    names = [found.evidence.problem.names[fit.target.free[i]] for i in np.argsort(-effects)]
    return [n for n in names if n in facts and not (facts[n].unknowns or facts[n].on_boundary)]


class _Builder:
    """Adds the terms to try to those of a problem."""

    def __init__(self, problem: Problem) -> None:
        self._tags = problem.tags
        self._layout = Layout(problem.fields, problem.experiments[0].dim, tuple(self._tags))
        self.terms, self.facts = {term.name: term for term in problem.terms}, dict(problem.facts)
        self._taken, self._made = {*problem.fields, *problem.unknowns}, dict[str, str]()

    def add(self, text: str, scaled: tuple[Term, Sequence[str]] | None = None) -> str:
        """The name of a term in which {0} is a new function, or which such a function scales."""
        if text not in self._made:
            name = free_name("q", self._taken)
            if scaled:
                term = Term(f"{name}*{scaled[0].name}", partial(_scaled, name, *scaled))
            else:
                term = text_term(text.format(name), self._layout)
            if term.name not in self.terms:
                self.terms[term.name] = term
                self.facts[term.name] = facts_of(
                    term, self._layout.fields, self._layout.dim, self._tags
                )
            self._made[text] = term.name
        return self._made[text]

    def freedoms(
        self, u: str, selected: Sequence[str], kinds: Collection[int | None]
    ) -> Iterator[_Freedom]:
        """What to try in the equation of the field u, with `kinds` as `_suspected` gives them."""
        axes = AXES[: self._layout.dim]
        place, spreading = ",".join(axes), f"div({{0}}({u})*grad({u}))"
        plain = [
            (0, f"{{0}}({u})", "f", f"a free function of {u}"),
            *(
                (0, f"{{0}}({','.join(sorted([u, v]))})", "g", f"a free function of {u} and {v}")
                for v in self._layout.fields[:3]
                if v != u
            ),
            (2, spreading, "D", f"a diffusivity that is a free function of {u}"),
            (None, f"div({{0}}({place})*grad({u}))", "D", "a diffusivity that varies in place"),
            (None, f"{{0}}({place})", "s", "a source that varies in place"),
        ]
        for kind, text, letter, meaning in (each for each in plain if each[0] in kinds):
            fields = frozenset(self.facts[name := self.add(text)].fields * (kind == 0))
            yield _Freedom((name,), text, (letter,), meaning, fields)
        for v in (v for v in self._layout.fields[:3] if v != u and 0 in kinds):
            for a, b in ((u, v), (v, u)):  # a response to one field, in proportion to another
                text = f"{{0}}({a})*{b}"
                yield _Freedom(
                    (self.add(text),), text, ("f",), f"a free function of {a}, times {b}"
                )
        facts = [self.facts[name] for name in selected]
        separates = 4 in kinds or (2 in kinds and any(f.order == 4 for f in facts))
        if separates and all(f.conservative for f in facts):
            both = self.add(spreading), self.add(f"div({{0}}({u})*grad(lap({u})))")
            typed = f"div({{0}}({u})*grad({{1}}({u})-lap({u})))"
            yield _Freedom(both, typed, ("M", "mu"), "a free mobility and chemical potential")
        if None in kinds:
            yield from self._varying(selected, axes)

    def _varying(self, selected: Sequence[str], axes: Sequence[str]) -> Iterator[_Freedom]:
        local = [n for n in selected if self.facts[n].fields and self.facts[n].order < 2][:_VARIED]
        for names, of, where in ((selected, ("t",), "time"), (local, axes, "place")):
            for name in names:
                factor = f"({name})" if re.search("[-+]", name) else name
                factor = f"*{factor}".replace("{", "{{").replace("}", "}}") * (name != "1")
                text = f"{{0}}({','.join(of)}){factor}"
                meaning = f"a coefficient of {name} that varies in {where}"
                yield _Freedom((self.add(text, (self.terms[name], of)),), text, ("k",), meaning)


def _scaled(name: str, term: Term, of: Sequence[str], v: Variables) -> Form:
    factor = unknown(name, *(v.t if a == "t" else v.x[AXES.index(a)] for a in of))
    return term(replace(v, w=factor * v.w))


def _best(
    score: Score,
    columns: Sequence[Term],
    selected: Collection[str],
    freedoms: Sequence[_Freedom],
    field: str,
) -> _Answer | None:
    """Add freedoms while they lower the score, and then drop the terms that they make needless."""
    owners = [term.of if isinstance(term, Variation) else term.name for term in columns]
    base, added = {*selected, f"lap({field})"}, list[_Freedom]()

    def fit(terms: Collection[str], freed: Sequence[_Freedom]) -> Model:
        names = {*terms, *(term for each in freed for term in each.terms)}
        subset = tuple(j for j, owner in enumerate(owners) if owner in names)
        [model] = score.models([subset], score.first_weights)
        return replace(
            model, price=model.free * _PRICE / _MODES_A_TERM, occam=model.occam / _MODES_A_TERM
        )

    before = best = fit(selected, [])
    for _ in range(_MOST_FREEDOMS):
        held = {term for each in added for term in each.terms}
        tried = [(fit(base, [*added, f]), f) for f in freedoms if not held.issuperset(f.terms)]
        trial, freedom = min(tried, key=lambda pair: pair[0].score, default=(best, None))
        if freedom is None or trial.score >= best.score:
            break
        added = [*(each for each in added if not {*each.terms} < {*freedom.terms}), freedom]
        best = trial
    price = _MODES_A_TERM * best.term_cost
    if not added or best.score + price > before.score:
        return None
    needed = {name for name in base if name not in owners or owners.count(name) > 1}
    if all(each.fields for each in added):  # a reaction's misfit can hide a weak diffusion
        needed.add(f"lap({field})")
    while spare := sorted(base - needed):
        misfit, name = min((round(fit(base - {name}, added).misfit, 4), name) for name in spare)
        if misfit > best.misfit + price:
            break
        base.remove(name)
    kept = [name for name in dict.fromkeys([*selected, *owners]) if name in base]
    return _Answer(added, kept, round(before.score - best.score - price, 1))
