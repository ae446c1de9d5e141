"""Dataclasses to and from strict JSON, guided by their type hints."""

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, TypeAliasType, Union, get_args, get_origin, get_type_hints

# A number that may be infinite. JSON has no infinity, so the largest double stands for it.
type Bound = float

_UNBOUNDED = sys.float_info.max
_KINDS = {dict: "an object", list: "a list", str: "text", int: "whole", bool: "true or false"}


def json_value(value: Any, kind: Any = Any) -> Any:
    """`value` in JSON's types. What is not finite becomes None, unless its `kind` is `Bound`."""
    kind = _plain(kind)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        hints = get_type_hints(type(value))
        return {
            f.name: json_value(getattr(value, f.name), hints[f.name])
            for f in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {str(k): json_value(v, [Any, *get_args(kind)][-1]) for k, v in value.items()}
    if isinstance(value, list | tuple | set):
        return [json_value(item, [*get_args(kind), Any][0]) for item in value]
    if isinstance(value, float):
        value = min(max(value, -_UNBOUNDED), _UNBOUNDED) if kind is Bound else value
        return value if math.isfinite(value) else None
    if callable(value):
        return "a function"
    return value if value is None or isinstance(value, str | int) else str(value)


def decoded(kind: Any, value: Any, where: str) -> Any:
    """The `kind` of thing that a JSON value holds. Unknown keys are ignored; a null number is NaN.

    Raises:
        ValueError: With the place of what does not fit.
    """
    if value is None and NoneType in get_args(kind) and get_origin(kind) in (Union, UnionType):
        return None
    kind = _plain(kind)
    origin, parts = get_origin(kind), get_args(kind)
    if kind in (float, Bound):
        if value is not None and (type(value) not in (int, float) or not math.isfinite(value)):
            raise ValueError(f"{where} must be a finite number")
        number = math.nan if value is None else float(value)
        return number * math.inf if kind is Bound and abs(number) == _UNBOUNDED else number
    if origin is Mapping:
        items = checked_json(dict, value, where).items()
        return {key: decoded(parts[1], item, f"{where}.{key}") for key, item in items}
    if origin in (tuple, Sequence):
        if (
            origin is tuple
            and ... not in parts
            and len(checked_json(list, value, where)) != len(parts)
        ):
            raise ValueError(f"{where} must have {len(parts)} entries")
        places = enumerate(checked_json(list, value, where))
        return tuple(decoded(parts[0], item, f"{where}[{i}]") for i, item in places)
    if not dataclasses.is_dataclass(kind):
        return value if kind is Any else checked_json(kind, value, where)
    given, hints, found = checked_json(dict, value, where), get_type_hints(kind), {}
    for field in dataclasses.fields(kind):
        needed = field.default is field.default_factory is dataclasses.MISSING
        if needed or given.get(field.name) is not None:
            place = f"{where}.{field.name}".lstrip(".")
            found[field.name] = decoded(hints[field.name], given.get(field.name), place)
    try:
        return kind(**found)  # type: ignore[operator]
    except ValueError as error:
        raise ValueError(f"{where} is faulty. {error}".removesuffix(".")) from None


def checked_json[T](kind: type[T], value: Any, where: str) -> T:
    """`value`, if it is of this JSON type."""
    if not isinstance(value, kind):
        raise ValueError(f"{where} must be {_KINDS[kind]}")
    return value


def _plain(kind: Any) -> Any:
    """Without its alias, and without None as a choice."""
    if isinstance(kind, TypeAliasType) and kind is not Bound:
        return _plain(kind.__value__)
    return _plain(get_args(kind)[0]) if get_origin(kind) in (Union, UnionType) else kind
