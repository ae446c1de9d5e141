"""The readings as a trajectory is fitted to them: restored, pooled in time, with their noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import GridSnapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.measurement.coverage import Samples
from vsi_fenicsx.measurement.grid_survey import detail_in_time
from vsi_fenicsx.measurement.model import MeasurementModel
from vsi_fenicsx.measurement.pooling import pooled
from vsi_fenicsx.measurement.splines import Axis

_LEAST_FRAMES = 128  # a series is not pooled into fewer
_FRAMES_AN_INTERVAL = 2  # of the splines that follow it in time
_MOST_POOLED = 4e6  # samples, as they are held in memory
_PROBE = {1: 4096, 2: 64, 3: 16}


@dataclass(frozen=True)
class SampleNoise:
    """What the measurement model says of one field's samples.

    Attributes:
        shared: The covariance of neighbours in a frame, which is no sign of misfit.
        inflation: How many times less its slow, long waves tell than independent samples would.
    """

    size: float
    shared: float = 0.0
    inflation: float = 1.0


def observed(
    problem: Problem, index: int, may_pool: bool
) -> tuple[Samples, list[int], Mapping[str, SampleNoise]]:
    """One experiment's samples, the frames to use, and each field's noise if known. Collective."""
    data, frames = problem.experiments[index], list(problem.frames[index])
    if not problem.measurements or not isinstance(data, GridSnapshots):
        return data, frames, {}
    model, count = problem.measurements[index], len(frames)
    if (
        may_pool
        and count > 2 * _LEAST_FRAMES
        and np.ptp(np.diff(data.times[frames])) < 4 * np.median(np.diff(data.times[frames]))
    ):
        sizes = {name: noise.size for name, noise in model.noise.items()}
        needed = max(
            _FRAMES_AN_INTERVAL * detail_in_time(data, frames, sizes, problem.comm), _LEAST_FRAMES
        )
        if 2 * needed <= count and needed * np.prod([len(x) for x in data.axes]) <= _MOST_POOLED:
            with together(problem.comm):
                data, frames = pooled(data, frames, needed), list(range(needed))
    return (
        data,
        frames,
        {
            name: _sample_noise(model, name, data.dim, count, count / len(frames))
            for name in data.names
        },
    )


def _sample_noise(
    model: MeasurementModel, name: str, dim: int, frames: int, pooling: float
) -> SampleNoise:
    noise, rng = model.noise[name], np.random.default_rng(0)
    lasting = (1 + noise.memory) / (1 - noise.memory)  # frames that count as one
    shape = (_PROBE[dim],) * dim
    drawn = noise.changing.draw(shape, rng) / np.sqrt(max(pooling / lasting, 1)) + noise.grain.draw(
        shape, rng
    )
    blurred = model.distortion is not None and model.distortion.blur.any()
    if noise.is_white and not (blurred or noise.memory or noise.grain.variance):
        return SampleNoise(noise.size / np.sqrt(pooling))
    if model.distortion is not None and blurred:
        ring = tuple(Axis(np.arange(float(n)), n) for n in shape)
        drawn = replace(model.distortion, axes=ring).sharpened(drawn)
    shared = max(np.mean(drawn * np.roll(drawn, 1, axis)) for axis in range(dim))
    slow = sum(
        (texture.white + texture.smooth * (2 * np.sqrt(np.pi) * texture.length) ** dim)
        * repeats
        / pooling
        for texture, repeats in ((noise.changing, lasting), (noise.grain, frames))
    )
    return SampleNoise(
        float(drawn.std()), max(float(shared), 0.0), max(float(slow / drawn.var()), 1.0)
    )
