"""The time-stepping schemes, each as a few implicit stages.

A scheme only adds and scales values, and leaves its stages to `solve`. The simulator passes arrays
and Newton's method. The trajectory fit passes symbols, and notes the stages to differentiate them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, Protocol

# TR-BDF2 (Hosea and Shampine): both stages have the weight DIAGONAL, and so share one matrix.
DIAGONAL = 1 - sqrt(0.5)
_MIDDLE = 2 * DIAGONAL
_ONWARDS = (1 - _MIDDLE - DIAGONAL) / _MIDDLE
_ERROR = ((sqrt(2) - 1) / 3, -1 / 3, 2 * DIAGONAL / 3)


class Vector(Protocol):
    """What a scheme asks of values."""

    def __add__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rmul__(self, factor: float, /) -> Any: ...


@dataclass(frozen=True)
class Stage[V]:
    """The equation u − history = weight · f(u, time), and a guess at its solution."""

    time: float
    weight: float
    history: V
    guess: V


@dataclass(frozen=True)
class Step[V]:
    """The values at the end of a step, their time derivative, and a way to estimate their error."""

    values: V
    rate: V
    error: Callable[[], V]


type Solve[V] = Callable[[Stage[V]], V]


def euler_stage[V: Vector](u: V, begin: float, end: float, rate: V | None = None) -> Stage[V]:
    """A step of backward Euler. A `rate` only improves the guess."""
    return Stage(end, end - begin, u, u if rate is None else u + (end - begin) * rate)


def opening_step[V: Vector](solve: Solve[V], u: V, begin: float, end: float) -> Step[V]:
    """Two half steps of backward Euler (Rannacher's start), which find the rate.

    They also damp whatever in a start does not suit the equations or the boundary values.
    """
    half = (end - begin) / 2
    middle = solve(Stage(begin + half, half, u, u))
    new = solve(Stage(end, half, middle, middle))
    return Step(new, 1 / half * (new - middle), lambda: new - 2 * middle + u)


def tr_bdf2_step[V: Vector](
    solve: Solve[V], u: V, rate: V, begin: float, end: float, lag: float = 0.0
) -> Step[V]:
    """A second-order, L-stable step: the trapezoidal rule to a middle, and then BDF2.

    Args:
        lag: The step takes on the error of backward Euler steps of this length, or of forward
            ones if it is negative. It then follows their modified equation, u′ − lag u″ / 2 = f.
    """
    h, k1 = end - begin, rate
    weight = DIAGONAL * h
    # With u″ as a difference of rates, f = (1 + inertia) · rate − inertia · an earlier rate.
    inertia = -min(lag, h / 2) / (2 * _MIDDLE * h)
    own = weight / (1 + inertia)

    history = u + weight * k1
    lagged = history + inertia * own * k1 if lag else history
    middle = solve(Stage(begin + _MIDDLE * h, own, lagged, u + _MIDDLE * h * k1))
    k2 = 1 / weight * (middle - history)

    history = middle + _ONWARDS * (middle - u)
    lagged = history + inertia * own * (k1 + (1 / _MIDDLE - 1) * (k2 - k1)) if lag else history
    guess = u + h * k1 + h / (2 * _MIDDLE) * (k2 - k1)
    new = solve(Stage(end, own, lagged, guess))
    k3 = 1 / weight * (new - history)
    return Step(new, k3, lambda: h * (_ERROR[0] * k1 + _ERROR[1] * k2 + _ERROR[2] * k3))
