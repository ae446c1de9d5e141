"""Plain warnings for an answer of the default method that should not be trusted."""

from collections.abc import Iterable, Sequence

import numpy as np

from vsi_fenicsx.data.snapshots import AXES, GridSnapshots
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.modal_system import TimeRule
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.posedness import amplifying_term
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.time_choice import SMOOTH
from vsi_fenicsx.measurement.pilot import SHORT_AXIS
from vsi_fenicsx.selection.criterion import UNEXPLAINED

_TIME_ERROR = 0.02
_WIDE_INTERVAL = 0.2
_STABLE = 0.8  # selection frequency
_CLEAR_GAIN = 8.0  # a term stands out if it gains this many times the error that is left
_HIDDEN_TERM = 1e-3  # if a term must gain more than this share, real ones go unseen
_SAMPLES_AN_INTERVAL = 1.7
_TWINS_NAMED = 6
# Refinement knows these warnings, and this advice, by their words.
STILL = "it does not change in time beyond its noise"
TWO_FRAMES = "two frames cannot show what happened between them"
WIDE_TESTS = "under-resolved in space by the test functions"
TWINS = "the data cannot tell"
DISAGREE = "the experiments disagree"
REFINE = ", or use --refine"


def data_cautions(plans: Sequence[Plan], rule: TimeRule, exact: bool) -> list[str]:
    """Warnings about the sampling. Equations that are `exact` to round-off resolve it in space."""
    cautions = []
    for plan in plans:
        data, survey = plan.data, plan.survey
        for name, axis, needed, tests in zip(
            AXES, survey.axes, survey.pattern, plan.test_intervals, strict=False
        ):
            if len(axis.samples) < SHORT_AXIS:
                continue  # so few samples cannot show the pattern's size; the residual must tell
            coarse = needed * _SAMPLES_AN_INTERVAL > len(axis.samples)
            if coarse and isinstance(data, GridSnapshots) and not exact:
                cautions.append(
                    f"The pattern is under-resolved in space: it changes within a sample or two "
                    f"along {name}, so its derivatives are unreliable. Sample it more finely."
                )
            elif needed > 3 * tests and not exact:
                cautions.append(
                    f"The pattern is {WIDE_TESTS} along {name}: it has more features than they "
                    "can follow. Fit a crop of the data instead."
                )
        if len(survey.frames) == 2 and rule.name == SMOOTH.name:
            cautions.append(f"The data may be under-resolved in time: {TWO_FRAMES}. Add frames.")
    return cautions


def equation_cautions(problem: Problem, finding: EquationFit) -> list[str]:
    """Warnings about one equation, each starting with its field."""
    names = [problem.names[j] for j in finding.target.free]
    selected = problem.named is None
    has_flow = any(name.startswith("dx(") for name in problem.names)
    hint = (
        "" if has_flow or not selected else " If anything drifts or flows, try --library transport."
    )
    cautions = _signal(finding, hint) or [
        *_residual(finding, names, selected, hint),
        *_heterogeneity(problem, finding, names),
        *_posedness(problem, finding),
        *_resolution(finding, names),
        *_noise(finding, names, selected),
        *(_ambiguity(finding, names) if selected else ()),
    ]
    return [f"{finding.target.field}: {caution}" for caution in cautions]


def _signal(finding: EquationFit, hint: str) -> list[str]:
    selection = finding.selection
    if finding.still and selection.fit.loss >= 0.5 * selection.null.loss:
        return [
            f"{STILL}. A steady state fixes only the ratios of the terms, so no equation can be "
            "read from it. Record a transient."
        ]
    if not selection.fit.subset and not finding.target.fixed:
        return [
            "no term explains its time derivative. The library lacks the terms, the noise is too "
            f"high, or the frames are too far apart.{hint}"
        ]
    return []


def _residual(
    finding: EquationFit, names: Sequence[str], selected: bool, hint: str
) -> Iterable[str]:
    selection = finding.selection
    fit, left = selection.fit, selection.unexplained
    share = finding.unexplained_share
    advice = (
        "A term may be missing from the library, or the data may be too coarse or not follow a "
        f"PDE.{hint}"
        if selected
        else "A term may be missing, or the data may be too coarse."
    )
    if share > UNEXPLAINED:
        who = "no candidate explains" if selected else "these terms do not explain"
        yield (
            f"{who} a residual of {np.sqrt(share):.0%} of the time derivative, which is not "
            f"noise. {advice}"
        )
    elif selected and fit.subset:
        # Terms that stand in for a missing one leave an error not much smaller than their gain.
        weak = [names[j] for j, gain in selection.gains.items() if gain < _CLEAR_GAIN * left]
        if weak or selection.is_improvable:
            doubt = f", and {joined(weak)} may only imitate it" if weak else ""
            yield f"no candidate explains a small residual that is not noise{doubt}. {advice}"


def _heterogeneity(problem: Problem, finding: EquationFit, names: Sequence[str]) -> Iterable[str]:
    fit = finding.selection.fit
    if finding.heterogeneity:
        experiment, i, value = finding.heterogeneity
        yield (
            f"{DISAGREE}: alone, number {experiment + 1} ({problem.experiments[experiment].source})"
            f" gives {value:.3g} for {names[fit.subset[i]]}, not {fit.coefficients[i]:.3g}. Fit "
            "them apart."
        )


def _posedness(problem: Problem, finding: EquationFit) -> Iterable[str]:
    fit, target = finding.selection.fit, finding.target
    terms = target.coefficients(problem.names, fit.subset, fit.coefficients)
    if name := amplifying_term(target.field, terms, problem.fields):
        yield (
            f"the equation is ill-posed: with this sign, {name} makes ever shorter waves grow ever "
            "faster. A term that damps them is missing, or the frames are in reverse order."
        )


def _resolution(finding: EquationFit, names: Sequence[str]) -> Iterable[str]:
    fit = finding.selection.fit
    excess = finding.time_error > np.maximum(
        _TIME_ERROR * np.abs(fit.coefficients), finding.selection.half_widths / 2
    )
    if excess.any():
        shifts = np.where(excess, finding.time_error / (np.abs(fit.coefficients) + 1e-300), 0)
        yield (
            f"the data is under-resolved in time: another way to interpolate between frames moves "
            f"{names[fit.subset[np.argmax(shifts)]]} by {shifts.max():.0%}. "
            f"Record more often{REFINE}."
        )


def _noise(finding: EquationFit, names: Sequence[str], selected: bool) -> Iterable[str]:
    selection = finding.selection
    fit = selection.fit
    loose = finding.half_widths > _WIDE_INTERVAL * np.abs(fit.coefficients)
    if loose.any():
        vague = joined([names[j] for j in np.compress(loose, fit.subset)])
        yield f"the data is too noisy or too scarce to fix {vague} to within {_WIDE_INTERVAL:.0%}."
    if fit.freedom > len(fit.subset) + 2:
        yield (
            "there is too much noise: it is most of some terms, whose coefficients may come out "
            "too small."
        )
    faintest = selection.criterion.threshold / (selection.criterion.signal or 1.0)
    if selected and faintest > _HIDDEN_TERM:
        yield (
            "noise and misfit would hide a term that adds less than "
            f"{min(np.sqrt(faintest), 1):.0%} to the "
            "time derivative, so the equation may be incomplete."
        )


def _ambiguity(finding: EquationFit, names: Sequence[str]) -> Iterable[str]:
    selection = finding.selection
    chosen, named = set(selection.fit.subset), set()
    swaps: dict[tuple[int, ...], list[str]] = {}
    for alike in (fit.subset for fit in selection.collinear[:_TWINS_NAMED]):
        theirs = " + ".join(names[j] for j in sorted(set(alike) - chosen))
        swaps.setdefault(tuple(sorted(chosen - set(alike))), []).append(theirs)
        named |= chosen ^ set(alike)
    if swaps:
        pairs = [
            f"{' + '.join(names[j] for j in ours)} from {' or '.join(dict.fromkeys(theirs))}"
            for ours, theirs in swaps.items()
        ]
        yield (
            f"{TWINS} {', nor '.join(pairs)}: they fit about equally well. "
            "Add an experiment with another start, or exclude what you know to be absent."
        )
    unsure = [
        f"{'keeps' if j in chosen else 'adds'} {names[j]} in {share:.0%}"
        for j, share in enumerate(selection.frequencies)
        if j not in named and (share < _STABLE if j in chosen else share > 0.4)
    ]
    if unsure:
        yield f"the choice of terms is unstable: resampling {joined(unsure)} of draws."


def joined(names: Sequence[str]) -> str:
    """Names as a list in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
