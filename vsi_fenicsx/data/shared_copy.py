"""Parse a grid or points on rank 0 alone, and let each machine's ranks share one copy of them.

The copy is a nameless scratch file, so a rank reads only the frames that it uses. A shared-memory
window would need room in /dev/shm, and could be freed only by all ranks at once.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.errors import VsiError
from vsi_fenicsx.core.parallel import WORLD, on_root, together
from vsi_fenicsx.data.frames import ComputedSequence, StoredFrames, reading
from vsi_fenicsx.data.from_root import kept_on_root
from vsi_fenicsx.data.limits import check_scratch
from vsi_fenicsx.data.raw import RawArray, RawFile
from vsi_fenicsx.data.snapshots import PointSnapshots, Snapshots, SummarisedPoints

PIECE_BYTES = 2**22
SCRATCH = "a scratch file"


def read_once(read: Callable[[], list[Snapshots]]) -> list[Snapshots]:
    """On every rank, the experiments that rank-local `read` gives. Collective."""
    return shared(kept_on_root(read), read)


def shared(found: Any, read: Callable[[], list[Snapshots]]) -> list[Snapshots]:
    """On every rank, the experiments that rank 0 has `found`. Collective.

    If they cannot be copied, the other ranks `read` them too. So a full disk stops nothing, and a
    damaged frame is refused when it is used, as on one rank.
    """
    if WORLD.size == 1:
        return found
    try:
        return _copied(found)
    except VsiError:
        with together():
            return read() if WORLD.rank else found


@contextmanager
def machine() -> Iterator[MPI.Comm]:
    """The ranks that can open this rank's scratch files. Collective."""
    comm = WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        yield comm
    finally:
        comm.Free()


def check_room(size: int) -> None:
    """Refuse a copy that would take over half of the free scratch space. It is only for speed."""
    check_scratch(2 * size, SCRATCH)


@dataclass(frozen=True)
class _Layout:
    """Where an experiment lies in the copy: field after field, and then any points.

    Attributes:
        bare: The experiment without its samples.
        edges: How many samples of a field precede each frame, and how many there are in all.
        fixed: The points are the same in every frame, and are stored once.
    """

    bare: Snapshots
    names: tuple[str, ...]
    start: int
    edges: Indices
    box: tuple[Array, Array]
    words: str
    fixed: bool

    def values_at(self, field: int, frame: int) -> int:
        return self.start + 8 * int(field * self.edges[-1] + self.edges[frame])

    def points_at(self, frame: int) -> int:
        return self.values_at(len(self.names), 0) + 8 * len(self.box[0]) * int(self.edges[frame])

    @property
    def end(self) -> int:
        return self.points_at(0 if self.bare.axes else 1 if self.fixed else -1)

    def write(self, data: Any, file: RawFile) -> None:
        for frame in range(len(data.times)):  # outermost, as a reader keeps one parsed frame
            for i, name in enumerate(self.names):
                file.write(_packed(data.fields[name][frame]), self.values_at(i, frame))
            if not data.axes and not (self.fixed and frame):
                file.write(_packed(data.points[frame]), self.points_at(frame))

    def opened(self, file: RawFile) -> Snapshots:
        bare, count, sizes = self.bare, len(self.bare.times), np.diff(self.edges)

        def on_grid(field: int) -> StoredFrames:
            lengths = dict(zip("txyz", map(len, (bare.times, *bare.axes)), strict=False))
            array = RawArray(file, self.values_at(field, 0), tuple(lengths.values()), float)
            return StoredFrames(array, "".join(lengths), lengths, set(), bare.source)

        def at_points(field: int) -> ComputedSequence:
            return ComputedSequence(
                count, lambda i: file.read(self.values_at(field, i), (sizes[i],), float)
            )

        def cloud(frame: int) -> Array:
            offset = self.points_at(0 if self.fixed else frame)
            return file.read(offset, (sizes[frame], len(self.box[0])), float)

        frames = on_grid if bare.axes else at_points
        data = replace(bare, fields={name: frames(i) for i, name in enumerate(self.names)})
        if isinstance(data, PointSnapshots):
            return replace(data, points=SummarisedPoints(count, cloud, self.box, self.words))
        return data


def _packed(values: Any) -> Any:
    return np.ascontiguousarray(values, dtype=float).data


def _layouts(found: list[Snapshots]) -> list[_Layout]:
    layouts = list[_Layout]()
    for data in found:
        bare = replace(data, fields={})
        sizes, fixed = [prod(map(len, data.axes))] * len(data.times), True
        if isinstance(bare, PointSnapshots):
            sizes = list(map(len, bare.points))
            fixed = all(np.array_equal(cloud, bare.points[0]) for cloud in bare.points)
            bare = replace(bare, points=())
        start, edges = layouts[-1].end if layouts else 0, np.cumsum([0, *sizes])
        layouts.append(_Layout(bare, data.names, start, edges, data.box, data.layout(), fixed))
    return layouts


def _copied(found: Any) -> list[Snapshots]:
    def laid_out() -> list[_Layout]:
        with reading(SCRATCH):
            return _layouts(found)

    layouts = on_root(laid_out)
    with machine() as near:
        file, writes = _common_file(near, layouts[-1].end), near.rank == 0
    with together(), reading(SCRATCH):
        for layout, data in zip(layouts, found or (), strict=False):
            layout.write(data, file)
    _send_to_other_machines(file, layouts[-1].end, writes)
    return [layout.opened(file) for layout in layouts]


def _common_file(near: MPI.Comm, size: int) -> RawFile:
    """It has a name only until all have opened it, and is empty so long. Collective."""
    with ExitStack() as stack:
        name = None
        with together(), reading(SCRATCH):
            if near.rank == 0:
                check_room(size)
                name = stack.enter_context(tempfile.NamedTemporaryFile()).name
        name = near.bcast(name)
        with together(), reading(SCRATCH):
            file = RawFile(Path(name), writable=near.rank == 0)
    return file


def _send_to_other_machines(file: RawFile, size: int, writes: bool) -> None:
    writers = WORLD.Split(int(writes))
    try:
        if WORLD.bcast(writers.size) == 1:
            return
        piece = np.empty(PIECE_BYTES * writes, np.uint8)
        for offset in range(0, size, PIECE_BYTES):
            piece = piece[: size - offset]
            with together(), reading(SCRATCH):
                if WORLD.rank == 0:
                    piece = file.read(offset, piece.shape, np.uint8)
            if writes:
                writers.Bcast(piece)
            with together(), reading(SCRATCH):
                if writes and WORLD.rank:
                    file.write(piece.data, offset)
    finally:
        writers.Free()
