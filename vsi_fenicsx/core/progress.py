"""Progress of long work, on rank 0's standard error. `VSI_QUIET=1` turns it off."""

import os
import sys
import time
from collections.abc import Callable
from itertools import count

from vsi_fenicsx.core.parallel import WORLD

_SILENT_SECONDS = 2.0


class Progress:
    """Says nothing for work that ends quickly, and a line every few seconds otherwise."""

    def __init__(self, label: str, total: float) -> None:
        self._label, self._total = label, total
        self._start = time.monotonic()
        self._due = self._start + _SILENT_SECONDS

    def update(self, done: float, detail: str = "") -> None:
        """Report that `done` of the total is finished."""
        now = time.monotonic()
        if WORLD.rank != 0 or now < self._due or os.environ.get("VSI_QUIET", "0") != "0":
            return
        elapsed = now - self._start
        self._due = now + min(max(_SILENT_SECONDS, elapsed / 10), 20)
        share = done / self._total if self._total else 1.0
        left = f", about {elapsed * (1 - share) / share:.0f} s left" if 0.05 < share < 1 else ""
        line = f"{self._label}: {share:.0%}{left}" + (f" ({detail})" if detail else "")
        print(line, file=sys.stderr, flush=True)


def with_progress[T, R](work: Callable[[T], R], label: str, calls: float) -> Callable[[T], R]:
    """`work`, which reports how many of this rank's `calls` of it are done."""
    progress, done = Progress(label, calls), count()

    def reporting(item: T) -> R:
        progress.update(next(done))
        return work(item)

    return reporting
