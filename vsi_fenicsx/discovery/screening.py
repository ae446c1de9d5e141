"""Refuse samples that no method can use, and set aside frames that were lost."""

from collections.abc import Sequence

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.measurement.coverage import present_counts
from vsi_fenicsx.measurement.survey import pilot_frames

_LEAST_AXIS = 3


def require_long_axes(data: Snapshots) -> None:
    """Refuse a grid that is too thin for a second derivative."""
    for name, axis in zip(AXES, data.axes, strict=False):
        if len(axis) < _LEAST_AXIS:
            raise InputError(
                f"{data.source} has {len(axis)} samples along {name}, but a second derivative "
                f"needs {_LEAST_AXIS}. Leave that axis out, or give more samples."
            )


def usable_frames(data: Snapshots, frames: Sequence[int]) -> tuple[list[int], bool]:
    """The frames with a fair share of their samples, and whether they have gaps. Collective."""
    least = _LEAST_AXIS**data.dim
    present, missing = present_counts(data, frames)
    enough = present >= max(least, 0.25 * np.quantile(present, 0.75))
    if enough.sum() < 2:
        raise InputError(
            f"{data.source} has {enough.sum()} frames with {least} or more samples of "
            "every field, but needs 2. Give more samples, or leave out a field that is all NaN "
            "with --fields."
        )
    return np.asarray(frames)[enough].tolist(), bool(missing[enough].any())


def require_varying_fields(problem: Problem) -> None:
    """Refuse a field that has one value throughout every experiment. Collective."""
    low, high = np.full((2, len(problem.fields)), np.inf) * [[1], [-1]]
    for choose in (pilot_frames, list):
        for data, frames in zip(problem.experiments, problem.frames, strict=True):
            ranges = _ranges(data, problem.fields, choose(frames))
            low = np.minimum(low, ranges[..., 0].min(0))
            high = np.maximum(high, ranges[..., 1].max(0))
        if np.all(low != high):
            return
    flat = int(np.argmax(low == high))
    raise InputError(
        f"The field {problem.fields[flat]!r} is constant ({low[flat]:g} everywhere), so it says "
        "nothing of an equation. Leave it out with --fields."
    )


def _ranges(data: Snapshots, fields: Sequence[str], frames: Sequence[int]) -> Array:
    def extremes(frame: int) -> list[tuple[float, float]]:
        values = (data.read(name, frame) for name in fields)
        return [(np.nanmin(u, initial=np.inf), np.nanmax(u, initial=-np.inf)) for u in values]

    return np.concatenate(data.over_frames(extremes, frames))


def require_finite_columns(columns: Array, names: Sequence[str], source: str) -> None:
    """Name the first term whose column is not finite."""
    finite = np.isfinite(columns).reshape(-1, columns.shape[-1]).all(axis=0)
    for name, good in zip(names, finite, strict=False):
        if not good:
            raise InputError(
                f"The term {name!r} is not finite on {source}. Check it for a division by zero, or "
                "a root or logarithm of a negative value, or rescale very large data."
            )
