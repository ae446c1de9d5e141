"""SIMEX: how much of what a trajectory seems to know is only the noise in its fitted start.

That noise is carried along by the equations, so the misfit reacts to a coefficient even where the
pattern does not. Adding as much noise again shows by how much.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.refinement.gauss_newton import Quadratic, expand, linearise
from vsi_fenicsx.refinement.variable_projection import Linearised, whitening


def false_curvature(quadratic: Quadratic, parts: Sequence[Linearised]) -> Array:
    """The part of the coefficients' block of the Gram matrix that noise makes. Collective."""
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
