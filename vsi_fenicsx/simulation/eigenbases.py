"""Bases in which the mass and stiffness matrices of one axis of a box are both diagonal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from vsi_fenicsx.core.arrays import Array

type Transform = Callable[[Array, int], Array]


@dataclass(frozen=True)
class Eigenbasis:
    """A matrix V with V⁻¹ M⁻¹ K V diagonal, for the nodes of an axis that are not fixed.

    Attributes:
        eigenvalues: That diagonal.
        analyse: Applies V⁻¹ M⁻¹ along one axis of an array, which it may overwrite, except for
            the division by `masses`.
        synthesise: Applies V in the same way.
    """

    eigenvalues: Array
    masses: Array
    analyse: Transform
    synthesise: Transform


def eigenbasis(nodes: Array, degree: int, periodic: bool, fixed: tuple[bool, bool]) -> Eigenbasis:
    """The basis for Lagrange elements with these nodes, of which either end may be fixed.

    Even cells of degree 1 have waves as their basis, and so a fast transform.
    """
    widths = np.diff(nodes)
    if degree == 1 and np.ptp(widths) < 1e-6 * widths[0] and fixed[0] == fixed[1]:
        return _waves(len(widths), float(widths.mean()), periodic, fixed[0])
    return _computed(nodes, degree, periodic, fixed)


def _waves(cells: int, width: float, periodic: bool, fixed: bool) -> Eigenbasis:
    from scipy import fft

    def hartley(values: Array, axis: int) -> Array:
        spectrum = fft.fft(values, axis=axis)
        return spectrum.real - spectrum.imag

    def sines(values: Array, axis: int) -> Array:
        return fft.dst(values, 1, axis=axis, overwrite_x=True)

    def cosines(values: Array, axis: int) -> Array:
        return fft.dct(values, 1, axis=axis, overwrite_x=True)

    def mirrored_cosines(values: Array, axis: int) -> Array:
        np.moveaxis(values, axis, 0)[[0, -1]] *= 2  # an end has only one of a node's two cells
        return cosines(values, axis)

    # Each transform is its own inverse, but for a factor of the length of a period.
    if periodic:
        period, numbers, transforms = cells, np.arange(cells), (hartley, hartley)
    elif fixed:
        period, numbers, transforms = 2 * cells, np.arange(1, cells), (sines, sines)
    else:
        period, numbers, transforms = 2 * cells, np.arange(cells + 1), (mirrored_cosines, cosines)
    angles = 2 * np.pi * numbers / period
    mass, stiffness = width * (2 + np.cos(angles)) / 3, 4 * np.sin(angles / 2) ** 2 / width
    return Eigenbasis(stiffness / mass, period * mass, *transforms)


def _computed(nodes: Array, degree: int, periodic: bool, fixed: tuple[bool, bool]) -> Eigenbasis:
    from scipy.linalg import eigh

    count, widths = len(nodes) - periodic, np.diff(nodes[::degree])
    points, weights = legendre.leggauss(degree + 1)
    unit = 2 * (nodes[: degree + 1] - nodes[0]) / widths[0] - 1
    shapes = np.linalg.inv(legendre.legvander(unit, degree))
    values, slopes = (
        np.asarray(legendre.legval(points, c), float) for c in (shapes, legendre.legder(shapes))
    )
    of_cell = (degree * np.arange(len(widths))[:, None] + np.arange(degree + 1)) % count
    free = slice(int(fixed[0]), count - fixed[1])

    def assembled(table: Array, factors: Array) -> Array:
        matrix, local = np.zeros((count, count)), (table * weights) @ table.T
        np.add.at(matrix, (of_cell[:, :, None], of_cell[:, None]), factors[:, None, None] * local)
        return matrix[free, free]

    eigenvalues, vectors = eigh(assembled(slopes, 2 / widths), assembled(values, widths / 2))

    def product(matrix: Array) -> Transform:
        return lambda array, axis: np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)

    return Eigenbasis(eigenvalues, np.ones(len(vectors)), product(vectors.T), product(vectors))
