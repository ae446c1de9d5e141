"""What stacks of images share, from any format: channels, colour, and the steps they lack."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_scratch, check_size
from vsi_fenicsx.data.naming import matches
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.raw import RawArray, RawFile
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables
from vsi_fenicsx.data.views import Picked

_SQUARE = 1e-3  # resolutions are stored as rounded fractions
_LOSSY_TINT = 4  # 8-bit levels by which rounding in YCbCr can part the channels of a grey


@dataclass
class Calibration:
    """What a file says of its axes.

    Attributes:
        ticks: The number of frame intervals to each image.
        aspect: A pixel's height over its width.
    """

    steps: dict[str, float] = field(default_factory=dict)
    times: Any = None
    ticks: Any = None
    aspect: float = 1.0
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def channels(stack: Any, order: str, path: Path) -> dict[str, Any]:
    """One field u, or C1, C2 and so on along the axis c."""
    if "c" not in order:
        return {"u": stack}
    axis = order.index("c")
    check_size(1, (), stack.shape[axis], str(path))
    return {f"C{i + 1}": Picked(stack, axis, i) for i in range(stack.shape[axis])}


def stated_order(shape: Sequence[int], options: ReadOptions, path: Path) -> str | None:
    """--axis-order, for one file. In a series, t may stand for the files themselves."""
    order = options.axis_order
    if order and options.in_series and len(order) > len(shape):
        order = order.replace("t", "")
    if order and len(order) != len(shape):
        raise InputError(
            f"{path} has shape {tuple(shape)}. Give --axis-order one letter for each axis, with c "
            "for the channels."
        )
    return order


def check_calibrated(
    shape: Sequence[int], order: str, known: Calibration, options: ReadOptions, path: Path
) -> None:
    """Refuse a stack that is too large, or lacks a step, before any of it is decoded."""
    lengths = dict(zip(order, shape, strict=True))
    space = [axis for axis in AXES if axis in order]
    check_size(lengths.get("t", 1), [lengths[a] for a in space], lengths.get("c", 1), str(path))
    needs = []
    if not all(axis in known.steps for axis in space):
        if abs(known.aspect - 1) > _SQUARE and len(options.spacing or ()) < 2:
            needs.append(f"--spacing DX,DY (it says that DY is {known.aspect:.4g} times DX)")
        elif not options.spacing:
            needs.append("--spacing (the size of a pixel)")
    if "t" in order and not (options.frame_interval or "t" in known.steps) and known.times is None:
        needs.append("--frame-interval (the time between images as they were taken)")
    if needs:
        raise InputError(f"{path} is not fully calibrated. Give {' and '.join(needs)}.")


def image_grid(
    fields: dict[str, Any], order: str, known: Calibration, options: ReadOptions, source: str
) -> GridSnapshots:
    """Snapshots of a stack that has passed `check_calibrated`."""
    order, units = order.replace("c", ""), known.units
    lengths = dict(zip(order, next(iter(fields.values())).shape, strict=True))
    space, count = [axis for axis in AXES if axis in order], lengths.get("t", 1)
    variables = {name: Variable(array, unit=units.get("u", "")) for name, array in fields.items()}
    if not options.spacing:
        steps = {axis: known.steps[axis] * np.arange(lengths[axis]) for axis in space}
        variables |= {axis: Variable(steps[axis], unit=units.get(axis, "")) for axis in space}
    if options.frame_interval or known.times is None:
        ticks = np.arange(count) if known.ticks is None else known.ticks
        times = (options.frame_interval or known.steps.get("t", 1.0)) * ticks
        if known.times is not None and count > 1:
            known.notes.append(f"The stored t is replaced by steps of {options.frame_interval:g}.")
    else:
        times = known.times
    variables["t"] = Variable(times, unit="" if options.frame_interval else units.get("t", ""))
    settled = replace(options, axis_order=order, frame_interval=None)
    return grid_from_variables(variables, settled, source, all_fields=True, notes=known.notes)


def colour_fields(
    stack: Any, order: str, options: ReadOptions, path: Path, notes: list[str], lossy: bool = False
) -> dict[str, Any]:
    """The fields of a stack whose axis c is red, green and blue: u if it is grey all through."""
    fields = channels(stack, order, path)
    if any(matches(name, fields) for name in (options.fields or {}).values()):
        return fields
    outer = [
        range(n) if a not in "cyx" else [slice(None)]
        for a, n in zip(order, stack.shape, strict=True)
    ]
    axis = [a for a in order if a in "cyx"].index("c")
    for key in product(*outer):
        red, green, blue = np.moveaxis(stack[key], axis, 0)
        spread = np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)
        if (spread > _LOSSY_TINT * lossy).any():
            return fields
    notes.append("Red, green and blue are equal, and are read as one field.")
    return {"u": fields["C2"]}


def played_grid(
    images: Iterable[Any],
    size: tuple[int, int, int],
    starts: list[float],
    options: ReadOptions,
    path: Path,
    lossy: bool,
    aspect: float,
) -> GridSnapshots:
    """Snapshots of a picture or a movie, which is decoded once into a scratch file.

    Args:
        images: Each is (y, x) or (y, x, 3).
        size: Their number, height and width, as the file's header has them.
        starts: When each is shown. It need be complete only once all are decoded.
    """
    known, shape = Calibration(aspect=aspect), size[size[0] == 1 :]
    order = stated_order(shape, options, path) or "tyx"[-len(shape) :]
    check_calibrated(shape, order, known, options, path)
    file, count = RawFile(), 0
    for count, image in enumerate(images, 1):
        if count == 1:
            first = image
            check_scratch(size[0] * image.nbytes, str(path))
        if (image.shape, image.dtype) != (first.shape, first.dtype):
            raise InputError(f"{path} changes its size or depth at frame {count}. Split it there.")
        file.write(np.ascontiguousarray(image).data, (count - 1) * image.nbytes)
    if count != size[0]:
        raise EOFError(f"it has {count} of its {size[0]} frames")
    stack = RawArray(file, 0, (*shape, *first.shape[2:]), first.dtype)
    fields: dict[str, Any] = {"u": stack}
    if first.ndim == 3:
        fields = colour_fields(stack, order + "c", options, path, known.notes, lossy)
    if len(fields) > 1 and not options.fields:
        raise InputError(
            f"{path} is in colour. If that is a colour map, export the values themselves. If each "
            "channel is a measurement, choose with --fields from C1 (red), C2 (green), C3 (blue)."
        )
    known.notes += ["Its compression is lossy, which blurs and distorts."] * lossy
    if count > 1:
        known.notes.append("The rate at which it plays is not taken for the true one.")
        known.ticks = _ticks(np.array(starts), path, known.notes)
    return image_grid(fields, order, known, options, str(path))


def _ticks(starts: Any, path: Path, notes: list[str]) -> Any:
    """Writers drop frames, and merge equal ones, by showing the one before for longer."""
    lengths = np.diff(starts)
    if not lengths.any():
        return np.arange(len(starts))
    usual = np.sort(lengths)[(len(lengths) - 1) // 2]
    counts = np.rint(lengths / usual) if usual > 0 else 0 * lengths
    # Times are rounded to a clock. A first frame is often held only for the viewer's sake.
    if counts[0] != 1 or counts.min() < 1 or np.abs(lengths / usual - counts).max() > 0.35:
        raise InputError(
            f"{path} shows its frames for unequal times, so one interval cannot give their true "
            "ones. Export the frames as numbered images."
        )
    if (missing := int(counts.sum()) - len(counts)) > 0:
        notes.append(f"{missing} frames were dropped or merged. The times skip them too.")
    return np.r_[0, np.cumsum(counts)]
