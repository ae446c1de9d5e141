"""One NumPy array: a whole series, or a numbered frame of one. It is never unpickled."""

from dataclasses import replace
from math import prod
from pathlib import Path

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats.npz import read_header
from vsi_fenicsx.data.images import channels
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.raw import RawArray, RawFile
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.data.spacing import AXIS_ORDER_HINT
from vsi_fenicsx.data.variables import Variable, grid_from_variables
from vsi_fenicsx.data.views import Transposed


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read an array, which says nothing of its axes."""
    with path.open("rb") as file:
        shape, column_major, dtype = read_header(file)
        start = file.tell()
    if dtype.kind not in "biufc":
        raise InputError(f"{path} holds {dtype.name} values. Store it as a numeric array.")
    raw = RawArray(RawFile(path), start, shape[::-1] if column_major else shape, dtype)
    array = Transposed(raw) if column_major else raw
    order, notes = options.axis_order or "", []
    rank = sum(n > 1 for n in shape)
    if options.in_series and len(order) > len(shape):
        order = order.replace("t", "")
    elif options.in_series and not order and rank < 3 and len(set(options.spacing or ())) < 2:
        order = "xy"[:rank]
        notes.append(f"Each array is taken for one frame, stored as ({', '.join(order)}).")
    needs = [f"{AXIS_ORDER_HINT}."] * (not order)
    needs += ["Give --spacing, the distance between samples."] * (not options.spacing)
    if not options.frame_interval and (not options.in_series or "t" in order):
        needs.append("Give --frame-interval, the time between frames.")
    if needs:
        raise InputError(f"{path} is a bare array of shape {shape}. {' '.join(needs)}")
    if "c" in order and len(order) != len(shape):
        raise InputError(f"{path} has shape {shape}. {AXIS_ORDER_HINT}, and c for channels.")
    variables = {name: Variable(each) for name, each in channels(array, order, path).items()}
    interval = options.frame_interval or 1.0
    settled = replace(options, axis_order=order.replace("c", ""), frame_interval=interval)
    data = grid_from_variables(variables, settled, str(path), all_fields=True, notes=notes)
    if path.stat().st_size < start + prod(shape) * dtype.itemsize:
        raise EOFError("it ends early")
    if path.stat().st_size > start + prod(shape) * dtype.itemsize:
        raise InputError(f"{path} goes on after its first array. Save all frames as one array.")
    return [data]
