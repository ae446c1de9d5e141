"""Tell from the residual which boundaries are walls, whose rows can be trusted."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from vsi_fenicsx.assembly.wide_tests import SpaceTests
from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.discovery.modal_system import ModalSystem, TimeRule
from vsi_fenicsx.discovery.time_choice import PilotFit
from vsi_fenicsx.selection.criterion import FREEDOM, PRECISION, UNEXPLAINED
from vsi_fenicsx.selection.fits import Priors, System
from vsi_fenicsx.selection.rows import Rows, weighted_factor
from vsi_fenicsx.selection.triangular import triangular

# Samples at a wall are fitted less well than those inside. A misfit below this share of the terms
# is no sign that anything crosses it.
TOLERANCE = 0.015
_FAINT_FLUX, _CLEAR_FLUX = 9.0, 40.0  # χ²
_STEADY = 0.1
_SLOW_WAVES = 5


def tests_within(space: SpaceTests, trusted: Collection[str]) -> Mask:
    """The usable tests that reach no boundary but those in `trusted`."""
    chosen = space.usable.copy()
    for name, touching in space.touching.items():
        if name not in trusted:
            chosen &= ~touching
    return chosen


def _stacked(upper: Array, lower: Array) -> Array:
    return triangular(np.vstack([upper, lower]))


def is_wall(
    edge: ModalSystem,
    experiment: int,
    trial: PilotFit,
    inside: Sequence[Rows],
    fluxes: Sequence[int],
    rule: TimeRule,
) -> bool:
    """Whether the rows at one boundary obey the equation that holds `inside`.

    They may add any of the boundary terms `fluxes`, and may move the coefficients as far as the
    inner rows allow.
    """
    columns = [*trial.fit.subset, *(j for j in fluxes if j not in trial.fit.subset), -1]
    rows = edge.rows(trial.target, rule, columns[:-1])
    weighting = trial.weighting
    weight, scale = weighting.spectrum.variance(rows, experiment) ** -0.5, weighting.noise_scale
    plain = [weighting.spectrum.variance(part, i) ** -0.5 for i, part in enumerate(inside)]

    def factors(parts: Sequence[Rows], weights: Sequence[Array], chosen: Any) -> list[Array]:
        return [
            weighted_factor([part.signal[..., chosen] for part in parts], weights),
            scale * weighted_factor([part.noise[..., chosen] for part in parts], weights),
        ]

    inner, outer = factors(inside, plain, columns), factors([rows], [weight], slice(None))
    alone = System(inner[0], inner[1], Priors()).fit(range(len(trial.fit.subset)))
    joint = System(_stacked(inner[0], outer[0]), _stacked(inner[1], outer[1]), Priors())
    vector = joint.fit(joint.live).vector(len(columns))
    strain = np.sum((inner[0] @ vector) ** 2) - np.sum((inner[1] @ vector) ** 2) - alone.excess
    misfit, noise = (np.sum((factor @ vector) ** 2) for factor in outer)
    count, inner_count = weight.size, sum(w.size for w in plain)
    usual = max(alone.excess, 0) * count / inner_count
    # Noise at a wall is larger than the weights expect, and is concentrated in fewer rows.
    squares = (weight * scale) ** 2 * rows.noise_power(vector)
    chance = 0.1 * noise + 4 * np.sqrt(4 / 3 * np.sum(squares**2))
    sizes = np.sum((outer[0] * vector) ** 2, axis=0)
    # Terms that cancel can be far larger than their sum.
    size = min(sizes.max(), 25 * sizes[-1]) + np.sum((weight * rows.known) ** 2)
    left, allowed = misfit - noise + max(strain, 0) - 4 * usual - chance, TOLERANCE**2 * size
    # Where the equation fails inside by as much as these rows hold, they cannot be judged.
    if trial.misfit > UNEXPLAINED and 4 * usual > size:
        return False
    # Hausman's test: rows that obey the equation move its coefficients no more than chance does.
    terms, dispersion = len(trial.fit.subset), 2 + max(alone.excess, 0) / FREEDOM
    if strain > dispersion * (terms + 4 * np.sqrt(2 * terms)) + allowed:
        return False
    taken = joint.fit(range(terms)).excess - joint.fit(joint.live).excess
    by_wave, scatter = _flux_by_wave(rows, weight, vector, terms, scale)
    if taken < max(_STEADY * left, PRECISION**2 * size, _FAINT_FLUX):
        return left < allowed
    # A flux could be selected, so it must prove to be one. It may instead be chance, the mean of
    # a leak that varies, or what half a cell beyond the last sample takes up.
    edge_only = System(outer[0], 0 * outer[0], Priors())
    held = edge_only.fit(()).loss - edge_only.fit(j for j in edge_only.live if j >= terms).loss
    half_cell = rows.spacing**2 * rows.modes.wavenumber.min() * held
    clear = taken > max(_CLEAR_FLUX * scatter, half_cell)
    slow = by_wave[:_SLOW_WAVES]
    steady = slow.sum() < scatter * (len(slow) + np.sqrt(8 * len(slow))) + _STEADY * taken
    return clear and steady and left < min(allowed, _STEADY * taken)


def _flux_by_wave(
    rows: Rows, weight: Array, vector: Array, terms: int, scale: float
) -> tuple[Array, float]:
    """The χ² that a flux of its own would take off each time wave, and what noise gives that."""
    fluxes = rows.signal[..., terms:-1]
    if not fluxes.any():
        return np.zeros(0), 1.0
    moment, _, column = np.unravel_index(np.argmax(np.abs(fluxes)), fluxes.shape)
    shapes = weight * fluxes[moment, :, column]
    shapes *= weight / np.linalg.norm(shapes, axis=1, keepdims=True)
    residual, noise = (
        np.sum(shapes * (part @ vector), axis=-1) ** 2 for part in (rows.signal, rows.noise)
    )
    return residual, max(scale**2 * float(noise.sum(axis=0).mean()), 1.0)
