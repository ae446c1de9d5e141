"""Propose each frame's gain and shift, uneven light and a blur. The score decides on each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.assembly.time_rules import DIFFERENCE, INTEGRAL
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.assembling import Series, mass_name
from vsi_fenicsx.discovery.measuring import known_noise, lighting_of
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.trials import Evidence, Selected, Setting, Trial, line_search, rescored
from vsi_fenicsx.discovery.views import View
from vsi_fenicsx.measurement.estimation import with_noise
from vsi_fenicsx.measurement.noise_estimation import FAINT
from vsi_fenicsx.measurement.pilot import SHORT_AXIS
from vsi_fenicsx.measurement.rates import slope_matrix
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.effects import EffectRows, fit_effects

_MOST_PARAMETERS = 1000
_MOST_WAVES = 150
_SEEN = 0.25  # a part is there if the data, and not its prior, fixes this share of its values
_ROUGH = 0.25  # of the second differences of independent values
_TREND, _NOTHING = 1.15, 1e-3  # how far a trend may raise the size of the effects
_BINNING = 1 / 12  # the variance of a pixel that averages over its area
_MOST_FLICKER = 0.15  # a gain that varies by more is no lamp's, and can imitate a law
_EVEN = 0.01  # pixels are alike if their sizes differ by less than this share


@dataclass(frozen=True)
class FrameEffects:
    """Log gains, then offsets in spreads, as (frames, 2, fields); and shifts in pixels."""

    levels: Array
    shift: Array

    @classmethod
    def none(cls, plan: Plan) -> "FrameEffects":
        """Those of a steady instrument."""
        frames, data = len(plan.times), plan.readings
        return cls(np.zeros((frames, 2, len(data.names))), np.zeros((frames, data.dim)))

    @property
    def table(self) -> Array:
        """All of them, as (frames, kinds)."""
        return np.c_[self.levels.reshape(len(self.shift), -1), self.shift]


def has_frame_effects(series: Series) -> bool:
    """Whether gains or shifts are suspected, and can be fitted."""
    plan, summary = series.plan, series.schedule.summary
    whole = len(plan.spans) == 1 and len(summary) == len(plan.times)
    small = FrameEffects.none(plan).table.size <= _MOST_PARAMETERS
    return bool(plan.measurement.suspects) and not plan.nodal and whole and small


def frame_effects(
    trial: Trial, view: View, levels: Sequence[Series], applied: FrameEffects, all_terms: bool
) -> FrameEffects | None:
    """Fit them as random effects, beside the trial's terms or all the library's. On rank 0.

    Args:
        levels: How the trial's terms respond to gains and offsets, if those are suspected.

    Returns:
        None if they would gain too little over those that are `applied`.
    """
    responses = [View(series, view.experiment, view.span, view.chosen) for series in levels]
    equations = [
        _effect_rows(trial, each, view, responses, applied, all_terms) for each in trial.equations
    ]
    # A steady trend in them is a law's growth or drift, unless it is no larger than chance gives.
    found, bold = (
        fit_effects(
            [replace(e, trends=e.trends[..., : 0 if n else None]) for e in equations], applied.table
        )
        for n in (False, True)
    )
    found = (
        bold
        if np.all(bold.values.std(axis=0) <= _TREND * found.values.std(axis=0) + _NOTHING)
        else found
    )
    values = found.values
    # Values that change smoothly are no flicker or shake, but what the library lacks.
    is_rough = np.diff(values, 2, axis=0).var(axis=0) / 6 > _ROUGH * values.var(axis=0)
    count = applied.levels[0].size
    gains, shifts = (np.any(part) for part in np.split((found.seen > _SEEN) & is_rough, [count]))
    gains &= bool(values[:, : count // 2].std(axis=0).max() < _MOST_FLICKER)
    if not (gains or shifts) or found.gain < constants.FAULT / (2 if applied.table.any() else 1):
        return None
    return FrameEffects(
        gains * values[:, :count].reshape(applied.levels.shape), shifts * values[:, count:]
    )


def _effect_rows(
    trial: Trial,
    found: Selected,
    view: View,
    levels: Sequence[View],
    applied: FrameEffects,
    all_terms: bool,
) -> EffectRows:
    """With a test for every interval, as the fastest show best what was done to single frames."""
    problem, present, field = trial.evidence.problem, applied.table, found.target.field
    target = found.target if all_terms else found.target.restricted(found.columns)
    rows = view.rows(problem, target, trial.rule, 1.0, len(present))
    time, patterns = view.time(problem.time_order, len(present)), view.responses(field)
    law = _law(trial, found)
    masses = [each.frames([mass_name(field)]) for each in levels]
    terms = [each.frames([*law]) @ np.reshape([*law.values()], (-1, 1)) for each in levels]
    kinds = [*range(len(levels))]
    if "shift" in patterns:
        # The terms of a frame that is moved change as its time derivative does.
        slopes = np.linalg.matrix_power(slope_matrix(time.times), time.order)
        masses.append(patterns["shift"])
        terms.append(np.tensordot(slopes, patterns["shift"], 1))
        kinds += range(applied.levels[0].size, present.shape[1])
    waves, operators = view.modes.rank < _MOST_WAVES, time.operators(trial.rule)
    effects = np.einsum("tf,fwk->twfk", operators[DIFFERENCE], np.dstack(masses)[:, waves])
    effects -= np.einsum("tf,fwk->twfk", operators[INTEGRAL], np.dstack(terms)[:, waves])
    trends = np.tensordot(operators[INTEGRAL], np.dstack([*patterns.values()])[:, waves], 1)
    signal = rows.signal[:, waves]
    signal[..., -1] += np.tensordot(effects, present[:, kinds], 2)
    noise = rows.noise_power(np.eye(rows.signal.shape[-1])[-1])[:, waves]
    return EffectRows(signal, trends, effects, np.array(kinds), rows.bands[:, waves], noise)


def _law(trial: Trial, found: Selected) -> dict[str, float]:
    """The coefficients of those of an equation's terms that are assembled."""
    best, names = found.ranking.best, trial.evidence.series[0].names
    law = found.target.coefficients(trial.evidence.problem.names, best.subset, best.coefficients)
    return {name: value for name, value in law.items() if name in names}


def offset_responses(trial: Trial, levels: Sequence[Series]) -> dict[str, Array]:
    """By equation, as (frames, tests, fields): its terms' change with each offset. On rank 0."""
    found = {}
    for each in trial.equations if levels else ():
        law, own = _law(trial, each), levels[len(levels) // 2 :]
        values = [law.get(name, 0.0) for name in levels[0].names]
        found[each.target.field] = np.dstack(
            [np.asarray(series.columns) @ values for series in own]
        )
    return found


def with_frame_effects(plan: Plan, effects: FrameEffects, method: WideMethod) -> Plan:
    """The plan that undoes them. Collective."""
    given, survey, data = plan.measurement.distortion, plan.survey, plan.readings
    assert given is not None
    frames, (logarithms, offsets) = list(survey.frames), effects.levels.swapaxes(0, 1)
    gain, offset, shift = given.gain.copy(), given.offset.copy(), given.shift.copy()
    sizes: dict[str, dict[str, Array]] = {
        name: {**plan.fitted.get(name, {})} for name in data.names
    }
    if effects.levels.any():
        means, spreads = ([table[n] for n in data.names] for table in (survey.mean, survey.spread))
        gain[frames] = np.exp(logarithms)
        offset[frames] = (1 - gain[frames]) * means + offsets * spreads
        for name, size in zip(data.names, effects.levels.std(axis=0).T, strict=True):
            sizes[name]["gain"] = size
    if effects.shift.any():
        shift[frames] = effects.shift
        sizes = {name: own | {"shift": effects.shift.std(axis=0)} for name, own in sizes.items()}
    model = replace(
        plan.measurement, distortion=replace(given, gain=gain, offset=offset, shift=shift)
    )
    # Flicker and shake may have passed for correlated noise.
    model = with_noise(
        model, data, survey.frames, method.measurement, known_noise(method, data.names)
    )
    return replace(plan, measurement=model, fitted=sizes)


def with_light(plan: Plan, degree: int, method: WideMethod) -> Plan:
    """The plan that undoes the uneven light that a background shows, or `plan`. Collective."""
    model, data, frames = plan.measurement, plan.readings, plan.survey.frames
    if model.distortion is None or plan.nodal or method.measurement.light is not None:
        return plan
    found = lighting_of(model, data, frames[0], degree)
    if not (light := {number: each for number, each in found.items() if each.is_evident}):
        return plan
    model = replace(model, distortion=replace(model.distortion, light=light))
    model = with_noise(model, data, frames, method.measurement, known_noise(method, data.names))
    sizes = {name: {**plan.fitted.get(name, {})} for name in data.names}
    for number, lighting in light.items():
        sizes[data.names[number]]["light"] = np.array([lighting.fall, degree])
    return replace(plan, measurement=model, fitted=sizes)


def may_be_blurred(plan: Plan, method: WideMethod) -> bool:
    """Whether the samples are pixels, and sharp enough to show a blur."""
    steps = [np.diff(axis) for axis in plan.readings.axes]
    even = all(np.ptp(s) < _EVEN * s.mean() and len(s) >= SHORT_AXIS for s in steps)
    # Under heavy noise, the detail that the spline fit gives up would pass for blur.
    return (
        bool(steps)
        and even
        and not (plan.nodal or plan.is_noisy)
        and method.measurement.blur is None
    )


def may_show_blur(trial: Trial) -> bool:
    """Whether a blur could explain a misfit, or what one of several spreading terms imitates."""
    problem = trial.evidence.problem
    may_imitate = problem.named is None and any(_spreads_twice(trial, e) for e in trial.equations)
    is_filmed = any(series.plan.fitted for series in trial.evidence.series)
    # Linear terms commute with a blur, so they neither show one nor suffer from it.
    is_nonlinear = any(problem.facts[name].complexity for name in trial.terms)
    return is_nonlinear and (may_imitate or is_filmed or trial.headroom > 2 * constants.FAULT)


def _spreads_twice(trial: Trial, found: Selected) -> bool:
    """Whether an equation has several terms of second order, between which a blur shifts weight."""
    problem = trial.evidence.problem
    return sum(problem.facts[problem.names[j]].order == 2 for j in found.columns) > 1


def with_blur(plan: Plan, variance: float) -> Plan:
    """The plan that undoes a Gaussian blur of this variance, in square pixels."""
    assert plan.measurement.distortion is not None
    blur = variance * (plan.pixels.min() / plan.pixels) ** 2
    model = replace(plan.measurement, distortion=replace(plan.measurement.distortion, blur=blur))
    sizes = {n: {**plan.fitted.get(n, {}), "blur": np.sqrt(blur)} for n in plan.readings.names}
    return replace(plan, measurement=model, fitted=sizes)


def blur_between(trial: Trial, own: float, other: Evidence, theirs: float) -> float | None:
    """The best blur by the secant through two, unless it gains too little to apply. On rank 0."""
    pairs = list(zip(trial.evidence.views, other.views, strict=True))
    rule = replace(trial.rule, step=0.0)  # Euler substeps can imitate a blur

    def setting(share: float) -> Setting:
        return rule, [view.blended(sharper, share) for view, sharper in pairs]

    share = line_search(trial, setting, 0.5, 0.5)
    blur = own + share * (theirs - own)
    present = rescored(trial, (trial.rule, trial.evidence.views))
    is_first = not trial.evidence.series[0].plan.fitted
    if blur > 0 and present - rescored(trial, setting(share)) > (
        constants.FAULT if is_first else 1
    ):
        return blur
    survey = trial.evidence.series[0].plan.survey
    is_measured = any(survey.noise[name] > FAINT * size for name, size in survey.spread.items())
    if is_measured and not own:
        binned = setting(_BINNING / theirs)
        if rescored(trial, binned) < present + constants.FAULT:
            trial.blur_shifts.update(_shifts(trial, binned))
    return None


def _shifts(trial: Trial, setting: Setting) -> Iterator[tuple[Key, float]]:
    """How far each coefficient moves under another setting."""
    problem, (rule, views) = trial.evidence.problem, setting
    for found, before in zip(trial.equations, trial.estimates, strict=True):
        if not _spreads_twice(trial, found):
            continue
        target = found.target.restricted(found.columns)
        rows = [view.rows(problem, target, rule, found.noise_scale) for view in views]
        after = before.weighting.system(rows, target.priors).fit(before.fit.subset)
        for j, shift in zip(target.free, after.coefficients - before.fit.coefficients, strict=True):
            yield (target.field, problem.names[j]), float(shift)
