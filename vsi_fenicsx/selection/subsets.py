"""Beam search for the best subset of each size, by adding, dropping and swapping terms."""

from collections.abc import Iterable, Sequence
from heapq import nsmallest

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.selection.fits import Subset, System

MOST_TERMS = 40  # beyond the protected ones; a larger model explains nothing
_BEAM = 4  # subsets of each size whose neighbours are all tried
_KEPT = 8  # subsets of each size that are returned


def search(
    system: System, starts: Iterable[Subset], rows: int, largest: int, thorough: int = MOST_TERMS
) -> set[Subset]:
    """Good subsets of every size up to `largest` free terms, and the one with all terms.

    A subset's neighbours may be among the best of their own size, and then have theirs tried in
    turn. The search ends when all the best have been expanded, so a good model at one size
    repairs those at the sizes around it. Beyond `thorough` free terms, it only eliminates.
    """
    live = system.live
    kept = frozenset(live.index(j) for j in system.priors.kept)
    if len(kept) == len(live):
        return {tuple(live)}
    matrix, target = system.corrected(live)
    negligible = 1e-6 + 2 * len(live) * system.fit(live).loss / system.sizes[-1] ** 2 / rows
    top = min(len(live), len(kept) + largest)
    found: dict[int, dict[Subset, float]] = {size: {} for size in range(len(kept), top + 1)}
    seeds = [tuple(live.index(j) for j in subset if j in live) for subset in starts]
    pending = {tuple(sorted(kept)), *_elimination(matrix, target, kept), *seeds}
    pending = {subset for subset in pending if len(subset) in found and kept <= set(subset)}
    expanded: set[Subset] = set()
    while pending:
        for subset in sorted(pending):
            for neighbour, loss in _neighbours(matrix, target, subset, kept):
                if len(neighbour) in found:
                    found[len(neighbour)][neighbour] = loss
        expanded |= pending
        # Once the remaining terms together gain no more than chance, a wide search is wasted.
        best = {size: min(losses.values(), default=np.inf) for size, losses in found.items()}
        pending = {
            subset
            for size, losses in found.items()
            if size <= len(kept) + thorough
            for subset in _best(losses, 1 if best[size] < negligible else _BEAM)
        } - expanded
        if len(expanded) > 60 * _BEAM * len(found):
            break
    chosen = [subset for losses in found.values() for subset in _best(losses, _KEPT)]
    return {tuple(live[i] for i in subset) for subset in chosen} | {tuple(live)}


def _best(losses: dict[Subset, float], count: int) -> list[Subset]:
    return nsmallest(count, losses, key=losses.__getitem__)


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
    matrix: Array, target: Array, subset: Subset, kept: frozenset[int]
) -> list[tuple[Subset, float]]:
    """The subset itself, and the best few with one term added, dropped or swapped."""
    inside = list(subset)
    basis, upper = np.linalg.qr(matrix[:, inside])
    along, explained = basis.T @ matrix, basis.T @ target
    across, residual = matrix - basis @ along, target - basis @ explained
    loss = float(residual @ residual)
    overlap, lengths = residual @ across, np.sum(across**2, axis=0)
    lengths[inside] = np.inf
    # Dropping term i frees the one direction that only it spans.
    freed = np.linalg.inv(upper)
    freed /= np.linalg.norm(freed, axis=1, keepdims=True)
    lost, regained = freed @ explained, freed @ along
    dropped = loss + lost**2
    dropped[[i for i, j in enumerate(inside) if j in kept]] = np.inf
    swapped = dropped[:, None] - (overlap + lost[:, None] * regained) ** 2 / (lengths + regained**2)
    added = loss - overlap**2 / lengths
    swapped[:, inside], added[inside] = np.inf, np.inf

    def changed(drop: int | None, add: int | None) -> Subset:
        others = [j for i, j in enumerate(inside) if i != drop]
        return tuple(sorted(others if add is None else [*others, add]))

    return [
        (subset, loss),
        *((changed(None, j), added[j]) for j in _least(added)),
        *((changed(i, None), dropped[i]) for i in _least(dropped)),
        *((changed(*divmod(n, len(added))), swapped.flat[n]) for n in _least(swapped.ravel())),
    ]


def _least(values: Array) -> Sequence[int]:
    order = np.argsort(values)[:_KEPT]
    return order[np.isfinite(values[order])].tolist()
