"""From an equation's imbalance at the data to the error of its trajectory, wave by wave.

The error follows the equations' mean linear part, as that of a whole simulation would. It is also
damped at the data's own rate, and beyond any growth, so that it cannot drift away. Each wave is
then scaled so that noise comes out as large as it went in. So no model gains by hiding noise, nor a
hidden field by imitating the time derivative.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array, Indices, midpoints
from vsi_fenicsx.core.errors import ComputationError

_FREQUENCIES = 24
_QUINTIC = np.array([802, -93, 11]) / 720  # the rule's weights, from the middle outwards


class ErrorFilter:
    """By the trapezoidal rule.

    Args:
        matrices: For each shell of waves, the linear part. The watched fields come first.
        shells: That of each wave.
        steps: Between the frames.
    """

    def __init__(
        self, matrices: Array, shells: Indices, watched: int, rate: float, steps: Array
    ) -> None:
        if not np.isfinite(matrices).all():
            raise ComputationError("A term has no derivative for these hidden fields.")
        growth = np.maximum(np.linalg.eigvals(matrices).real.max(axis=1), 0)
        self._unit, self._own = np.eye(matrices.shape[1]), slice(watched)
        damped = matrices - (rate + growth)[:, None, None] * self._unit
        self._steps = [float(f"{step:.9g}") for step in steps]
        self._inverse = cache(
            lambda h: np.linalg.inv(self._unit - h / 2 * damped)[shells].transpose(1, 2, 0).copy()
        )
        self._scales = self._noise_gains(matrices, damped)[shells].T[:, None] ** -0.5

    def _noise_gains(self, matrices: Array, damped: Array) -> Array:
        """By shell and watched field, the mean square that unit white noise comes out with."""
        step = float(np.median(self._steps))
        edges = np.r_[0, np.geomspace(np.pi / len(self._steps), np.pi, _FREQUENCIES)]
        halves = midpoints(edges) / 2  # of the phase in one step
        rule = np.cos(np.outer(halves, [1, 3, 5])) @ _QUINTIC

        def response(matrices: Array, weights: Array) -> NDArray[Any]:
            change = 2j * np.sin(halves)[:, None, None] * self._unit
            whole = change - step * weights[:, None, None] * matrices[:, None]
            return np.linalg.inv(whole)[..., self._own, self._own]

        transfer = response(damped, np.cos(halves)) @ np.linalg.inv(response(matrices, rule))
        return np.einsum("sfij,f->si", np.abs(transfer) ** 2, np.diff(edges) / np.pi)

    def __call__(self, imbalances: Array, starts: Array | None = None) -> Array:
        """The errors, shaped (cases, watched fields, frames, waves).

        Args:
            imbalances: Shaped (cases, fields, intervals, waves). The free fields may be left out.
            starts: The errors in the first frame, shaped (cases, watched fields).
        """
        (cases, given, intervals, waves), watched = imbalances.shape, self._own.stop
        state, found = (
            np.zeros((cases, len(self._unit), waves)),
            np.empty((cases, watched, intervals + 1, waves)),
        )
        found[:, :, 0] = state[:, self._own] = 0.0 if starts is None else starts[..., None]
        for i, step in enumerate(self._steps):
            twice = 2 * state
            twice[:, :given] += imbalances[:, :, i]
            state = np.einsum("ijw,cjw->ciw", self._inverse(step), twice) - state
            found[:, :, i + 1] = state[:, self._own]
        return self._scales * found
