"""Stop a run, in bounded time and with the reason, when it goes wrong."""

from collections.abc import Iterator

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.simulation.newton import StageSolver
from vsi_fenicsx.simulation.nodes import largest
from vsi_fenicsx.simulation.stepping import BlowUpError, State

_GROWTH = 1e15
# This many steps must cover a hundredth of what is left, or the run would never end.
_STEPS = 1000


class Monitor:
    """Passes steps on, and raises when the equations are ill-posed or blow up. Collective.

    Args:
        limits: The magnitude at which each field has blown up. By default, so many times its
            first size that round-off has swallowed the start.
        max_steps: The most steps that one call of `follow` may take.
    """

    def __init__(
        self,
        solver: StageSolver,
        first: State,
        limits: Array | None = None,
        max_steps: int | None = None,
    ) -> None:
        self._max_steps = max_steps
        self._system = solver.system
        self._symbol = solver.symbol
        self._limits = _GROWTH * self._sizes(first) if limits is None else limits
        self.check(first)

    def check(self, state: State) -> None:
        """Raise `IllPosedError` if the equations are ill-posed at `state`."""
        self._symbol.check(state)

    def follow(self, steps: Iterator[State], state: State, end: float) -> Iterator[State]:
        """Yield `steps`, which lead from `state` to `end`."""
        mark = state.time
        try:
            for count, state in enumerate(steps, 1):  # noqa: B020
                self._check_size(state)
                if count == self._max_steps and state.time < end:
                    raise ComputationError(
                        f"After {count} steps the solution is only at t = {state.time:.6g} of "
                        f"{end:.6g}: it changes far faster than the frames follow each other. "
                        "Check the coefficients, or raise --max-steps."
                    )
                if count % _STEPS == 0:
                    if state.time - mark < (end - mark) / 100:
                        raise ComputationError(
                            f"The solver crawls at t = {state.time:.6g}: {_STEPS} steps covered "
                            f"only {state.time - mark:.2g}. Check the coefficients, or ask for a "
                            "shorter time."
                        )
                    mark = state.time
                yield state
        except ComputationError:
            self.check(state)  # the better explanation, where it applies
            raise

    def _sizes(self, state: State) -> Array:
        return largest(self._system.domain.comm, state.values[:, : len(self._system.names)])

    def _check_size(self, state: State) -> None:
        sizes = self._sizes(state)
        self._limits = np.where(self._limits, self._limits, _GROWTH**2 * sizes)
        for name, size, limit in zip(self._system.names, sizes, self._limits, strict=True):
            if not size <= limit:
                raise BlowUpError.at(state.time, name, size)
