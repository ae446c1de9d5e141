"""A study's design: its experiments, their conditions, and what each is asked alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vsi_fenicsx.core.arrays import Indices
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.naming import listing, matches, split_unit
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import PaperMethod
from vsi_fenicsx.discovery.posterior import limits_of
from vsi_fenicsx.discovery.problem import Problem, checked_interval
from vsi_fenicsx.discovery.request import make_request
from vsi_fenicsx.fitting import Job
from vsi_fenicsx.model.covariance import qualified
from vsi_fenicsx.model.request import Names, Request, for_field, listed
from vsi_fenicsx.study.laws import Laws
from vsi_fenicsx.study.means import Beliefs


@dataclass(frozen=True)
class Grouping:
    """The distinct values of some labels, in order, and which of them each experiment has."""

    values: Sequence[Mapping[str, Any]]
    groups: Indices


@dataclass(frozen=True)
class Design:
    """A checked request for one or more experiments."""

    job: Job
    experiments: Sequence[Snapshots]
    request: Request
    laws: Laws

    @classmethod
    def of(cls, job: Job, experiments: Sequence[Snapshots], by: Names) -> Self:
        """Rank-local."""
        request = make_request(experiments[0].names, **job.options)
        labels = tuple(dict.fromkeys(_label(name, experiments) for name in listed(by)))
        design = cls(
            job, experiments, replace(request, by=labels), Laws.of(request.terms or (), experiments)
        )
        if design.has_conditions and isinstance(job.method, PaperMethod):
            raise InputError("The published method knows no conditions. Use the default.")
        return design

    @property
    def has_conditions(self) -> bool:
        """Whether the experiments are meant to differ."""
        return bool(self.request.by or self.laws.variables)

    def alone(self, data: Snapshots) -> Job:
        """What is asked of one experiment."""
        if not self.laws.variables:
            return self.job
        terms = [*dict.fromkeys(each.entry for each in self.laws.splits)]
        return self.job.asking(terms=terms, prior=self.laws.prior_alone(self.request.prior, data))

    @cached_property
    def problem(self) -> Problem:
        """That of the first experiment's job, on all. Making it checks the request. Collective."""
        return self.alone(self.experiments[0]).problem(self.experiments)

    def grouping(self, labels: Sequence[str]) -> Grouping:
        """By these labels. Numbers rise, and come before text."""
        keys = [tuple(data.labels[name] for name in labels) for data in self.experiments]
        order = sorted(set(keys), key=lambda key: [(isinstance(each, str), each) for each in key])
        values = [dict(zip(labels, key, strict=True)) for key in order]
        return Grouping(values, np.array([*map(order.index, keys)]))

    def beliefs(self, with_laws: bool) -> Beliefs:
        """About the numbers of single experiments, or about the parameters of the laws too."""
        problem, prior = self.problem, self.request.prior
        bounds = {qualified(*key): ends for key, ends in limits_of(problem).items()}
        bounds |= {
            n: checked_interval(n, *ends) for n, ends in problem.unknown_prior.bounds.items()
        }
        if not with_laws:
            return Beliefs(bounds=bounds)

        def named[T](given: Mapping[str, T]) -> dict[str, T]:
            found = {name: given[name] for name in self.laws.parameters if name in given}
            for field in problem.equations:
                terms = {
                    each.term for each in self.laws.own_splits(field) if each.term != each.rest
                }
                for entry, term in for_field(given, field, problem.fields).items():
                    if (spelt := "".join(term.split())) in terms:
                        found[qualified(field, spelt)] = given[entry]
            return found

        bounds |= {n: checked_interval(n, *ends) for n, ends in named(prior.bounds).items()}
        return Beliefs(named(prior.fixed), named(prior.guess), bounds)


def _label(wanted: str, experiments: Sequence[Snapshots]) -> str:
    known = [*dict.fromkeys(name for data in experiments for name in data.labels)]
    found = matches(split_unit(wanted)[0], known)
    if len(found) != 1:
        have = f"The experiments have {listing(known)}. " * bool(known)
        raise InputError(
            f"There is no column {wanted!r} for --by. {have}Name a table's column in --group too, "
            f"or give each file its value with --label {wanted}=…"
        )
    for data in (data for data in experiments if found[0] not in data.labels):
        raise InputError(f"{data.source} has no {found[0]}. Give it one with --label.")
    return found[0]
