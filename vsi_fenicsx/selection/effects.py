"""Fit what an instrument did to each frame, as random effects beside the equations' terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.joint import JointPrior, joint_fit, squares
from vsi_fenicsx.selection.triangular import column_sizes, gram_root

_NOISY = 2.0
_STEPS = 2  # of feasible generalised least squares


@dataclass(frozen=True)
class EffectRows:
    """One equation's rows, indexed by time wave and space wave.

    Attributes:
        signal: [Ξ | y].
        trends: Further terms.
        effects: The change of y with each effect, on two more axes: frames, and its `kinds`.
        noise: The variance of y.
    """

    signal: Array
    trends: Array
    effects: Array
    kinds: Indices
    bands: Indices
    noise: Array


@dataclass(frozen=True)
class Effects:
    """The fit.

    Attributes:
        values: As (frames, kinds).
        seen: The share of each kind that the data, and not its prior, fixes.
        gain: About what the values would take off the score, against those that are applied.
    """

    values: Array
    seen: Array
    gain: float


def fit_effects(equations: Sequence[EffectRows], applied: Array) -> Effects:
    """Fit the effects, of which `applied` are at present undone."""
    shape, places = applied.shape, np.arange(applied.size).reshape(applied.shape)
    means = np.tile(np.eye(shape[1]), shape[0])
    limits = np.outer([-np.inf, np.inf], np.ones(places.size))
    prior = JointPrior([], means, np.zeros(len(means)), limits, list(places.T))
    values = applied
    for _ in range(_STEPS):
        gram = np.zeros((places.size + 1,) * 2)
        for rows in equations:
            own = [*places[:, rows.kinds].ravel(), -1]
            gram[np.ix_(own, own)] += _without_terms(rows, values[:, rows.kinds])
        fit = joint_fit(root := gram_root(gram), prior)
        values = fit.values.reshape(shape)
    before, after = (squares(root, each.ravel()) for each in (applied, values))
    gain = constants.FREEDOM * len(equations) * np.log(before / (after + 2 * fit.freedom.sum()))
    return Effects(values, fit.freedom.reshape(shape).mean(axis=0), float(gain))


def _without_terms(rows: EffectRows, values: Array) -> Array:
    """The weighted Gram matrix of [effects | y], with the terms projected out."""
    labels = np.unique(rows.bands.ravel(), return_inverse=True)[1]
    signal = np.dstack([rows.trends, rows.signal]).reshape(len(labels), -1)
    effects = rows.effects.reshape(len(labels), -1)
    residual = target = signal[:, -1] - effects @ values.ravel()
    # Bands of mere noise would shrink the coefficients.
    clear = 1 - _NOISY * np.bincount(labels, rows.noise.ravel()) / np.bincount(
        labels, signal[:, -1] ** 2
    )
    clear = np.maximum(clear, 1e-6)[labels]
    for _ in range(2):
        means = np.bincount(labels, residual**2) / np.bincount(labels)
        weights = np.sqrt(clear / np.maximum(means[labels], rows.noise.ravel()))
        terms = weights[:, None] * signal[:, :-1]
        basis, sizes, _ = np.linalg.svd(terms / column_sizes(terms), full_matrices=False)
        basis = basis[:, sizes > 1e-11]
        residual = target - basis @ (basis.T @ (weights * target)) / weights
    columns = weights[:, None] * np.c_[effects, signal[:, -1]]
    along = basis.T @ columns
    return columns.T @ columns - along.T @ along
