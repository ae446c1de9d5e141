"""Sizes past which data is refused, before any memory is spent on it."""

from collections.abc import Sequence
from math import prod

from vsi_fenicsx.core.errors import InputError

MAX_FIELDS = 64
MAX_FRAMES = 10**6
MAX_FRAME_SAMPLES = 2**28  # 16384² or 645³
MAX_SAMPLES = 2**38
MAX_HELD_BYTES = 2**32
MAX_TABLE_BYTES = 2**30


def check_size(frames: int, shape: Sequence[int], fields: int, source: str) -> None:
    """Refuse a series of `frames` frames of `shape` that passes a limit."""
    for count, limit, what, fix in (
        (fields, MAX_FIELDS, "fields", "Choose some with --fields."),
        (frames, MAX_FRAMES, "frames", "Split the series, or keep fewer frames."),
        (prod(shape), MAX_FRAME_SAMPLES, "samples in a frame", "Crop or bin the frames."),
        (frames * prod(shape) * fields, MAX_SAMPLES, "samples", "Crop, bin or split the series."),
    ):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, and the limit is {limit:,}. {fix}")


def check_held(size: int, source: str, limit: int = MAX_HELD_BYTES) -> None:
    """Refuse `size` bytes in a format that has to be read whole."""
    if size > limit:
        raise InputError(
            f"{source} holds {size / 2**30:,.1f} GiB, and the limit for a format that is read "
            f"whole is {limit / 2**30:g} GiB. Store it as HDF5, which is read frame by frame."
        )
