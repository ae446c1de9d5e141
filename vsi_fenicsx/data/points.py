"""Turn scattered samples into snapshots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.arrays import coordinate, numeric
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import choose_fields, split_unit
from vsi_fenicsx.data.snapshots import AXES, PointSnapshots
from vsi_fenicsx.data.units import delivered


def from_points(
    *,
    t: ArrayLike,
    points: Any,
    fields: Mapping[str, Any],
    source: str = "the data",
    notes: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> PointSnapshots:
    """Snapshots at scattered points. Give every rank the same ones.

    Args:
        t: The times.
        points: One (n, dim) array for all frames, or a list with one for each frame. Only fixed
            points on a line may be a plain vector.
        fields: By name, the n values of each frame. NaN marks a missing value.
        source: What to call the data in messages.
        notes: Remarks to keep with the data.
        units: Of t, x, y, z and the fields, by name.
    """
    times, remarks = coordinate(t, "t", source), list(notes)
    if not hasattr(points, "__len__") or len(points) == 0:
        raise InputError(f"{source} has no points. Give an (n, dim) array of them.")
    first = numeric(points[0] if isinstance(points, Sequence) else np.asarray(points)[0], source)
    if first.ndim < 2:
        clouds = [_cloud(points, f"{source}: points")] * len(times)
    else:
        _check_count(points, len(times), f"{source}: points")
        labels = [f"{source}: points at t = {time:g}" for time in times]
        clouds = [_cloud(cloud, label) for cloud, label in zip(points, labels, strict=True)]
    if len({cloud.shape[1] for cloud in clouds}) > 1:
        raise InputError(f"{source}: the points of all frames must have the same dimension.")
    check_size(len(times), [max(map(len, clouds))], len(fields), source)

    step = -1 if times[0] > times[-1] else 1
    values, chosen = {}, choose_fields(fields, None, source, remarks)
    for name, key in chosen.items():
        label = f"{source}: field {name!r}"
        _check_count(fields[key], len(times), label)
        values[name] = [_real(frame, label) for frame in fields[key]]
        for time, frame, cloud in zip(times, values[name], clouds, strict=True):
            if frame.shape != (len(cloud),):
                raise InputError(
                    f"{label} has shape {frame.shape} at t = {time:g}, where there are "
                    f"{len(cloud)} points. Give one value for each point."
                )
    names = {axis: axis for axis in ("t", *AXES[: clouds[0].shape[1]])} | chosen
    data = PointSnapshots(
        times=times[::step],
        points=clouds[::step],
        fields={name: frames[::step] for name, frames in values.items()},
        source=source,
        notes=tuple(remarks),
        **delivered({key: split_unit(key)[1] for key in fields} | dict(units or {}), names),
    )
    for axis, low, high in zip(AXES, *data.box, strict=False):
        if low == high:
            raise InputError(
                f"{source}: all points have the same {axis}. Leave that coordinate out."
            )
    return data


def _check_count(frames: Any, count: int, label: str) -> None:
    found = len(frames) if hasattr(frames, "__len__") else 0
    if found != count:
        raise InputError(f"{label} has {found} frames for {count} times. Give one for each time.")


def _real(values: Any, label: str) -> Array:
    array = np.asarray(numeric(values, label))
    if np.iscomplexobj(array):
        raise InputError(f"{label} is complex. Give its real part, or both parts separately.")
    return array.astype(np.float64, copy=False)


def _cloud(points: Any, label: str) -> Array:
    cloud = _real(points, label)
    cloud = cloud[:, None] if cloud.ndim == 1 else cloud
    if cloud.ndim != 2 or not 1 <= cloud.shape[1] <= 3 or len(cloud) == 0:
        raise InputError(
            f"{label} have shape {cloud.shape}. It must be (n, dim), with n above 0 and dim from "
            "1 to 3."
        )
    if not np.isfinite(cloud).all():
        raise InputError(f"{label} are not all finite. Leave out those without a position.")
    if np.diff(np.sort(cloud[:, 0])).all():  # much quicker than sorting the points
        return cloud
    ordered = cloud[np.lexsort(cloud.T)]
    if (repeats := ordered[1:][(ordered[1:] == ordered[:-1]).all(axis=1)]).size:
        raise InputError(
            f"{label} hold {tuple(repeats[0].tolist())} more than once. Average those samples, "
            "or give replicates as separate experiments."
        )
    return cloud
