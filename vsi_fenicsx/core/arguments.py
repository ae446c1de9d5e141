"""Checks of single arguments."""

from collections.abc import Sequence
from math import isfinite
from numbers import Integral
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import InputError


def check_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse anything but None and the whole numbers from `low` to `high`."""
    if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high:.9g}.")


def check_positive(name: str, value: float | None) -> None:
    """Refuse anything but None and positive numbers."""
    if value is not None and not (isfinite(value) and value > 0):
        raise InputError(f"{name} is {value:g}. Give a positive number.")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise InputError(f"The {name} is {value!r}, but must be one of: {', '.join(choices)}.")


def require_not_negative(name: str, value: Any) -> None:
    """Refuse anything but a finite number that is 0 or more."""
    if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"{name} is {value!r}, but must be a finite number, 0 or more.")
