"""Beam search for the best subset of each size, by adding, dropping and swapping terms."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Subset, System

_BEAM = 3  # subsets of each size whose neighbours are all tried
_KEPT = 6  # subsets of each size that are returned


def search(system: System, starts: Iterable[Subset], largest: int) -> set[Subset]:
    """The subsets of each size, up to `largest` free terms, with the least loss and prices.

    A subset's neighbours may be among the best of their own size, and then have theirs tried in
    turn. The search ends when all the best have been expanded, so a good model at one size
    repairs those at the sizes around it.
    """
    live = system.live
    kept = frozenset(live.index(j) for j in system.priors.kept)
    if len(kept) == len(live):
        return {tuple(live)}
    matrix, target = system.corrected(live)
    prices = np.array([system.priors.prices.get(j, 0.0) for j in live]) / system.sizes[-1] ** 2
    top = min(len(live), len(kept) + largest)
    # A subset is the bits of an integer, as millions are made and most are dropped at once.
    found: dict[int, dict[int, float]] = {size: {} for size in range(len(kept), top + 1)}
    seeds = [tuple(live.index(j) for j in subset if j in live) for subset in starts]
    first = [kept, *seeds]
    pending = {sum(1 << i for i in s) for s in first if len(s) in found and kept <= set(s)}
    expanded: set[int] = set()
    while pending:
        worst = np.full(len(live) + 2, -np.inf)  # by size, the loss that a subset must beat
        for size, losses in found.items():
            worst[size] = max(losses.values()) if len(losses) == _KEPT else np.inf
        for bits, loss in _neighbours(np.c_[matrix, target], prices, sorted(pending), kept, worst):
            found[bits.bit_count()].setdefault(bits, loss)
        expanded, pending = expanded | pending, set()
        for size, losses in found.items():
            found[size] = dict(ranked := sorted(losses.items(), key=lambda item: item[1])[:_KEPT])
            pending |= {bits for bits, _ in ranked[:_BEAM]}
        pending -= expanded
        if len(expanded) > 60 * _BEAM * len(found):
            break
    chosen = [bits for losses in found.values() for bits in losses]
    return {tuple(live[i] for i in _members(bits)) for bits in chosen}


def elimination(system: System) -> list[Subset]:
    """A subset of each size, on the way down from all terms."""
    live = system.live
    kept = frozenset(live.index(j) for j in system.priors.kept)
    path = _elimination(*system.corrected(live), kept)
    return [*(tuple(live[i] for i in subset) for subset in path), system.priors.kept]


def _members(bits: int) -> list[int]:
    return [i for i, digit in enumerate(reversed(bin(bits))) if digit == "1"]


def _elimination(matrix: Array, target: Array, kept: frozenset[int]) -> list[Subset]:
    """Every subset on the way down from all terms, dropping the least useful each time."""
    subset, path = list(range(matrix.shape[1])), []
    factor = np.linalg.qr(np.column_stack([matrix, target]), mode="r")
    while len(subset) > len(kept):
        path.append(tuple(subset))
        inverse = np.linalg.inv(factor[: len(subset), :-1])
        costs = (inverse @ factor[: len(subset), -1]) ** 2 / np.sum(inverse**2, axis=1)
        costs[[i for i, j in enumerate(subset) if j in kept]] = np.inf
        weakest = int(np.argmin(costs))
        factor = np.linalg.qr(np.delete(factor, weakest, axis=1), mode="r")
        del subset[weakest]
    return path


def _neighbours(
    both: Array, prices: Array, subsets: Sequence[int], kept: frozenset[int], worst: Array
) -> Iterator[tuple[int, float]]:
    """Each subset, and those with one term added, dropped or swapped, if they beat `worst`."""
    is_kept = np.isin(range(len(prices)), [*kept])
    for size, members in groupby(sorted(subsets, key=int.bit_count), int.bit_count):
        group = [*members]
        inside = np.array([*map(_members, group)], dtype=int)
        basis, upper = np.linalg.qr(both.T[inside].mT)
        along = basis.mT @ both
        across = both - basis @ along
        lengths = np.einsum("bij,bij->bj", across, across)
        loss, overlap = lengths[:, -1:].copy(), across[:, None, :, -1] @ across
        loss += prices[inside].sum(axis=1, keepdims=True)
        np.put_along_axis(lengths, inside, np.nan, axis=1)
        lengths[:, -1] = np.nan
        # Dropping term i frees the one direction that only it spans.
        freed = np.linalg.inv(upper)
        regained = freed @ along / np.sqrt(np.einsum("bij,bij->bi", freed, freed))[..., None]
        lost = regained[..., -1:]
        dropped = np.where(is_kept[inside], np.nan, loss + lost[..., 0] ** 2 - prices[inside])
        gains = (overlap + lost * regained) ** 2 / (lengths[:, None] + regained**2)
        swapped = (dropped[..., None] - gains)[..., :-1] + prices
        added = (loss - overlap[:, 0] ** 2 / lengths)[:, :-1] + prices
        terms = inside.tolist()
        for (b, _), value in _least(loss, worst[size]):
            yield group[b], value
        for (b, j), value in _least(added, worst[size + 1]):
            yield group[b] | 1 << j, value
        for (b, i), value in _least(dropped, worst[size - 1]):
            yield group[b] ^ 1 << terms[b][i], value
        for (b, i, j), value in _least(swapped, worst[size]):
            yield group[b] ^ 1 << terms[b][i] | 1 << j, value


def _least(values: Array, limit: float) -> Iterable[tuple[list[int], float]]:
    """The places and values of the least below `limit`. A subset may be there once for each row."""
    places = np.nonzero(values < limit)
    if not len(places[0]):
        return ()
    order = np.argsort(chosen := values[places], kind="stable")[: _KEPT * len(values)]
    return zip(np.transpose(places)[order].tolist(), chosen[order].tolist(), strict=True)
