"""Checks of the arguments that simulation, forecasting and validation share."""

from math import isfinite
from numbers import Integral
from typing import Any

from vsi_fenicsx.core.errors import InputError

MAX_DEGREE = 4


def check_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse anything but None and the whole numbers from `low` to `high`."""
    if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high:.9g}.")


def check_positive(name: str, value: float | None) -> None:
    """Refuse anything but None and positive numbers."""
    if value is not None and not (isfinite(value) and value > 0):
        raise InputError(f"{name} is {value:g}. Give a positive number.")
