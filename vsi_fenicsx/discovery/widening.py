"""With no library given, search wider ones, and second order in time, while the data needs it."""

from dataclasses import replace

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.discovery.joint_fit import identify_jointly
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.regression import Regression, make_plans
from vsi_fenicsx.discovery.request import make_problem, screened
from vsi_fenicsx.discovery.results import selected_terms
from vsi_fenicsx.discovery.screening import promising
from vsi_fenicsx.library.facts import acts_on_boundary, facts_of
from vsi_fenicsx.library.loading import load_library
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.model.diagnostics import COLLINEAR, MISFITS, joined
from vsi_fenicsx.model.request import Request
from vsi_fenicsx.model.result import Result

WIDEST = "general"
_LIBRARIES = {1: ("patterns", "transport", WIDEST), 2: ("patterns", WIDEST)}
_DOUBTS = (COLLINEAR, "unstable-selection", "hidden-term")
_FAILURES = ("no-terms", "residual", "ill-posed")
_MOSTLY = 0.3  # a law of first order leaves more than this share of a wave's time derivative
_MOST_TERMS = 400
_GAIN = 2.0  # a wider law that does not fit either must leave this many times less


def identify_widening(first: Problem, method: WideMethod, request: Request) -> Regression:
    """The answer of the narrowest search that no wider one clearly betters. Collective."""
    first, order = _with_reserve(first), request.time_order
    plans, tried, progress = make_plans(first, method), list[str](), Progress("Widening", 1)
    best = last = identify_jointly(first, method, plans)
    orders = [first.time_order] if order or first.time_order == 2 else [1, 2]
    for library, time_order in [(name, n) for n in orders for name in _LIBRARIES[n]][1:]:
        # A longer rival shows that the data is degenerate, which no other library mends.
        codes = {d.code for d in best.result.diagnostics if d.figures.get("more_terms", 0) <= 0}
        # Mere doubt is no reason to look for another kind of equation, nor is a small residual.
        reasons = MISFITS + _DOUBTS if time_order == first.time_order else _FAILURES
        if codes.isdisjoint(reasons):
            break
        costliest = library == WIDEST and time_order > best.problem.time_order
        if costliest and (_misfit(best.result) or 0.0) < _MOSTLY:
            break
        label = library + " with second order in time" * (time_order > first.time_order)
        progress.update(0, f"trying {label}")
        try:
            with together(first.comm):
                asked = replace(request, time_order=time_order)
                problem = make_problem(
                    first.experiments, load_library(library), asked, first.region
                )
            problem = _with_reserve(screened(replace(problem, elsewhere=first.elsewhere)))
            if len(problem.terms) > _MOST_TERMS:
                continue
            same = time_order == last.problem.time_order
            pooled = promising(last, problem) if same else problem
            if pooled:
                last = identify_jointly(pooled, method, plans)
        except InputError:  # too many fields, too few frames, or a ratio that is not finite
            continue
        tried.append(label)
        if pooled and _is_better(last.result, last.problem, best.result, best.problem):
            best = last
    return _noted(best, first, tried)


def _with_reserve(problem: Problem) -> Problem:
    """With the widest library's boundary terms in reserve, as they cost next to nothing."""
    tags = {name: tag for data in problem.experiments for name, tag in data.tags.items()}
    layout = Layout(problem.fields, problem.experiments[0].dim, tuple(tags))
    try:
        others = [t for t in load_library(WIDEST).terms(layout) if t.name not in problem.facts]
    except InputError:  # too many fields
        return problem
    reserve = [term for term in others if acts_on_boundary(term, layout.fields, layout.dim, tags)]
    facts = {term.name: facts_of(term, layout.fields, layout.dim, tags) for term in reserve}
    return replace(
        problem,
        terms=[*problem.terms, *reserve],
        facts={**problem.facts, **facts},
        reserve=frozenset(facts),
        elsewhere=[*problem.elsewhere, *(term.name for term in others)],
    )


def _is_better(wide: Result, wider: Problem, narrow: Result, narrower: Problem) -> bool:
    """Whether a wider search has found a term, or an order, that the data calls for."""
    same_order = wider.time_order == narrower.time_order
    if same_order and selected_terms(wide) <= set(narrower.names) - narrower.reserve:
        return False
    new, old = _misfit(wide), _misfit(narrow)
    if old is None:  # both fit, so only a plainer law that settles a doubt is better
        doubts = [sum(each.code in _DOUBTS for each in r.diagnostics) for r in (wide, narrow)]
        return new is None and _size(wide) < _size(narrow) and doubts[0] <= doubts[1]
    # The two orders leave shares of different derivatives, so the second must truly explain.
    return new is None or (_GAIN if same_order else _GAIN**2) * new < old


def _misfit(result: Result) -> float | None:
    """The worst share of a time derivative that is left unexplained, if there is one."""
    shares = [d.figures.get("share") for d in result.diagnostics if d.code in MISFITS]
    known = [share for share in shares if share is not None]
    return max(known) if known and len(known) == len(shares) else 1.0 if shares else None


def _size(result: Result) -> int:
    return sum(len(equation.terms) for equation in result.equations.values())


def _noted(found: Regression, first: Problem, tried: list[str]) -> Regression:
    result, problem = found.result, found.problem
    new = sorted(selected_terms(result) - (set(first.names) - first.reserve))
    if problem.time_order > first.time_order:
        note = "No equation of first order in time explains the data, so these are of second order."
    elif new:
        library = WIDEST if set(new) & first.reserve else problem.library.names[0]
        note = f"The default library lacks {joined(new)}, so the search was widened to {library}."
        problem = replace(problem, library=load_library(library))
    elif tried:
        note = f"Wider searches found nothing clearly better: {', '.join(tried)}."
    else:
        return found
    settings = {**result.settings, "decisions": [note, *result.settings["decisions"]]}
    return replace(found, result=replace(result, settings=settings), problem=problem)
