"""The result file: strict JSON that names terms and libraries, and never holds code."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.atomic import PathLike, write_text
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.model.result import Candidate, Equation, Estimate, ResidualMap, Result

FORMAT_VERSION = 1
MAX_BYTES = 200 * 2**20

# JSON has no infinity. The largest double stands for it, so that an interval is always two numbers.
_UNBOUNDED = sys.float_info.max
_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "text"}


def save_result(result: Result, path: PathLike) -> None:
    """Write `result` to a file, atomically. Collective."""
    on_root(lambda: write_text(path, _encode(result)))


def load_result(path: PathLike) -> Result:
    """Read a result file. Rank-local. Unknown keys are ignored, and no library is loaded.

    A term without an interval gets (nan, nan).
    """
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MB")
        return _result(json.loads(content, object_pairs_hook=_unique_keys), path)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        cause = f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg})"
    except UnicodeDecodeError:
        cause = "it is not JSON text"
    except (ValueError, OverflowError, RecursionError) as error:
        cause = str(error)
    raise InputError(
        f"{path} is not a result file: {cause}. Correct it, or write one with "
        "`vsi identify DATA --json FILE`."
    )


def json_value(value: Any) -> Any:
    """`value` in JSON's types. NumPy's are converted, and what is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _encode(result: Result) -> str:
    document = {
        "format_version": FORMAT_VERSION,
        **vars(result),
        "equations": {
            field: {
                "terms": {name: _entry(name, value) for name, value in equation.terms.items()},
                "loss": equation.loss,
                "frequencies": equation.frequencies,
                "path": [vars(model) for model in equation.path],
                "rivals": [vars(model) for model in equation.rivals],
                "residual_map": equation.residual_map and asdict(equation.residual_map),
            }
            for field, equation in result.equations.items()
        },
    }
    return json.dumps(json_value(document), indent=1, allow_nan=False) + "\n"


def _entry(name: str, estimate: Estimate) -> dict[str, Any]:
    if not math.isfinite(estimate.coefficient):
        raise ComputationError(
            f"The coefficient of {name!r} is {estimate.coefficient}, so the result was not saved."
        )
    entry: dict[str, Any] = {"coefficient": estimate.coefficient}
    if not any(map(math.isnan, estimate.interval)):
        entry["interval"] = [
            min(max(float(end), -_UNBOUNDED), _UNBOUNDED) for end in estimate.interval
        ]
    return entry


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key!r} appears twice")
        members[key] = value
    return members


def _result(document: Any, path: PathLike) -> Result:
    version = _as(dict, document, "its content").get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f'it needs "format_version": {FORMAT_VERSION}')
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this vsi_fenicsx reads up to version "
            f"{FORMAT_VERSION}. Install a newer vsi_fenicsx."
        )
    equations = _as(dict, document.get("equations"), "equations")
    if not equations:
        raise ValueError("it has no equations")
    fields = _texts(document, "fields", list(equations))
    if fields and (len(set(fields)) < len(fields) or set(equations) - set(fields)):
        raise ValueError("fields must name each equation's field, and none twice")
    validation = document.get("validation")
    return Result(
        equations={name: _equation(item, f"equations.{name}") for name, item in equations.items()},
        warnings=_texts(document, "warnings", []),
        fields=fields,
        libraries=_texts(document, "libraries", ["patterns"]),
        boundaries=_labels(document, "boundaries"),
        settings=_as(dict, document.get("settings", {}), "settings"),
        validation=None if validation is None else _validation(validation),
        versions=_labels(document, "versions"),
    )


def _equation(item: Any, where: str) -> Equation:
    terms = _as(dict, _as(dict, item, where).get("terms"), f"{where}.terms")
    loss, residuals = item.get("loss"), item.get("residual_map")
    return Equation(
        terms={name: _estimate(entry, f"{where}.terms.{name}") for name, entry in terms.items()},
        loss=None if loss is None else _number(loss, f"{where}.loss"),
        frequencies=_numbers(item.get("frequencies", {}), f"{where}.frequencies"),
        path=_candidates(item.get("path", []), f"{where}.path"),
        rivals=_candidates(item.get("rivals", []), f"{where}.rivals"),
        residual_map=None if residuals is None else _map(residuals, f"{where}.residual_map"),
    )


def _estimate(entry: Any, where: str) -> Estimate:
    coefficient = _number(_as(dict, entry, where).get("coefficient"), f"{where}.coefficient")
    if entry.get("interval") is None:
        return Estimate(coefficient, (math.nan, math.nan))
    ends = _row(entry["interval"], f"{where}.interval")
    if len(ends) != 2 or not ends[0] <= ends[1]:
        raise ValueError(f"{where}.interval must be [low, high]")
    low, high = (end * math.inf if abs(end) == _UNBOUNDED else end for end in ends)
    return Estimate(coefficient, (low, high))


def _candidates(items: Any, where: str) -> tuple[Candidate, ...]:
    return tuple(
        Candidate(
            _numbers(_as(dict, item, where).get("coefficients"), f"{where}[{i}].coefficients"),
            _number_or_gap(item.get("loss"), f"{where}[{i}].loss"),
        )
        for i, item in enumerate(_as(list, items, where))
    )


def _map(item: Any, where: str) -> ResidualMap:
    listed = _as(list, _as(dict, item, where).get("points"), f"{where}.points")
    points = tuple(_row(point, f"{where}.points") for point in listed)
    values = _row(item.get("values"), f"{where}.values")
    if len(points) != len(values) or {len(point) for point in points} not in (set(), {1}, {2}, {3}):
        raise ValueError(f"{where} needs one value for each point, and points of one dimension")
    return ResidualMap(points, values)


def _validation(item: Any) -> dict[str, Any]:
    _as(str, _as(dict, item, "validation").get("status"), "validation.status")
    _row(item.get("times", []), "validation.times")
    _number_or_gap(item.get("start_time"), "validation.start_time")
    for name, errors in _as(dict, item.get("fields", {}), "validation.fields").items():
        where = f"validation.fields.{name}"
        for key in ("forecast_error", "persistence_error", "noise"):
            _number_or_gap(_as(dict, errors, where).get(key), f"{where}.{key}")
    return item


def _as[T](kind: type[T], value: Any, where: str) -> T:
    if not isinstance(value, kind):
        raise ValueError(f"{where} must be {_KINDS[kind]}")
    return value


def _number(value: Any, where: str) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{where} must be a finite number")
    return float(value)


def _number_or_gap(value: Any, where: str) -> float:
    return math.nan if value is None else _number(value, where)


def _row(values: Any, where: str) -> tuple[float, ...]:
    return tuple(_number_or_gap(value, f"each of {where}") for value in _as(list, values, where))


def _numbers(values: Any, where: str) -> dict[str, float]:
    items = _as(dict, values, where).items()
    return {name: _number_or_gap(value, f"{where}.{name}") for name, value in items}


def _texts(document: dict[str, Any], key: str, default: list[str]) -> tuple[str, ...]:
    items = _as(list, document.get(key, default), key)
    return tuple(_as(str, item, f"each of {key}") for item in items)


def _labels(document: dict[str, Any], key: str) -> dict[str, str]:
    items = _as(dict, document.get(key, {}), key).items()
    return {name: _as(str, value, f"{key}.{name}") for name, value in items}
