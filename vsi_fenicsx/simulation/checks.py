"""Checks of the arguments that simulation, forecasting and validation share."""

from math import isfinite
from numbers import Integral
from typing import Any

from vsi_fenicsx.data.loading import as_snapshots
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.errors import InputError

MAX_DEGREE = 4


def one_experiment(data: Any) -> Snapshots:
    """The snapshots that `data` stands for. Collective."""
    first, *others = as_snapshots(data)
    if others:
        raise InputError(
            f"The data holds {len(others) + 1} experiments, and a run starts from one. Choose it "
            "with --where or --group."
        )
    return first


def check_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse anything but None and the whole numbers from `low` to `high`."""
    if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high:.9g}.")


def check_positive(name: str, value: float | None) -> None:
    """Refuse anything but None and positive numbers."""
    if value is not None and not (isfinite(value) and value > 0):
        raise InputError(f"{name} is {value:g}. Give a positive number.")
