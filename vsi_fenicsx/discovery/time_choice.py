"""Tell from the residual how the data moves between frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.data.snapshots import Array
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.discovery.views import TimeRule, View
from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.weighting import Weighting

SMOOTH = TimeRule("quintic")
_SIGNIFICANT = 3.0  # standard errors by which a rule must beat the smooth one


@dataclass(frozen=True)
class Trial:
    """A provisional model of one equation, with the weights that its residual gives."""

    target: Target
    fit: Fit
    weighting: Weighting


def best_rule(views: Sequence[View], trials: Sequence[Trial], step: float) -> TimeRule:
    """The rule under which the trials' terms fit best. `step` is the usual time between frames."""

    @cache
    def squares(rule: TimeRule) -> Array:
        return np.concatenate([misfits(views, trial, rule) for trial in trials], axis=1)

    def excess(rule: TimeRule) -> float:
        return float(np.sum(squares(rule)[0] - squares(rule)[1]))

    def beats(rule: TimeRule, other: TimeRule) -> bool:
        (residual, noise), (before, _) = squares(rule).sum(axis=1), squares(other).sum(axis=1)
        gains = np.array([1, -1]) @ (squares(other) - squares(rule))
        # In clean data a few rows hold most of the gain, and there it speaks for itself.
        overwhelming = residual < 0.1 * before and gains.size > 50
        significant = gains.sum() > _SIGNIFICANT * np.linalg.norm(gains) + 1e-6 * before
        # Any rule can soak up a little of a model's faults. The right one leaves next to none.
        complete = excess(rule) < max(0.3 * excess(other), 0.1 * noise)
        return overwhelming or (significant and complete)

    better = [rule for rule in map(TimeRule, ("trapezoid", BACKWARD_EULER)) if beats(rule, SMOOTH)]
    best = min(better, key=excess, default=SMOOTH)
    # The loss is nearly a parabola in the step of a scheme that ran between the frames.
    behind, ahead = (excess(TimeRule(SMOOTH.name, s)) for s in (-step / 4, step / 4))
    bend = behind + ahead - 2 * excess(SMOOTH)
    hidden = step / 4 * (behind - ahead) / (2 * bend) if bend > 0 else np.inf
    if abs(hidden) < 1.2 * step and beats(stepped := TimeRule(SMOOTH.name, hidden), best):
        return stepped
    return best


def misfits(views: Sequence[View], trial: Trial, rule: TimeRule) -> Array:
    """Each row's weighted squared residual, and the part that the measured noise explains.

    The trial's coefficients are fitted afresh.
    """
    experiments = [view.rows(trial.target, rule, trial.fit.subset) for view in views]
    count = len(trial.fit.subset)
    weighting = replace(trial.weighting, noise_scale=min(trial.weighting.noise_scale, 1.0))
    vector = weighting.system(experiments, Priors()).fit(range(count)).vector(count + 1)
    parts = [
        weight**2
        * [(rows.signal @ vector) ** 2, weighting.noise_scale**2 * rows.noise_power(vector)]
        for rows, weight in zip(experiments, weighting.weights, strict=True)
    ]
    return np.concatenate([part.reshape(2, -1) for part in parts], axis=1)
