"""Put fits of the same data on one level, so that none wins by letting less noise through."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.hidden.driven_residual import DrivenResidual

_MOST = 2.0


def levelled(record: Mapping[str, Any], residuals: Sequence[DrivenResidual]) -> dict[str, Any]:
    """A fit's record, with its squares as if noise came out exactly as it went in."""
    score, passed = record["score"], np.array([*map(_passed, residuals)])
    scales = (passed * score["yardstick"]["scales"]).tolist()
    own = {"squares": (score["squares"] / passed).tolist()}
    return {**record, "score": score | own | {"yardstick": score["yardstick"] | {"scales": scales}}}


def _passed(residual: DrivenResidual) -> Array:
    """For each field, the share of the squares of a draw of noise that reaches the errors."""
    stage, roles = residual.course.stage, residual.course.roles
    try:
        drawn = residual.noisier.errors - residual.errors
    except ComputationError:
        return np.ones(len(residual.names))
    noise = np.array([stage.noise[roles.measurement(name)] for name in residual.names])
    given = stage.tested(stage.loads(noise))[..., : stage.clear] / stage.sample
    # The charge for the starts stays.
    expected = (1 + len(residual.responses) / drawn[..., 0].size) * np.sum(given**2, axis=(1, 2))
    shares = np.divide(
        np.sum(drawn**2, axis=(1, 2)), expected, np.ones(len(given)), where=expected > 0
    )
    return np.clip(shares, 1 / _MOST, _MOST)
