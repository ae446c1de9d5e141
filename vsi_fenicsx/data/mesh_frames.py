"""Give each rank the values at its own nodes, so that it need not read whole frames."""

from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.core.parallel import WORLD, on_root, together
from vsi_fenicsx.data.frames import reading
from vsi_fenicsx.data.from_root import gathered, scattered
from vsi_fenicsx.data.raw import RawFile
from vsi_fenicsx.data.shared_copy import PIECE_BYTES, SCRATCH, check_room, machine
from vsi_fenicsx.data.stored import MeshSeries, Rows, Runs

type Fields = Mapping[str, Callable[[int], Array]]


def local_fields(series: Any, read: Callable[[], MeshSeries], nodes: Indices) -> Fields:
    """Rank-local readers of each field at the stored points `nodes`. Collective.

    Args:
        series: The series on rank 0, and None on the others.
        read: Gives it on another rank, if the frames cannot be handed out. So a full disk stops
            nothing, and a damaged frame is refused when it is used, as on one rank.
    """
    if WORLD.size > 1:
        try:
            return _from_own_rows(series, nodes) or _handed_out(series, nodes)
        except VsiError:
            with together():
                series = series or read()

    def picked(whole: Callable[[int], Array], frame: int) -> Array:
        return whole(frame)[nodes]

    return {name: partial(picked, whole) for name, whole in series.fields.items()}


def _from_own_rows(series: Any, nodes: Indices) -> Fields:
    """Each rank reads its rows from the series' own files. Empty if they do not allow that."""

    def addresses() -> tuple[str, Mapping[str, tuple[list[Rows], int]]]:
        with reading(series.source):
            plain = all(frames[0].is_plain() for frames, _ in series.rows.values())
        return series.source, series.rows if plain else {}

    source, stored = on_root(addresses)
    runs = Runs.covering(nodes)

    def read(frames: list[Rows], column: int, frame: int) -> Array:
        with reading(source):
            values = frames[frame].read(runs)
        return values.reshape(len(nodes), prod(values.shape[1:]))[:, column]

    return {name: partial(read, *where) for name, where in stored.items()}


def _handed_out(series: Any, nodes: Indices) -> Fields:
    """Rank 0 parses each frame once, and each rank keeps its part in a scratch file."""
    names, count, points = on_root(
        lambda: (list(series.fields), len(series.times), len(series.mesh.points))
    )
    asked, frame_bytes = gathered(nodes), 8 * len(names) * len(nodes)
    with machine() as near:
        size = near.allreduce(count * frame_bytes)
    with together(), reading(SCRATCH):
        check_room(size)
        file = RawFile()

    def parts(frames: range) -> list[Array]:
        with reading(series.source):
            whole = np.array([series.fields[name](i) for i in frames for name in names], float)
            return [whole.take(each, axis=1) for each in asked]

    step = max(1, PIECE_BYTES // (8 * len(names) * points))
    for first in range(0, count, step):
        part = scattered(partial(parts, range(count)[first : first + step]))
        with together(), reading(SCRATCH):
            file.write(part.tobytes(), first * frame_bytes)

    def read(field: int, frame: int) -> Array:
        return file.read(frame * frame_bytes + 8 * field * len(nodes), nodes.shape, float)

    return {name: partial(read, i) for i, name in enumerate(names)}
