"""The paper's selection: backward elimination with an F-test, on a triangular factor of [Ξ | y]."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Priors, Subset, bounded
from vsi_fenicsx.selection.triangular import column_sizes, least_squares, triangular

# Below this share of ‖y‖², a loss is round-off, and the ratio of two of them means nothing.
_LOSS_FLOOR = 1e-20
_ALPHAS = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)
# With some 30 terms left out, no threshold here drops a term that lowers the loss 30-fold.
_RAISED = (20.0, 50.0, 100.0, 200.0, 500.0, 1000.0)
PUBLISHED = (1.0, 10.0)


@dataclass(frozen=True)
class Model:
    """Some columns, their coefficients, and the squared residual."""

    subset: Subset
    coefficients: Array
    loss: float


def model_of(factor: Array, subset: Iterable[int], coefficients: Array) -> Model:
    """The model with these coefficients."""
    columns = list(subset)
    residual = factor[:, -1] - factor[:, columns] @ coefficients
    return Model(tuple(columns), coefficients, float(residual @ residual))


def ordinary(factor: Array, subset: Iterable[int], priors: Priors) -> Model:
    """Least squares on some columns, within any bounds."""
    columns = list(subset)
    matrix, target = factor[:, columns], factor[:, -1]
    coefficients = least_squares(matrix, target)
    low, high = priors.limits(columns)
    if np.any(coefficients < low) or np.any(coefficients > high):
        units = (np.linalg.norm(target) or 1.0) / column_sizes(matrix)
        scale = np.linalg.norm(target) or 1.0
        coefficients = units * bounded(
            matrix * units / scale, target / scale, low / units, high / units
        )
    return model_of(factor, columns, coefficients)


def stepwise(factor: Array, priors: Priors, alphas: Sequence[float], epsilon: float) -> list[Model]:
    """The model of each iteration. The last is the answer."""
    candidates = factor.shape[1] - 1
    history = [ordinary(factor, range(candidates), priors)]
    floor = _floor(factor)

    def reduced(model: Model, alpha: float) -> Model | None:
        sizes = {
            j: abs(c)
            for j, c in zip(model.subset, model.coefficients, strict=True)
            if j not in priors.kept
        }
        for smallest in sorted(sizes.values()):
            group = {j for j, size in sizes.items() if smallest <= size <= smallest + epsilon}
            smaller = ordinary(factor, (j for j in model.subset if j not in group), priors)
            # The published n − p is 0 at the first iteration, which would accept anything.
            scatter = max(model.loss, floor) / max(candidates - len(model.subset), 1)
            if (smaller.loss - model.loss) / len(group) < alpha * scatter:
                return smaller
        return None

    for alpha in alphas:
        while (smaller := reduced(history[-1], alpha)) is not None:
            history.append(smaller)
    return history


def alphas_before_jump(factor: Array, priors: Priors, epsilon: float) -> tuple[float, ...]:
    """The published thresholds, and a higher one if the loss jumps by more where that stops.

    An error of discretisation, or noise in a column, is not scatter: one false term can take up
    most of it. Such a term passes the F-test, but is worth far less than any true term.
    """
    floor = _floor(factor)

    def jump(alphas: tuple[float, ...]) -> float:
        model = stepwise(factor, priors, alphas, epsilon)[-1]
        losses = [
            ordinary(factor, (j for j in model.subset if j != dropped), priors).loss
            for dropped in set(model.subset) - set(priors.kept)
        ]
        return min(losses, default=0.0) / max(model.loss, floor)

    return max([PUBLISHED, *((*PUBLISHED, alpha) for alpha in _RAISED)], key=jump)


def _floor(factor: Array) -> float:
    return float(_LOSS_FLOOR * np.sum(factor[:, -1] ** 2) + np.finfo(float).tiny)


def cross_validated(
    folds: Array, values: Sequence[float], fit: Callable[[Array, float], Model]
) -> float:
    """The last of `values` that predicts held-out folds within a standard error of the best."""
    errors = np.zeros((len(values), len(folds)))
    for j, held in enumerate(folds):
        rest = triangular(np.delete(folds, j, axis=0).reshape(-1, folds.shape[-1]))
        for i, value in enumerate(values):
            model = fit(rest, value)
            errors[i, j] = model_of(held, model.subset, model.coefficients).loss
    means = errors.mean(axis=1)
    margin = errors[np.argmin(means)].std() / np.sqrt(len(folds))
    margin += _LOSS_FLOOR * np.sum(folds[..., -1] ** 2)
    return float(values[np.flatnonzero(means <= means.min() + margin)[-1]])


def cross_validated_alphas(folds: Array, priors: Priors, epsilon: float) -> tuple[float, float]:
    """α = 1, and then the α that cross-validation prefers."""
    return 1.0, cross_validated(
        folds, _ALPHAS, lambda factor, alpha: stepwise(factor, priors, (1.0, alpha), epsilon)[-1]
    )
