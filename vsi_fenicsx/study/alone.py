"""Fit each experiment alone. The experiments are dealt to the ranks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.errors import ComputationError, VsiError
from vsi_fenicsx.core.parallel import on_root, shared_out
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.request import shared_ranks
from vsi_fenicsx.discovery.results import coefficient_names
from vsi_fenicsx.fitting import Fit
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.selection.estimate import Z


@dataclass(frozen=True)
class Alone:
    """One experiment's result.

    Attributes:
        common: By name, the part of each standard error that replicates may well have in common.
    """

    result: Result
    common: Mapping[str, float]

    @classmethod
    def of(cls, fit: Fit, refine: bool) -> "Alone":
        """Finish a fit. Collective over its ranks."""
        is_plain = not (refine or fit.problem.has_unknowns or fit.problem.equalities)
        common = on_root(lambda: _systematic(fit), fit.problem.comm) if is_plain else {}
        return cls(fit.finished(refine), common)


def _systematic(fit: Fit) -> dict[str, float]:
    errors = dict[str, float]()
    for own in fit.regression.fits.values() if fit.regression else ():
        assert fit.regression is not None
        rest = np.sqrt(np.maximum(own.half_widths**2 - own.estimated.scatter**2, 0)) / Z
        names = coefficient_names(fit.regression.evidence.problem, own)
        errors |= dict(zip(names, rest.tolist(), strict=True))
    return errors


def attempt[T](work: Callable[[], T]) -> T | VsiError:
    """The outcome, or the error. One experiment or model that fails must not end a study."""
    try:
        return work()
    except VsiError as error:
        return error
    except np.linalg.LinAlgError:
        return ComputationError("Its terms cannot be told apart. Leave some out.")


def each_alone[T](
    experiments: Sequence[Snapshots], work: Callable[[int, Snapshots], T], label: str
) -> list[T | VsiError]:
    """What `work` gives for each experiment and its number, on all ranks. Collective.

    A number always goes to the same rank. A mesh is spread over all, so they take it together.
    """
    progress = Progress(label, len(experiments))
    is_dealt = len(experiments) > 1 and not any(data.domain for data in experiments)

    def outcome(number: int) -> T | VsiError:
        progress.update(number)
        data = experiments[number]
        return attempt(lambda: work(number, replace(data, is_local=True) if is_dealt else data))

    numbers = range(len(experiments))
    if is_dealt:
        return shared_out(outcome, numbers, shared_ranks(experiments))
    return [*map(outcome, numbers)]
