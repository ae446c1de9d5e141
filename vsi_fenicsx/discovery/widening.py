"""The wider problems that are tried when no library is given."""

from collections.abc import Iterator
from dataclasses import replace

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.request import make_problem, screened
from vsi_fenicsx.library.facts import acts_on_boundary, facts_of
from vsi_fenicsx.library.loading import load_library
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.model.request import Request
from vsi_fenicsx.selection import constants

LIBRARIES = ("patterns", "transport", "general")
_MOST_TERMS = 400


class Widening:
    """Each problem holds all the terms of those before. Calls are collective.

    Attributes:
        first: The narrowest. It has the widest library's boundary terms, as they cost little.
    """

    def __init__(self, problem: Problem, request: Request) -> None:
        self._request, self._sizes = request, dict[str, float]()
        self._layout = Layout(problem.fields, problem.experiments[0].dim, tuple(problem.tags))
        self._listed, self.libraries = {}, list[str]()
        for step, name in enumerate(LIBRARIES):
            try:
                self._listed = {term.name: term for term in load_library(name).terms(self._layout)}
            except InputError:  # too many fields
                break
            self._sizes = (
                dict.fromkeys(self._listed, len(self._listed) * constants.WIDER**step) | self._sizes
            )
            self.libraries += [name] if len(self._listed) <= _MOST_TERMS else []
        where = self._layout.fields, self._layout.dim, problem.tags
        others = [term for name, term in self._listed.items() if name not in problem.facts]
        self._reserve = [term for term in others if acts_on_boundary(term, *where)]
        self._facts = {term.name: facts_of(term, *where) for term in self._reserve}
        self.first = self._with_reserve(problem)

    def orders(self) -> Iterator[int]:
        """Those in time that are open."""
        yield self.first.time_order
        if self._request.time_order is None and self.first.time_order == 1:
            yield 2

    def wider(self, library: str, time_order: int) -> Problem | None:
        """That of another library or order, unless the frames are too few."""
        first, asked = self.first, replace(self._request, time_order=time_order)
        try:
            with together(first.comm):
                problem = make_problem(
                    first.experiments, load_library(library), asked, first.region
                )
        except InputError:
            return None
        return self._with_reserve(screened(replace(problem, elsewhere=first.elsewhere)))

    def _with_reserve(self, problem: Problem) -> Problem:
        reserve = [term for term in self._reserve if term.name not in problem.facts]
        return replace(
            problem,
            terms=[*problem.terms, *reserve],
            facts={**self._facts, **problem.facts},
            reserve=frozenset(term.name for term in reserve),
            library_sizes=self._sizes,
            elsewhere=[*problem.elsewhere, *(n for n in self._listed if n not in problem.facts)],
        )
