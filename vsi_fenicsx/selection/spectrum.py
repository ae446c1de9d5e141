"""The residual's variance as a smooth function of wavenumber and frequency.

Noise grows with both, through the derivatives, and so does discretisation error; uneven lighting
and drift sit at the lowest wavenumbers. Weighting each wave by its measured variance is what
chooses the width of the test functions, in space and in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import column_sizes

type Bands = tuple[Indices, Indices]

# Powers of (k², ω²) that the variance is a sum of. Negative ones level off at the longest wave.
_PLAIN = (
    [(k, 0) for k in (-2, -1, 0, 1, 2, 3, 4, 6)]
    + [(k, 1) for k in (-2, -1, 0, 1, 2)]
    + [(0, 2), (0, 3), (2, 3), (0, 6)]
)
# These are multiplied by the spectrum of correlated noise, and by that of grain.
_COLOURED = [(0, 0), (1, 0), (2, 0), (4, 0), (0, 1)]
_GRAINY = [(0, 0), (1, 0), (2, 0), (4, 0)]
_POWERS = np.array(_PLAIN + 2 * _COLOURED + 2 * _GRAINY)
_KINDS = np.repeat(range(5), [len(_PLAIN), *2 * [len(_COLOURED)], *2 * [len(_GRAINY)]])
_CONSTANT = _PLAIN.index((0, 0))
_BAND_ROWS = 16
# With few bands many spectra fit alike. A ridge picks one, favouring the powers of plain noise.
_RELUCTANCE = np.where(np.isin(_POWERS[:, 0], range(5)) & (_POWERS[:, 1] <= 1), 1e-3, 0.5)


@dataclass(frozen=True)
class Spectrum:
    """A fitted variance. `levels` scales it for each experiment."""

    amplitudes: Array
    units: tuple[float, float]
    longest: float
    levels: Array

    @classmethod
    def flat(cls, experiments: int) -> "Spectrum":
        """The same variance for every wave."""
        return cls(np.eye(len(_POWERS))[_CONSTANT], (1.0, 1.0), 1.0, np.ones(experiments))

    def variance(self, rows: Rows, experiment: int) -> Array:
        """The variance of each row, as (time waves, space waves)."""
        across, along = _features(rows, self.units, self.longest)
        return self.levels[experiment] * (along * self.amplitudes) @ across.T


def _features(rows: Rows, units: tuple[float, float], longest: float) -> tuple[Array, Array]:
    k = rows.modes.wavenumber[:, None] / units[0] + longest * (_POWERS[:, 0] < 0)
    colour, squares, ones = rows.colour, rows.modes.wavenumber, np.ones(len(rows.frequency))
    smooth, grainy = (
        np.exp(-squares * (width or 0) ** 2) for width in (colour.length, colour.grain)
    )
    across = np.c_[
        smooth**0,
        smooth * (colour.length > 0),
        smooth**0 * (colour.duration > 0),
        grainy,
        grainy**0,
    ]
    slow, first = 1 / (1 + rows.frequency * colour.duration**2), np.eye(len(ones))[0]
    along = np.c_[ones, slow, slow, *2 * [first * (colour.grain is not None)]]
    omega = (rows.frequency[:, None] / units[1]) ** rows.time_order
    return k ** _POWERS[:, 0] * across[:, _KINDS], omega ** _POWERS[:, 1] * along[:, _KINDS]


def typical_waves(experiments: Sequence[Rows]) -> tuple[float, float]:
    """The median squared wavenumber and frequency."""
    return (
        float(np.median(np.concatenate([rows.modes.wavenumber for rows in experiments]))),
        float(np.median(np.concatenate([rows.frequency for rows in experiments]))),
    )


def bands(rows: Rows, least: int = _BAND_ROWS) -> Bands:
    """The band of each time wave and of each space wave. Bands widen as the waves shorten."""
    times, waves = rows.signal.shape[:2]
    first = max(1, int(np.sqrt(least * times / max(waves, times)) + 0.5), -(-least // waves))
    in_time = _growing(rows.frequency, first, 1.6)
    if rows.colour.grain is not None:
        in_time = np.r_[0, 1 + _growing(rows.frequency[1:], first, 1.6)]
    return (in_time, _growing(rows.modes.wavenumber, -(-least // min(first, times)), 1.35))


def _growing(values: Array, first: int, growth: float) -> Indices:
    ends, width = [], float(first)
    end = first
    while end + first <= len(values):
        ends.append(end)
        width *= growth
        end += int(width)
    # Waves that tie, as on a square, must share a band however round-off orders them.
    return np.searchsorted(np.sort(values)[np.array(ends, dtype=int) - 1] * (1 + 1e-6), values)


def band_means(values: Array, labels: Bands) -> Array:
    """The mean over its band, for every row."""
    in_time, in_space = (np.equal.outer(np.unique(label), label) * 1.0 for label in labels)
    counts = np.outer(in_time.sum(axis=1), in_space.sum(axis=1))
    return in_time.T @ (in_time @ values @ in_space.T / counts) @ in_space


def band_sizes(labels: Bands) -> Array:
    """The number of rows in its band, for every row."""
    return np.outer(*(np.bincount(label)[label].astype(float) for label in labels))


def fit_spectrum(experiments: Sequence[Rows], squares: Sequence[Array]) -> Spectrum:
    """The spectrum under which the rows' squared residuals are most likely."""
    units = typical_waves(experiments)
    spacing = [np.sort(rows.modes.wavenumber)[:5].max() for rows in experiments]
    longest = float(min(spacing) / units[0])
    features, means, counts, owners = [], [], [], []
    for i, (rows, square) in enumerate(zip(experiments, squares, strict=True)):
        in_time, in_space = (np.equal.outer(np.unique(b), b) * 1.0 for b in bands(rows))
        across, along = _features(rows, units, longest)
        count = np.outer(in_time.sum(axis=1), in_space.sum(axis=1)).ravel()
        sums = (in_time @ along)[:, None] * (in_space @ across)
        features.append(sums.reshape(len(count), -1) / count[:, None])
        means.append((in_time @ square @ in_space.T).ravel() / count)
        counts.append(count)
        owners.append(np.full(len(count), i))
    design, mean, count, owner = map(np.concatenate, (features, means, counts, owners))
    mean = mean + 1e-12 * mean.mean() + np.finfo(float).tiny ** 0.4
    # A smooth curve cannot follow every band, so even the largest is only known to a tenth.
    trust = 1 / np.sqrt(2 / count + 0.01)
    levels, fitted = np.ones(len(experiments)), mean
    for _ in range(8):
        scaled = design * (levels[owner] * trust / fitted)[:, None]
        sizes = column_sizes(scaled)
        unique = np.vstack([scaled / sizes, np.diag(_RELUCTANCE)])
        amplitudes = nnls(unique, np.r_[mean * trust / fitted, 0 * sizes], maxiter=2000)[0] / sizes
        shape = design @ amplitudes
        levels = np.bincount(owner, count * mean / shape) / np.bincount(owner, count)
        fitted = np.sqrt(fitted * shape * levels[owner])
    # No wave may count for much more than the quietest band has shown.
    amplitudes[_CONSTANT] += 0.2 * shape.min()
    levels = np.bincount(owner, count * mean / (design @ amplitudes)) / np.bincount(owner, count)
    return Spectrum(amplitudes, units, longest, levels)
