"""One result from the experiments' own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsi_fenicsx.data.describing import reading_notes
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.formulas import text_of
from vsi_fenicsx.library.syntax import words_in
from vsi_fenicsx.model.covariance import qualified
from vsi_fenicsx.model.diagnostics import joined
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.result import (
    Condition,
    Difference,
    Equation,
    Estimate,
    Replicate,
    Result,
    numbers_of,
)
from vsi_fenicsx.study import function_means
from vsi_fenicsx.study.alone import Alone
from vsi_fenicsx.study.design import Design, Grouping
from vsi_fenicsx.study.means import Means
from vsi_fenicsx.study.table import Table

_CURVE_POINTS = 41


@dataclass(frozen=True)
class Level:
    """The means of some groups of the experiments, with the laws or without."""

    grouping: Grouping
    means: Means
    has_laws: bool


@dataclass(frozen=True)
class Combination:
    """The experiments of a design, each fitted alone with the same terms. Rank-local."""

    design: Design
    fits: Sequence[Alone]

    @property
    def first(self) -> Result:
        """The first experiment's result."""
        return self.fits[0].result

    @cached_property
    def table(self) -> Table:
        """Their numbers."""
        experiments, variables = self.design.experiments, self.design.laws.variables
        labels = {n: np.array([data.labels[n] for data in experiments], float) for n in variables}
        return Table.of(self.fits, labels)

    def _level(self, by: Sequence[str], has_laws: bool) -> Level:
        design, grouping = self.design, self.design.grouping(by)
        laws = design.laws.means(design.problem) if has_laws else {}
        means = Means.of(self.table, laws, grouping.groups, design.beliefs(has_laws))
        return Level(grouping, means, has_laws)

    @cached_property
    def whole(self) -> Level:
        """All the experiments as one group."""
        return self._level((), bool(self.design.laws.variables))

    @cached_property
    def conditions(self) -> Level | None:
        """A law that runs across all the conditions leaves them free, and others hold in each."""
        by, variables = self.design.request.by, self.design.laws.variables
        others = [name for name in by if name not in variables]
        return self._level(others or by, bool(others and variables)) if by else None

    @property
    def reported(self) -> list[Level]:
        """The levels that answer the question. The mean of conditions is only a summary."""
        if self.conditions is None:
            return [self.whole]
        return [*[self.whole] * (self.whole.has_laws > self.conditions.has_laws), self.conditions]

    def result(self) -> Result:
        """Without diagnostics."""
        first, design, level = self.first, self.design, self.conditions
        results, whole = [each.result for each in self.fits], self._condition(self.whole, 0)
        pairs = zip(design.experiments, results, strict=True)
        groups = range(len(level.grouping.values)) if level else ()
        sides = {side: {each.boundaries.get(side) for each in results} for side in first.boundaries}
        settings = {
            "method": first.method,
            "decisions": [*self._decisions()],
            "terms_alone": {field: [*own.terms] for field, own in first.equations.items()},
            "law_curves": dict(self._law_curves()),
            "experiments": [each.settings for each in results],
        }
        return replace(
            first.diagnosed([]),
            equations=whole.equations,
            parameters=whole.parameters,
            functions=whole.functions,
            covariance=whole.covariance,
            conditions=tuple(self._condition(level, group) for group in groups if level),
            differences=self._differences(level) if level else {},
            replicates=tuple(Replicate(d.source, d.labels, numbers_of(r)) for d, r in pairs),
            variables=design.laws.variables,
            boundaries={
                s: k if len(sides[s]) == 1 else "unknown" for s, k in first.boundaries.items()
            },
            sensors=tuple(
                replace(s, experiment=i) for i, r in enumerate(results) for s in r.sensors
            ),
            libraries=tuple(dict.fromkeys(name for each in results for name in each.libraries)),
            notes=reading_notes(design.experiments),
            settings=settings,
            request=first.request
            and replace(design.request, method_options=first.request.method_options),
        )

    def _law_curves(self) -> Iterator[tuple[str, list[list[float]]]]:
        """Each number that follows a law in one label, over that label's range."""
        labels = self.table.labels
        for block in self.whole.means.blocks if len(labels) == 1 else ():
            [(label, values)] = labels.items()
            x = np.linspace(values.min(), values.max(), _CURVE_POINTS)
            curve = replace(block.curve, known={**block.curve.known, label: x}, count=len(x))
            lines = curve(dict(zip(block.names, block.values[0], strict=True))).reshape(-1, len(x))
            for row, y in zip(block.rows, lines, strict=True):
                yield self.table.names[row], [x.tolist(), y.tolist()]

    def _functions(self, name: str) -> list[Function]:
        return [each.result.functions[name] for each in self.fits]

    def _condition(self, level: Level, group: int) -> Condition:
        numbers, groups = level.means.numbers(group), level.grouping.groups
        equations = {
            field: Equation(
                dict(self._estimates(field, numbers, level.has_laws)),
                time_order=own.time_order,
                digits=max(each.result.equations[field].digits for each in self.fits),
            )
            for field, own in self.first.equations.items()
        }
        units = {name: each.unit for name, each in self.first.parameters.items()}
        laws = self.design.laws
        names = (
            [*(n for n in units if n not in laws.inner), *laws.parameters]
            if level.has_laws
            else [*units]
        )
        return Condition(
            level.grouping.values[group],
            int(np.sum(groups == group)),
            equations,
            {name: replace(numbers[name], unit=units.get(name, "")) for name in names},
            {
                n: function_means.mean_function(self._functions(n), groups, group)
                for n in self.first.functions
            },
            level.means.covariance(group),
        )

    def _estimates(
        self, field: str, numbers: Mapping[str, Parameter], has_laws: bool
    ) -> Iterator[tuple[str, Estimate]]:
        own = self.first.equations[field].terms
        units = {term: each.unit for term, each in own.items()}
        if has_laws:
            # Other factors have units of their own, which a typed constant may hide.
            units = {
                split.term: own[resolve([*own], split.rest)].unit
                * (not split.factor or split.factor.text == "exp")
                for split in self.design.laws.own_splits(field)
            }
        for term, unit in units.items():
            number = numbers.get(qualified(field, term), Parameter(1.0, (1.0, 1.0)))
            yield term, Estimate(number.value, number.interval, unit, number.scatter)

    def _differences(self, level: Level) -> dict[str, dict[str, Difference]]:
        if len(level.grouping.values) < 2:
            return {}
        tests = {name: p for block in level.means.blocks for name, p in block.p_values().items()}
        for name in self.first.functions:
            if (
                p := function_means.p_value(self._functions(name), level.grouping.groups)
            ) is not None:
                tests[name] = p
        differences = dict[str, dict[str, Difference]]()
        for field, equation in self._condition(level, 0).equations.items():
            own = differences[field] = {}
            for term in equation.terms:
                held = {name: tests[name] for name in sorted(words_in(term)) if name in tests}
                if qualified(field, term) in tests:
                    own[term] = Difference(tests[qualified(field, term)])
                elif held:
                    own[term] = Difference(function_means.simes([*held.values()]))
                own |= {name: Difference(p) for name, p in held.items()}
        return differences

    def _decisions(self) -> Iterator[str]:
        level, laws = self.reported[0], self.design.laws
        yield f"Each of {len(self.fits)} experiments was fitted alone, with the same terms."
        if any(block.population.freedom[0] for block in level.means.blocks):
            yield (
                "An interval is for the mean of the population that they come from. The scatter is "
                "the standard deviation between them, over that mean."
            )
        if self.design.request.by and not level.has_laws:
            yield "p tests that a coefficient is the same in all conditions."
        if laws.variables:
            yield f"The law in {joined(laws.variables)} was fitted to their coefficients."
        if self.conditions and not self.conditions.has_laws:
            yield from (f"{name} stands for {text_of(part)}." for name, part in laws.inner.items())
        decisions = [each.result.settings.get("decisions", ()) for each in self.fits]
        yield from (text for text in decisions[0] if all(text in own for own in decisions))
