"""The published method, from a checked request to a result, and its system in full."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from mpi4py import MPI  # isort: skip  # noqa: F401
import numpy as np
from scipy.special import stdtrit

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields, step_rows
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root, together
from vsi_fenicsx.discovery.options import PaperMethod
from vsi_fenicsx.discovery.problem import Assumptions, Problem, Target
from vsi_fenicsx.discovery.request import require_finite_columns
from vsi_fenicsx.model.diagnostics import COLLINEAR, STEADY_STATE, Diagnostic, diagnostic
from vsi_fenicsx.model.result import Candidate, Equation, Result
from vsi_fenicsx.selection import penalised
from vsi_fenicsx.selection.stepwise import (
    Model,
    cross_validated,
    cross_validated_alphas,
    ordinary,
    stepwise,
)
from vsi_fenicsx.selection.triangular import column_sizes, merge_factors, triangular

_FOLDS = 10  # chequered in space and time, so that no fold holds a whole boundary
_EXACT = 1e-12  # a relative loss above this is more than round-off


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


def _experiments(problem: Problem) -> Iterator[tuple[NativeFields, FusedForm, Mask]]:
    """Each experiment's fields and form, and which of this rank's own nodes give rows."""
    if problem.time_order == 2:
        raise InputError("The published method is of first order in time. Use the default one.")
    for data in problem.experiments:
        if data.is_scattered:
            raise InputError(
                f"{data.source} has scattered points and no mesh. Use the default method."
            )
        source = NativeFields(data, problem.comm, problem.radial)
        domain = source.domain
        with together(problem.comm):
            used = problem.inside(domain.points).copy()
        for name in domain.boundaries:
            if problem.boundary[name] not in ("auto", "natural"):
                used[domain.boundary_nodes(name)] = False
        used = used[: domain.owned]
        if problem.comm.allreduce(int(used.sum())) == 0:
            raise InputError(f"The region holds no node of {data.source}. Widen it.")
        yield source, FusedForm(domain, problem.fields, problem.terms_on(data)), used


def gather_system(problem: Problem) -> RegressionSystem | None:
    """The system on rank 0, and None on the other ranks. Collective."""
    blocks = []
    for i, (source, form, used) in enumerate(_experiments(problem)):
        frames, points = problem.frames[i], source.domain.points[: len(used)][used]
        for frame, rows in zip(frames[1:], step_rows(source, form, frames), strict=True):
            labels = np.tile([i, source.data.times[frame]], (len(points), 1))
            blocks.append(np.hstack([labels, points, rows[used]]))
    parts = problem.comm.gather(np.vstack(blocks))
    if parts is None:
        return None
    table, first = np.vstack(parts), 2 + problem.experiments[0].dim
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
    width = len(problem.terms) + len(problem.fields)
    folds, count = np.zeros((_FOLDS, width, width)), 0
    for i, (source, form, used) in enumerate(_experiments(problem)):
        low, high = source.data.box
        places = (source.domain.points[: len(used)] - low) / (high - low)
        patches = np.floor(places * _FOLDS + 1e-6).astype(int).sum(axis=1)
        for step, rows in enumerate(step_rows(source, form, problem.frames[i])):
            with together(problem.comm):
                require_finite_columns(rows[used], problem.names, source.data.source)
            count += int(used.sum())
            labels = np.where(used, (patches + step) % _FOLDS, -1)
            folds = merge_factors(
                folds, np.array([triangular(rows[labels == f]) for f in range(_FOLDS)])
            )
    count = problem.comm.allreduce(count)
    merged: Any = problem.comm.reduce(folds, merge_factors)
    result = on_root(lambda: _result(problem, method, merged, count), problem.comm)
    return result, replace(
        problem, assumptions=[Assumptions(result.boundaries)] * len(problem.experiments)
    )


def _result(problem: Problem, method: PaperMethod, folds: Array, rows: int) -> Result:
    equations, found, chosen = {}, list[Diagnostic](), {}
    folds = folds[folds.any(axis=(1, 2))]
    for target in problem.targets:
        y = folds[..., len(problem.terms) + problem.fields.index(target.field)]
        y = y - folds @ target.known_part(folds.shape[-1])
        own = np.dstack([folds[..., list(target.free)], y])
        history, chosen[target.field] = _regress(own, target, method)
        model, null = history[-1], float(np.sum(y**2)) or 1.0
        path = [
            Candidate(target.coefficients(problem.names, m.subset, m.coefficients), m.loss / null)
            for m in history
        ]
        terms = target.estimates(
            problem.names, model.subset, model.coefficients, _half_widths(own, model, target)
        )
        equations[target.field] = Equation(terms, model.loss / null, path=tuple(path))
        names = [problem.names[j] for j in target.free]
        found += _diagnostics(target.field, own, model, names, rows)
    boundaries = {name: kind.replace("auto", "natural") for name, kind in problem.boundary.items()}
    settings = {"method": "paper", **asdict(method), "chosen": chosen}
    return Result(equations, boundaries=boundaries, settings=settings, method="paper").diagnosed(
        found
    )


def _diagnostics(
    field: str, folds: Array, model: Model, names: Sequence[str], rows: int
) -> Iterator[Diagnostic]:
    factor = triangular(folds.reshape(-1, folds.shape[-1]))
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
    folds: Array, target: Target, method: PaperMethod
) -> tuple[list[Model], dict[str, object]]:
    """The model of each iteration, and the value of the regression's one free parameter."""
    factor, priors = triangular(folds.reshape(-1, folds.shape[-1])), target.priors
    if method.regression == "ordinary" or not target.free:
        return [ordinary(factor, range(len(target.free)), priors)], {}
    if method.regression == "stepwise":
        alphas = method.alpha
        if isinstance(alphas, str):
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
