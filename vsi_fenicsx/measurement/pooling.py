"""Average runs of frames where there are far more than the signal needs, and say what is left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.grid_survey import detail_in_time
from vsi_fenicsx.measurement.model import MeasurementModel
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
    data: Snapshots, frames: Sequence[int], model: MeasurementModel, may_pool: bool
) -> tuple[Snapshots, Sequence[int], Mapping[str, SampleNoise]]:
    """A grid's samples, the frames of them to use, and each field's noise. Collective."""
    count, steps = len(frames), np.diff(data.times[list(frames)])
    if may_pool and count > 2 * _LEAST_FRAMES and np.ptp(steps) < 4 * np.median(steps):
        sizes = {name: noise.size for name, noise in model.noise.items()}
        needed = max(_FRAMES_AN_INTERVAL * detail_in_time(data, frames, sizes), _LEAST_FRAMES)
        if 2 * needed <= count and needed * np.prod([len(x) for x in data.axes]) <= _MOST_POOLED:
            with together(data.comm):
                data, frames = pooled(data, frames, needed), range(needed)
    pooling = count / len(frames)
    return data, frames, {n: _sample_noise(model, n, data.dim, count, pooling) for n in data.names}


def pooled(data: Snapshots, frames: Sequence[int], count: int) -> Snapshots:
    """The means of `count` runs of `frames`, at their mean times. Rank-local."""
    runs = np.array_split(np.asarray(frames), count)

    def mean(name: str, run: Sequence[int]) -> np.ndarray:
        values = np.array([data.read(name, frame) for frame in run])
        with np.errstate(invalid="ignore"):
            return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)

    fields = {name: np.array([mean(name, run.tolist()) for run in runs]) for name in data.names}
    return replace(data, times=np.array([data.times[run].mean() for run in runs]), fields=fields)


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
