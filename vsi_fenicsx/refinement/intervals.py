"""The posterior of a fitted trajectory: the score's curvature, or a wider cluster-robust one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.posterior import Posterior
from vsi_fenicsx.discovery.unknowns import WEIGHT
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.gauss_newton import Quadratic
from vsi_fenicsx.refinement.residual import Linearisation
from vsi_fenicsx.refinement.variable_projection import whitening
from vsi_fenicsx.selection.estimate import Z
from vsi_fenicsx.selection.uncertainty import leverage_corrected

_LEAST_REAL = 0.1


def noise_curvature(quadratic: Quadratic, parts: Sequence[Linearisation]) -> Array:
    """The part of the coefficients' Gram matrix that only noise makes. Collective."""
    keys, n = quadratic.keys, len(quadratic.keys)
    pairs = zip(parts, quadratic.parts, strict=True)
    return np.sum([part.noise_curvature(keys, own.gram[:n, :n]) for part, own in pairs], axis=0)


def posterior_of(
    quadratic: Quadratic, parts: Sequence[Linearisation], false: Array, constraints: Constraints
) -> Posterior:
    """Of the quadratic's coefficients, given its `noise_curvature`. Collective."""
    keys, n, rows = quadratic.keys, len(quadratic.keys), quadratic.rows()
    if not n:
        return Posterior({}, {}, [])
    solution = constraints.solved(keys, rows, quadratic.values)
    priors = solution.found.penalty[:, :-1] / solution.slopes
    curvature = quadratic.gram[:n, :n] + priors.T @ priors
    plain = np.linalg.norm(whitening(curvature), axis=1)
    errors = _half_widths(quadratic, parts, curvature, false) / Z
    ratios = np.maximum(np.divide(errors, plain, out=np.ones(n), where=plain > 0), 1)
    # A function's weights are widened alike, which keeps their correlation.
    owners = np.array([term.split("#")[0] * (field == WEIGHT) for field, term in keys])
    for name in set(owners) - {""}:
        ratios[owners == name] = np.sqrt(np.mean(ratios[owners == name] ** 2))
    root = (ratios * solution.slopes)[:, None] * solution.found.root
    found = replace(solution.found, values=quadratic.values, root=root)
    return Posterior.of(constraints.problem, keys, found, rows)


def _half_widths(
    quadratic: Quadratic, parts: Sequence[Linearisation], curvature: Array, false: Array
) -> Array:
    """The largest of the scatter that the score allows, and those between clusters of samples.

    Those grow where the misfit is correlated or uneven. The simulation's own error is added.
    """
    n, trial = len(curvature), quadratic.trial
    basis = whitening(curvature)
    shares, directions = np.linalg.eigh(basis.T @ false @ basis)
    basis = basis @ directions
    # False curvature adds to the scatter of the gradient, but does not pull the fit back.
    response = basis / np.maximum(1 - np.clip(shares, 0, 1), _LEAST_REAL)
    has_misfit = trial.excess.any()
    freedom = trial.yardstick.freedom if has_misfit or trial.penalty else np.inf
    scatter = stdtrit(freedom, 0.975) * np.linalg.norm(response, axis=1)
    for table in _clusters(quadratic, parts, basis):
        table = table[np.trace(table, axis1=1, axis2=2) > 1e-9]
        if len(table) > 2:
            # Only misfit that is not noise leaves so few clusters to judge the scatter by.
            factor = stdtrit(len(table) - 1 if has_misfit else np.inf, 0.975)
            scatter = np.maximum(scatter, factor * _spread(table, response))
    shifts = response @ basis.T @ quadratic.gram[:n, n + 1 :]
    return np.sqrt(scatter**2 + np.sum(shifts**2, axis=1))


def _clusters(quadratic: Quadratic, parts: Sequence[Linearisation], basis: Array) -> list[Array]:
    """Within the experiments and between them: each cluster's curvature, then its score."""
    n, pairs = len(basis), zip(parts, quadratic.parts, strict=True)
    within = [part.clusters(quadratic.keys, own.controls, basis) for part, own in pairs]
    between = [
        np.c_[basis.T @ own.gram[:n, :n] @ basis, basis.T @ own.gram[:n, n]]
        for own in quadratic.parts
    ]
    return [*(np.sum(tables, axis=0) for tables in zip(*within, strict=True)), np.array(between)]


def _spread(table: Array, response: Array) -> Array:
    """The sandwich estimate, with each cluster's residuals restored for the fit's pull on them."""
    curvatures, scores = table[:, :, :-1], table[:, :, -1]
    # The fit may have stopped a little short of the minimum, or at a bound.
    scores = scores - curvatures @ scores.sum(axis=0)
    scores = leverage_corrected((curvatures + curvatures.swapaxes(1, 2)) / 2, scores)
    return np.linalg.norm(response @ scores.T, axis=1)
