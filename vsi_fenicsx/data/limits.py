"""Sizes past which data is refused, before any memory is spent on it."""

import re
import resource
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import inf, prod
from pathlib import Path

from vsi_fenicsx.core.errors import InputError

MAX_FIELDS = 64
MAX_FRAMES = 10**6
MAX_FRAME_SAMPLES = 2**28  # 16384² or 645³
MAX_SAMPLES = 2**38
MAX_HELD_BYTES = 2**32
MAX_TABLE_BYTES = 2**30
_FRAME_COPIES = 4  # as stored, as float64, and two for the simplest sum over it
_SMALL_BYTES = 2**24


def check_size(frames: int, shape: Sequence[int], fields: int, source: str) -> None:
    """Refuse a series of `frames` frames of `shape` that passes a limit, or the free memory."""
    for count, limit, what, fix in (
        (fields, MAX_FIELDS, "fields", "Choose some with --fields."),
        (frames, MAX_FRAMES, "frames", "Split the series, or keep fewer frames."),
        (prod(shape), MAX_FRAME_SAMPLES, "samples in a frame", "Crop or bin the frames."),
        (frames * prod(shape) * fields, MAX_SAMPLES, "samples", "Crop, bin or split the series."),
    ):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, and the limit is {limit:,}. {fix}")
    check_memory(8 * _FRAME_COPIES * (prod(shape) + sum(shape)), f"Reading a frame of {source}")


def check_held(size: float, source: str, limit: int = MAX_HELD_BYTES, copies: float = 2) -> None:
    """Refuse `size` bytes in a format that has to be read whole, in `copies` times that memory."""
    if size > limit:
        raise InputError(
            f"{source} holds {size / 2**30:,.1f} GiB, and the limit for a format that is read "
            f"whole is {limit / 2**30:g} GiB. Store it as HDF5, which is read frame by frame."
        )
    check_memory(size * copies, f"Reading {source}")


def check_memory(size: float, task: str) -> None:
    """Refuse a task that needs `size` more bytes than this process can get. Rank-local."""
    if size > _SMALL_BYTES and size > (free := free_memory()):
        raise InputError(
            f"{task} needs about {size / 2**30:,.2f} GiB of memory, and {free / 2**30:,.2f} GiB "
            "is free. Allow it more, or crop or bin the data."
        )


@contextmanager
def within_memory(task: str) -> Iterator[None]:
    """Say how much was too little, if the memory runs out. It also serves as a decorator."""
    free = free_memory()
    try:
        yield
    except MemoryError as error:
        asked = re.match(r"Unable to allocate ([\d.]+ \w+)", str(error))
        raise InputError(
            f"{task} needs more memory than the {free / 2**30:,.2f} GiB that is free"
            f"{f': a further {asked[1]} at the least' if asked else ''}. Allow it more, or crop or "
            "bin the data."
        ) from None


def check_scratch(size: int, source: str) -> None:
    """Refuse to unpack `size` bytes into a scratch folder that has no room for them."""
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{source} unpacks to {size / 2**30:,.1f} GiB, and {folder} has {free / 2**30:,.1f} "
            "GiB free. Set TMPDIR to a folder with more room."
        )


def free_memory() -> float:
    """The bytes left under the machine's, the container's and the process's own limits."""
    used, machine = _sizes("/proc/self/status"), _sizes("/proc/meminfo")
    room = [machine.get("MemAvailable", inf) + machine.get("SwapFree", 0)]
    for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room.append(cap - used.get(key, 0))
    own = Path("/sys/fs/cgroup", _text("/proc/self/cgroup").rpartition("0::/")[2].strip())
    caps = [_text(folder / "memory.max").strip() for folder in (own, *own.parents)]
    room += [int(cap) - used.get("VmRSS", 0) for cap in caps if cap.isdigit()]
    return max(0, min(room))


def _sizes(path: str) -> dict[str, int]:
    return {key: 1024 * int(n) for key, n in re.findall(r"(\w+):\s+(\d+) kB", _text(path))}


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text()
    except OSError:  # not Linux, or no such limit
        return ""
