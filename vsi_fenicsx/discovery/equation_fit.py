"""One equation's final selection, with the checks that need its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.modal_system import TimeRule
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.discovery.time_choice import SMOOTH, PilotFit
from vsi_fenicsx.measurement.survey import Survey
from vsi_fenicsx.selection.best_subset import Selection, select
from vsi_fenicsx.selection.criterion import NOISE_DOUBT, SMALL_ERROR
from vsi_fenicsx.selection.fits import Fit, Priors
from vsi_fenicsx.selection.reweighting import quick_selection
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.spectrum import band_means, bands

type RowsOf = Callable[[Target, TimeRule, Sequence[int] | None], list[Rows]]
type Heterogeneity = tuple[int, int, float]

_HETEROGENEITY = 2.0  # times a half width, as many pairs and terms are compared
_ROUND_OFF = 1e-12  # as a share of the time derivative's square


@dataclass(frozen=True)
class EquationFit:
    """One equation's selection.

    Attributes:
        time_error: How far each coefficient moves under a time rule of another order.
        noise_error: How far it could be off because the noise's spectrum is only estimated.
        residual: Places in the first experiment, and the relative residual around each.
        still: Whether the field changes no more than noise or round-off would make it.
        heterogeneity: The experiment that most contradicts another, the term, and its value there.
        calibration: What the fitted gain, shift and blur add to each coefficient's variance.
    """

    target: Target
    selection: Selection
    time_error: Array
    noise_error: Array
    residual: tuple[Array, Array]
    still: bool
    heterogeneity: Heterogeneity | None
    calibration: Array | float = 0.0

    @property
    def unexplained_share(self) -> float:
        """The share of the time derivative's square that is neither fitted nor noise."""
        return self.selection.unexplained / (self.selection.criterion.signal or 1.0)

    @property
    def half_widths(self) -> Array:
        """Of the 95 % intervals: scatter, discretisation, and doubt between the frames."""
        selection = self.selection
        parts = [selection.half_widths, selection.systematic, self.time_error / 2, self.noise_error]
        return np.sqrt(np.sum(np.square(parts), axis=0) + ndtri(0.975) ** 2 * self.calibration)


def fit_equation(
    trial: PilotFit, rows_of: RowsOf, rule: TimeRule, plans: Sequence[Plan], seed: int
) -> EquationFit:
    """Select from all trusted rows. `rows_of` gives those of each experiment."""
    target = trial.target
    experiments = rows_of(target, rule, None)
    # The walls' rows can show what the inner ones could not.
    start = (
        trial.fit if trial.is_clear else quick_selection(experiments, target.priors, trial.fit).fit
    )
    selection = select(experiments, start, target.priors, seed)
    subset = selection.fit.subset

    def fit_under(time_rule: TimeRule) -> Fit:
        system = selection.weighting.system(rows_of(target, time_rule, subset), Priors())
        return system.fit(range(len(subset)))

    own, shifted = fit_under(rule), fit_under(_other_rule(rule, plans, selection))
    # Data on elements may well come from Euler steps, unless the residual rules that out.
    if plans[0].nodal and rule == SMOOTH and experiments[0].time_order == 1:
        euler = fit_under(TimeRule(BACKWARD_EULER))
        doubt = selection.criterion.threshold + selection.criterion.doubt(
            abs(euler.noise - own.noise)
        )
        shifted = euler if euler.excess < own.excess + doubt else shifted
    # The residual bears out the size of white noise, but not the shape of a spectrum.
    white = all(noise.is_white for plan in plans for noise in plan.measurement.noise.values())
    changes = rows_of(replace(target, fixed={}), rule, ())
    return EquationFit(
        target,
        selection,
        np.abs(own.coefficients - shifted.coefficients),
        2 * NOISE_DOUBT * selection.correction * (not white),
        _residual_map(experiments[0], selection),
        all(
            _is_still(rows, p.survey, target.field) for rows, p in zip(changes, plans, strict=True)
        ),
        _heterogeneity(rows_of(target, rule, subset), own, seed) if len(plans) > 1 else None,
    )


def _other_rule(rule: TimeRule, plans: Sequence[Plan], selection: Selection) -> TimeRule:
    """The rule to measure this one's error against; itself, if it is taken to be exact."""
    inexact = selection.unexplained > _ROUND_OFF * selection.criterion.signal
    # A stepping rule can soak up the error of coarse elements that did not make the data.
    if rule.is_stepping and inexact and plans[0].nodal:
        return SMOOTH
    if rule.name == SMOOTH.name:
        frames = min(len(plan.survey.frames) for plan in plans)
        return TimeRule("cubic" if frames > 4 else "trapezoid", rule.step)
    doubtful = selection.unexplained > SMALL_ERROR * selection.criterion.signal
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
    round_off = (
        (1e-11 * survey.spread[field]) ** 2 * volume * rows.frequency[:, None] ** rows.time_order
    )
    return bool(np.all(change <= 3 * noise + round_off))


def _heterogeneity(experiments: Sequence[Rows], joint: Fit, seed: int) -> Heterogeneity | None:
    """Compare the experiments in pairs, as the joint interval widens to hide their disagreement."""
    if not joint.subset:
        return None
    priors = Priors(kept=joint.subset)
    alone = [select([r], quick_selection([r], priors).fit, priors, seed) for r in experiments]
    values = np.array([each.fit.coefficients for each in alone])
    doubts = np.array([_HETEROGENEITY * each.half_widths + each.systematic for each in alone])
    allowed = np.hypot(doubts[:, None], doubts) + 0.01 * np.abs(joint.coefficients)
    strain = np.abs(values[:, None] - values) / (allowed + np.finfo(float).tiny)
    *pair, term = map(int, np.unravel_index(np.argmax(strain), strain.shape))
    odd = max(pair, key=lambda number: abs(values[number, term] - joint.coefficients[term]))
    return (odd, term, float(values[odd, term])) if strain.max() > 1 else None
