"""Ridge and LASSO regression on a triangular factor of [Ξ | y], for comparison."""

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Priors, bounded
from vsi_fenicsx.selection.stepwise import Model, model_of, ordinary
from vsi_fenicsx.selection.triangular import column_sizes, triangular


def ridge(factor: Array, priors: Priors, penalty: float) -> Model:
    """Minimise the loss + penalty · Σ θ². Protected terms carry no penalty."""
    count = factor.shape[1] - 1
    extra = np.sqrt(penalty) * np.delete(np.eye(count, count + 1), priors.kept, axis=0)
    fit = ordinary(np.vstack([factor, extra]), range(count), priors)
    return model_of(factor, fit.subset, fit.coefficients)


def lasso(factor: Array, priors: Priors, penalty: float) -> Model:
    """Minimise the loss + penalty · Σ |θ|. Protected terms carry no penalty.

    The dual is least squares in a box: each term's overlap with the residual is at most half the
    penalty, and only terms at that limit are in the model.
    """
    count, sizes = factor.shape[1] - 1, column_sizes(factor)
    square = triangular(np.vstack([factor / sizes, 1e-10 * np.eye(count + 1)]))
    limits = penalty / 2 / sizes[:-1] / sizes[-1]
    limits[list(priors.kept)] = 0.0
    limits += 1e-150
    inverse, target = np.linalg.inv(square[:-1, :-1]), square[:-1, -1]
    overlaps = bounded(inverse.T, target, -limits, limits)
    active = np.flatnonzero(np.abs(overlaps) >= limits * (1 - 1e-9))
    small = triangular(square[:, [*active, -1]])
    upper = small[:-1, :-1]
    scaled = np.linalg.solve(upper, small[:-1, -1] - np.linalg.solve(upper.T, overlaps[active]))
    return model_of(factor, active.tolist(), scaled * sizes[-1] / sizes[active])


def penalties(factor: Array, regression: str) -> list[float]:
    """Penalties to cross-validate, from next to none to one that flattens the model."""
    columns, target = factor[:, :-1], factor[:, -1]
    top = (
        np.sum(columns**2) if regression == "ridge" else 2 * np.abs(target @ columns).max(initial=0)
    )
    return (top * np.logspace(-14, 0, 29)).tolist()
