"""TIFF stacks, with the calibration and channels that ImageJ or OME metadata give."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.tiff_metadata import calibration, level_table
from vsi_fenicsx.data.formats.tiff_pages import Opaque, page_stack
from vsi_fenicsx.data.images import (
    channels,
    check_calibrated,
    colour_fields,
    image_grid,
    stated_order,
)
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.naming import matches
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.spacing import AXIS_ORDER_HINT
from vsi_fenicsx.data.views import Decoded, Picked

_GDAL_NODATA = 42113


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read a stack. x runs along a row and y down a column; channels are C1, C2 and so on."""
    with _strictly(), tifffile.TiffFile(path) as file:
        page, meta, source = file.pages.first, file.imagej_metadata, path
        check_size(1, (page.imagelength, page.imagewidth), 1, str(path))
        # To ImageJ and OME, a colour table is only how the values are shown.
        indexed = page.photometric == tifffile.PHOTOMETRIC.PALETTE and not (meta or file.is_ome)
        stack, labels = page_stack(file, path, indexed)
        known = calibration(file, options, path)
        if file.series[0].is_multifile and options.in_series:
            source = Path(min(each.parent.filehandle.path for each in file.series[0] if each))
        nodata = page.tags.valueof(_GDAL_NODATA)
    order = stated_order(stack.shape, options, path) or _order(labels, options, path)
    check_calibrated(stack.shape, order, known, options, path)
    if known.times is not None and len(known.times) != dict(
        zip(order, stack.shape, strict=True)
    ).get("t", 1):
        known.times = None
        check_calibrated(stack.shape, order, known, options, path)
    if indexed:
        known.notes.append("Each page's palette is applied.")
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        known.notes.append("It is shown with 0 as white. The values are read as stored.")
    if nodata is not None:
        options = replace(options, missing=(*(options.missing or ()), float(nodata)))
    if (table := level_table(meta or {}, stack.dtype, known, path)) is not None:
        # A mark may be a stored level, such as the highest, or the value that one stands for.
        table[np.isin(np.arange(len(table)), options.missing or ())] = np.nan
        stack = Decoded(stack, table.take)
    if "c" in order and labels[order.index("c")] == "S":
        fields = _samples(stack, order, page, options, path, known.notes)
    else:
        fields = channels(stack, order, path)
    return [image_grid(fields, order, known, options, str(source))]


def _samples(
    stack: Any, order: str, page: Any, options: ReadOptions, path: Path, notes: list[str]
) -> dict[str, Any]:
    """The fields of pixels with several samples, which may be colours and an opacity."""
    axis, fields = order.index("c"), channels(stack, order, path)
    if any(matches(name, fields) for name in (options.fields or {}).values()):
        return fields
    if page.extrasamples in ((1,), (2,)) and stack.dtype.kind == "u" and len(fields) in (2, 4):
        first = tuple(slice(None) if letter in "yx" else 0 for letter in order.replace("c", ""))
        # Writers also call a fourth measured channel opacity, but that is seldom at its highest.
        if fields[f"C{len(fields)}"][first].max() == np.iinfo(stack.dtype).max:
            stack = Opaque(stack, axis)
            notes.append("The last channel is opacity. Pixels that are not opaque are missing.")
    if stack.shape[axis] != 3:
        return (
            channels(stack, order, path) if stack.shape[axis] > 1 else {"u": Picked(stack, axis, 0)}
        )
    lossy = page.compression == tifffile.COMPRESSION.JPEG
    if len(fields := colour_fields(stack, order, options, path, notes, lossy)) > 1:
        notes.append("C1, C2 and C3 are red, green and blue. A colour map is not undone.")
    return fields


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


def _order(labels: str, options: ReadOptions, path: Path) -> str:
    order = labels.lower().replace("s", "c")
    # ImageJ calls the images of a plain stack slices, whatever they are.
    stacked = [letter for letter in order if letter not in "cyx"]
    if stacked == ["z"] and options.in_series:
        raise InputError(
            f"{path} calls its images slices in depth. If each file is one frame in 3-D, give "
            f"--axis-order {order}. If the slices are in fact times, put t in place of z."
        )
    if len(stacked) == 1 and (stacked != ["z"] or options.frame_interval):
        order = order.replace(stacked[0], "t")
    if not set(order) <= set("tzcyx") or len(set(order)) < len(order):
        raise InputError(
            f"{path} does not say which of its axes ({labels}) is time. {AXIS_ORDER_HINT}, and c "
            "for channels."
        )
    if "z" in order and "t" not in order:
        raise InputError(
            f"{path} calls its images slices in depth. If they are in fact times, give "
            f"--axis-order {order.replace('z', 't')}."
        )
    return order
