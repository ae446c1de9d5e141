"""Test whether a part that does not move, or a field that was not measured, explains a misfit."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import inf

from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.checks import UNEXPLAINED
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.immobile import Immobile, fit_immobile
from vsi_fenicsx.discovery.memory import Memory, MemorySearch
from vsi_fenicsx.discovery.mending import unmended_light
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.library.terms import free_name
from vsi_fenicsx.model.diagnostics import IMMOBILE, MISSING_FIELD, Diagnostic, diagnostic
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.score import Model

_FREE_FUNCTION = "free-function"
_MOSTLY = 0.1  # of the time derivative's square
_LEAST_FRAMES = 12  # a memory, a start and a law cannot be told apart in fewer


def with_hidden_part_test(found: Regression, asked: Problem) -> Regression:
    """With a warning where the test fails, in place of a free function that does worse. Collective.

    Args:
        asked: The problem before any wider search.
    """
    if asked.has_unknowns or asked.time_order > 1:
        return found

    def causes() -> list[Diagnostic]:
        return [cause for fit in found.fits.values() if (cause := _cause(found, asked, fit))]

    if not (doubts := on_root(causes, asked.comm)):
        return found
    if any(each.code == IMMOBILE for each in doubts):
        doubts += unmended_light(found.evidence.series[0].plan, found.evidence.method)
    outdone = {(_FREE_FUNCTION, each.field) for each in doubts}
    others = [each for each in found.result.diagnostics if (each.code, each.field) not in outdone]
    return replace(found, result=found.result.diagnosed([*doubts, *others]))


@dataclass(frozen=True)
class _Standing:
    """The model to beat. `price` is all of its score but the misfit."""

    score: float
    price: float
    headroom: float


def _cause(found: Regression, asked: Problem, fit: EquationFit) -> Diagnostic | None:
    """The hidden part with the lowest score, if that takes away most of the misfit. On rank 0."""
    if fit.still or len(found.evidence.views) > 1 or not _is_suspect(found, fit):
        return None
    field, [view], scale = fit.target.field, found.evidence.views, fit.selected.noise_scale
    problem = found.evidence.problem if found.evidence.problem.time_order == 1 else asked
    selected = found.result.equations[field].terms.keys() & problem.facts.keys()
    drifts = {name for name in selected if problem.facts[name].order == 1}
    linear = _target(problem, field, {"1", field, f"lap({field})", *drifts})
    cause, standing = None, _standing(found, fit)
    immobile = fit_immobile(view, problem, linear, scale)
    enough = max(standing.headroom / 2, constants.IMMOBILE)
    if immobile and (model := immobile.model).score < standing.score and model.headroom < enough:
        cause = _immobile(field, immobile)
        standing = _Standing(model.score, model.score - model.misfit, model.headroom)
    share = fit.estimated.unexplained if selected else 1.0
    is_open = asked.named is None and len(view.plan.times) >= _LEAST_FRAMES
    if is_open and share > UNEXPLAINED and standing.headroom > 2 * constants.HIDDEN_FIELD:
        target = _target(problem, field, {*asked.names, *selected})
        search = MemorySearch(view, problem, target, scale)
        if memory := _winner(search, standing, couples=share > _MOSTLY and not cause):
            return _missing_field(field, memory, {*view.plan.data.names})
    return cause


def _is_suspect(found: Regression, fit: EquationFit) -> bool:
    """Whether a misfit is left. Several spreading terms can imitate an immobile part with none."""
    facts, terms = found.evidence.problem.facts, found.result.equations[fit.target.field].terms
    spreading = sum(facts[name].order >= 2 for name in terms)
    may_imitate = found.problem.named is None and len(found.problem.fields) == 1 and spreading > 1
    return may_imitate or fit.selected.ranking.best.headroom > constants.IMMOBILE / 2


def _winner(search: MemorySearch, standing: _Standing, *, couples: bool) -> Memory | None:
    """The first law with memory that beats the standing one, and one with a steady source.

    Each has other rows. That some are noisier is no proof against a law, so, as for any rival, only
    the misfit that the data proves counts. A free start can take up any fixed fault, so memory must
    also gain on its own rows.
    """

    def lag(model: Model) -> float:
        return model.headroom + model.score - model.misfit + constants.HIDDEN_FIELD

    # Such a source can be written as a memory of any length.
    steady = search.with_steady_source()
    if steady.subset and steady.headroom < constants.HIDDEN_FIELD:
        return None
    least = min(standing.headroom + standing.price, lag(steady) if steady.subset else inf)
    for memory in search.memories(couples=couples):
        model = memory.model
        if memory.gain > 0 and lag(model) < least and model.headroom < standing.headroom / 2:
            return memory
    return None


def _standing(found: Regression, fit: EquationFit) -> _Standing:
    """The best law in the measured fields, which may hold a free function."""
    gains = [
        each.figures["gain"]
        for each in found.result.diagnostics
        if (each.code, each.field) == (_FREE_FUNCTION, fit.target.field)
    ]
    is_second = found.evidence.problem.time_order == 2
    best = fit.selected.ranking.best
    score = best.score + constants.SECOND_ORDER * is_second - sum(gains)
    return _Standing(score, score - best.misfit, best.headroom)


def _target(problem: Problem, field: str, names: Collection[str]) -> Target:
    """With those of these terms that act inside the domain, and any that must be there."""
    whole = next(target for target in problem.targets if target.field == field)
    places = [j for j in whole.free if problem.names[j] in names or j in whole.kept]
    inside = [j for j in places if not problem.facts[problem.names[j]].on_boundary]
    kept = tuple(i for i in whole.priors.kept if whole.free[i] in inside)
    return replace(whole, priors=replace(whole.priors, kept=kept)).restricted(inside)


def _immobile(field: str, found: Immobile) -> Diagnostic:
    fraction, (low, high) = found.fraction.coefficient, found.fraction.interval
    diffusivity, (slow, fast) = found.diffusivity.coefficient, found.diffusivity.interval
    sentence = (
        f"part of the signal does not move, so this equation is biased. The immobile fraction is "
        f"{fraction:.1%} ({low:.1%} to {high:.1%}) of the first frame's pattern, and the rest "
        f"diffuses with D = {diffusivity:.4g} ({slow:.4g} to {fast:.4g}). Fit that with --terms "
        "immobile."
    )
    return diagnostic(
        IMMOBILE,
        field,
        sentence,
        fraction=fraction,
        fraction_low=low,
        fraction_high=high,
        diffusivity=diffusivity,
        diffusivity_low=slow,
        diffusivity_high=fast,
    )


def _missing_field(field: str, found: Memory, taken: set[str]) -> Diagnostic:
    sentence = (
        "a field may be missing from the data: a law that remembers the past explains clearly more "
        "than any in the measured fields, as it would if something unseen reacted with them. Fit "
        f"such a field with --hidden {free_name('v', taken)}."
    )
    return diagnostic(MISSING_FIELD, field, sentence, gain=round(found.gain))
