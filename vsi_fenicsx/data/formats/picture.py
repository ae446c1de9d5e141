"""PNG, GIF, BMP and JPEG, still or animated, with palettes applied."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from vsi_fenicsx.data.images import played_grid
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the grey levels. Pixels that are not opaque are missing."""
    with _own_limit(), Image.open(path, formats=("PNG", "GIF", "BMP", "JPEG")) as file:
        check_size(1, file.size, 1, str(path))
        size, starts = (getattr(file, "n_frames", 1), file.height, file.width), list[float]()
        images, lossy = _images(file, path, starts), file.format == "JPEG"
        across, down = file.info.get("dpi") or file.info.get("aspect") or (1, 1)
        aspect = float(across / down) if across > 0 < down else 1.0
        return [played_grid(images, size, starts, options, path, lossy, aspect)]


@contextmanager
def _own_limit() -> Iterator[None]:
    """Pillow's limit on pixels is lower than ours."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _images(file: Any, path: Path, starts: list[float]) -> Iterator[Any]:
    # A GIF's later frames each have a palette of their own, and may bring transparency.
    gif, clock = file.format == "GIF", 0.0
    deep = file.format == "PNG" and ";16" in str(file.tile[0][3]) and not file.mode.startswith("I")
    for frame in ImageSequence.Iterator(file):
        if deep:  # Pillow would keep only 8 bits of these
            from imagecodecs import png_decode

            values = png_decode(path.read_bytes())
        elif frame.mode.startswith("I") or not (gif or frame.has_transparency_data):
            values = np.asarray(frame if frame.mode[0] in "IL" else frame.convert("RGB"))
            if "transparency" in frame.info:
                values = np.where(values == frame.info["transparency"], np.nan, values)
        else:
            values = np.asarray(frame.convert("RGBA"))
        if values.ndim == 3 and values.shape[2] in (2, 4):
            opaque = values[..., -1:] == np.iinfo(values.dtype).max
            values = np.where(opaque, values[..., :-1], np.float32("nan"))
            values = values[..., 0] if values.shape[2] == 1 else values
        starts.append(clock)
        clock += frame.info.get("duration", 0)
        yield values
        if deep:
            return
