"""Tell from the residual how the data moves between frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.modal_system import ModalSystem, TimeRule
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.selection.fits import Fit, Priors
from vsi_fenicsx.selection.spectrum import band_means, bands
from vsi_fenicsx.selection.weighting import Weighting

SMOOTH = TimeRule("quintic")
_SIGNIFICANT = 3.0  # standard errors by which a rule must beat the smooth one
_EXACT = 1e-13  # a rule that leaves this share of the time derivative's square cannot be bettered
_OUTLIER = 4.0  # an interval's squared residual, over the usual one
_FAINT = 1e-6  # a share of the time derivative's square that is not worth losing data for


@dataclass(frozen=True)
class PilotFit:
    """A provisional model of one equation, with the weights that it gives and its near equals."""

    target: Target
    fit: Fit
    weighting: Weighting
    collinear: Sequence[Fit]
    is_clear: bool
    misfit: float  # the share of the time derivative's square that neither it nor noise explains


def best_rule(
    views: Sequence[ModalSystem], trials: Sequence[PilotFit], step: float, simulated: bool
) -> TimeRule:
    """The rule under which the trials' terms fit best.

    Args:
        step: The usual time between frames.
        simulated: Whether the data sits on finite elements, which makes a stepping rule likely.
    """

    @cache
    def squares(rule: TimeRule) -> Array:
        return np.concatenate([misfits(views, trial, rule) for trial in trials], axis=1)

    def excess(rule: TimeRule) -> float:
        return float(np.sum(squares(rule)[0] - squares(rule)[1]))

    def beats(rule: TimeRule, other: TimeRule) -> bool:
        new, old = squares(rule), squares(other)
        if old[0].sum() < _EXACT * old[2].sum():
            return False
        # In clean data a few rows hold most of the gain, and there it speaks for itself.
        if new[0].sum() < 0.1 * old[0].sum() and new.shape[1] > 50:
            return True
        # Where a rule lets in more noise than the weights expect, that noise would hide the gain.
        calm = np.minimum(1, (old[3] + 0.1) / (new[3] + 0.1)) ** 3
        gains = calm * ((old[0] - old[1]) - (new[0] - new[1]))
        needed = 1.0 if simulated and rule.name == BACKWARD_EULER else _SIGNIFICANT
        significant = gains.sum() > needed * np.linalg.norm(gains) + 1e-6 * old[0].sum()
        # Any rule can soak up a little of a model's faults. The right one leaves next to none.
        left, before = (calm @ (part[0] - part[1]) for part in (new, old))
        return significant and left < max(0.3 * before, 0.1 * calm @ new[1])

    better = [rule for rule in map(TimeRule, ("trapezoid", BACKWARD_EULER)) if beats(rule, SMOOTH)]
    best = min(better, key=excess, default=SMOOTH)
    # The loss is nearly a parabola in the step of a scheme that ran between the frames.
    behind, ahead = (excess(TimeRule(SMOOTH.name, s)) for s in (-step / 4, step / 4))
    bend = behind + ahead - 2 * excess(SMOOTH)
    hidden = step / 4 * (behind - ahead) / (2 * bend) if bend > 0 else np.inf
    if abs(hidden) < 1.2 * step and beats(stepped := TimeRule(SMOOTH.name, hidden), best):
        return stepped
    # A wrong rule makes for wrong terms, so a poor fit is tried again with all of them.
    residual, noise, *_ = squares(best).sum(axis=1)
    everything = [tuple(range(len(trial.target.free))) for trial in trials]
    enough_rows = squares(best).shape[1] > 10 * sum(map(len, everything))
    untried = [trial.fit.subset for trial in trials] != everything
    if best == SMOOTH and residual > 3 * noise and enough_rows and untried:
        wider = [
            replace(t, fit=replace(t.fit, subset=all_))
            for t, all_ in zip(trials, everything, strict=True)
        ]
        return best_rule(views, wider, step, simulated)
    return best


def misfits(views: Sequence[ModalSystem], trial: PilotFit, rule: TimeRule) -> Array:
    """Weighted squares of each row, with the trial's terms fitted afresh.

    They are of the residual, the noise in it, the time derivative, and the noise in its band.
    """
    experiments = [view.rows(trial.target, rule, trial.fit.subset) for view in views]
    weighting = replace(trial.weighting, noise_scale=min(trial.weighting.noise_scale, 1.0))
    system, parts = weighting.system(experiments, Priors()), []
    vector = system.fit(system.live).vector(system.width)
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        residual = (weight * (rows.signal @ vector)) ** 2
        change = (weight * rows.signal[..., -1]) ** 2
        noise = (weight * weighting.noise_scale) ** 2 * rows.noise_power(vector)
        parts.append(np.reshape([residual, noise, change, band_means(noise, bands(rows))], (4, -1)))
    return np.concatenate(parts, axis=1)


def long_intervals(times: Array) -> list[int]:
    """The intervals where frames seem to be lost: those well above the usual step."""
    steps = np.diff(times)
    usual = np.abs(steps / np.median(steps) - 1) < 0.2
    return np.flatnonzero(steps > 1.5 * np.median(steps)).tolist() if usual.mean() > 0.4 else []


def unresolved_intervals(
    view: ModalSystem, experiment: int, trials: Sequence[PilotFit], rule: TimeRule
) -> list[int]:
    """The intervals that fit far worse than the rest because too much happened within them.

    A poor fit alone is not enough, as it could be the sign of a missing term. The interval must
    also be unusually long, or a rule of lower order must disagree about it.
    """
    single, badness = view.tested_by(view.time.by_interval()), np.zeros(len(view.time.times) - 1)
    gaps = np.isin(np.arange(len(badness)), long_intervals(view.time.times))
    for trial in trials:
        subset = trial.fit.subset
        vector = np.append(-trial.fit.coefficients, 1.0)
        rows, rough = (
            single.rows(trial.target, r, subset) for r in (rule, TimeRule("cubic", rule.step))
        )
        weights = 1 / trial.weighting.spectrum.variance(rows, experiment)
        parts = [rows.signal @ vector, rows.signal[..., -1], (rows.signal - rough.signal) @ vector]
        misfit, change, doubt = np.sum(weights * np.square(parts), axis=2)
        noise = np.sum(weights * rows.noise_power(vector), axis=1)
        usual = np.maximum(noise, np.median(misfit)) + _FAINT * change.mean()
        # A stepping rule is exact, or else that interval was not a single step.
        explained = gaps | (
            doubt > 0.1 * misfit if rule.name == SMOOTH.name else misfit > 100 * usual
        )
        badness = np.maximum(badness, explained * misfit / (usual + np.finfo(float).tiny))
    worst = np.argsort(-badness)[: max(len(badness) // 4, gaps.sum())]
    return sorted(int(i) for i in worst if badness[i] > _OUTLIER)
