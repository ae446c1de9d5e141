"""The one score, for trajectories: all samples form one band. docs/refinement.md states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.refinement.residual import Residual
from vsi_fenicsx.selection import constants

_ROUND_OFF = 1e-16  # a share of the signal


@dataclass(frozen=True)
class Yardstick:
    """What all models of the same samples are measured with. Sums of squares are scaled.

    Attributes:
        scales: For each experiment, one over the variance of each field's residuals.
        noise: N, the sum of squares that is noise.
        chance: What noise alone puts into `freedom` independent values.
        floor: F, the misfit that no term gains by explaining.
        signal: S, the sum of squares of all that happens in the data.
    """

    scales: Sequence[Array]
    noise: float
    chance: float
    floor: float
    signal: float
    freedom: float

    @classmethod
    def of(cls, residuals: Sequence[Residual]) -> Self:
        """With the noise that these residuals show. Collective."""
        scatters = [residual.scatter for residual in residuals]
        noise = signal = 0.0
        for residual, scatter in zip(residuals, scatters, strict=True):
            noise += np.sum(np.maximum(residual.squares - scatter.excess, 0) / scatter.variance)
            signal += np.sum((scatter.change + scatter.excess) / scatter.variance)
        most = constants.FREEDOM * len(residuals[0].names)
        freedom = min(sum(scatter.freedom for scatter in scatters), most)
        variance = noise / sum(scatter.counts.sum() for scatter in scatters)
        inflation = max(scatter.inflation for scatter in scatters)
        return cls(
            [1 / scatter.variance for scatter in scatters],
            float(noise),
            float(freedom * inflation * variance + _ROUND_OFF * signal),
            float(max(scatter.precision for scatter in scatters) ** 2 * signal),
            float(signal),
            freedom,
        )

    def left(self, loss: float) -> float:
        """L + F, the misfit that counts."""
        return max(loss - self.noise, 0.0) + self.chance + self.floor

    def headroom(self, loss: float) -> float:
        """What a model that left only noise would take off the score.

        A loss below the noise's goes on along the tangent, where the score is plain χ².
        """
        least = self.chance + self.floor
        below = min(loss - self.noise, 0.0) / least
        return self.freedom * float(np.log(self.left(loss) / least) + below)

    def slope(self, loss: float) -> float:
        """That of the score against the loss."""
        return self.freedom / self.left(loss)

    def occam(self, loss: float, share: float) -> float:
        """Occam's factor of a term, of whose effect the controls cannot imitate this share."""
        return float(np.log1p(share * self.signal * self.slope(loss)))
