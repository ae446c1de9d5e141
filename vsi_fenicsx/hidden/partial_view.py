"""A checked request for data that does not show every field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Key, Problem, Unknown, checked_interval
from vsi_fenicsx.discovery.request import make_problem, require_varying_fields, shared_ranks
from vsi_fenicsx.discovery.unknowns import with_unknowns
from vsi_fenicsx.hidden import search
from vsi_fenicsx.hidden.observing import Observing
from vsi_fenicsx.hidden.roles import Roles
from vsi_fenicsx.library.catalogue import Library, resolve
from vsi_fenicsx.library.facts import Use
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.syntax import words_in
from vsi_fenicsx.library.terms import Layout, is_unknown_name
from vsi_fenicsx.model.request import Prior, Region, Request, for_field


@dataclass(frozen=True)
class PartialView:
    """The problem has the model's fields, and `experiments` the data's.

    Attributes:
        guess: Where to start some coefficients.
    """

    problem: Problem
    observing: Observing
    experiments: Sequence[Snapshots]
    guess: Mapping[Key, float]

    @classmethod
    def of(
        cls,
        experiments: Sequence[Snapshots],
        library: Library,
        request: Request,
        region: Region | None,
    ) -> Self:
        """Collective."""
        with together(shared_ranks(experiments)):
            _check_scope(experiments, request)
            observing = Observing.of(experiments[0].names, request)
            layouts = [*map(observing.with_fields, experiments)]
            prior, guess = _of_the_terms(request.prior, observing, request.terms or ())
            request = replace(request, prior=prior)
            if request.terms is None and len(observing.hidden) > len(observing.formulas):
                library, request = _searching(observing, layouts[0], library, request)
            problem = make_problem(layouts, library, request, region)
            _check_terms(problem, observing)
            Roles.of(observing, problem)
            starts = _coefficients(problem, guess)
        require_varying_fields(
            replace(problem, experiments=experiments, fields=experiments[0].names)
        )
        problem = with_unknowns(problem, layouts, {})
        return cls(problem, observing, experiments, starts)

    def with_parameters(self, prior: Prior) -> Self:
        """With the parameters that only the formulas hold, and a first value for all the others."""
        unknowns = dict(self.problem.unknowns)
        for name in (name for name in self.observing.parameters if name not in unknowns):
            limits = checked_interval(name, *prior.bounds.get(name, (None, None)))
            value = prior.fixed.get(name, prior.guess.get(name, float(np.clip(1.0, *limits))))
            use = Use((), 0, linear=False, floats=False)
            unknowns[name] = Unknown(
                Spline.constant(value), use, limits, name in prior.fixed, np.ones(())
            )
        return replace(self, problem=replace(self.problem, unknowns=unknowns))


def _check_scope(experiments: Sequence[Snapshots], request: Request) -> None:
    if any(data.domain for data in experiments):
        raise InputError(
            "Hidden fields need data on a grid or at points. Sample the mesh on a grid."
        )
    if request.geometry != "cartesian" or request.time_order == 2:
        raise InputError(
            "Hidden fields need a Cartesian geometry and first order in time. "
            "Leave out --geometry and --time-order."
        )


def _of_the_terms(
    prior: Prior, observing: Observing, terms: Sequence[str]
) -> tuple[Prior, dict[str, float]]:
    """Without what concerns only the formulas' parameters, and the coefficients' guesses apart."""
    own = set(observing.parameters) - words_in(" ".join(terms))

    def kept[T](given: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in given.items() if name not in own}

    guess = {
        name: value
        for name, value in prior.guess.items()
        if ":" in name or name in observing.fields or not is_unknown_name(name.partition("(")[0])
    }
    rest = {name: value for name, value in kept(prior.guess).items() if name not in guess}
    return replace(prior, fixed=kept(prior.fixed), bounds=kept(prior.bounds), guess=rest), guess


def _searching(
    observing: Observing, data: Snapshots, library: Library, request: Request
) -> tuple[Library, Request]:
    """The library of a search, with each equation kept to its own candidates."""
    if len(observing.hidden) > 1:
        raise InputError(
            "A search finds one hidden field that is not part of the data. For more, name the "
            "terms with --terms, or a model such as --terms binding."
        )
    [hidden] = observing.hidden
    measured = [name for name in observing.fields if name != hidden]
    plain = library.terms(Layout(tuple(measured), data.dim, ()))
    watched = [name for name in measured if name not in request.inputs]
    offered = search.candidates(watched, hidden, [term.name for term in plain])
    names = [*dict.fromkeys(name for own in offered.values() for name in own)]
    layout = Layout(observing.fields, data.dim, data.boundaries)
    terms = dict(zip(names, (library + Library(plain)).find(layout, names), strict=True))
    barred = [
        f"{u}:{terms[name].name}" for u, own in offered.items() for name in names if name not in own
    ]
    prior = replace(request.prior, exclude=(*request.prior.exclude, *barred))
    return Library([*terms.values()], library.names), replace(request, prior=prior)


def _check_terms(problem: Problem, observing: Observing) -> None:
    if problem.time_order == 2:
        raise InputError("Hidden fields need first order in time. Leave out the terms with dt.")
    for term, facts in problem.facts.items():
        for name in (n for n, use in facts.unknowns.items() if set(use.of) & set(observing.hidden)):
            raise InputError(
                f"{name} in {term} is a function of a hidden field, whose range is not known. "
                f"Type a formula with parameters."
            )
    used = {name for facts in problem.facts.values() for name in facts.fields}
    used |= words_in(" ".join(node.text for f in observing.formulas.values() for node in f.walk()))
    for name in (name for name in observing.hidden if name not in used):
        raise InputError(
            f'No term holds the hidden field {name}. Add one, as in --terms "u:{name}".'
        )


def _coefficients(problem: Problem, guess: Mapping[str, float]) -> dict[Key, float]:
    found = {}
    for target in problem.targets:
        names = [problem.names[j] for j in target.free]
        for entry, term in for_field(guess, target.field, problem.fields).items():
            if (name := resolve(problem.names, term)) in names:
                found[target.field, name] = float(guess[entry])
    return found
