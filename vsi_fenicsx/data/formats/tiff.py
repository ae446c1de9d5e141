"""TIFF stacks, with the calibration and channels that ImageJ or OME metadata give."""

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.raw import RawArray, RawFile
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.data.variables import Variable, grid_from_variables


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a stack. x runs along a row and y down a column; channels are C1, C2 and so on."""
    with _strictly(), tifffile.TiffFile(path) as file:
        stack, labels = _stack(file, path)
        steps, notes = _calibration(file)
    order = options.axis_order or _order(labels, options, path)
    if len(order) != len(stack.shape):
        raise InputError(
            f"{path} has shape {stack.shape}. Give --axis-order one letter for each axis, with c "
            "for the channels."
        )
    space = [axis for axis in AXES if axis in order]
    needs = []
    if not options.spacing and not all(axis in steps for axis in space):
        needs.append("--spacing (the size of a pixel, or 1 to work in pixels)")
    if not options.frame_interval and "t" in order and "t" not in steps:
        needs.append("--frame-interval (the time between images, or 1 to count frames)")
    if needs:
        raise InputError(f"{path} is not fully calibrated. Give {' and '.join(needs)}.")
    if "c" in order:
        axis = order.index("c")
        check_size(1, (), stack.shape[axis], str(path))
        arrays: dict[str, Any] = {
            f"C{i + 1}": _Channel(stack, axis, i) for i in range(stack.shape[axis])
        }
    else:
        arrays = {"u": stack}
    settled = dataclasses.replace(
        options,
        axis_order=order.replace("c", ""),
        spacing=options.spacing or tuple(steps[axis] for axis in space),
        frame_interval=options.frame_interval or steps.get("t", 1.0),
    )
    variables = {name: Variable(array) for name, array in arrays.items()}
    return [grid_from_variables(variables, settled, str(path), all_fields=True, notes=notes)]


@contextmanager
def _strictly() -> Iterator[None]:
    """Fail where tifffile would log an error, and go on with the part that it could read."""
    log, handler = logging.getLogger("tifffile"), BufferingHandler(capacity=10**6)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
    for record in handler.buffer:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


def _stack(file: tifffile.TiffFile, path: Path) -> tuple[Any, str]:
    """The images as one lazy array, and tifffile's letters for its axes."""
    series = file.series[0]
    shape, labels, page = series.shape, series.axes, series.keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"{path} uses a compression that cannot be decoded. Save it without compression."
        )
    if len(file.series) > 1:
        if any(other.shape != page.shape for other in file.series):
            raise InputError(f"{path} holds {len(file.series)} image series. Save one to a file.")
        shape, labels = (len(file.series), *shape), "I" + labels
    elif series.dataoffset is not None:
        if series.dataoffset + series.nbytes > file.filehandle.size:
            raise EOFError("it ends early")
        dtype = series.dtype.newbyteorder(file.byteorder)
        return RawArray(RawFile(path), series.dataoffset, shape, dtype), labels
    pages = [page for series in file.series for page in series]
    if None in pages or len(pages) * page.size != prod(shape):
        raise EOFError("images are missing")
    return _Pages(pages, shape), labels


def _order(labels: str, options: ReadOptions, path: Path) -> str:
    order = labels.lower().replace("s", "c")
    # ImageJ calls the images of a plain stack slices, whatever they are.
    stacked = [letter for letter in order if letter not in "cyx"]
    if len(stacked) == 1 and (stacked != ["z"] or options.frame_interval):
        order = order.replace(stacked[0], "t")
    unsure = not set(order) <= set("tzcyx") or len(set(order)) < len(order)
    if unsure or ("z" in order and "t" not in order):
        example = ("tcz"[: len(order) - 2] + "yx") if unsure else order.replace("z", "t")
        raise InputError(
            f"{path} does not say which of its axes ({labels}) is time. Give a letter for each, "
            f"with c for the channels, as in --axis-order {example}."
        )
    return order


def _calibration(file: tifffile.TiffFile) -> tuple[dict[str, float], list[str]]:
    """The steps along the axes that have one, and notes on their units."""
    found: dict[str, tuple[Any, str]] = {}
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[0]
        keys = {"t": "TimeIncrement", **{axis: f"PhysicalSize{axis.upper()}" for axis in AXES}}
        for axis, key in keys.items():
            found[axis] = (pixels.get(key), pixels.get(f"{key}Unit", "s" if axis == "t" else "µm"))
    elif meta := file.imagej_metadata:
        found["t"] = (meta.get("finterval"), meta.get("tunit", "s"))
        unit, tags = meta.get("unit", ""), file.pages.first.tags
        found["z"] = (meta.get("spacing"), meta.get("zunit", unit))
        for axis in "xy":
            count, length = tags.valueof(f"{axis.upper()}Resolution", (0, 1))
            if count and (unit or count != length):
                found[axis] = (length / count, meta.get(f"{axis}unit", unit))
    steps = {axis: float(step) for axis, (step, _) in found.items() if step and float(step) > 0}
    units = {axis: found[axis][1].replace("\\u00B5", "µ") or "no unit" for axis in steps}
    notes = [f"The file's step in {axis} is {steps[axis]:g} ({units[axis]})." for axis in steps]
    if len({units[axis] for axis in AXES if axis in units}) > 1:  # only --spacing can settle it
        steps = {axis: step for axis, step in steps.items() if axis == "t"}
    return steps, notes


class _Pages:
    """Images that are decoded one at a time."""

    def __init__(self, pages: list[Any], shape: tuple[int, ...]) -> None:
        self._pages, self.shape, self.dtype = pages, shape, pages[0].dtype
        self._outer = next(n for n in range(len(shape)) if prod(shape[:n]) == len(pages))

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        outer = self._outer
        numbers = np.arange(len(self._pages)).reshape(self.shape[:outer])[key[:outer]]
        images = [self._decode(n).reshape(self.shape[outer:])[key[outer:]] for n in numbers.flat]
        return np.reshape(images, (*numbers.shape, *images[0].shape))

    def _decode(self, number: int) -> Any:
        handle = self._pages[number].parent.filehandle
        handle.open()
        try:
            return self._pages[number].asarray(maxworkers=1)
        finally:
            handle.close()


class _Channel:
    def __init__(self, stack: Any, axis: int, index: int) -> None:
        self._stack, self._axis, self._index = stack, axis, index
        self.shape, self.dtype = (*stack.shape[:axis], *stack.shape[axis + 1 :]), stack.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._stack[(*key[: self._axis], self._index, *key[self._axis :])]
