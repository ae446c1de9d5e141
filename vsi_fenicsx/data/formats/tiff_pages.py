"""A TIFF's pages as one lazy array, with palettes and opacity applied."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.raw import RawArray, RawFile


def page_stack(file: tifffile.TiffFile, path: Path, indexed: bool) -> tuple[Any, str]:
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
    elif series.dataoffset is not None and not indexed:
        if series.dataoffset + series.nbytes > file.filehandle.size:
            raise EOFError("it ends early")
        dtype = series.dtype.newbyteorder(file.byteorder)
        return RawArray(RawFile(path), series.dataoffset, shape, dtype), labels
    pages: list[Any] = [page for series in file.series for page in series]
    if None in pages or len(pages) * page.size != prod(shape):
        raise EOFError("images are missing")
    if not indexed:
        return _Pages(pages, shape), labels
    return _Pages(pages, shape, [_greys(each.aspage(), path) for each in pages]), labels


def _greys(page: Any, path: Path) -> Any:
    """The grey level of each index, from 0 to 255."""
    colours = page.colormap.astype(float)
    grey, levels = (colours == colours[0]).all(axis=0), np.arange(colours.shape[1])
    tint = np.outer(colours[:, -1], levels / levels[-1])
    if not grey.all() and np.abs(colours - tint).max() <= colours.max() / 255:
        return levels.astype(float)  # brightness is in proportion to the index
    if grey.all() or grey[np.unique(page.asarray())].all():
        # Writers widen 8 bits by 257 or by 256, or not at all.
        width = 257 if (colours[0, grey] % 256).any() else 256
        return colours[0] / (width if colours.max() > 255 else 1)
    raise InputError(
        f"{path} has a palette of colours, and does not say what values they stand for. Export "
        "the values themselves, as grey levels."
    )


class _Pages:
    """Images that are decoded one at a time."""

    def __init__(self, pages: list[Any], shape: tuple[int, ...], palettes: Any = None) -> None:
        self._pages, self._palettes, self.shape = pages, palettes, shape
        self.dtype = (palettes or pages)[0].dtype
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
            values = self._pages[number].asarray(maxworkers=1)
        finally:
            handle.close()
        return self._palettes[number].take(values) if self._palettes else values


class Opaque:
    """Without the last channel along `axis`, and with NaN where that is not at its highest."""

    def __init__(self, stack: Any, axis: int) -> None:
        self._stack, self._axis, self.dtype = stack, axis, np.dtype(float)
        self.shape = (*stack.shape[:axis], stack.shape[axis] - 1, *stack.shape[axis + 1 :])

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        before, after = key[: self._axis], key[self._axis + 1 :]
        axis = sum(isinstance(part, slice) for part in before)
        colours, alpha = np.split(self._stack[(*before, slice(None), *after)], [-1], axis)
        values = np.where(alpha == np.iinfo(alpha.dtype).max, colours, np.nan)
        return values[(*[slice(None)] * axis, key[self._axis])]
