"""The attributes of NetCDF and CF that say which stored numbers are valid, and what they mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vsi_fenicsx.data.views import Decoded

# What NetCDF leaves in values that were never written.
NETCDF_UNWRITTEN = 9.969209968386869e36
_UNWRITTEN = {"f4": NETCDF_UNWRITTEN, "f8": NETCDF_UNWRITTEN, "i2": -32767, "i4": -2147483647}


def unpacked(
    array: Any,
    attributes: Mapping[str, Any],
    name: str,
    notes: list[str],
    netcdf: Mapping[str, Any] | None = None,
) -> Any:
    """A lazy array with its packing undone, and NaN for values that are marked or not valid.

    Args:
        netcdf: For an array from xarray, its encoding: the packing that is undone already.
    """
    stored = np.dtype(array.dtype)
    if stored.kind not in "iuf":
        return array
    signless = stored.kind == "i" and attributes.get("_Unsigned") in ("true", b"true")
    kind = np.dtype(f"u{stored.itemsize}") if signless else stored

    def given(key: str) -> Any:
        values = np.ravel(attributes.get(key, ()))
        if signless and values.dtype.kind == "i":
            return values.astype(kind)
        return values if values.dtype.kind in "iuf" else values.astype(float)

    marks = [*given("_FillValue"), *given("missing_value")]
    if netcdf is not None and (stored.kind == "f" or not (marks or signless)):
        marks += [_UNWRITTEN[code]] if (code := stored.str[1:]) in _UNWRITTEN else []
    scale, offset = float([*given("scale_factor"), 1][0]), float([*given("add_offset"), 0][0])
    bounds = {"low": given("valid_min"), "high": given("valid_max")}
    if len(both := given("valid_range")) == 2:
        bounds = {"low": both[:1], "high": both[1:]}
    ends = [found for found in bounds.values() if len(found) and len(array.shape) > 1]
    if not (marks or ends or signless) and (scale, offset) == (1, 0):
        return array

    low, high = float([*bounds["low"], -np.inf][0]), float([*bounds["high"], np.inf][0])
    # A range is of the packed numbers, unless its type shows that it is of the unpacked ones.
    packed_as = np.dtype((netcdf or {}).get("dtype", stored))
    of_packed = not (ends and ends[0].dtype.kind == "f" and packed_as.kind in "iu")
    if ends:
        notes.append(f"{name} is missing outside its valid range, {low:g} to {high:g}.")
    if of_packed and netcdf and {"scale_factor", "add_offset"} & set(netcdf):
        margin = 0.5 * (packed_as.kind in "iu")
        widened = np.array([low - margin, high + margin])
        low, high = sorted(widened * netcdf.get("scale_factor", 1) + netcdf.get("add_offset", 0))
    result = stored if stored.kind == "f" and (scale, offset) == (1, 0) else np.dtype(float)

    def decode(values: Any) -> Any:
        raw = np.asarray(values).astype(kind, copy=False)
        meant = raw.astype(result) * scale + offset
        invalid = np.isin(raw, np.array(marks, kind if kind.kind == "f" else float))
        if ends:
            tested = raw if of_packed else meant
            invalid |= (tested < low) | (tested > high)
        return np.where(invalid, np.nan, meant)

    return Decoded(array, decode, result)
