"""Descend the one score through the choices that need columns to be assembled.

Each move proposes other columns, and is kept if the best model on them scores lower. A move is
passed over where the best model leaves it nothing to gain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import is_

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.discovery.assembling import assemble, extended, level_responses
from vsi_fenicsx.discovery.calibration import (
    FrameEffects,
    blur_between,
    frame_effects,
    has_frame_effects,
    may_be_blurred,
    may_show_blur,
    offset_responses,
    with_blur,
    with_frame_effects,
    with_light,
)
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.trials import Evidence, Trial, best_trial, searched
from vsi_fenicsx.discovery.widening import LIBRARIES, Widening
from vsi_fenicsx.measurement.noise import Noise
from vsi_fenicsx.selection import constants

# On a finer grid the two representations agree, and the nodal one costs far more.
_MOST_NODAL_SAMPLES = {1: 20_000, 2: 170_000, 3: 70_000}
_MOST_NODAL_NOISE = 0.15  # nodes keep all the noise, which then hides any difference
_CALIBRATIONS = 3
_TIE = 0.5  # two fits of one model differ by less
_MOSTLY = 0.1  # a law of first order leaves more of the square of a wave's time derivative
_LIGHT_DEGREES = (2, 4)
_FIRST_BLUR = 0.5  # square pixels


class Descent:
    """Holds the best model so far. Calls are collective, and `trial` is on rank 0 alone.

    Attributes:
        evidence: The best model's columns.
        tried: The wider searches that were made.
    """

    trial: Trial
    _latest: Trial

    def __init__(self, problem: Problem, method: WideMethod, plans: Sequence[Plan]) -> None:
        self._comm, self._method, self.tried = problem.comm, method, list[str]()
        self._progress, self._moves, self._score = Progress("Searching", 1), 0, np.inf
        self._offsets: dict[int, Mapping[str, Array]] = {}
        self._effects: dict[int, FrameEffects] = {}
        self.evidence = self._assembled(replace(problem, reserve=frozenset()), plans)
        self._try(self.evidence, "the first columns")

    def run(self, widening: Widening | None) -> None:
        """Make every move that could gain."""
        self._calibrate()
        self._even_light()
        # Nodes or a blur can take up part of any misfit, so the wider searches start before them.
        plain = self.evidence
        self._take_as_nodes()
        before = on_root(lambda: self.trial.headroom, self._comm)
        self._sharpen()
        if not self._may_gain(before / 2) and before > 2 * constants.FREEDOM:
            return  # a blur that explains most of a large misfit was its cause
        if widening is not None and self._widen(widening, plain):
            self._calibrate()
            self._refine_mesh()
            self._take_as_nodes()
            self._sharpen()

    @property
    def _plans(self) -> list[Plan]:
        return [series.plan for series in self.evidence.series]

    def _assembled(self, problem: Problem, plans: Sequence[Plan]) -> Evidence:
        series = [assemble(problem, plan, self._method, i) for i, plan in enumerate(plans)]
        series = [replace(each, offsets=self._offsets.get(i, {})) for i, each in enumerate(series)]
        return Evidence(problem, self._method, series)

    def _may_gain(self, price: float) -> bool:
        return on_root(lambda: self.trial.headroom > price, self._comm)

    def _try(self, evidence: Evidence, label: str) -> bool:
        """Keep the best model on these columns, if it is the best so far."""

        def score() -> float:
            self._latest = _best_on(evidence, getattr(self, "trial", None))
            if self._latest.score < self._score - _TIE:
                self.trial = self._latest
            return self._latest.score

        self._moves += 1
        self._progress.update(1 - 0.8**self._moves, f"trying {label}")
        if is_better := (found := on_root(score, self._comm)) < self._score - _TIE:
            self._score, self.evidence = found, evidence
        return is_better

    def _calibrate(self) -> None:
        """Undo each frame's gain and shift. Until that is done once, no choice of terms holds."""
        evidence, given = self.evidence, self._plans
        effects = self._effects or {
            i: FrameEffects.none(each.plan)
            for i, each in enumerate(evidence.series)
            if has_frame_effects(each)
        }
        for round_ in range(_CALIBRATIONS if effects else 0):
            if not self._may_gain(constants.FAULT / 2):
                return
            found = {
                i: self._fitted_effects(evidence, i, each, not (round_ or self._effects))
                for i, each in effects.items()
            }
            if not any(found.values()):
                return
            effects = {i: found[i] or effects[i] for i in effects}
            plans = [
                with_frame_effects(plan, effects[i], self._method) if i in effects else plan
                for i, plan in enumerate(given)
            ]
            evidence = self._assembled(evidence.problem, plans)
            if self._try(evidence, "a gain or shift for each frame"):
                self._effects = effects

    def _fitted_effects(
        self, evidence: Evidence, number: int, applied: FrameEffects, is_first: bool
    ) -> FrameEffects | None:
        def trial() -> Trial:
            return self.trial if evidence is self.evidence else self._latest

        series, levels = evidence.series[number], []
        if "gain" in series.plan.measurement.suspects:
            terms = on_root(lambda: trial().terms, self._comm)
            levels = level_responses(series, evidence.problem, terms)

        def fitted() -> FrameEffects | None:
            [view] = [view for view in evidence.views if view.experiment == number]
            self._offsets[number] = offset_responses(trial(), levels)
            return frame_effects(trial(), view, levels, applied, is_first)

        return on_root(fitted, self._comm)

    def _even_light(self) -> None:
        """Divide by a smooth background. It leaves a misfit, or a source that holds it up."""

        def has_sources() -> bool:
            return any(each.ranking.best.free > 1 for each in self.trial.equations)

        may_imitate = on_root(has_sources, self._comm)
        for degree in _LIGHT_DEGREES:
            if not (may_imitate or self._may_gain(constants.FAULT)):
                return
            plans = [with_light(plan, degree, self._method) for plan in self._plans]
            if all(map(is_, plans, self._plans)):
                return
            if self._try(self._assembled(self.evidence.problem, plans), "uneven light"):
                may_imitate = on_root(has_sources, self._comm)

    def _refine_mesh(self) -> None:
        """The mesh was planned for up to four derivatives. More magnify its error."""
        problem, terms = self.evidence.problem, on_root(lambda: self.trial.terms, self._comm)
        is_steep = any(problem.facts[name].order > 4 for name in terms)
        if is_steep and not self._method.cells and self._may_gain(constants.FAULT):
            finer = [replace(p, cells=tuple(3 * n // 2 for n in p.cells)) for p in self._plans]
            self._try(self._assembled(problem, finer), "a finer mesh")

    def _take_as_nodes(self) -> None:
        """The samples may be the nodes of the elements that simulated them."""
        method, plans = self._method, self._plans
        unset = method.representation == "auto" and not (method.spline_intervals or method.cells)
        if not (unset and all(map(_can_be_nodal, plans))):
            return

        def may_be_simulated() -> bool:
            is_inexact = any(
                each.unexplained > constants.PRECISION**2 for each in self.trial.estimates
            )
            return self.trial.rule.is_stepping or plans[0].is_coarse or is_inexact

        if on_root(may_be_simulated, self._comm):
            nodal = [replace(plan, nodal=True) for plan in plans]
            self._try(self._assembled(self.evidence.problem, nodal), "the samples as nodes")

    def _sharpen(self) -> None:
        """Undo a blur, found by the secant method."""
        plans, field = self._plans, self.evidence.problem.fields[0]
        if not all(may_be_blurred(plan, self._method) for plan in plans):
            return
        if not on_root(lambda: may_show_blur(self.trial), self._comm):
            return
        own = float(plans[0].fitted.get(field, {}).get("blur", np.zeros(1)).max() ** 2)
        other = self._sharpened(theirs := own + _FIRST_BLUR)
        for _ in range(_CALIBRATIONS):
            blur = on_root(partial(self._blur, own, other, theirs), self._comm)
            if blur is None:
                return
            other, theirs, own = self.evidence, own, blur
            if not self._try(self._sharpened(blur), "a blur"):
                return
            if self._effects:  # they were fitted beside its misfit
                self._calibrate()
                other = self._sharpened(theirs := own + _FIRST_BLUR)

    def _sharpened(self, blur: float) -> Evidence:
        """The same frames and draws under another blur, so that the two can be interpolated."""
        evidence = self.evidence
        empty = [
            replace(each, plan=with_blur(each.plan, blur), names=(), columns=None)
            for each in evidence.series
        ]
        return replace(evidence, series=[extended(each, evidence.problem) for each in empty])

    def _blur(self, own: float, other: Evidence, theirs: float) -> float | None:
        return blur_between(self.trial, own, other, theirs)

    def _widen(self, widening: Widening, start: Evidence) -> bool:
        """Try wider libraries, and then the second order in time. Returns whether any is better."""
        before, series = self.evidence, start.series
        searches = [(name, order) for order in widening.orders() for name in widening.libraries]
        searches = [each for each in searches if each != ("transport", 2)]
        for library, order in searches[1:]:
            is_second = order > start.problem.time_order
            if not on_root(partial(self._is_open, is_second, library), self._comm):
                continue
            if (problem := widening.wider(library, order)) is None:
                continue
            problem = replace(problem, reserve=frozenset())
            try:
                series = [extended(each, problem) for each in series]
            except InputError:  # a ratio that is not finite
                continue
            self.tried.append(library + " with second order in time" * is_second)
            self._try(Evidence(problem, self._method, series), self.tried[-1])
        return self.evidence is not before

    def _is_open(self, is_second: bool, library: str) -> bool:
        """Whether a further term could pay its price, or fewer terms do as well. On rank 0."""
        rankings = [each.ranking for each in self.trial.equations]
        if not is_second or self.trial.evidence.problem.time_order == 2:
            return any(ranking.is_open for ranking in rankings)
        if library == LIBRARIES[0]:
            return self.trial.headroom > 2 * constants.SECOND_ORDER
        return any(each.unexplained > _MOSTLY for each in self.trial.estimates)


def _best_on(evidence: Evidence, before: Trial | None) -> Trial:
    trial = best_trial(evidence, before)
    # A wrong rule makes for wrong terms, which then hide the right rule. So start from it too.
    is_open = evidence.method.time_rule == "auto" and evidence.problem.time_order == 1
    if is_open and evidence.series[0].plan.nodal and trial.rule.name != BACKWARD_EULER:
        euler = searched(evidence, TimeRule(BACKWARD_EULER), trial)
        return min(trial, euler, key=lambda each: each.score)
    return trial


def _is_plain(noise: Noise) -> bool:
    """Whether it could have been added to a simulation, or be its pattern's own roughness."""
    return not (noise.step or noise.levels)


def _can_be_nodal(plan: Plan) -> bool:
    data, survey, distortion = plan.data, plan.survey, plan.measurement.distortion
    return (
        bool(data.axes)
        and not (plan.nodal or survey.gaps)
        and (distortion is None or distortion.is_none)
        and all(_is_plain(noise) for noise in plan.measurement.noise.values())
        and all(survey.noise[n] <= _MOST_NODAL_NOISE * survey.spread[n] for n in data.names)
        and not any(axis.period for axis in survey.axes)
        and np.prod([len(axis) for axis in data.axes]) <= _MOST_NODAL_SAMPLES[data.dim]
    )
