"""Fit diffusion couples. A diffusivity is fitted as its logarithm, as it may span decades."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.couples import Couple
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import weight_keys, with_unknowns
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.couple_residual import OPEN, WALLS, CoupleResidual, anneals_of
from vsi_fenicsx.refinement.direct import direct_result
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.line import plain_diffusion
from vsi_fenicsx.refinement.model_search import Fitted, ModelSearch, Start
from vsi_fenicsx.refinement.trajectory_checks import field_checks

_CAUSES = (
    "The end compositions may differ from the step's, a second phase may have formed, or the "
    "terms may be too few."
)


def fit_couples(problem: Problem, couples: Sequence[Couple]) -> Result:
    """The result for a problem whose terms are named. Collective."""
    problem = _with_ranges(with_unknowns(problem, problem.experiments, {}), couples)
    return on_root(lambda: _result(_fitted(problem, couples), couples), problem.comm)


def _fitted(problem: Problem, couples: Sequence[Couple]) -> Fitted:
    kinds = set(problem.boundary.values())
    has_walls = problem.radial or kinds == {"natural"}
    choices = [WALLS] if has_walls else [OPEN, WALLS] if kinds == {"auto"} else [OPEN]
    anneals = [anneals_of(couple, problem) for couple in couples]
    first, constraints = anneals[0](choices[0]), Constraints.of(problem)
    (plane, length), duration = couples[0].moments(), couples[0].times[-1]
    profile, end = first.step(plane, length), couples[0].origin + duration
    diffusion = plain_diffusion(first.line, constraints, profile, end)
    start = diffusion.at(length**2 / duration, constraints)
    constraints = replace(constraints, logs={key for key in diffusion.alone if start[key] > 0})

    def begin(coefficients: Coefficients) -> list[CoupleResidual]:
        return [CoupleResidual.begin(each, choices, coefficients) for each in anneals]

    return ModelSearch(constraints).run(begin, [Start(start)])


def _result(fitted: Fitted, couples: Sequence[Couple]) -> Result:
    problem, residuals = fitted.constraints.problem, fitted.trial.residuals
    has_walls = residuals[0].variant == WALLS
    pairs = zip(residuals, couples, strict=True)
    places = ", ".join(f"{r.controls.item():.4g} (given: {each.joint:.4g})" for r, each in pairs)
    decision = (
        f"Refinement: fitted as a diffusion couple, from a step at x = {places}, in a sample "
        f"that {'ends where the data does' if has_walls else 'goes on past the data'}."
    )
    unknowns = dict(problem.unknowns)
    for name, each in unknowns.items():
        if set(weight_keys(name, each)) & set(fitted.constraints.logs):
            unknowns[name] = replace(each, limits=(max(each.limits[0], 0.0), each.limits[1]))
    noise = np.sqrt(np.mean([residual.scatter.variance for residual in residuals], axis=0))
    result = direct_result(
        fitted,
        replace(problem, unknowns=unknowns),
        boundaries=dict.fromkeys(("xmin", "xmax"), "natural" if has_walls else "unknown"),
        noise=dict(zip(problem.fields, noise.tolist(), strict=True)),
        decisions=[decision],
        diagnostics=[d for name in problem.fields for d in field_checks(fitted, name, _CAUSES)],
    )
    record = {**result.settings["refinement"], "couple": True}
    return replace(result, settings={**result.settings, "refinement": record})


def _with_ranges(problem: Problem, couples: Sequence[Couple]) -> Problem:
    """The many samples on the two plateaus say nothing of a function, so they get no density."""
    unknowns, levels = dict(problem.unknowns), np.vstack([couple.levels for couple in couples])
    for name, each in problem.unknowns.items():
        density = each.density
        for axis, (argument, x) in enumerate(zip(each.use.of, each.axes, strict=True)):
            if argument in problem.fields:
                own = levels[:, problem.fields.index(argument)]
                apart = np.clip(np.abs(x[:, None] - own).min(axis=1) / (0.15 * np.ptp(x)), 0, 1)
                density = np.moveaxis(np.moveaxis(density, axis, -1) * apart**3, -1, axis)
        unknowns[name] = replace(each, density=density / density.max())
    return replace(problem, unknowns=unknowns)
