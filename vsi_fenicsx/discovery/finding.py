"""One equation's final selection, with the checks that need its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.assembly.survey import Survey
from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.data.snapshots import Array
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.discovery.time_choice import SMOOTH, Trial
from vsi_fenicsx.discovery.views import TimeRule
from vsi_fenicsx.selection.criterion import SMALL_ERROR
from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.priors import Priors
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.sparse import Selection, quick_selection, select
from vsi_fenicsx.selection.spectrum import band_means, bands

type RowsOf = Callable[[Target, TimeRule, Sequence[int] | None], list[Rows]]
type Dissent = tuple[int, int, float]

_DISSENT = 2.0  # times a half width, as many pairs and terms are compared
_ROUND_OFF = 1e-12  # as a share of the time derivative's square


@dataclass(frozen=True)
class Finding:
    """One equation's selection.

    Attributes:
        time_error: How far each coefficient moves under a time rule of another order.
        residual: Places in the first experiment, and the relative residual around each.
        still: Whether the field changes no more than noise or round-off would make it.
        dissent: The experiment that most contradicts another: its number, the term, and its value.
    """

    target: Target
    selection: Selection
    time_error: Array
    residual: tuple[Array, Array]
    still: bool
    dissent: Dissent | None

    @property
    def unexplained_share(self) -> float:
        """The share of the time derivative's square that is neither fitted nor noise."""
        return self.selection.unexplained / (self.selection.criterion.null_loss or 1.0)

    @property
    def half_widths(self) -> Array:
        """Of the 95 % intervals: scatter, discretisation, and doubt between the frames."""
        selection = self.selection
        return np.linalg.norm(
            [selection.half_widths, selection.systematic, self.time_error / 2], axis=0
        )


def make_finding(
    trial: Trial, rows_of: RowsOf, rule: TimeRule, plans: Sequence[Plan], seed: int
) -> Finding:
    """Select from all trusted rows. `rows_of` gives those of each experiment."""
    target = trial.target
    experiments = rows_of(target, rule, None)
    # The walls' rows can show what the inner ones could not.
    promising = trial.left < 0.3 and not trial.twins
    start = trial.fit if promising else quick_selection(experiments, target.priors)[1][0]
    selection = select(experiments, start, target.priors, seed)
    subset = selection.fit.subset

    def fit_under(time_rule: TimeRule) -> Fit:
        system = selection.weighting.system(rows_of(target, time_rule, subset), Priors())
        return system.fit(range(len(subset)))

    own, shifted = fit_under(rule), fit_under(_other_rule(rule, plans, selection))
    # Data on elements may well come from Euler steps, unless the residual rules that out.
    if plans[0].nodal and rule == SMOOTH:
        euler = fit_under(TimeRule(BACKWARD_EULER))
        doubt = selection.criterion.threshold + selection.criterion.chance(euler, own)
        shifted = euler if euler.excess < own.excess + doubt else shifted
    changes = rows_of(replace(target, fixed={}), rule, ())
    return Finding(
        target,
        selection,
        np.abs(own.coefficients - shifted.coefficients),
        _residual_map(experiments[0], selection),
        all(
            _is_still(rows, p.survey, target.field) for rows, p in zip(changes, plans, strict=True)
        ),
        _dissent(rows_of(target, rule, subset), own, seed) if len(plans) > 1 else None,
    )


def _other_rule(rule: TimeRule, plans: Sequence[Plan], selection: Selection) -> TimeRule:
    """The rule to measure this one's error against; itself, if it is taken to be exact."""
    inexact = selection.unexplained > _ROUND_OFF * selection.criterion.null_loss
    # A stepping rule can soak up the error of coarse elements that did not make the data.
    if rule.is_stepping and inexact and plans[0].nodal:
        return SMOOTH
    if rule.name == SMOOTH.name:
        frames = min(len(plan.survey.frames) for plan in plans)
        return TimeRule("cubic" if frames > 4 else "trapezoid", rule.step)
    doubtful = selection.unexplained > SMALL_ERROR * selection.criterion.null_loss
    return SMOOTH if doubtful or rule.name == "cubic" else rule


def _residual_map(rows: Rows, selection: Selection) -> tuple[Array, Array]:
    parts = (
        rows.signal @ selection.fit.vector(rows.signal.shape[-1]),
        rows.signal[..., -1] + rows.known,
    )
    smoothed = rows.modes.field(selection.weighting.weights[0][..., None] * np.stack(parts, -1))
    residual, change = np.sqrt(np.mean(smoothed**2, axis=0)).T
    return rows.modes.centres, residual / (np.sqrt(np.mean(change**2)) or 1.0)


def _is_still(rows: Rows, survey: Survey, field: str) -> bool:
    """Whether even the slowest and longest waves of the time derivative are mere noise."""
    labels = bands(rows, 64)
    change = band_means(rows.signal[..., 0] ** 2, labels)
    noise = band_means(rows.noise_power(np.ones(1)), labels)
    volume = np.prod([np.ptp(axis.samples) for axis in survey.axes])
    round_off = (1e-11 * survey.spread[field]) ** 2 * volume * rows.frequency[:, None]
    return bool(np.all(change <= 3 * noise + round_off))


def _dissent(experiments: Sequence[Rows], joint: Fit, seed: int) -> Dissent | None:
    """Compare the experiments in pairs, as the joint interval widens to hide their disagreement."""
    if not joint.subset:
        return None
    priors = Priors(kept=joint.subset)
    alone = [select([r], quick_selection([r], priors)[1][0], priors, seed) for r in experiments]
    values = np.array([each.fit.coefficients for each in alone])
    doubts = np.array([_DISSENT * each.half_widths + each.systematic for each in alone])
    allowed = np.hypot(doubts[:, None], doubts) + 0.01 * np.abs(joint.coefficients)
    strain = np.abs(values[:, None] - values) / (allowed + np.finfo(float).tiny)
    *pair, term = map(int, np.unravel_index(np.argmax(strain), strain.shape))
    odd = max(pair, key=lambda number: abs(values[number, term] - joint.coefficients[term]))
    return (odd, term, float(values[odd, term])) if strain.max() > 1 else None
