"""Rank named models by the one score."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from scipy.special import softmax

from vsi_fenicsx.core.errors import ComputationError, InputError, VsiError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.fitting import Fit, Job
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.library.syntax import words_in
from vsi_fenicsx.library.terms import is_unknown_name
from vsi_fenicsx.model.comparison import Comparison, Divergence, RankedModel
from vsi_fenicsx.model.conditions import for_labels
from vsi_fenicsx.model.diagnostics import MISFITS, Diagnostic, diagnostic, joined
from vsi_fenicsx.model.request import Names, Prior, equality_sides, listed
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.study.alone import Alone, attempt, each_alone
from vsi_fenicsx.study.design import Design
from vsi_fenicsx.study.divergence import divergence
from vsi_fenicsx.study.scoring import has_trajectory, trajectory_scores, weak_scores
from vsi_fenicsx.study.studying import combined

_DECISIVE = 0.9  # a weight


@dataclass(frozen=True)
class _Scored:
    """One model on one experiment."""

    alone: Alone
    score: float
    is_trajectory: bool


def compared(jobs: Mapping[str, Job], experiments: Sequence[Snapshots], by: Names) -> Comparison:
    """Each job names its terms. Collective."""
    if any(job.is_partial for job in jobs.values()):
        jobs = {name: replace(job, is_driven=True) for name, job in jobs.items()}
    checked = {name: attempt(partial(_design, job, experiments, by)) for name, job in jobs.items()}
    unranked = {name: each for name, each in checked.items() if isinstance(each, VsiError)}
    designs = {name: each for name, each in checked.items() if isinstance(each, Design)}
    unranked |= _of_other_fields(designs)
    designs = {name: each for name, each in designs.items() if name not in unranked}
    outcomes = each_alone(experiments, lambda _, data: _scored(designs, data), "Fitting the models")
    tables = [
        dict.fromkeys(designs, each) if isinstance(each, VsiError) else each for each in outcomes
    ]
    # An experiment that no model can fit says nothing against any of them.
    usable = [
        table for table in tables if any(isinstance(each, _Scored) for each in table.values())
    ]
    scores, results = dict[str, float](), {}
    for name, design in designs.items():
        own = [table[name] for table in usable or tables]
        fits = [
            each.alone if isinstance(each := table[name], _Scored) else each for table in tables
        ]
        if errors := [each for each in own if isinstance(each, VsiError)]:
            unranked[name] = errors[0]
        elif isinstance(found := attempt(partial(_result, design, fits)), VsiError):
            unranked[name] = found
        else:
            results[name] = found[0]
            scores[name] = round(found[1] + sum(e.score for e in own if isinstance(e, _Scored)), 3)
    if not scores:
        name, error = next(iter(unranked.items()))
        raise type(error)(f"No model could be fitted. {name}: {error}")
    names = sorted(scores, key=scores.__getitem__)
    weights = softmax([-scores[name] / 2 for name in names]).tolist()
    models = tuple(
        RankedModel(n, scores[n], w, results[n]) for n, w in zip(names, weights, strict=True)
    )
    comparison = Comparison(
        models, {name: str(unranked[name]).splitlines()[0] for name in jobs if name in unranked}
    )
    number = next(i for i, table in enumerate(tables) if table is usable[0])
    leaders = [each for name in names[:2] if isinstance(each := usable[0][name], _Scored)]
    library = jobs[names[0]].library
    if any(each.result.variables for each in models[:2]):
        gap = attempt(partial(_between_laws, models[:2], experiments, library))
    else:
        gap = attempt(partial(_between_fits, leaders, experiments[number], library))
    return replace(
        comparison,
        divergence=None if isinstance(gap, VsiError) else gap,
        diagnostics=tuple(_checks(comparison)),
        notes=(*models[0].result.notes, *_notes(leaders[0], len(usable), gap)),
    )


def own_prior(prior: Prior, entries: Sequence[str], formulas: Sequence[str] = ()) -> Prior:
    """What a prior says of one model. A belief about another's term would add it to this one."""
    text = "".join(",".join([*entries, *formulas]).split())
    terms = {"".join(entry.split(":")[-1].split()) for entry in entries}

    def is_own(entry: str) -> bool:
        name = "".join(entry.split(":")[-1].split())
        return name in terms or (
            is_unknown_name(head := name.partition("(")[0]) and head in words_in(text)
        )

    def kept[T](given: Mapping[str, T]) -> dict[str, T]:
        return {entry: value for entry, value in given.items() if is_own(entry)}

    equal = [
        each for each in listed(prior.equal) if all(is_own(e) for _, e in equality_sides(each))
    ]
    return Prior(
        bounds=kept(prior.bounds), fixed=kept(prior.fixed), guess=kept(prior.guess), equal=equal
    )


def _design(job: Job, experiments: Sequence[Snapshots], by: Names) -> Design:
    design = Design.of(job, experiments, by)
    prior = own_prior(design.request.prior, design.request.terms or (), design.request.observe)
    used = words_in(" ".join([*(design.request.terms or ()), *design.request.observe]))
    hidden = [name for name in design.request.hidden if name in used]
    design = Design.of(job.asking(prior=prior, hidden=hidden), experiments, by)
    design.laws.means(design.problem)
    return design


def _of_other_fields(designs: Mapping[str, Design]) -> dict[str, VsiError]:
    """Scores are comparable only if they are of the same fields."""
    fields = {name: _explained(design) for name, design in designs.items()}
    usual = max(
        Counter(fields.values()).items(), key=lambda item: (item[1], len(item[0])), default=((), 0)
    )[0]
    return {
        name: InputError(f"It has equations for {joined(own)}, but the others for {joined(usual)}.")
        for name, own in fields.items()
        if own != usual
    }


def _explained(design: Design) -> tuple[str, ...]:
    """The data's fields that have an equation, or that a formula shows."""
    problem = design.problem
    names = design.experiments[0].names
    return tuple(name for name in names if name in problem.equations or name not in problem.fields)


def _scored(designs: Mapping[str, Design], data: Snapshots) -> dict[str, _Scored | VsiError]:
    def fitted(design: Design) -> tuple[Fit, Alone]:
        fit = design.alone(data).first([data])
        return fit, Alone.of(fit, design.request.refine)

    outcomes = {name: attempt(partial(fitted, design)) for name, design in designs.items()}
    errors = {name: each for name, each in outcomes.items() if isinstance(each, VsiError)}
    fits = {name: each[0] for name, each in outcomes.items() if isinstance(each, tuple)}
    alone = {name: each[1] for name, each in outcomes.items() if isinstance(each, tuple)}
    records = {name: each.result.settings.get("refinement", {}) for name, each in alone.items()}
    runs = [name for name in alone if has_trajectory(alone[name].result)]
    # Data that a regression fits exactly is not refined, and needs no trajectory to rank it.
    if is_trajectory := bool(runs) and all(
        each.get("status") != "skipped" for each in records.values()
    ):
        scores = dict(
            zip(runs, trajectory_scores([alone[name].result for name in runs]), strict=True)
        )
        for name in (name for name in alone if name not in runs):
            errors[name] = ComputationError(f"It has no trajectory. {_reason(alone[name])}")
    else:
        scores = _weak(fits)
    return {
        **errors,
        **{name: _Scored(alone[name], s, is_trajectory) for name, s in scores.items()},
    }


def _reason(alone: Alone) -> str:
    codes = ("refinement-failed", "few-sensors")
    return next((each.message for each in alone.result.diagnostics if each.code in codes), "")


def _weak(fits: Mapping[str, Fit]) -> dict[str, float]:
    """On the rows, boundaries and calibration of the model that scores best on its own."""

    def score(fit: Fit, reference: Fit) -> float:
        assert reference.regression is not None
        terms = {field: [*own.terms] for field, own in fit.result.equations.items()}
        return sum(weak_scores(reference.regression, _as_fitted(fit), [terms])[0].values())

    own = {name: score(fit, fit) for name, fit in fits.items()}
    best = min(own, key=lambda name: round(own[name], 3), default="")
    return {
        name: own[name] if name == best else score(fit, fits[best]) for name, fit in fits.items()
    }


def _as_fitted(fit: Fit) -> Problem:
    """Each equality holds its later sides at their fitted values, so that they pay nothing."""
    problem, values = fit.problem, fit.result.coefficients
    tied = {
        f"{u}:{term}": values[u][term] for sides in problem.equalities for _, (u, term) in sides[1:]
    }
    return replace(
        problem, prior=replace(problem.prior, fixed={**problem.prior.fixed, **tied}, equal=())
    )


def _result(design: Design, fits: Sequence[Alone | VsiError]) -> tuple[Result, float]:
    if len(fits) == 1 and isinstance(fits[0], Alone) and not design.has_conditions:
        return fits[0].result, 0.0
    return combined(design, fits)


def _between_fits(
    leaders: Sequence[_Scored], data: Snapshots, library: LibraryLike | None
) -> Divergence | None:
    results = [each.alone.result for each in leaders]
    return divergence(results[0], results[1], data, library) if results[1:] else None


def _between_laws(
    leaders: Sequence[RankedModel], experiments: Sequence[Snapshots], library: LibraryLike | None
) -> Divergence | None:
    """Laws differ between conditions, and not within one experiment, so each is forecast."""
    labels = sorted({name for each in leaders for name in each.result.variables})
    found = []
    for data in {tuple(map(each.labels.get, labels)): each for each in experiments}.values():
        results = [replace(for_labels(e.result, data.labels), sensors=()) for e in leaders]
        results = [replace(each, request=leaders[0].result.request) for each in results]
        found += [divergence(results[0], results[1], data, library)] if results[1:] else []
    return max(found, key=lambda gap: gap.size, default=None)


def _checks(comparison: Comparison) -> Iterator[Diagnostic]:
    best, *others = comparison.models
    for name, reason in comparison.unranked.items():
        yield diagnostic("model-failed", None, f"The model {name} is not ranked. {reason}")
    misfits = (*MISFITS, "trajectory-misfit", "law-misfit", "not-converged")
    if found := [each for each in best.result.diagnostics if each.code in misfits]:
        sentence = (
            f"Even the best model, {best.name}, misfits, so the weights only say which is least "
            f"wrong. {found[0].message}"
        )
        yield diagnostic("best-misfits", None, sentence, **found[0].figures)
    if others and best.weight < _DECISIVE:
        sentence = f"The data does not decide between {best.name} and {others[0].name}."
        yield diagnostic("undecided", None, sentence, weight=best.weight)


def _notes(best: _Scored, count: int, gap: Divergence | VsiError | None) -> Iterator[str]:
    what = (
        "their trajectories, on the same samples"
        if best.is_trajectory
        else "the same rows and boundaries of the weak form"
    )
    yield f"The models were scored by {what}. Each is taken as equally likely beforehand."
    if count > 1:
        yield f"Each of {count} experiments has its own coefficients, and their scores are added."
    if isinstance(gap, VsiError):
        yield f"The two best could not be forecast side by side. {gap}"
