"""The published method, from a checked request to a result, and its system in full."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from math import ceil, prod
from typing import Any

from mpi4py import MPI  # isort: skip  # noqa: F401
import numpy as np
from scipy.special import stdtrit

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import gather_rows, on_root, together
from vsi_fenicsx.discovery.options import PaperMethod
from vsi_fenicsx.discovery.paper_rows import (
    Discretisation,
    on_grids,
    second_derivative_term,
    step_rows,
)
from vsi_fenicsx.discovery.problem import Assumptions, Problem, Target
from vsi_fenicsx.discovery.request import require_finite_columns
from vsi_fenicsx.model.diagnostics import COLLINEAR, STEADY_STATE, Diagnostic, diagnostic
from vsi_fenicsx.model.result import Candidate, Equation, Result
from vsi_fenicsx.selection import penalised
from vsi_fenicsx.selection.fits import Priors
from vsi_fenicsx.selection.stepwise import (
    PUBLISHED,
    Model,
    alphas_before_jump,
    cross_validated,
    cross_validated_alphas,
    ordinary,
    stepwise,
)
from vsi_fenicsx.selection.triangular import column_sizes, merge_factors, triangular

_FOLDS = 10  # chequered in space and time, so that no fold holds a whole boundary
_EXACT = 1e-12  # a relative loss above this is more than round-off
_FAR_BETTER = 1e-4  # a ratio of losses that no two discretisations of the same smooth field reach
_PILOT_ROWS = 20_000  # hundreds for each term, so that no fit is close by chance


@dataclass(frozen=True)
class RegressionSystem:
    """The whole of y = Ξθ, with a row for each step and node, sorted by experiment, time and place.

    Attributes:
        terms: The name of each column of `xi`.
        y: The time derivative's column, by field.
        experiments: The experiment of each row; `times` and `points` give its time and node.
    """

    terms: tuple[str, ...]
    xi: Array
    y: Mapping[str, Array]
    experiments: Array
    times: Array
    points: Array


@dataclass(frozen=True)
class _Reduced:
    """[Ξ | y of each field] in one basis, as a triangular factor for each fold."""

    space: Discretisation
    folds: Array
    rows: int

    def of(self, problem: Problem, target: Target) -> Array:
        """The factors of one equation's free columns and its y."""
        y = self.folds[..., len(problem.terms) + problem.fields.index(target.field)]
        y = y - self.folds @ target.known_part(self.folds.shape[-1])
        return np.dstack([self.folds[..., list(target.free)], y])

    def losses(self, problem: Problem) -> Array:
        """The least relative loss of each field that changes, with every term allowed."""
        factor, count = _merged(self.folds), len(problem.terms)
        own = (
            factor[:, [*range(count), count + problem.fields.index(u)]] for u in problem.equations
        )
        return np.array(
            [
                ordinary(part, range(count), Priors()).loss / null
                for part in own
                if (null := np.sum(part[:, -1] ** 2))
            ]
        )


def gather_system(problem: Problem, basis: str) -> RegressionSystem | None:
    """The system on rank 0, and None on the other ranks. Collective."""
    blocks = [
        np.hstack(
            [np.tile([step.experiment, step.time], (len(step.rows), 1)), step.points, step.rows]
        )
        for step in step_rows(problem, Discretisation(basis))
    ]
    table, first = gather_rows(np.vstack(blocks), problem.comm), 2 + problem.experiments[0].dim
    if table is None:
        return None
    keys = np.round(table[:, :first] / column_sizes(table[:, :first]), 13)
    table = table[np.lexsort(keys.T[::-1])]
    xi, y = np.split(table[:, first:], [len(problem.terms)], axis=1)
    by_field = dict(zip(problem.fields, y.T, strict=True))
    return RegressionSystem(
        tuple(problem.names), xi, by_field, table[:, 0], table[:, 1], table[:, 2:first]
    )


def identify_paper(problem: Problem, method: PaperMethod) -> tuple[Result, Problem]:
    """Identify as published. Rows are reduced to triangular factors as they are assembled."""
    if method.regression == "lasso" and problem.prior.bounds:
        raise InputError("LASSO takes no bounds. Use stepwise, ordinary or ridge regression.")
    system = _reduced(problem, _discretisation(problem, method))
    result = on_root(lambda: _result(problem, method, system), problem.comm)
    return result, replace(
        problem, assumptions=[Assumptions(result.boundaries)] * len(problem.experiments)
    )


def _discretisation(problem: Problem, method: PaperMethod) -> Discretisation:
    """The one that is asked for, or else the one that suits a few of the steps. Collective."""
    nodal, pilot = Discretisation("lagrange"), _pilot(problem)
    either = method.basis == "auto" and method.samples == "auto"
    if method.basis == "lagrange" or (either and not on_grids(problem)):
        return nodal
    if method.samples != "auto":
        return Discretisation("spline", method.samples == "control")

    def losses(space: Discretisation) -> Array:
        system = _reduced(pilot, space)
        return on_root(lambda: system.losses(problem), problem.comm)

    least = losses(nodal).min(initial=1) if either and not second_derivative_term(problem) else 1
    if least <= _EXACT:
        return nodal
    # Control variables damp noise, at the price of an error of second order in the spacing.
    splines = {s: losses(s) for s in (Discretisation("spline"), Discretisation("spline", True))}
    best = min(splines, key=lambda space: splines[space].max(initial=0))
    # Data from Lagrange elements shows its origin even after it was saved with fewer digits.
    return nodal if least < _FAR_BETTER * splines[best].min(initial=1) else best


def _pilot(problem: Problem) -> Problem:
    """With only as many steps, from the middle of each experiment, as give `_PILOT_ROWS` rows."""
    kept = []
    for data, frames in zip(problem.experiments, problem.frames, strict=True):
        count = 1 + ceil(_PILOT_ROWS / prod(map(len, data.axes)))
        kept.append(frames[max(len(frames) - count, 0) // 2 :][:count])
    return problem if problem.region else replace(problem, frames=kept)


def _reduced(problem: Problem, space: Discretisation) -> _Reduced:
    """Collective. The factors are complete on rank 0 alone."""
    width = len(problem.terms) + len(problem.fields)
    folds, count = np.zeros((_FOLDS, width, width)), 0
    for step in step_rows(problem, space):
        data = problem.experiments[step.experiment]
        with together(problem.comm):
            require_finite_columns(step.rows, problem.names, data.source)
        low, high = data.box
        patches = np.floor((step.points - low) / (high - low) * _FOLDS + 1e-6).astype(int)
        labels = (patches.sum(axis=1) + step.number) % _FOLDS
        parts = np.array([triangular(step.rows[labels == f]) for f in range(_FOLDS)])
        folds, count = merge_factors(folds, parts), count + len(step.rows)
    merged: Any = problem.comm.reduce(folds, merge_factors)
    folds = folds if merged is None else merged[merged.any(axis=(1, 2))]
    return _Reduced(space, folds, problem.comm.allreduce(count))


def _merged(folds: Array) -> Array:
    return triangular(folds.reshape(-1, folds.shape[-1]))


def _result(problem: Problem, method: PaperMethod, system: _Reduced) -> Result:
    equations, found, chosen = {}, list[Diagnostic](), {}
    for target in problem.targets:
        own = system.of(problem, target)
        history, chosen[target.field] = _regress(own, target, method, system.space)
        model, null = history[-1], float(np.sum(own[..., -1] ** 2)) or 1.0
        path = [
            Candidate(target.coefficients(problem.names, m.subset, m.coefficients), m.loss / null)
            for m in history
        ]
        terms = target.estimates(
            problem.names, model.subset, model.coefficients, _half_widths(own, model, target)
        )
        equations[target.field] = Equation(terms, model.loss / null, path=tuple(path))
        names = [problem.names[j] for j in target.free]
        found += _diagnostics(target.field, own, model, names, system.rows)
    boundaries = {name: kind.replace("auto", "natural") for name, kind in problem.boundary.items()}
    settings = {"method": "paper", **asdict(method), "basis": system.space.basis, "chosen": chosen}
    if system.space.basis == "spline":
        settings["samples"] = "control" if system.space.control else "values"
    settings["decisions"] = [f"Basis: {system.space}.", *_raised_thresholds(method, chosen)]
    return Result(equations, boundaries=boundaries, settings=settings, method="paper").diagnosed(
        found
    )


def _raised_thresholds(method: PaperMethod, chosen: Mapping[str, Any]) -> Iterator[str]:
    for field, values in chosen.items():
        if method.alpha == "auto" and len(alphas := values.get("alpha", ())) > len(PUBLISHED):
            yield f"For {field}, the F-test's threshold was raised from 10 to {alphas[-1]:g}."


def _diagnostics(
    field: str, folds: Array, model: Model, names: Sequence[str], rows: int
) -> Iterator[Diagnostic]:
    factor = _merged(folds)
    null = np.sum(factor[:, -1] ** 2)
    if null == 0:
        sentence = "it does not change in time, so no equation can be read from it."
        yield diagnostic(STEADY_STATE, field, sentence)
        return
    if rows < 2 * len(names):
        sentence = f"{rows} rows cannot choose among {len(names)} terms."
        yield diagnostic("few-rows", field, f"{sentence} Give more data or fewer terms.", rows=rows)
    if model.loss > _EXACT * null:
        share = np.sqrt(model.loss / null)
        sentence = (
            f"the residual is {100 * share:.3g} % of the time derivative. The "
            "published method is reliable only for noise-free backward Euler steps on this very "
            "mesh, and its intervals leave out its bias. Prefer the default method."
        )
        yield diagnostic("residual", field, sentence, share=share)
    columns = factor[:, :-1] / column_sizes(factor[:, :-1])
    basis = np.linalg.qr(columns[:, list(model.subset)])[0]
    apart = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    same = [
        n
        for j, n in enumerate(names)
        if j not in model.subset and columns[:, j].any() and apart[j] < 1e-9
    ]
    if same:
        sentence = f"the data cannot tell the selected terms from {' or '.join(same)}."
        yield diagnostic(COLLINEAR, field, f"{sentence} Add an experiment.", same)


def _regress(
    folds: Array, target: Target, method: PaperMethod, space: Discretisation
) -> tuple[list[Model], dict[str, object]]:
    """The model of each iteration, and the value of the regression's one free parameter."""
    factor, priors = _merged(folds), target.priors
    if method.regression == "ordinary" or not target.free:
        return [ordinary(factor, range(len(target.free)), priors)], {}
    if method.regression == "stepwise":
        alphas = method.alpha
        if alphas == "auto":
            smooth = space.basis == "spline"
            alphas = alphas_before_jump(factor, priors, method.epsilon) if smooth else PUBLISHED
        elif isinstance(alphas, str):
            alphas = cross_validated_alphas(folds, priors, method.epsilon)
        return stepwise(factor, priors, alphas, method.epsilon), {"alpha": list(alphas)}
    solve = penalised.ridge if method.regression == "ridge" else penalised.lasso
    penalty = method.penalty
    if penalty is None:
        values = penalised.penalties(factor, method.regression)
        penalty = cross_validated(folds, values, lambda part, value: solve(part, priors, value))
    return [solve(factor, priors, penalty)], {"penalty": penalty}


def _half_widths(folds: Array, model: Model, target: Target) -> Array:
    """Of 95 % intervals, by the jackknife over folds."""
    count = len(folds)
    refits = [
        ordinary(
            np.delete(folds, j, axis=0).reshape(-1, folds.shape[-1]), model.subset, target.priors
        ).coefficients
        for j in range(count)
    ]
    return stdtrit(max(count - 1, 1), 0.975) * np.sqrt(max(count - 1, 1)) * np.std(refits, axis=0)
