"""Descend the one score through the choices that need columns to be assembled.

Each move proposes other columns, and is kept if the best model on them scores lower. A move is
passed over where the best model leaves it nothing to gain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.discovery import calibration
from vsi_fenicsx.discovery.assembling import assemble, extended
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.trials import Evidence, Trial, best_trial, searched
from vsi_fenicsx.discovery.widening import Widening
from vsi_fenicsx.selection import constants

# On a finer grid the two representations agree, and the nodal one costs far more.
_MOST_NODAL_SAMPLES = {1: 20_000, 2: 170_000, 3: 70_000}
_MOST_NODAL_NOISE = 0.15  # nodes keep all the noise, which then hides any difference
_CALIBRATIONS = 3
_FIRST_BLUR = 1.0  # square pixels
import os
def log(*a):
    if os.environ.get("DBG"): print("   ",*a, file=__import__("sys").stderr)


class Descent:
    """Holds the best model so far. Calls are collective, and `trial` is on rank 0 alone.

    Attributes:
        evidence: The best model's columns.
        tried: The wider searches that were made.
    """

    trial: Trial

    def __init__(self, problem: Problem, method: WideMethod, plans: Sequence[Plan]) -> None:
        self._comm, self._method, self.tried = problem.comm, method, list[str]()
        self._progress, self._moves, self._score = Progress("Searching", 1), 0, np.inf
        self.evidence = self._assembled(replace(problem, reserve=frozenset()), plans)
        self._try(self.evidence, "the first columns")

    def run(self, widening: Widening | None) -> None:
        """Make every move that could gain."""
        self._calibrate()
        self._take_as_nodes()
        self._sharpen()
        if widening is not None and self._widen(widening):
            self._calibrate()
            self._take_as_nodes()
            self._sharpen()

    @property
    def _plans(self) -> list[Plan]:
        return [series.plan for series in self.evidence.series]

    def _assembled(self, problem: Problem, plans: Sequence[Plan]) -> Evidence:
        series = [assemble(problem, plan, self._method, i) for i, plan in enumerate(plans)]
        return Evidence(problem, self._method, series)

    def _may_gain(self, price: float) -> bool:
        return on_root(lambda: self.trial.headroom > price, self._comm)

    def _try(self, evidence: Evidence, label: str) -> bool:
        """Keep the best model on these columns, if it is the best so far."""

        def score() -> float:
            self.latest = _best_on(evidence, getattr(self, "trial", None))
            t=self.latest
            log(label, round(t.score,1), round(t.headroom,1), t.rule, [([evidence.problem.names[j] for j in e.columns], f"{e.noise_scale:.2g}") for e in t.equations])
            for e in t.equations if os.environ.get("DBG")=="2" else ():
                for m in e.ranking.models[:5]: log("      ", round(m.score,1), round(m.headroom,1), {k: float(f"{v:.4g}") for k,v in e.target.coefficients(evidence.problem.names, m.subset, m.coefficients).items()})
            if self.latest.score < self._score:
                self.trial = self.latest
            return self.latest.score

        self._moves += 1
        self._progress.update(1 - 0.8**self._moves, f"trying {label}")
        if is_better := (found := on_root(score, self._comm)) < self._score:
            self._score, self.evidence = found, evidence
        return is_better

    def _calibrate(self) -> None:
        """Undo each frame's gain and shift. Until that is done once, no choice of terms holds."""
        evidence, given = self.evidence, self._plans
        unsteady = [i for i, each in enumerate(evidence.series) if calibration.has_frame_effects(each)]
        effects = getattr(self, "_effects", None) or {i: calibration.FrameEffects.none(given[i]) for i in unsteady}
        for round_ in range(_CALIBRATIONS if unsteady else 0):

            def fitted(first: bool = not round_, applied: dict = effects) -> dict[int, calibration.FrameEffects]:
                trial = self.trial if first else self.latest
                views = {view.experiment: view for view in trial.evidence.views}
                return {i: calibration.frame_effects(trial, views[i], applied[i], first) for i in unsteady}

            before, effects = effects, on_root(fitted, self._comm)
            moved = [np.std(effects[i].table - before[i].table, axis=0) > 0.1 * effects[i].table.std(axis=0) for i in unsteady]
            log("effects", [effects[i].table.std(axis=0).round(4) for i in unsteady], [np.std(effects[i].table - before[i].table, axis=0).round(4) for i in unsteady])
            if not np.any(moved) or not any(each.table.any() for each in effects.values()):
                return
            plans = [
                calibration.with_frame_effects(plan, effects[i], self._method) if i in effects else plan
                for i, plan in enumerate(given)
            ]
            if self._try(self._assembled(evidence.problem, plans), "a gain or shift for each frame"):
                self._effects = effects
            if not self._may_gain(constants.FAULT / 2) and round_:
                return

    def _take_as_nodes(self) -> None:
        """The samples may be the nodes of the elements that simulated them."""
        method, plans = self._method, self._plans
        unset = method.representation == "auto" and not (method.spline_intervals or method.cells)
        if not (unset and all(map(_can_be_nodal, plans))):
            return
        is_stepping = on_root(lambda: self.trial.rule.is_stepping, self._comm)
        if is_stepping or plans[0].is_coarse or self._may_gain(constants.STEPPING):
            nodal = [replace(plan, nodal=True) for plan in plans]
            self._try(self._assembled(self.evidence.problem, nodal), "the samples as nodes")

    def _sharpen(self) -> None:
        """Undo a blur, found by the secant method."""
        problem, plans = self.evidence.problem, self._plans
        if not all(calibration.may_be_blurred(plan, self._method) for plan in plans):
            return

        def is_nonlinear() -> bool:
            """Linear terms commute with a blur, so they neither show one nor suffer from it."""
            chosen = [j for each in self.trial.equations for j in (*each.columns, *each.target.fixed)]
            return any(problem.facts[problem.names[j]].complexity for j in chosen)

        if not (self._may_gain(constants.FAULT) and on_root(is_nonlinear, self._comm)):
            return
        own = float(plans[0].fitted.get(problem.fields[0], {}).get("blur", np.zeros(1)).max() ** 2)
        theirs = own + _FIRST_BLUR
        other = self._assembled(problem, [calibration.with_blur(plan, theirs) for plan in plans])
        for _ in range(_CALIBRATIONS):
            pair = own, other, theirs
            blur = on_root(lambda p=pair: calibration.blur_between(self.trial, *p), self._comm)
            log("blur", blur)
            if blur is None:
                return
            other, theirs, own = self.evidence, own, blur
            sharper = [calibration.with_blur(plan, blur) for plan in plans]
            if not self._try(self._assembled(problem, sharper), "a blur"):
                return

    def _widen(self, widening: Widening) -> bool:
        """Try wider libraries, and then the second order in time. Returns whether any is better."""
        start, series = self.evidence, self.evidence.series
        searches = [(name, order) for order in widening.orders() for name in widening.libraries]
        searches = [each for each in searches if each != ("transport", 2)]
        for library, order in searches[1:]:
            is_second = order > start.problem.time_order
            if not on_root(lambda s=is_second: _is_open(self.trial, s), self._comm):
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
        return self.evidence is not start


def _best_on(evidence: Evidence, before: Trial | None) -> Trial:
    trial = best_trial(evidence, before)
    # A wrong rule makes for wrong terms, which then hide the right rule. So start from it too.
    is_open = evidence.method.time_rule == "auto" and evidence.problem.time_order == 1
    if is_open and evidence.series[0].plan.nodal and trial.rule.name != BACKWARD_EULER:
        euler = searched(evidence, TimeRule(BACKWARD_EULER), trial)
        return min(trial, euler, key=lambda each: each.score)
    return trial


def _is_open(trial: Trial, second_order: bool) -> bool:
    """Whether more could be explained, or the same by fewer terms."""
    if second_order and trial.evidence.problem.time_order == 1:
        return trial.headroom > constants.SECOND_ORDER
    rankings = [each.ranking for each in trial.equations]
    return any(r.best.headroom > float(os.environ.get("OPEN",8)) or r.rivals for r in rankings)


def _can_be_nodal(plan: Plan) -> bool:
    data, survey, distortion = plan.data, plan.survey, plan.measurement.distortion
    return (
        bool(data.axes)
        and not (plan.nodal or survey.gaps)
        and (distortion is None or distortion.is_none)
        and not any(noise.step for noise in plan.measurement.noise.values())
        and all(survey.noise[n] <= _MOST_NODAL_NOISE * survey.spread[n] for n in data.names)
        and not any(axis.period for axis in survey.axes)
        and np.prod([len(axis) for axis in data.axes]) <= _MOST_NODAL_SAMPLES[data.dim]
    )
