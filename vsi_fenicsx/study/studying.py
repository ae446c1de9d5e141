"""From a design to its result: with shared coefficients, or with each experiment's own."""

from collections.abc import Sequence
from dataclasses import replace

from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import PaperMethod
from vsi_fenicsx.fitting import Fit
from vsi_fenicsx.model.diagnostics import Diagnostic, diagnostic
from vsi_fenicsx.model.result import Equation, Replicate, Result, numbers_of
from vsi_fenicsx.study.agreement import Agreement, rows_alone
from vsi_fenicsx.study.alone import Alone, each_alone
from vsi_fenicsx.study.combining import Combination
from vsi_fenicsx.study.design import Design
from vsi_fenicsx.study.shared_terms import model_of, naming, shared_terms
from vsi_fenicsx.study.study_checks import study_checks

_LABEL = "Fitting each experiment"


def studied(design: Design) -> Result:
    """Collective."""
    if not design.has_conditions:
        pooled = design.job.first(design.experiments)
        is_plain = len(design.experiments) == 1 or isinstance(design.job.method, PaperMethod)
        if is_plain or not model_of(pooled):
            return pooled.finished(design.request.refine)
        if result := _shared(design, pooled):
            return result
    return _apart(design)


def combined(
    design: Design, outcomes: Sequence[Alone | VsiError], doubts: Sequence[Diagnostic] = ()
) -> tuple[Result, float]:
    """The result of the experiments that could be fitted, and what its laws add to the score."""
    pairs = list(zip(design.experiments, outcomes, strict=True))
    failures = [(data, each) for data, each in pairs if isinstance(each, VsiError)]
    if len(failures) == len(pairs):
        raise failures[0][1]
    left = replace(design, experiments=[data for data, each in pairs if isinstance(each, Alone)])
    _ = left.problem  # collective, so not below
    lost = [
        diagnostic("experiment-failed", None, f"{data.source} is left out. {error}")
        for data, error in failures
    ]

    def result() -> tuple[Result, float]:
        combination = Combination(left, [each for each in outcomes if isinstance(each, Alone)])
        found = combination.result().diagnosed([*lost, *doubts, *study_checks(combination)])
        blocks = [b for level in combination.reported if level.has_laws for b in level.means.blocks]
        return found, sum(block.law_fit().score for block in blocks)

    return on_root(result, left.problem.comm)


def _shared(design: Design, pooled: Fit) -> Result | None:
    """The pooled fit's result, unless the experiments clearly differ."""
    problem, results = pooled.problem, list[Result]()
    if pooled.regression and not (problem.has_unknowns or problem.equalities):
        numbers = rows_alone(pooled.regression)
    else:
        job = naming(design.job, model_of(pooled), problem.time_order)
        outcomes = each_alone(design.experiments, lambda _, data: job.first([data]).result, _LABEL)
        results = [each for each in outcomes if isinstance(each, Result)]
        numbers = [numbers_of(each) if isinstance(each, Result) else {} for each in outcomes]
    functions = [each.functions for each in results]
    agreement = on_root(lambda: Agreement.of(pooled.result, numbers, functions), problem.comm)
    if agreement.is_ruled_out:
        return None
    result = agreement.applied(pooled.finished(design.request.refine), design.beliefs(False).bounds)
    units = {name: each.unit for name, each in numbers_of(result).items()}
    replicates = tuple(
        Replicate(
            data.source, data.labels, {n: replace(own[n], unit=units[n]) for n in own if n in units}
        )
        for data, own in zip(design.experiments, numbers, strict=True)
    )
    note = f"The {len(replicates)} experiments agree, so they share their coefficients."
    if max(agreement.widening.values(), default=1.0) > 1:
        note += " The intervals allow for a scatter between them that their noise could hide."
    settings = {**result.settings, "decisions": [*result.settings["decisions"], note]}
    return replace(result, replicates=replicates, settings=settings)


def _apart(design: Design) -> Result:
    refine, fields = design.request.refine, design.problem.equations
    if design.request.terms is not None:
        outcomes = each_alone(
            design.experiments,
            lambda _, data: Alone.of(design.alone(data).first([data]), refine),
            _LABEL,
        )
        return combined(design, outcomes)[0]
    choice = shared_terms(design.job, design.experiments)
    job = naming(design.job, choice.model, choice.time_order)

    def fitted(number: int, data: Snapshots) -> Alone:
        fit = choice.fits.get(number)
        is_same = fit and (model_of(fit), fit.problem.time_order) == (
            choice.model,
            choice.time_order,
        )
        # Refinement would choose the terms again.
        if choice.model and (refine or not is_same):
            fit = job.first([data])
        alone = Alone.of(fit or design.job.first([data]), refine and bool(choice.model))
        equations = {
            u: alone.result.equations[u] if (u in job.options["terms"]) else Equation({})
            for u in fields
        }
        return replace(alone, result=replace(alone.result, equations=equations))

    empty = [
        diagnostic(
            "no-terms", field, "no term explains it in these experiments. Name some with --terms."
        )
        for field in fields
        if field not in job.options["terms"]
    ]
    outcomes = each_alone(design.experiments, fitted, _LABEL)
    return combined(design, outcomes, [*empty, *choice.doubts])[0]
