"""Difference-based estimates of the size of noise."""

from collections.abc import Sequence

import numpy as np

from vsi_fenicsx.core.arrays import Array

_ORDER = 6
_LEAST_SAMPLES = 12


def rough_part(
    values: Array, coordinates: Sequence[Array | None], order: int | None = None
) -> Array:
    """Divided differences along the axes that have coordinates, scaled to keep white noise's size.

    They vanish for a function that is locally a polynomial along any one of those axes.
    """
    for axis, x in enumerate(coordinates):
        if x is None or len(x) < (2 if order else 3):
            continue
        width = min(order or min(_ORDER, (len(x) + 1) // 2), len(x) - 1) + 1
        windows = np.lib.stride_tricks.sliding_window_view(x, width)
        gaps = (windows[:, :, None] - windows[:, None]) / np.ptp(windows, axis=1)[:, None, None]
        weights = 1 / (gaps + np.eye(width)).prod(axis=2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        lines = np.moveaxis(values, axis, -1)
        rough = sum(weights[:, j] * lines[..., j : j + len(windows)] for j in range(width))
        values = np.moveaxis(np.asarray(rough), -1, axis)
    return values


def noise_size(rough: Array) -> float | None:
    """The standard deviation of `rough` without its outliers, or None if too little is left."""
    sizes = np.abs(rough[np.isfinite(rough)])
    if sizes.size < _LEAST_SAMPLES:
        return None
    # Sharp features are rare and large. The cut is far enough out to keep all Gaussian noise.
    return float(np.sqrt(np.mean(sizes[sizes <= 4 * np.quantile(sizes, 0.8)] ** 2)))
