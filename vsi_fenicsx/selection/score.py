"""The one score: −2 log of a model's posterior odds, as docs/method.md states it.

It is the sum over bands of freedom × log(relative misfit), plus the prices of the model's parts.
It depends on no other model, so a search only proposes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import batched, groupby
from math import lgamma, log
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.bands import Bands
from vsi_fenicsx.selection.fits import RIDGE, Priors, Subset, System, bounded
from vsi_fenicsx.selection.rows import Rows, with_nuisances
from vsi_fenicsx.selection.triangular import column_sizes, gram_root, triangular

_STEPS = 5  # of iteratively reweighted least squares
_BATCH = 64
_ROUND_OFF = 1e-20  # a share of the time derivative's square


def term_price(candidates: float, complexity: float) -> float:
    """−2 log of the prior odds of one term among so many."""
    return float(2 * np.log(candidates) * (1 + constants.COMPLEXITY * complexity))


@dataclass(frozen=True)
class Model:
    """Some terms, with their coefficients and the parts of their score.

    Attributes:
        misfit: The part of the score that the data gives, and `price` the prior's.
        occam: Occam's factor of one coefficient, which each of the `free` terms pays.
        headroom: What further terms could at most take off it, but for being exact.
        weights: For each band, about the slope of the score against its squared residual, as a
            share of its time derivative's square.
        noise_share: At most this share of the assumed noise is in the residual.
    """

    subset: Subset
    coefficients: Array
    misfit: float
    price: float
    occam: float
    free: int
    headroom: float
    weights: Array
    noise_share: float

    @property
    def term_cost(self) -> float:
        """What one of its free terms adds to the score, on average."""
        return self.price / max(self.free, 1) + self.occam

    @property
    def score(self) -> float:
        """Lower is better. It is rounded, so that round-off breaks no tie."""
        return round(self.misfit + self.price + self.free * self.occam, 4)


class Score:
    """Scores any subset of one equation's terms.

    Args:
        noise_scale: The variance of the noise, over that of its draws.
        nuisances: So many of the last columns are in every model, with standard normal priors.

    Attributes:
        candidates: How many terms there are.
    """

    def __init__(
        self, bands: Bands, priors: Priors, noise_scale: float = 1.0, nuisances: int = 0
    ) -> None:
        self.candidates = bands.signal.shape[-1] - 2 - nuisances
        self.priors, freedom = priors, bands.freedom(noise_scale)
        self._bands, self._noise_scale, self._used = bands, noise_scale, (used := freedom > 0)
        self._freedom, self._doubt, self._rows = freedom[used], bands.doubt[used], bands.rows[used]
        self._sizes = column_sizes(bands.signal.reshape(-1, bands.signal.shape[-1]))
        self._sizes[-2:] = self._sizes[-2:].max()
        self._signal, self._noise = (
            np.ascontiguousarray((factors[used] / self._sizes).transpose(2, 0, 1))
            for factors in (bands.signal, np.sqrt(noise_scale) * bands.noise)
        )
        unit = self._sizes[-1] ** 2
        self._change = (bands.change - noise_scale * bands.change_noise)[used] / unit
        closest = constants.PRECISION + constants.TRUNCATION * bands.coarseness[used]
        self._floor = closest**2 * self._change
        self._nuisances = [*range(len(self._sizes) - 2)][self.candidates :]
        self._prices = np.array([priors.prices.get(j, 0.0) for j in range(len(self._sizes))])
        self.first_weights = freedom**2

    @classmethod
    def of(cls, experiments: Sequence[Rows], priors: Priors, noise_scale: float = 1.0) -> Self:
        """That of these rows, with their errors of calibration as nuisances."""
        count = sum(rows.errors.shape[-1] for rows in experiments)
        bands = Bands.of(with_nuisances(experiments) if count else experiments)
        return cls(bands, priors, noise_scale, count)

    def of_first(self, count: int) -> "Score":
        """The same with only so many of the terms. It must have no nuisances."""
        columns, bands = [*range(count), -2, -1], self._bands
        fewer = replace(bands, signal=bands.signal[..., columns], noise=bands.noise[..., columns])
        return Score(fewer, self.priors.of(tuple(range(count))), self._noise_scale)

    @property
    def freedom(self) -> float:
        """Of all the bands."""
        return float(self._freedom.sum())

    @property
    def is_empty(self) -> bool:
        """Whether the time derivative is all noise."""
        return not len(self._freedom)

    @property
    def cautious_weights(self) -> Array:
        """Those of a law whose terms are all large, so that their noise is what counts."""
        signal, noise = (np.sum(part[:-2] ** 2, axis=2) for part in (self._signal, self._noise))
        sizes = signal @ (self._freedom / self._change) + np.finfo(float).tiny
        weights = np.zeros(len(self._used))
        weights[self._used] = self._freedom * self._change / (1 / sizes @ noise + _ROUND_OFF)
        return weights * self.first_weights.sum() / weights.sum()

    def system(self, weights: Array) -> System:
        """The least-squares problem that the score resembles near a model with these weights."""
        roots = np.sqrt(weights[self._used] / self._change)[:, None, None] / self._sizes[-1]
        signal, noise = (
            triangular((roots * part[self._used, :, :-1]).reshape(-1, len(self._sizes) - 1))
            for part in (self._bands.signal, self._bands.noise)
        )
        # With the nuisances first, the rest of the factor has them integrated out.
        own, count = [*range(self.candidates), -1], len(self._nuisances)
        ordered = np.vstack([signal[:, [*self._nuisances, *own]], np.eye(count, len(signal))])
        signal = triangular(ordered)[count:, count:] if count else signal
        return System(signal, np.sqrt(self._noise_scale) * noise[:, own], self.priors)

    def models(self, subsets: Iterable[Subset], weights: Array) -> Iterator[Model]:
        """Fit and score each subset, starting from these weights."""
        for _, group in groupby(sorted(subsets, key=lambda s: (len(s), s)), key=len):
            for batch in batched(group, _BATCH):
                yield from self._fitted(batch, weights)

    def charged(self, model: Model) -> Model:
        """With the price of being ill-posed, if it is. That is too slow to ask of every model."""
        test = self.priors.is_ill_posed
        if test and test(model.subset, model.coefficients):
            return replace(model, price=model.price + constants.ILL_POSED)
        return model

    def are_one_law(self, one: Model, other: Model) -> bool:
        """Whether two models react alike to noise, as lap(u) and dxx(u) + dyy(u) do.

        Terms that agree only on this data react differently to what is added to it.
        """
        vectors = np.zeros((2, len(self._sizes)))
        for vector, model in zip(vectors, (one, other), strict=True):
            vector[list(model.subset)] = model.coefficients * self._sizes[list(model.subset)]
        roots = np.sqrt(one.weights[self._used] / self._change)
        first, second = np.tensordot(vectors, self._noise, 1) * roots[:, None]
        return bool(np.linalg.norm(first - second) <= 0.02 * np.linalg.norm(first))

    def _fitted(self, subsets: Sequence[Subset], start: Array) -> Iterator[Model]:
        start = np.maximum(start, 1e-3 * self.first_weights)[self._used] / self._change
        columns = np.array([[*subset, *self._nuisances, -2, -1] for subset in subsets], dtype=int)
        count, terms, size = len(subsets), len(subsets[0]), columns.shape[1] - 2
        signal, noise, back = self._orthonormal(columns, start)
        to_coefficients = -back[:, :-1] * (self._sizes[-1] / self._sizes[columns[:, :size, None]])
        prior = to_coefficients[:, terms:].mT @ to_coefficients[:, terms:]
        corrected, weights = signal - noise, np.tile(start, (count, 1))
        # In these coordinates the residual is (z, last, 0), and the time derivative (0, 0, 1).
        residual = np.zeros((count, size + 2))
        residual[:, size] = 1 / back[:, size, size]
        for _ in range(_STEPS if size else 1):
            whole, own = (
                np.einsum("mb,mbij->mij", weights, g[..., :-1, :-1]) for g in (signal, noise)
            )
            residual[:, :size] = self._solved(
                columns[:, :size], _corrected(whole + prior, own), back
            )
            excess, own_noise = _squares(corrected, residual), _squares(noise, residual)
            predicted = _squares(corrected, np.eye(size + 2)[-1] - residual)
            parts = self._parts(excess, own_noise, np.maximum(predicted, 0))
            weights = parts.weights
        coefficients = np.einsum("mij,mj->mi", to_coefficients, residual[:, :-1])
        shares = self._noise_shares(weights, excess + own_noise, own_noise)
        prices, relative = self._prices[columns[:, :terms]], np.zeros((count, len(self._used)))
        relative[:, self._used] = weights * self._change
        for i, subset in enumerate(subsets):
            free = int(np.count_nonzero(prices[i]))
            yield Model(
                subset,
                coefficients[i, :terms],
                misfit=float(parts.misfit[i] + np.sum(coefficients[i, terms:] ** 2)),
                price=float(prices[i].sum()) + size_price(free),
                occam=float(parts.occam[i]),
                free=free,
                headroom=float(parts.headroom[i]),
                weights=relative[i],
                noise_share=float(shares[i]),
            )

    def _orthonormal(self, columns: Indices, weights: Array) -> tuple[Array, Array, Array]:
        """Each band's Gram matrices of [Ξ | y] made orthonormal, and the matrix that does that.

        Powers of a field in kelvin are so alike that their plain products would lose all digits.
        """
        (count, width), signal = columns.shape, self._signal[columns]
        pooled = (signal[:, :-1] * np.sqrt(weights)[:, None]).reshape(count, width - 1, -1)
        # A nuisance may equal a term, and then only its prior tells them apart.
        ridge = RIDGE * (np.linalg.norm(pooled, axis=2) + RIDGE)
        ridge[:, width - 2 - len(self._nuisances) : -1] += (
            self._sizes[-1] / self._sizes[self._nuisances]
        )
        stacked = np.concatenate([pooled, ridge[..., None] * np.eye(width - 1)], axis=2)
        back = np.linalg.inv(np.linalg.qr(stacked.mT, mode="r"))
        grams = []
        for part in (signal, self._noise[columns]):
            part[:, :-1] = (back.mT @ part[:, :-1].reshape(pooled.shape)).reshape(
                part[:, :-1].shape
            )
            by_band = part.swapaxes(1, 2)
            grams.append(by_band @ by_band.mT)
        return grams[0], grams[1], back

    def _solved(self, subsets: Indices, moments: Array, back: Array) -> Array:
        """The z that minimises each weighted, corrected loss, within the bounds."""
        curvature, pull = moments[:, :-1, :-1], -moments[:, :-1, -1] / back[:, -1:, -1]
        ridge = 1e-12 * np.abs(curvature).max(axis=(1, 2), keepdims=True, initial=0) + RIDGE**2
        found = np.linalg.solve(curvature + ridge * np.eye(pull.shape[1]), pull[..., None])[..., 0]
        for i, subset in enumerate(subsets if self.priors.bounds else ()):
            low, high = self.priors.limits(subset) * self._sizes[list(subset)] / self._sizes[-1]
            turn, plain = back[i, :-1, :-1], -back[i, :-1, -1] / back[i, -1, -1]
            values = plain - turn @ found[i]
            if np.any(values < low) or np.any(values > high):
                matrix = gram_root(curvature[i], ridge[i].item()) @ np.linalg.inv(turn)
                found[i] = np.linalg.solve(
                    turn, plain - bounded(matrix, matrix @ values, low, high)
                )
        return found

    def _parts(self, excess: Array, noise: Array, predicted: Array) -> "_Parts":
        """The score's formula, from each model's squares in each band, all less their noise."""
        change, freedom = self._change, self._freedom
        hidden = self._doubt * (noise := np.maximum(noise, 0))
        testable = change / (change + hidden)
        # Against both sides of the equation, a band of unknown noise does not favour small terms.
        size = change + testable * np.minimum(predicted, change + constants.UNMODELLED * noise)

        def counted(beyond: Array) -> Array:
            proven = (beyond + np.hypot(beyond, hidden / 2)) / 2
            untested = (1 - testable) ** 4 * change
            return testable * (proven + constants.UNPROVEN * hidden) + untested

        left, exact = counted(excess - hidden), constants.EXACTNESS
        logs = (1 - exact) * np.log(left + self._floor) + exact * np.log(left + _ROUND_OFF * change)
        least = np.minimum(counted(0 * hidden), left)
        explained = 1.01 - np.clip((excess - hidden) / (change + predicted), 0, 1)
        return _Parts(
            (logs - np.log(size)) @ freedom,
            np.log1p((size / (left + self._floor)) @ freedom),
            np.log((left + self._floor) / (least + self._floor)) @ freedom,
            freedom * explained * testable / (np.maximum(left, testable * hidden) + self._floor),
        )

    def _noise_shares(self, weights: Array, residual: Array, noise: Array) -> Array:
        parts = weights * noise + np.finfo(float).tiny ** 0.5
        total = parts.sum(axis=1) + np.finfo(float).tiny
        chance = 3 * np.sqrt(2 * np.sum((parts / total[:, None]) ** 2 / self._rows, axis=1))
        return np.sum(weights * residual, axis=1) / total * (1 + chance + constants.NOISE_DOUBT)


@dataclass(frozen=True)
class _Parts:
    misfit: Array
    occam: Array  # for each term, log(1 + the information on a coefficient), as under a g-prior
    headroom: Array
    weights: Array


def size_price(terms: int) -> float:
    """The order of the terms is no choice, and each size is less likely than the one before."""
    return 2 * (terms * log(constants.LONGER) - lgamma(terms + 1))


def _corrected(signal: Array, noise: Array) -> Array:
    """The moments less as much of their noise as leaves them positive, as in Fuller's estimator."""
    least = 1e-12 * np.abs(signal).max(axis=(1, 2), keepdims=True) + RIDGE**2
    whitening = np.linalg.inv(np.linalg.cholesky(signal + least * np.eye(signal.shape[1])))
    most = np.linalg.eigvalsh(whitening @ noise @ whitening.mT)[:, -1:, None]
    return signal - noise / np.maximum(most, 1)


def _squares(grams: Array, vectors: Array) -> Array:
    return np.einsum("mbi,mi->mb", (grams @ vectors[:, None, :, None])[..., 0], vectors)
