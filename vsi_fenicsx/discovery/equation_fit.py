"""One equation's final estimate from all trusted rows, with the figures that its checks need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.assembly.time_rules import BACKWARD_EULER, TimeRule
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.boundary_choice import Boundaries
from vsi_fenicsx.discovery.problem import Target
from vsi_fenicsx.discovery.trials import Selected, Trial
from vsi_fenicsx.discovery.views import View, views_of
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.estimate import Estimated, Z, estimate
from vsi_fenicsx.selection.fits import System
from vsi_fenicsx.selection.rows import Rows

_RULED_OUT = 25.0  # χ²
_ROUGH = 0.01  # a share of the time derivative's square
_EXACT = 1e-12  # as a share of the time derivative's square


@dataclass(frozen=True)
class EquationFit:
    """One equation.

    Attributes:
        target: Its free terms are exactly those that are fitted.
        root: Of the covariance, with all doubts.
        time_error: How far each coefficient moves under a time rule of another order.
        residual: The relative residual around each of `places`, in the first experiment.
        still: Whether the field changes no more than noise or round-off would make it.
        apart: With several experiments, the estimate from each one's rows alone.
    """

    selected: Selected
    target: Target
    estimated: Estimated
    system: System
    root: Array
    time_error: Array
    places: Array
    residual: Array
    still: bool
    apart: Sequence[Estimated]

    @property
    def coefficients(self) -> Array:
        """Of the free terms."""
        return self.estimated.fit.coefficients

    @property
    def half_widths(self) -> Array:
        """Of the 95 % intervals."""
        return Z * np.linalg.norm(self.root, axis=1)


def fit_equations(trial: Trial, boundaries: Boundaries) -> dict[str, EquationFit]:
    """Fit the trial's terms and the fluxes, by field, with the rows of the walls."""
    evidence, views = trial.evidence, trial.evidence.views
    if boundaries.walls != evidence.walls:
        views = views_of(evidence.series, boundaries.walls)
    fields = enumerate(evidence.problem.equations)
    return {field: _fitted(trial, i, views, boundaries.fluxes[field]) for i, field in fields}


def _fitted(trial: Trial, number: int, views: Sequence[View], fluxes: set[int]) -> EquationFit:
    found, inside = trial.equations[number], trial.estimates[number]
    problem, scale = trial.evidence.problem, found.noise_scale
    whole = next(target for target in problem.targets if target.field == found.target.field)
    target = whole.restricted({*found.columns, *fluxes})

    def rows(rule: TimeRule) -> list[Rows]:
        return [view.rows(problem, target, rule, scale) for view in views]

    known = dict(zip(found.columns, inside.fit.coefficients, strict=True))
    own, start = rows(trial.rule), np.array([known.get(j, 0.0) for j in target.free])
    estimated = (
        inside
        if views is trial.evidence.views
        else estimate(own, start, target.priors, scale, trial.evidence.method.debias)
    )
    values, weighting = estimated.fit.coefficients, estimated.weighting
    system = weighting.system(own, target.priors)
    moves = [np.zeros(len(values))]
    for rule in _other_rules(trial, estimated):
        other = weighting.system(rows(rule), target.priors).fit(range(len(values)))
        # The data can rule out another scheme, but not another interpolation.
        is_scheme = trial.rule.is_stepping or rule.name == BACKWARD_EULER
        if not is_scheme or other.excess < estimated.fit.excess + _RULED_OUT:
            moves.append(other.coefficients - values)
    moved = max(moves, key=lambda move: np.linalg.norm(move * system.sizes[:-1]))
    # The mean of fitted gains is set to 1, and its error scales each nonlinear term.
    plan, facts = views[0].plan, [problem.facts[problem.names[j]] for j in target.free]
    gain = plan.fitted.get(target.field, {}).get("gain", np.zeros(1)).max() / np.sqrt(
        len(plan.times)
    )
    scaled = gain * values * [each.complexity for each in facts]
    # A wall was only not disproved, so what its rows change is in doubt.
    trusted = np.where(start != 0, values - start, 0.0)
    solver = _solver_error(trial, own[0], estimated) * np.diag(values)
    blurred = [trial.blur_shifts.get((target.field, problem.names[j]), 0.0) for j in target.free]
    bands = Bands.of(own)
    return EquationFit(
        found,
        target,
        estimated,
        system,
        np.c_[estimated.root, moved / 2 / Z, scaled, trusted, solver, blurred],
        np.abs(moved),
        own[0].modes.centres,
        _residual_map(own[0], estimated),
        bool(np.all(bands.change <= (1 + 3 * bands.doubt) * bands.change_noise)) and not known,
        _apart(views, own, estimated, target, scale),
    )


def _other_rules(trial: Trial, estimated: Estimated) -> list[TimeRule]:
    """The rules to measure this one's error against."""
    if trial.rule != TimeRule():
        return [TimeRule()]
    evidence = trial.evidence
    frames = min(len(series.plan.times) for series in evidence.series)
    # Where the field jumps between frames, two rules of high order agree and are both wrong.
    is_smooth = frames > 4 and estimated.unexplained < _ROUGH
    # Data on elements may well come from Euler steps.
    simulated = evidence.series[0].plan.nodal and evidence.problem.time_order == 1
    return [
        TimeRule("cubic" if is_smooth else "trapezoid"),
        *[TimeRule(BACKWARD_EULER)] * simulated,
    ]


def _solver_error(trial: Trial, rows: Rows, estimated: Estimated) -> float:
    """The relative error of whatever simulated the data, unless on these very elements."""
    is_exact = trial.evidence.series[0].plan.nodal and estimated.unexplained < _EXACT
    if is_exact or not trial.rule.is_stepping:
        return 0.0
    say = np.sum((estimated.weighting.weights[0] * rows.change) ** 2, axis=0)
    wavenumber = say @ rows.modes.wavenumber / (say.sum() or 1.0)
    return float(constants.TRUNCATION * wavenumber * rows.spacing**2 / Z)


def _residual_map(rows: Rows, estimated: Estimated) -> Array:
    parts = np.dstack([rows.signal @ estimated.fit.vector(rows.signal.shape[-1]), rows.change])
    smoothed = rows.modes.field(estimated.weighting.weights[0][..., None] * parts)
    residual, change = np.sqrt(np.mean(smoothed**2, axis=0)).T
    return residual / (np.sqrt(np.mean(change**2)) or 1.0)


def _apart(
    views: Sequence[View], rows: Sequence[Rows], joint: Estimated, target: Target, scale: float
) -> list[Estimated]:
    count, start = views[-1].experiment + 1, joint.fit.coefficients
    if count == 1 or not len(start):
        return []
    own = [[r for r, v in zip(rows, views, strict=True) if v.experiment == i] for i in range(count)]
    return [estimate(each, start, target.priors, scale, joint.weighting.debias) for each in own]
