"""Least squares over all equations together, with equalities and penalised splines.

A function's weights have a prior on their third differences, as in Eilers and Marx's P-splines.
Its strength along each axis, like the variance of a group of random effects, maximises the
restricted likelihood (REML). The posterior covariance
then gives Wahba's bands, which allow for the bias of smoothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array, Indices, dense_kron
from vsi_fenicsx.selection.fits import bounded
from vsi_fenicsx.selection.triangular import column_sizes, triangular

_STIFF = 1e3  # a constraint weighs as much as this many times the data on its columns
_VAGUE = 1e-9  # a ridge that leaves what nothing determines with a huge, finite variance
_STRENGTHS = 1e-11, 1e5  # of a penalty, relative to the data on an average weight
_MOST_STEPS, _SETTLED = 60, 0.02
_STRIDE = 3.0


@dataclass(frozen=True)
class JointPrior:
    """What is known of the vector x.

    Attributes:
        splines: For each function, the places of its weights, in their shape.
        constraints: Rows C with Cx = `levels`.
        limits: The lower bounds, and the upper.
        effects: Groups of random effects. Each has mean zero and a variance of its own.
    """

    splines: Sequence[Indices]
    constraints: Array
    levels: Array
    limits: Array
    effects: Sequence[Indices] = ()


@dataclass(frozen=True)
class JointFit:
    """The posterior.

    Attributes:
        root: Of the covariance, which is root · rootᵀ.
        penalty: Rows [P | p], whose squares ‖Px − p‖² were added to the loss.
        freedom: Each entry's share of the effective number of parameters.
    """

    values: Array
    root: Array
    penalty: Array
    freedom: Array

    @property
    def errors(self) -> Array:
        """The standard error of each entry."""
        return np.linalg.norm(self.root, axis=1)


def squares(rows: Array, values: Array) -> float:
    """‖Ax − b‖², from the rows [A | b]."""
    return float(np.sum((rows[:, :-1] @ values - rows[:, -1]) ** 2))


def safe_share(old: Array, new: Array) -> float:
    """The share of a step that changes no nonlinear parameter by more than a set factor."""
    ratios = np.divide(new, old, out=np.ones(len(old)), where=old != 0)
    allowed = np.clip(ratios, 1 / _STRIDE, _STRIDE)
    far = ratios != allowed
    return float(np.min((allowed[far] - 1) / (ratios[far] - 1), initial=1.0))


def roughness(shape: Sequence[int], order: int = 3) -> list[Array]:
    """For each axis of some weights, the matrix of their differences along it."""
    eyes = [np.eye(count) for count in shape]
    return [
        dense_kron([*eyes[:i], np.diff(eye, order, axis=0), *eyes[i + 1 :]])
        for i, eye in enumerate(eyes)
    ]


def joint_fit(rows: Array, prior: JointPrior) -> JointFit:
    """Fit Ax = b, given as rows [A | b] whose errors are independent and of variance 1."""
    count, sizes = rows.shape[1] - 1, column_sizes(rows[:, :-1])
    # In the eigenvectors of the penalties, the prior is diagonal.
    turn, spectra = np.diag(1 / sizes), []
    for places in prior.splines:
        size = np.sqrt(np.mean(np.sum(rows[:, places.ravel()] ** 2, axis=0))) or 1.0
        axes = [np.linalg.svd(roughness([n])[0])[1:] for n in places.shape]
        turn[np.ix_(places.ravel(), places.ravel())] = dense_kron([v.T for _, v in axes]) / size
        for i, (singular, _) in enumerate(axes):
            spectra.append(np.zeros(count))
            spectra[-1][np.moveaxis(places, i, -1)] = np.r_[singular**2, 0, 0, 0]
    for places in prior.effects:
        turn[places, places] = 1 / np.sqrt(np.mean(sizes[places] ** 2))
        spectra.append(np.isin(range(count), places).astype(float))
    ties = np.c_[prior.constraints @ turn, prior.levels]
    ties *= _STIFF / np.linalg.norm(ties[:, :-1], axis=1, keepdims=True)
    data = triangular(np.c_[rows[:, :-1] @ turn, rows[:, -1]])
    tied, penalties = (
        triangular(np.vstack([data, ties])),
        np.reshape(spectra, (len(spectra), count)),
    )
    precision = _strengths(tied, penalties) @ penalties
    smooth = np.sqrt(precision + _VAGUE**2)[:, None] * np.eye(count, count + 1)
    factor = triangular(np.vstack([tied, smooth]))
    inverse = linalg.solve_triangular(factor[:-1, :-1], np.eye(count))
    root, back = turn @ inverse, linalg.block_diag(np.linalg.inv(turn), 1.0)
    values, (low, high) = root @ factor[:-1, -1], prior.limits
    if np.any(values < low) or np.any(values > high):
        matrix = factor[:-1, :-1] @ back[:-1, :-1]
        units = column_sizes(matrix)
        values = bounded(matrix / units, factor[:-1, -1], low * units, high * units) / units
    seen = data[:, :-1] @ inverse
    freedom = np.einsum("ij,ji->i", root, seen.T @ data[:, :-1] @ back[:-1, :-1])
    return JointFit(np.clip(values, low, high), root, np.vstack([ties, smooth]) @ back, freedom)


def _strengths(factor: Array, penalties: Array) -> Array:
    """Of each penalty, by Wood and Fasiolo's generalised Fellner-Schall iteration."""
    strengths, count = np.full(len(penalties), 1e-4), len(factor) - 1
    for _ in range(_MOST_STEPS * bool(len(penalties))):
        precision = strengths @ penalties + _VAGUE**2
        prior = np.diag(np.r_[np.sqrt(precision), 0])
        whole = linalg.lapack.dtpqrt(count + 1, min(count + 1, 16), factor, prior)[0]
        inverse = linalg.lapack.dtrtri(np.triu(whole[:-1, :-1]))[0]
        learnt = penalties @ (1 / precision - np.sum(inverse**2, axis=1))
        ratios = np.maximum(learnt, 0) / (penalties @ (inverse @ whole[:-1, -1]) ** 2 + 1e-300)
        before, strengths = strengths, np.clip(strengths * ratios, *_STRENGTHS)
        if np.allclose(strengths, before, rtol=_SETTLED, atol=0):
            break
    return strengths
