"""Read dates and times of day as loggers write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.units import SECONDS

DAY = SECONDS["day"]
_DATE = (
    r"\d{1,4}(?P<sign>[-/.])\d\d?(?P=sign)\d{1,4}"
    r"|\d\d?[- /][a-z]{3}[- /]\d{2,4}|[a-z]{3} \d\d?,? \d{4}"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_, ]+|$)|(?P<days>\d+) days?,? )?"
    r"(?:(?P<first>\d+):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?"
    r"(?:[.,:](?P<fraction>\d+))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?",
    re.IGNORECASE,
)
_PLAIN_ORDERS = ("%Y-%m-%d", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y")
_DAY_FIRST = ("%d-%m-%Y", "%d-%m-%y")
_MONTH_FIRST = ("%m-%d-%Y", "%m-%d-%y")


@dataclass(frozen=True)
class Stamp:
    """A date as it is written, or "", and a time of day in seconds, or None.

    Attributes:
        short: The time has two parts, which are taken as hours and minutes.
        fractional: The time has decimals.
    """

    date: str
    seconds: float | None
    short: bool = False
    fractional: bool = False


def stamp(cell: object) -> Stamp | None:
    """What 2024-03-01T12:00Z, 1.3.2024, 12:26:39,5 or 1:05 PM says."""
    found = _STAMP.fullmatch(cell) if isinstance(cell, str) and cell else None
    if not found:
        return None
    if not found["first"]:
        return Stamp(found["date"], None) if found["date"] else None
    hours = int(found["first"])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "pm")
    seconds = 3600.0 * hours + 60 * int(found["second"]) + int(found["third"] or 0)
    short = not (found["third"] or found["half"] or found["date"])
    # The decimals belong to the last part that is written.
    seconds += float(f"0.{found['fraction'] or 0}") * (1 if found["third"] else 60)
    seconds += DAY * int(found["days"] or 0)
    if zone := found["zone"]:
        seconds -= 3600 * int(zone) + 60 * int(zone[0] + (found["zone_minutes"] or "0"))
    return Stamp(found["date"] or "", seconds, short, bool(found["fraction"]))


def calendars(dates: Sequence[str]) -> list[Array]:
    """The seconds from the first date to each, for every order of day and month that fits all."""
    orders = [*_PLAIN_ORDERS, *_DAY_FIRST]
    if "." not in dates[0]:  # nobody who writes points puts the month first
        orders += _MONTH_FIRST
    spelt = {date: re.sub(r"\W+", "-", date) for date in set(dates)}
    found = []
    for order in orders:
        with suppress(ValueError):
            days = {date: datetime.strptime(spelt[date], order).toordinal() for date in spelt}
            found.append(DAY * np.array([days[date] - days[dates[0]] for date in dates]))
    return found


def unwrapped(seconds: Array, period: float) -> Array:
    """The times of a clock that starts again after `period`, as at midnight."""
    steps = np.diff(seconds)
    if np.max(seconds) >= period:  # a stopwatch
        return seconds
    # Some loggers write the newest row first.
    ordinary = steps[np.abs(steps) <= period / 2]
    direction = -1 if np.sign(ordinary).sum() < 0 else 1
    turns = np.cumsum(direction * steps < -period / 2)
    return seconds + direction * period * np.r_[0, turns]
