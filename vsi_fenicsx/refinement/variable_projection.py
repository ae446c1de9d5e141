"""Eliminate a segment's start from its linearised misfit, to leave a small problem in the terms.

This is variable projection. For each coefficient, block conjugate gradients find the change of
the start that best imitates it. What cannot be imitated is what the data says of the coefficient.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.limited_memory import Secants
from vsi_fenicsx.refinement.multiple_shooting import Segment
from vsi_fenicsx.refinement.observation_operator import Residuals
from vsi_fenicsx.refinement.trajectory import Derivatives

_MOST_ITERATIONS = 30
_FORCING = 0.005  # iterations end when they add less than this share to the gain
_ROUGHEST = 0.2
DOUBTS = 2


class Linearised:
    """A segment's misfit, to first order in its trajectory. All calls are collective.

    A Gram matrix has a row for each coefficient, one for the residual, and `DOUBTS` for the
    window's doubts. The misfit after a step δ is v·Gv with v = (δ, 1, 0, 0).

    Args:
        weights: Of each field's squares.
        accuracy: Iterations end when they change no curvature by this share.
    """

    def __init__(self, segment: Segment, weights: Array, accuracy: float) -> None:
        self.segment, self._weights, self._accuracy = segment, weights, accuracy
        self._experiment, self._layout = segment.window.experiment, segment.layout
        self._entry_weights = weights[segment.layout.owners, None]
        self._derivatives = Derivatives(segment.trajectory, self._experiment.columns)

    def frames(self, controls: Array, keys: Sequence[Key] = ()) -> Array:
        """How the frames change in each direction."""
        return self._derivatives.tangent(*self._layout.split(controls), keys)

    def weighed(self, frames: Array, index: int) -> Array:
        """The gradient of half the weighted squares of one frame's samples."""
        normal = self._experiment.observer.normal(self.segment.window.frames[index])
        return self._weights[:, None] * self._experiment.level.exchange.apply(normal, frames[index])

    @cached_property
    def data_loads(self) -> Array:
        """The same for the residual and for each doubt, in all frames."""
        window, observer = self.segment.window, self._experiment.observer
        loads = [observer.loads(window.frames, r) for r in (self.segment.residuals, *window.doubts)]
        loads += [np.zeros_like(loads[0])] * (1 + DOUBTS - len(loads))
        return self._weights[:, None] * np.stack(loads, axis=-1)

    def pulled_back(self, loads: Array, corrections: Array) -> Array:
        """The gradient by the controls, from that by the frames and from the prior."""
        pulled = self._layout.join(*self._derivatives.adjoint(loads))
        return pulled + self._entry_weights * self._layout.prior(corrections)

    def directions(self, keys: Sequence[Key]) -> Array:
        """The best change of the controls with each coefficient, as far as it is known."""
        zero = self._layout.zeros(1)[:, 0]
        return np.column_stack([*(self.segment.responses.get(key, zero) for key in keys), zero])[
            :, :-1
        ]

    def gram(self, keys: Sequence[Key], *, goal: float | None) -> tuple[Array, Array]:
        """The Gram matrix, and the change of the controls that goes with each of its rows.

        Args:
            goal: The decrease of the misfit that is too small to iterate for. If None, the
                controls are not fitted further, and the matrix overstates each curvature.
        """
        count, layout = len(keys), self._layout
        controls = layout.zeros(count + 1 + DOUBTS)
        if goal is not None:
            controls[:, :count] = self.directions(keys)
        gram = np.zeros((controls.shape[1],) * 2)
        loads = np.zeros((*self.data_loads.shape[:-1], count))
        if keys:
            loads = self.frames(controls[:, :count], keys)
            gram[count:, :count] = -_inner(self.data_loads, loads)
            for i in range(len(loads)):
                weighed = self.weighed(loads, i)
                gram[:count, :count] += _inner(loads[i], weighed)
                loads[i] = weighed
            gram[:count, count:] = gram[count:, :count].T
        corrections = controls.copy()
        corrections[:, count] = self.segment.controls[:, 0]
        penalties = self._entry_weights * layout.prior(corrections)
        gram = self._experiment.comm.allreduce(gram + corrections.T @ penalties)
        gram[count, count] = self._weights @ self.segment.misfit
        if goal is None:
            return gram, controls
        if not np.isfinite(gram).all():
            raise ComputationError("A term has no finite derivative on the trajectory.")
        loads = np.concatenate([loads, -self.data_loads], axis=-1)
        gradients = self.pulled_back(loads, corrections)
        del loads
        self._minimise(gram, controls, gradients, count, goal)
        self.segment.responses.update(zip(keys, controls.T, strict=False))
        return gram, controls

    def fitted_to(self, values: Residuals) -> Array:
        """Roughly the change of the controls that best follows these values at the sites."""
        loads = self._experiment.observer.loads(self.segment.window.frames, values) * self._weights
        controls = self._layout.zeros(1)
        gradient = self.pulled_back(-loads[..., None], controls)
        self._minimise(np.zeros((1, 1)), controls, gradient, 0, 1.0)
        return controls

    def _curvature(self, controls: Array) -> Array:
        loads = self.frames(controls)
        for i in range(len(loads)):
            loads[i] = self.weighed(loads, i)
        return self.pulled_back(loads, controls)

    def _minimise(
        self, gram: Array, controls: Array, gradients: Array, count: int, goal: float
    ) -> None:
        """Block conjugate gradients, in place, on those mixtures of rows that still improve."""
        total, first = self._experiment.comm.allreduce, gram[count, count]
        found = Secants(controls[:, :0], controls[:, :0])
        gains = total(gradients.T @ self._precondition(gradients))
        for _ in range(_MOST_ITERATIONS):
            scales = self._scales(gram, count, goal + _FORCING * (first - gram[count, count]))
            sizes, mixtures = np.linalg.eigh(scales.T @ gains @ scales)
            if not (sizes > 1).any():
                break
            search = self._precondition(gradients @ (scales @ mixtures[:, sizes > 1]))
            search -= found.directions @ total(found.images.T @ search)
            image = self._curvature(search)
            basis = whitening(total(search.T @ image))
            search, image = search @ basis, image @ basis
            found = Secants(np.hstack([found.directions, search]), np.hstack([found.images, image]))
            steps = total(search.T @ gradients)
            controls -= search @ steps
            gradients -= image @ steps
            gains = steps.T @ steps
            gram -= gains
        if found.images.shape[1]:
            root = np.sqrt(self._weights.sum())
            self.segment.memory.learn(Secants(found.directions * root, found.images / root))

    def _scales(self, gram: Array, count: int, goal: float) -> Array:
        """Mixtures of the rows, each so large that it is worth improving if it gains over 1.

        As in any inexact Newton method, a step that promises much need only be rough. Noise alone
        promises 1 for each coefficient.
        """
        basis = whitening(gram[:count, :count])
        promised = np.sum((gram[count, :count] @ basis) ** 2)
        accuracy = np.clip(self._accuracy * promised / max(count, 1), self._accuracy, _ROUGHEST)
        scales = np.zeros((len(gram), count + 1))
        scales[:count, :count] = basis / np.sqrt(accuracy)
        scales[count, count] = (goal + _FORCING * promised) ** -0.5
        return scales

    def _precondition(self, gradients: Array) -> Array:
        return self.segment.memory.solve(gradients, self._guess) / self._weights.sum()

    def _guess(self, gradients: Array) -> Array:
        return self._layout.precondition(gradients) * (self._weights.sum() / self._entry_weights)


def whitening(gram: Array) -> Array:
    """A square B with BᵀGB = 1, except that columns are zero where G is singular."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 0))
    sizes = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / sizes / sizes[:, None])
    return vectors / sizes[:, None] / np.sqrt(np.where(values > 1e-12, values, np.inf))


def _inner(a: Array, b: Array) -> Array:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])
