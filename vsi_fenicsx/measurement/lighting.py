"""Uneven light, from a picture in which most of the specimen is uniform.

This is retrospective flat-field correction: a polynomial surface, by least trimmed squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from vsi_fenicsx.core.arrays import Array, Indices, Mask, along_axes, grid_points

_BOXES = {1: 64, 2: 24, 3: 10}  # along each axis
_STEPS = 10
_TRIMMED = 0.378  # the root mean square of the smaller half of standard normal values
_INLIER = 2.5  # standard deviations
_CLEAR = 10.0  # the same, for a spot or a slope that noise cannot have made
_TAIL = 0.75  # how far a spot may reach beyond what shows of it, over its radius
_LEAST_FALL, _MOST_FALL = 0.01, 0.8


@dataclass(frozen=True, eq=False)
class Lighting:
    """A gain that varies smoothly over the view, with mean 1.

    Attributes:
        weights: Of the products of Legendre polynomials along the axes.
        is_evident: Whether the picture shows it beyond doubt, and it is no tail of a spot.
    """

    axes: tuple[Array, ...]
    weights: Array
    is_evident: bool

    @property
    def degree(self) -> int:
        """Of the polynomial."""
        return len(self.weights) - 1

    @cached_property
    def gain(self) -> Array:
        """At each sample."""
        gain = along_axes([_polynomials(x, self.degree) for x in self.axes], self.weights)
        # Over a hole, the polynomial is free to go anywhere.
        return np.maximum(gain, (1 - _MOST_FALL) / 2)

    @property
    def fall(self) -> float:
        """The share of the brightest place's light that the dimmest lacks."""
        return float(1 - self.gain.min() / self.gain.max())


def fit_lighting(
    picture: Array, axes: Sequence[Array], degree: int, *, is_blank: bool
) -> Lighting | None:
    """The smooth background of a picture, unless it has none that could be a gain.

    Args:
        is_blank: Whether it was taken before anything was done, so that it need show no spot.
    """
    means = [_box_means(len(x), _BOXES[len(axes)]) for x in axes]
    shape = tuple(map(len, means))
    whole = along_axes(means, 1.0 * np.isnan(picture)).ravel() == 0
    values = along_axes(means, np.nan_to_num(picture)).ravel()[whole]
    powers = grid_points([np.arange(degree + 1.0)] * len(axes)).astype(int)
    powers = powers[powers.sum(axis=1) <= degree]
    boxes = grid_points([np.arange(count, dtype=float) for count in shape]).astype(int)[whole]
    design = np.ones((len(values), len(powers)))
    for i, (mean, x) in enumerate(zip(means, axes, strict=True)):
        design *= (mean @ _polynomials(x, degree))[np.ix_(boxes[:, i], powers[:, i])]
    if len(values) < 4 * len(powers):
        return None
    from_middle = np.linalg.norm((boxes + 0.5) / shape - 0.5, axis=1)
    inliers, scatter = _background(design, values, from_middle >= np.median(from_middle))
    misses = values - design @ np.linalg.lstsq(design[inliers], values[inliers])[0]
    inliers = _clear_of(boxes[np.abs(misses) > _CLEAR * scatter], boxes, inliers)
    fitted = np.linalg.lstsq(design[inliers], values[inliers])[0]
    surface = design @ fitted
    if fitted[0] <= 0 or surface.min() < (1 - _MOST_FALL) * surface.max():
        return None
    rest = values - surface
    spot, bend = rest[np.argmax(np.abs(rest))], fitted[powers.max(axis=1) == 2].sum()
    # A dark spot's own tail is brightest far from it.
    has_spot = abs(spot) > _CLEAR * scatter and spot * bend > 0
    slope = surface[inliers].std() * np.sqrt(inliers.sum())
    is_uneven = slope > _CLEAR * scatter and np.ptp(surface) > _LEAST_FALL * surface.max()
    weights = np.zeros((degree + 1,) * len(axes))
    weights[*powers.T] = fitted / fitted[0]
    return Lighting(tuple(axes), weights, bool(is_uneven and (is_blank or has_spot)))


def _background(design: Array, values: Array, rim: Mask) -> tuple[Mask, float]:
    """The values that one surface passes through, and their scatter about it."""

    def concentrated(kept: Mask) -> tuple[float, Array]:
        for _ in range(_STEPS):
            misses = np.abs(values - design @ np.linalg.lstsq(design[kept], values[kept])[0])
            kept = misses <= np.median(misses)
        return float(np.sqrt(np.mean(misses[kept] ** 2))) / _TRIMMED, misses

    scatter, misses = min(map(concentrated, (rim, np.ones_like(rim))), key=lambda pair: pair[0])
    scatter = max(scatter, 1e-9 * float(np.abs(values).max()))
    # The best half fits better than noise allows, so widen it to all that agree.
    for _ in range(_STEPS):
        inliers = misses <= _INLIER * scatter
        misses = np.abs(values - design @ np.linalg.lstsq(design[inliers], values[inliers])[0])
    return inliers, scatter


def _clear_of(spot: Indices, boxes: Indices, inliers: Mask) -> Mask:
    """Without the boxes that hide the spot's tail in their noise, if enough are then left."""
    if not len(spot):
        return inliers
    radius = len(spot) ** (1 / boxes.shape[1]) / 2
    distances = np.linalg.norm(boxes[:, None] - spot, axis=-1).min(axis=1)
    clear = inliers & (distances > _TAIL * radius)
    return clear if clear.sum() > inliers.sum() / 2 else inliers


def _polynomials(x: Array, degree: int) -> Array:
    return np.asarray(legvander(2 * (x - x.min()) / np.ptp(x) - 1, degree), dtype=float)


def _box_means(samples: int, most: int) -> Array:
    """The matrix from the samples along an axis to the means of a few runs of them."""
    count = min(most, samples)
    members = np.arange(samples) * count // samples == np.arange(count)[:, None]
    return members / members.sum(axis=1, keepdims=True)
