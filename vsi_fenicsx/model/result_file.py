"""The result file: strict JSON that names terms and libraries, and never holds code."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.atomic import PathLike, write_text
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.typed_json import checked_json, decoded, json_value
from vsi_fenicsx.model.geometry import GEOMETRIES
from vsi_fenicsx.model.misplaced import refuse_misplaced
from vsi_fenicsx.model.result import Equation, Result

FORMAT_VERSION = 3
_PLAIN_VERSION = 2  # has no conditions, labels or hidden fields, which its readers would misread
MAX_BYTES = 200 * 2**20


@dataclass
class _Validation:
    """What a result's validation must hold for it to print."""

    status: str
    times: tuple[float, ...] = ()
    start_time: float | None = None
    fields: Mapping[str, Mapping[str, float]] | None = None


def save_result(result: Result, path: PathLike) -> None:
    """Write `result` to a file, atomically. Collective."""
    on_root(lambda: write_json(path, result_document(result)))


def load_result(path: PathLike) -> Result:
    """Read a result file. Rank-local. Remarks under other keys are ignored; no library loads.

    A term without an interval gets (nan, nan).
    """
    return read_json(path, result_from, "result", "vsi identify DATA --json FILE")


def read_json[T](
    path: PathLike, decode: Callable[[Any, PathLike], T], kind: str, command: str
) -> T:
    """What `decode` makes of a file of this kind, which `command` writes. Rank-local."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MB")
        return decode(json.loads(content, object_pairs_hook=_unique_keys), path)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        cause = f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg})"
    except UnicodeDecodeError:
        cause = "it is not JSON text"
    except (ValueError, OverflowError, RecursionError) as error:
        cause = str(error)
    raise InputError(
        f"{path} is not a {kind} file: {cause}. Correct it, or write one with `{command}`."
    )


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """Write strict JSON, atomically. Rank-local."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def result_document(result: Result) -> dict[str, Any]:
    """The file's content, in the oldest version that can hold it."""
    version = (
        FORMAT_VERSION if result.conditions or result.variables or result.hidden else _PLAIN_VERSION
    )
    document = {"format_version": version, **json_value(result)}
    for part in (document, *document["conditions"]):
        terms = [item for each in part["equations"].values() for item in each["terms"].items()]
        for name, entry in terms:
            if entry["coefficient"] is None:
                raise ComputationError(
                    f"The coefficient of {name!r} is not finite, so the result was not saved."
                )
            if not entry["unit"]:
                del entry["unit"]
        for _, entry in (*terms, *part["parameters"].items()):
            if None in entry["interval"]:
                del entry["interval"]
            if entry["scatter"] is None:
                del entry["scatter"]
    return document


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key!r} appears twice")
        members[key] = value
    return members


def result_from(document: Any, path: PathLike) -> Result:
    """The result that a file's JSON holds. It raises ValueError if that is faulty."""
    version = checked_json(dict, document, "its content").get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f'it needs "format_version": {_PLAIN_VERSION}')
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this vsi_fenicsx reads up to version "
            f"{FORMAT_VERSION}. Install a newer vsi_fenicsx."
        )
    result: Result = decoded(Result, document, "")
    refuse_misplaced(document, result)
    fields = result.fields if "fields" in document else tuple(result.equations)
    if not result.equations:
        raise ValueError("it has no equations")
    if fields and (len(set(fields)) < len(fields) or set(result.equations) - set(fields)):
        raise ValueError("fields must name each equation's field, and none twice")
    for name, equation in result.equations.items():
        _check(equation, f"equations.{name}")
    for i, condition in enumerate(result.conditions):
        if set(condition.values) != set(result.conditions[0].values) or not condition.values:
            raise ValueError(f"conditions[{i}].values must name the same labels as the others")
        for name, equation in condition.equations.items():
            _check(equation, f"conditions[{i}].equations.{name}")
    for name, parameter in result.parameters.items():
        if math.isnan(parameter.value) or name in result.functions:
            raise ValueError(f"parameters.{name} needs a finite value, and a name of its own")
    if result.geometry not in GEOMETRIES:
        raise ValueError(f"geometry must be one of {', '.join(GEOMETRIES)}")
    if result.validation is not None:
        decoded(_Validation, result.validation, "validation")
        checked_json(dict, result.validation.get("fields", {}), "validation.fields")
        checked_json(list, result.validation.get("times", []), "validation.times")
    return replace(result, fields=fields)


def _check(equation: Equation, where: str) -> None:
    if equation.time_order not in (1, 2):
        raise ValueError(f"{where}.time_order must be 1 or 2")
    if not 1 <= equation.digits <= 17:
        raise ValueError(f"{where}.digits must be from 1 to 17")
    for name, estimate in equation.terms.items():
        if math.isnan(estimate.coefficient):
            raise ValueError(f"{where}.terms.{name}.coefficient must be a finite number")
        if estimate.interval[0] > estimate.interval[1]:
            raise ValueError(f"{where}.terms.{name}.interval must be [low, high]")
    if (chart := equation.residual_map) and (
        len(chart.points) != len(chart.values)
        or set(map(len, chart.points)) not in (set(), {1}, {2}, {3})
    ):
        raise ValueError(
            f"{where}.residual_map needs points of one dimension, and a value for each"
        )
