"""The values of flags: names, numbers and ranges."""

from collections.abc import Iterable

from vsi_fenicsx.core.errors import InputError


def flag_named(text: str, flag: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value


def flag_range(text: str, flag: str) -> tuple[float, float]:
    """The ends of LOW:HIGH. One that is left out is infinite."""
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"{flag} takes a range such as 0:10, 0: or :10, not {text!r}.")
    return flag_number(low or "-inf", flag), flag_number(high or "inf", flag)


def flag_number(text: str, flag: str) -> float:
    """A number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def numbers_by_name(texts: Iterable[str], flag: str) -> dict[str, float]:
    """Several of NAME=NUMBER."""
    pairs = (flag_named(text, flag) for text in texts)
    return {name: flag_number(value, flag) for name, value in pairs}


def boundary_choice(entries: Iterable[str]) -> dict[str, str]:
    """Several of [NAME=]KIND, perhaps with commas between."""
    sides = (text.rpartition("=") for entry in entries for text in entry.split(","))
    return {name.strip() or "all": kind.strip() for name, _, kind in sides}
