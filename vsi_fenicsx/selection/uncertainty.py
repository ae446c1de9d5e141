"""Cluster-robust intervals, and selection frequencies by the Bayesian bootstrap, over blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.selection.fits import Fit, Priors, Subset, System
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import triangular
from vsi_fenicsx.selection.weighting import Weighting

_BLOCKS = 64
_OUTLIER = 2.0  # a moment whose residual variance is this far above the usual loses weight
RESAMPLES = 100
_LEAST_SPANS = 8


@dataclass(frozen=True)
class Blocks:
    """Factors of the weighted rows of each patch of each experiment, as (blocks, rows, columns)."""

    signal: Array
    noise: Array

    def system(self, priors: Priors) -> System:
        """The system of all blocks."""
        width = self.signal.shape[-1]
        signal, noise = (triangular(part.reshape(-1, width)) for part in (self.signal, self.noise))
        return System(signal, noise, priors)


def block_factors(
    experiments: Sequence[Rows], weighting: Weighting, vector: Array, *, in_time: bool = False
) -> Blocks:
    """Bring the weighted rows back to places and moments, and factor them patch by patch.

    Moments that the model `vector` fits much worse than the rest, such as a burst between two
    frames, lose weight. With `in_time`, a block is a span of time over the whole domain.
    """
    total = sum(rows.signal[..., 0].size for rows in experiments)
    factors: tuple[list[Array], list[Array]] = ([], [])
    for rows, weight in zip(experiments, weighting.weights, strict=True):
        count = max(1, round(_BLOCKS * weight.size / total))
        labels = (_spans(rows, count) if in_time else _patches(rows, count)).ravel()
        signal = rows.localised(rows.signal * weight[..., None])
        noise = rows.localised(rows.noise * (weighting.noise_scale * weight[..., None]))
        damping, width = _damping(signal @ vector).repeat(weight.shape[1]), len(vector)
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            for part, found in zip((signal[None], noise), factors, strict=True):
                chosen = part.reshape(len(part), -1, width)[:, members].reshape(-1, width)
                found.append(triangular(chosen, np.tile(damping[members], len(part))))
    return Blocks(np.array(factors[0]), np.array(factors[1]))


def _damping(residual: Array) -> Array:
    variance = np.mean(residual**2, axis=1) + np.finfo(float).tiny
    usual = np.median(variance) * (_OUTLIER + 4 * np.sqrt(2 / residual.shape[1]))
    return np.sqrt(np.minimum(1, usual / variance))


def _patches(rows: Rows, count: int) -> Indices:
    """A patch for each row: boxes of at least 4 tests a side, split in time if they are few."""
    moments, places = rows.signal.shape[:2]
    ranks = [np.unique(axis, return_inverse=True)[1] for axis in rows.modes.centres.T]
    lengths = np.array([rank.max() + 1 for rank in ranks])
    side = max(4.0, (places / count) ** (1 / len(ranks)))
    cuts = np.maximum(np.round(lengths / side).astype(int), 1)
    boxes = np.ravel_multi_index(
        [r * c // n for r, c, n in zip(ranks, cuts, lengths, strict=True)], cuts
    )
    spans = int(np.clip(count // len(np.unique(boxes)), 1, moments))
    return boxes * spans + _spans(rows, spans)


def _spans(rows: Rows, count: int) -> Indices:
    moments, places = rows.signal.shape[:2]
    return np.repeat(np.arange(moments) * count // moments, places).reshape(moments, places)


@dataclass(frozen=True)
class Spread:
    """How far a fit's coefficients could be off.

    Attributes:
        half_widths: Of the 95 % intervals.
        row_variance: What one useless term would take off the loss, on average.
    """

    half_widths: Array
    row_variance: float


def spread(blocks: Blocks, system: System, fit: Fit, rows: int, least_freedom: int = 2) -> Spread:
    """The jackknife over blocks, but never less than independent rows would give."""
    columns, count = list(fit.subset), len(blocks.signal)
    plain = fit.loss / max(rows - len(columns), 1)
    if not columns:
        return Spread(np.zeros(0), plain)
    inverse, vector = np.linalg.inv(system.curvature(columns)), fit.vector(system.width)
    terms, noise = blocks.signal[..., columns] @ inverse, blocks.noise[..., columns] @ inverse
    pulls = np.einsum("brj,br->bj", terms, blocks.signal @ vector)
    pulls -= np.einsum("brj,br->bj", noise, blocks.noise @ vector)
    pulls -= pulls.mean(axis=0)
    pulls = leverage_corrected(terms.swapaxes(1, 2) @ terms - noise.swapaxes(1, 2) @ noise, pulls)
    squares = (pulls @ inverse.T) ** 2
    variance = squares.sum(axis=0)
    # Satterthwaite's degrees of freedom, from how unevenly the blocks inform each coefficient.
    say = np.sum((terms @ inverse.T) ** 2, axis=1) + np.finfo(float).tiny ** 0.5
    say /= say.sum(axis=0)
    freedom = np.maximum(1 / np.sum(say**2, axis=0) - 1, least_freedom)
    textbook = plain * np.sum(inverse**2, axis=1)
    half_widths = np.maximum(
        stdtrit(freedom, 0.975) * np.sqrt(variance),
        stdtrit(max(rows - len(columns), 1), 0.975) * np.sqrt(textbook),
    )
    # What the blocks show beyond independent rows is known only from the few that have a say.
    beyond = max(float(np.sum(pulls**2)) / len(columns) - plain, 0.0) if count > 3 else 0.0
    doubt = (stdtrit(np.median(freedom), 0.995) / stdtrit(np.inf, 0.995)) ** 2
    return Spread(half_widths, plain + doubt * beyond)


def leverage_corrected(curvatures: Array, scores: Array) -> Array:
    """Whitened scores of clusters for the sandwich estimate, with Bell and McCaffrey's correction.

    A fit bends towards a cluster that has much of the say, and so hides part of its error.
    """
    leverages, axes = np.linalg.eigh(curvatures)
    along = np.einsum("bij,bi->bj", axes, scores) / np.sqrt(1 - np.clip(leverages, 0, 0.9))
    return np.einsum("bij,bj->bi", axes, along)


def half_widths_over_time(experiments: Sequence[Rows], weighting: Weighting, fit: Fit) -> Array:
    """Half widths from blocks in time, which see error that all patches of a frame share."""
    count = len(fit.subset)
    own = [rows.of_terms(fit.subset) for rows in experiments]
    fit = replace(fit, subset=tuple(range(count)))
    blocks = block_factors(own, weighting, fit.vector(count + 1), in_time=True)
    if len(blocks.signal) < _LEAST_SPANS:
        return np.zeros(count)
    rows = sum(weight.size for weight in weighting.weights)
    # This only backs up the patches, which already allow for being few.
    return spread(blocks, blocks.system(Priors()), fit, rows, 100).half_widths


def selection_frequencies(
    blocks: Blocks,
    system: System,
    candidates: Sequence[Subset],
    choose: Callable[[Sequence[Fit]], Fit],
    seed: int,
) -> Array:
    """For each column, the share of resamples of the blocks in which `choose` selects it."""
    used = [*sorted({j for subset in candidates for j in subset}), system.width - 1]
    whole, plain = triangular(system.signal[:, used]), blocks.system(Priors())
    factor = triangular(plain.signal[:, used])
    orthonormal = np.linalg.inv(factor) / plain.sizes[used, None]
    # Smooth weights, as in the Bayesian bootstrap, never lose the only block that sees a flux.
    count = len(blocks.signal)
    weights = count * np.random.default_rng(seed).dirichlet(np.ones(count), RESAMPLES)

    def resampled(part: Array, floor: float, back: Array) -> Array:
        # The columns are made orthonormal first, so their products lose no digits.
        columns = part[..., used] @ orthonormal
        sizes, axes = np.linalg.eigh(np.tensordot(weights, columns.swapaxes(1, 2) @ columns, 1))
        return back.T @ (axes * np.sqrt(np.maximum(sizes, floor))[:, None])

    # What is integrated out of the system leaves its signal, but not its noise.
    signal = resampled(blocks.signal, 1e-6, whole)
    noise = resampled(blocks.noise, 0.0, factor * (plain.sizes / system.sizes)[used])
    fits = []
    for subset in candidates:
        places = [*map(used.index, subset), -1]
        fits.append(system.fit_stack(signal[:, places], noise[:, places], [subset] * RESAMPLES))
    frequencies = np.zeros(system.width - 1)
    for resample in zip(*fits, strict=True):
        frequencies[list(choose(resample).subset)] += 1
    return frequencies / RESAMPLES
