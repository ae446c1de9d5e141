"""Rank 0's part of the default method: settle the time rule and the boundaries, then select."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.assembly.series import Series
from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.discovery.assembling import Assembled
from vsi_fenicsx.discovery.boundary_choice import is_wall, tests_within
from vsi_fenicsx.discovery.equation_fit import EquationFit, fit_equation
from vsi_fenicsx.discovery.modal_system import ModalSystem, TimeRule
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.time_choice import (
    SMOOTH,
    PilotFit,
    best_rule,
    long_intervals,
    misfits,
    unresolved_intervals,
)
from vsi_fenicsx.selection.best_subset import select
from vsi_fenicsx.selection.criterion import SMALL_ERROR, UNEXPLAINED, noise_allowance
from vsi_fenicsx.selection.fits import Fit, Priors
from vsi_fenicsx.selection.reweighting import is_nested, quick_selection
from vsi_fenicsx.selection.rows import Rows

_COARSE_SAMPLES = 20_000
_FEW_TIME_TESTS = 8
_SLIGHT = 0.002  # of a coefficient
_FLUX_GAIN = 0.1  # a smaller share of the loss does not upset the weights
# Shares of the time derivative's square.
_WORTH_EXPLAINING = 1e-5
_EXACT = 1e-10
_SUSPECT = 1e-4


class Analysis:
    """Provisional equations from the rows that need no assumption about the boundaries."""

    def __init__(self, problem: Problem, assembled: Sequence[Assembled], method: WideMethod):
        self._problem, self._method, self.assembled = problem, method, assembled
        self._series: list[Series] = [a.series for a in assembled if a.series is not None]
        self.walls = [self._given_walls(series) for series in self._series]
        self.views = [self._view(i) for i in range(len(assembled))]
        # Gaps would blur the choice of rule, so they wait until there is a model to judge them by.
        self._avoid([long_intervals(series.time.times) for series in self._series])
        self.rule = SMOOTH if method.time_rule == "auto" else TimeRule(method.time_rule)
        self.trials = [self._trial(target) for target in problem.targets]
        if problem.time_order == 2:
            return  # no simulator of such an equation leaves a mark that is known
        if method.time_rule == "auto":
            self._settle_rule()
        unresolved = [
            unresolved_intervals(view, i, self.trials, self.rule) if view.time.keeps_frames else []
            for i, view in enumerate(self.views)
        ]
        before, trials, misfit = [s.time.skipped for s in self._series], self.trials, self.misfit
        if self._avoid(unresolved):
            self.trials = [self._trial(trial.target) for trial in trials]
            # The errors of neighbouring intervals can cancel, which leaving some out undoes.
            if self.misfit > misfit and sum(map(len, unresolved)) > sum(map(len, before)):
                self._avoid(before)
                self.trials = trials
        if self.rule == SMOOTH and method.time_tests is None:
            self._slow_down(before)

    def _slow_down(self, skipped: Sequence[Sequence[int]]) -> None:
        """Halve the tests in time while the misfit is all in the fast ones, where any rule errs."""
        while self.misfit > _WORTH_EXPLAINING:
            times = [view.time for view in self.views]
            if not all(t.keeps_frames and len(t.frequency) >= 2 * _FEW_TIME_TESTS for t in times):
                return
            slower = [
                t.avoiding(s, len(t.frequency) // 2) for t, s in zip(times, skipped, strict=True)
            ]
            views = [view.tested_by(time) for view, time in zip(self.views, slower, strict=True)]
            for trial in self.trials:
                rows = self.rows_of(views, trial.target, only=trial.fit.subset)
                own = replace(trial.fit, subset=tuple(range(len(trial.fit.subset))))
                if quick_selection(rows, Priors(own.subset), own).misfit > self.misfit / 4:
                    return
            self._series = [replace(s, time=t) for s, t in zip(self._series, slower, strict=True)]
            self.views = views
            self.trials = [self._trial(trial.target) for trial in self.trials]

    @property
    def misfit(self) -> float:
        """The largest share of a time derivative's square that is neither fitted nor noise."""
        return max(trial.misfit for trial in self.trials)

    @property
    def skipped(self) -> list[tuple[float, float]]:
        """The times between which the equations were not tested."""
        tests = [series.time for series in self._series]
        return [(time.times[i], time.times[i + 1]) for time in tests for i in time.skipped]

    def _avoid(self, intervals: Sequence[Sequence[int]]) -> bool:
        """Test all but these intervals of each experiment. Returns whether that is a change."""
        changed = False
        for i, (series, skipped) in enumerate(zip(self._series, intervals, strict=True)):
            if series.time.keeps_frames and tuple(skipped) != series.time.skipped:
                time = series.time.avoiding(skipped, self.assembled[i].plan.time_tests)
                self._series[i] = replace(series, time=time)
                self.views[i], changed = self.views[i].tested_by(time), True
        return changed

    def _settle_rule(self) -> None:
        smooth = self.trials
        self._improve_rule()
        # A rule that needs more terms has only been made to fit by them.
        if _size(self.trials) > _size(smooth) and all(
            trial.misfit < SMALL_ERROR for trial in smooth
        ):
            self.rule, self.trials = SMOOTH, smooth
        # A false term, and weights that suit it, can hide Euler steps. So start from those too.
        if self.rule == SMOOTH and self.assembled[0].plan.nodal:
            smooth, self.rule = self.trials, TimeRule(BACKWARD_EULER)
            self.trials = [self._trial(trial.target) for trial in smooth]
            self._improve_rule()
            if not self.rule.is_stepping or _size(self.trials) > _size(smooth):
                self.rule, self.trials = SMOOTH, smooth
        # In a linear equation, the error of such steps is exactly a term of high order.
        before, lower = (self.rule, self.trials), [*map(_without_high_order, self.trials)]
        if self.rule.name == SMOOTH.name and _size(lower) < _size(self.trials):
            self.rule, self.trials = SMOOTH, lower
            self._improve_rule()
            same = [t.fit.subset for t in self.trials] == [t.fit.subset for t in lower]
            if not (self.rule.is_stepping and same):
                self.rule, self.trials = before

    def _improve_rule(self) -> None:
        step = float(np.median(np.concatenate([np.diff(s.time.times) for s in self._series])))
        nodal = self.assembled[0].plan.nodal
        for _ in range(3):
            previous, self.rule = self.rule, best_rule(self.views, self.trials, step, nodal)
            if self.rule == previous:
                return
            self.trials = [self._trial(trial.target) for trial in self.trials]
            if self.rule.name == previous.name and abs(self.rule.step - previous.step) < step / 100:
                return

    def _given_walls(self, series: Series) -> set[str]:
        """The boundaries said to be natural. All others must first prove to be."""
        walls = {
            name for name in series.space.touching if self._problem.boundary[name] == "natural"
        }
        if not tests_within(series.space, walls).any():
            raise InputError(
                "No test function fits inside the boundaries. Call them natural if they are "
                "walls, or narrow the tests with a larger --test-intervals."
            )
        return walls

    def _view(self, experiment: int, chosen: Mask | None = None) -> ModalSystem:
        series = self._series[experiment]
        chosen = tests_within(series.space, self.walls[experiment]) if chosen is None else chosen
        return ModalSystem(series, chosen, self._problem.fields, self.assembled[experiment].plan)

    def _rows(
        self, target: Target, rule: TimeRule, only: Sequence[int] | None = None
    ) -> list[Rows]:
        return self.rows_of(self.views, target, rule, only)

    def rows_of(
        self,
        views: Sequence[ModalSystem],
        target: Target,
        rule: TimeRule | None = None,
        only: Sequence[int] | None = None,
    ) -> list[Rows]:
        """One equation's rows in each view."""
        experiments = [view.rows(target, rule or self.rule, only) for view in views]
        for rows in experiments if not self._method.debias else ():
            rows.noise[:] = 0.0
        return experiments

    def _trial(self, target: Target) -> PilotFit:
        experiments = self._rows(target, self.rule)
        found = quick_selection(experiments, target.priors)
        return PilotFit(
            target, found.fit, found.weighting, found.collinear, found.is_clear, found.misfit
        )

    def may_be_nodal(self) -> bool:
        """Whether the data looks like a simulation's, whose own elements might fit it better."""
        squares = [misfits(self.views, trial, self.rule).sum(axis=1) for trial in self.trials]
        if self.rule.is_stepping:
            return any(left > _EXACT * change for left, _, change, _ in squares)
        if self.assembled[0].plan.is_coarse:
            return True
        # Linear terms can absorb nearly all the error of a coarse grid, and leave only a trace.
        axes = self.assembled[0].plan.survey.axes
        coarse = np.prod([len(axis.samples) for axis in axes]) <= _COARSE_SAMPLES
        worth = _EXACT if coarse else _WORTH_EXPLAINING
        # Noise that the residual does not bear out was the pattern's own roughness.
        real = [trial.weighting.noise_scale > 0.5 for trial in self.trials]
        return any(
            left - 1.2 * noise * is_real > worth * change
            for (left, noise, change, _), is_real in zip(squares, real, strict=True)
        )

    def is_beaten_by(self, other: "Analysis") -> bool:
        """Whether another discretisation, with the same tests, has better or smaller models."""
        views = [v.tested_by(mine.time) for v, mine in zip(other.views, self.views, strict=True)]
        # Other rules can soak up the error of coarse samples, so only this one shows a simulation.
        euler = other.rule.name == BACKWARD_EULER
        advantage = 0.5 * (_size(self.trials) - _size(other.trials))
        for mine, theirs in zip(self.trials, other.trials, strict=True):
            # Each model's weights flatter it, so both get a say where the rows are the same.
            same = self.skipped == other.skipped and all(
                a.shape == b.shape
                for a, b in zip(mine.weighting.weights, theirs.weighting.weights, strict=True)
            )
            judges = [mine.weighting, *([theirs.weighting] if same else [])]
            for weighting in judges:
                before = misfits(self.views, replace(mine, weighting=weighting), self.rule)
                after = misfits(views, replace(theirs, weighting=weighting), other.rule)
                residual, noise, change, _ = np.column_stack(
                    [before.sum(axis=1), after.sum(axis=1)]
                )
                floor = 0.1 * noise + 1e-16 * change[0] + np.finfo(float).tiny
                allowed = 1 if euler else noise_allowance(before.shape[1])
                errors = np.maximum(residual - allowed * noise, 0) + floor
                advantage += np.log(errors[0] / errors[1]) / len(judges)
        return advantage > (0.0 if euler and self.rule.is_stepping else 0.5 * len(self.trials))

    def _fluxes(self, target: Target) -> list[int]:
        names, facts = self._problem.names, self._problem.facts
        return [i for i, j in enumerate(target.free) if facts[names[j]].on_boundary]

    def _settle_boundaries(self) -> None:
        """Add the rows of every boundary that the provisional equations find to be a wall."""
        found = []
        for i, series in enumerate(self._series):
            inner = tests_within(series.space, self.walls[i])
            for name in series.space.touching:
                edge = tests_within(series.space, {*self.walls[i], name}) & ~inner
                if self._problem.boundary[name] == "auto" and edge.any():
                    found.append((i, name, self._view(i, edge)))
        for trial in self.trials if found else ():
            inside, fluxes = self._rows(trial.target, self.rule), self._fluxes(trial.target)
            # A wall that only one of two equal models needs would decide between them unfairly.
            models = [replace(trial, fit=fit) for fit in (trial.fit, *trial.collinear)]
            found = [
                (i, name, edge)
                for i, name, edge in found
                if all(is_wall(edge, i, model, inside, fluxes, self.rule) for model in models)
            ]
        for i, name, _ in found:
            self.walls[i].add(name)
        for i in {i for i, _, _ in found}:
            self.views[i] = self._view(i)

    def conclude(self, imitated: Mapping[str, Array]) -> list[EquationFit]:
        """Settle the boundaries, and select each equation's terms.

        Args:
            imitated: By field, as in `Priors`, but with a row for each of the problem's terms.
        """
        for i, trial in enumerate(self.trials):
            if (root := imitated.get((target := trial.target).field)) is not None:
                priors = replace(target.priors, imitated=root[list(target.free)])
                self.trials[i] = replace(trial, target=replace(target, priors=priors))
        inner = [set(walls) for walls in self.walls], list(self.views)
        self._settle_boundaries()
        findings = self._findings()
        misfit = max(finding.unexplained_share for finding in findings)
        has_flux = any(set(f.selection.fit.subset) & set(self._fluxes(f.target)) for f in findings)
        moved = any(
            _differ(f, t.fit, 2 * f.half_widths) for f, t in zip(findings, self.trials, strict=True)
        )
        if self.walls == inner[0] or has_flux or (misfit < _SUSPECT and not moved):
            return findings
        # A slight leak can pass at each wall, and still show in the whole fit.
        whole, (self.walls, self.views) = (self.walls, self.views), inner
        careful = self._findings()
        pairs = list(zip(careful, (finding.selection.fit for finding in findings), strict=True))
        matters = misfit > UNEXPLAINED or any(
            _differ(f, fit, f.half_widths) or f.selection.fit.subset != fit.subset
            for f, fit in pairs
        )
        cleaner = max(finding.unexplained_share for finding in careful) < 0.1 * misfit
        # A law that is only approximate differs from place to place, walls or not.
        biased = misfit < UNEXPLAINED and any(
            _differ(f, fit, 1.5 * f.half_widths) for f, fit in pairs
        )
        if (matters and cleaner) or biased:
            return careful
        self.walls, self.views = whole
        return findings

    def _findings(self) -> list[EquationFit]:
        plans, seed = [part.plan for part in self.assembled], self._method.seed
        trials = map(self._with_fluxes, self.trials)
        found = [fit_equation(trial, self._rows, self.rule, plans, seed) for trial in trials]
        return found if self._method.debias else [*map(self._with_fair_rivals, found)]

    def _with_fair_rivals(self, found: EquationFit) -> EquationFit:
        """Uncorrected noise counts against higher derivatives, so rivals are sought with it."""
        own, target = found.selection, found.target
        rows = [view.rows(target, self.rule, None) for view in self.views]
        fair = select(rows, own.fit, target.priors, self._method.seed)
        rivals = [fit for fit in (fair.fit, *fair.collinear) if not is_nested(fit, own.fit)]
        return replace(found, selection=replace(own, collinear=own.collinear or rivals))

    def _with_fluxes(self, trial: PilotFit) -> PilotFit:
        """Add the fluxes that the walls' rows need, or the weights would take them for noise."""
        columns = sorted({*trial.fit.subset, *self._fluxes(trial.target)})
        if len(columns) == len(trial.fit.subset):
            return trial
        experiments, weighting = self._rows(trial.target, self.rule, columns), trial.weighting
        weights = [weighting.spectrum.variance(r, i) ** -0.5 for i, r in enumerate(experiments)]
        system = replace(weighting, weights=weights).system(experiments, Priors())
        inner, whole = system.fit(map(columns.index, trial.fit.subset)), system.fit(system.live)
        if whole.loss > (1 - _FLUX_GAIN) * inner.loss:
            return trial
        return replace(trial, fit=replace(whole, subset=tuple(columns[j] for j in whole.subset)))


def _differ(finding: EquationFit, other: Fit, allowed: Array) -> bool:
    """Whether a nested model has a coefficient that is further from the finding's than allowed."""
    fit = finding.selection.fit
    if not (set(fit.subset) <= set(other.subset) or set(other.subset) <= set(fit.subset)):
        return False
    theirs = dict(zip(other.subset, other.coefficients, strict=True))
    values = np.array([theirs.get(j, np.nan) for j in fit.subset])
    return bool(np.any(np.abs(values - fit.coefficients) > allowed + _SLIGHT * np.abs(values)))


def _without_high_order(trial: PilotFit) -> PilotFit:
    priors, fit = trial.target.priors, trial.fit
    kept = [i for i, j in enumerate(fit.subset) if j in priors.kept or j not in priors.high_order]
    subset = tuple(fit.subset[i] for i in kept)
    return replace(trial, fit=replace(fit, subset=subset, coefficients=fit.coefficients[kept]))


def _size(trials: Sequence[PilotFit]) -> int:
    return sum(len(trial.fit.subset) for trial in trials)
