"""95 % intervals for a fitted trajectory's coefficients, by a cluster-robust sandwich estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.posterior import Posterior, joint_prior
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.unknowns import WEIGHT
from vsi_fenicsx.refinement.constraints import Constraints
from vsi_fenicsx.refinement.gauss_newton import Quadratic, expand, linearise
from vsi_fenicsx.refinement.variable_projection import Linearised, whitening
from vsi_fenicsx.selection.joint import joint_fit
from vsi_fenicsx.selection.uncertainty import leverage_corrected

_BLOCKS = (8, 4, 3)  # along each axis, by dimension
_PERIODS = 8
_LEAST_REAL = 0.1


def half_widths(quadratic: Quadratic, parts: Sequence[Linearised], false: Array) -> Array:
    """For each of the quadratic's coefficients, given its `false_curvature`. Collective.

    The scatter is the largest of that which independent noise would give, and those between
    parts of the domain, periods of time and experiments. These grow where the misfit is
    correlated or uneven. All allow for the fitted starts. The simulation's own error is added.
    """
    n, trial = len(quadratic.keys), quadratic.trial
    if not n:
        return np.zeros(0)
    curvature = quadratic.gram[:n, :n]
    basis, shares = false_shares(curvature, false)
    # False curvature adds to the scatter of the gradient, but does not pull the fit back.
    response = basis / np.maximum(1 - shares, _LEAST_REAL)
    scatter = ndtri(0.975) * np.linalg.norm(response, axis=1)
    for table in _clusters(quadratic, parts, basis):
        table = table[np.trace(table, axis1=1, axis2=2) > 1e-9]
        if len(table) > 2:
            # Only misfit that is not noise leaves so few clusters to judge the scatter by.
            factor = stdtrit(len(table) - 1 if trial.unexplained else np.inf, 0.975)
            scatter = np.maximum(scatter, factor * _spread(table, response))
    shifts = response @ basis.T @ quadratic.gram[:n, n + 1 :]
    # A coefficient that others can stand in for exactly is not determined at all.
    determined = np.diag(curvature @ basis @ basis.T) > 1 - 1e-3
    return np.where(determined, np.sqrt(scatter**2 + np.sum(shifts**2, axis=1)), np.inf)


def joint_posterior(
    quadratic: Quadratic,
    parts: Sequence[Linearised],
    false: Array,
    problem: Problem,
    constraints: Constraints,
) -> Posterior:
    """For a fit with unknowns or equalities, widened as `half_widths` are. Collective."""
    keys, penalty = quadratic.keys, quadratic.minimum(constraints)[1]
    found = joint_fit(quadratic.rows, joint_prior(problem, keys))
    penalised = quadratic.penalised(penalty)
    plain = np.linalg.norm(whitening(penalised.gram[: len(keys), : len(keys)]), axis=1)
    widths = half_widths(penalised, parts, false) / ndtri(0.975)
    ratios = np.divide(
        widths, plain, out=np.ones(len(keys)), where=np.isfinite(widths) & (plain > 0)
    )
    # A function's weights are widened alike, which keeps their correlation.
    owners = np.array([term.split("#")[0] * (field == WEIGHT) for field, term in keys])
    for name in set(owners) - {""}:
        ratios[owners == name] = np.sqrt(np.mean(ratios[owners == name] ** 2))
    found = replace(found, values=quadratic.values, root=found.root * ratios[:, None])
    return Posterior.of(problem, keys, found, quadratic.rows)


def _spread(table: Array, response: Array) -> Array:
    """The sandwich estimate, with each cluster's residuals restored for the fit's pull on them."""
    curvatures, scores = table[:, :, :-1], table[:, :, -1]
    # The fit may have stopped a little short of the minimum, or at a bound.
    scores = scores - curvatures @ scores.sum(axis=0)
    scores = leverage_corrected((curvatures + curvatures.swapaxes(1, 2)) / 2, scores)
    return np.linalg.norm(response @ scores.T, axis=1)


def _clusters(quadratic: Quadratic, parts: Sequence[Linearised], basis: Array) -> list[Array]:
    """By place, period and experiment: each cluster's curvature, then its score, whitened."""
    experiments, n = list(quadratic.trial.weights), len(basis)
    dim = experiments[0].level.domain.dim
    counts = _BLOCKS[dim - 1] ** dim, _PERIODS, len(experiments)
    places, periods, repeats = tables = [np.zeros((count, n, n + 1)) for count in counts]
    for part, controls in zip(parts, quadratic.controls, strict=True):
        window = part.segment.window
        experiment, blocks = window.experiment, _blocks(part)
        frames = part.frames(controls[:, :n], quadratic.keys) @ basis
        members = [np.flatnonzero(blocks == block) for block in range(len(places))]
        for i, frame in enumerate(window.frames):
            loads = np.concatenate([part.weighed(frames, i), part.data_loads[i, ..., :1]], axis=-1)
            sums = np.array(
                [np.tensordot(frames[i, m], loads[m], ((0, 1), (0, 1))) for m in members]
            )
            places += sums
            periods[frame * _PERIODS // len(experiment.frames)] += sums.sum(axis=0)
            repeats[experiments.index(experiment)] += sums.sum(axis=0)
    return [experiments[0].comm.allreduce(table) for table in tables]


def _blocks(part: Linearised) -> Indices:
    """The part of the data's box that each owned node lies in."""
    experiment = part.segment.window.experiment
    axes, points = experiment.setting.observations.axes, experiment.level.domain.points
    count = _BLOCKS[len(axes) - 1]
    # The small shift keeps a node on a wall in one block, whichever way round-off took it.
    walls = [x[0] + np.ptp(x) * (np.arange(1, count) / count - 1e-7) for x in axes]
    indices = map(np.searchsorted, walls, points[experiment.level.kept].T)
    return np.asarray(np.ravel_multi_index(tuple(indices), (count,) * len(axes)))


def false_curvature(quadratic: Quadratic, parts: Sequence[Linearised]) -> Array:
    """By SIMEX, the part of the coefficients' Gram matrix that noise makes. Collective.

    The equations carry along the noise in a fitted start, so the misfit reacts to a coefficient
    even where the pattern does not. Adding as much noise again shows by how much.
    """
    trial, n = quadratic.trial, len(quadratic.keys)
    experiments, segments = list(trial.weights), []
    try:
        for part in parts:
            segment, experiment = part.segment, part.segment.window.experiment
            counts = experiment.observer.counts.sum(axis=0)
            variance = trial.variances[experiment] - trial.structure[experiment] / counts
            seed, level = experiments.index(experiment), np.sqrt(np.maximum(variance, 0))
            noise = [level * experiment.observer.noise(i, seed) for i in segment.window.frames]
            controls = segment.controls + part.fitted_to(noise)
            moved = segment.moved(trial.coefficients, controls)
            segments.append(replace(moved, responses=dict(segment.responses)))
        noisier = replace(trial, segments=segments)
        gram = expand(noisier, linearise(noisier, trial), quadratic.keys, np.inf).gram
    except ComputationError:  # a term may have no value for the noisier start
        return np.zeros((n, n))
    return gram[:n, :n] - quadratic.gram[:n, :n]


def false_shares(curvature: Array, false: Array) -> tuple[Array, Array]:
    """Directions of unit curvature, as columns, and the share of each that is false."""
    basis = whitening(curvature)
    shares, directions = np.linalg.eigh(basis.T @ false @ basis)
    return basis @ directions, np.clip(shares, 0, 1)
