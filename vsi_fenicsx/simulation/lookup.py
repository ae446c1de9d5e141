"""Turn a model's name, a result or a mapping into equations whose terms are in a library."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from math import isfinite
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import RIM
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.catalogue import Library, resolve
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.loading import LibraryLike, installed_names, is_text, load_library
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.model.conditions import title
from vsi_fenicsx.model.equations import Coefficients, Equations
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.model.result_file import load_result
from vsi_fenicsx.simulation.benchmark_models import PARAMETERS, benchmark_model

type ModelLike = str | PathLike[str] | Result | Mapping[str, Mapping[str, float]]


def as_equations(
    model: ModelLike,
    *,
    library: LibraryLike | None = None,
    parameters: Mapping[str, float] | None = None,
    data: Snapshots | None = None,
    time_order: int | None = None,
    geometry: str | None = None,
) -> Equations:
    """The equations of `model`, with `library` added to the installed ones that it names.

    A key of `parameters` is the name of a parameter, or "FIELD:TERM" for a coefficient.
    Any field of `data` that a term uses becomes an input.
    """
    second = list[str]()
    named = {key: value for key, value in (parameters or {}).items() if ":" not in key}
    if isinstance(model, str) and model in PARAMETERS:
        model, named = benchmark_model(model, **named), {}
    if isinstance(model, str | PathLike):
        model = _read(model)
    if isinstance(model, Result):
        _require_one_condition(model)
        for name in (name for name in model.hidden if data is not None and name not in data.names):
            raise InputError(
                f"{name} is hidden, and the data lacks it. Add it with vsi.reconstruct, or with "
                "vsi identify --save-fields."
            )
        installed = installed_names()
        equations = Equations(
            _checked(model.coefficients),
            tuple(dict.fromkeys([*model.fields, *model.equations])),
            _library([name for name in model.libraries if name in installed], library),
            model.boundaries,
            model.noise,
            model.periods,
            tuple(name for name in model.libraries if name not in installed and not is_text(name)),
            geometry=model.geometry,
            values=_values(model),
        )
        second = [name for name, equation in model.equations.items() if equation.time_order == 2]
        if equations.absent_libraries and library is None:
            note = (
                f"{', '.join(equations.absent_libraries)} was not loaded, so terms have their "
                "installed meanings. If it redefines any, give it with --library."
            )
            equations = replace(equations, notes=(note,))
    else:
        equations = Equations(_checked(model), tuple(model), _library([], library))
    changes = {key: value for key, value in (parameters or {}).items() if ":" in key}
    coefficients = _checked(_changed(equations.coefficients, changes))
    for name, value in named.items():
        if not isinstance(value, Real) or not isfinite(value):
            raise InputError(f"The parameter {name} is {value!r}. Give a finite number.")
    equations = replace(
        equations,
        coefficients=coefficients,
        geometry=geometry or equations.geometry,
        values={**equations.values, **{name: Spline.constant(v) for name, v in named.items()}},
    )
    if time_order not in (None, 1, 2):
        raise InputError(f"The order in time is {time_order!r}, but must be 1 or 2.")
    if time_order:
        second = [*coefficients] if time_order == 2 else []
    equations = equations.first_order(second)
    return equations if data is None else _with_inputs(equations, data)


def _require_one_condition(result: Result) -> None:
    labels = dict.fromkeys(result.variables, "VALUE")
    labels |= result.conditions[0].values if result.conditions else {}
    if labels:
        example = title(labels).replace(", ", ",")
        raise InputError(
            f"These equations depend on {', '.join(labels)}. Choose with --condition {example}, or "
            "in Python with result.at(...)."
        )


def _values(result: Result) -> dict[str, Spline]:
    return {name: Spline.constant(each.value) for name, each in result.parameters.items()} | {
        name: Spline.through(each.of, [*map(np.array, each.axes)], np.array(each.values))
        for name, each in result.functions.items()
    }


def _with_inputs(equations: Equations, data: Snapshots) -> Equations:
    coefficients = equations.coefficients
    if set(data.names) <= set(equations.observed):
        return equations
    # A family lists a term only for the fields that it is given.
    words = re.findall(r"\w+", " ".join(term for terms in coefficients.values() for term in terms))
    listed = dict.fromkeys([*equations.fields, *(name for name in data.names if name in words)])
    terms = replace(equations, fields=tuple(listed)).terms(data.dim, (*data.boundaries, RIM))
    tags, fields = {**data.tags, RIM: 0}, [*listed, *data.names]
    used = [facts_of(t, fields, data.dim, tags).fields for each in terms.values() for t in each]
    return replace(equations, fields=tuple(dict.fromkeys(chain(listed, *used))))


def _read(path: str | PathLike[str]) -> Result:
    if not Path(path).exists():
        raise InputError(
            f"There is no model or file {str(path)!r}. Give {', '.join(PARAMETERS)}, or a result "
            "file written by `vsi identify --json`."
        )
    return load_result(path)


def _library(names: list[str], extra: LibraryLike | None) -> Library:
    # A hand-written model need not say which shipped library holds its terms.
    return load_library(["transport", *names, *([] if extra is None else [extra])])


def _changed(coefficients: Coefficients, changes: Mapping[str, float]) -> Coefficients:
    for key, value in changes.items():
        name, term = key.split(":", 1)
        if name not in coefficients:
            raise InputError(
                f"Cannot set {key!r}: the model has equations for {', '.join(coefficients)}."
            )
        try:
            term = resolve(list(coefficients[name]), term)
        except InputError:
            term = term.strip()  # a new term, which the library checks later
        coefficients[name][term] = value
    return coefficients


def _checked(model: object) -> Coefficients:
    if not (
        isinstance(model, Mapping)
        and model
        and all(isinstance(terms, Mapping) for terms in model.values())
    ):
        raise InputError('A model needs an equation, such as {"u": {"lap(u)": 1.0}}.')
    for name, terms in model.items():
        for term, value in terms.items():
            if not isinstance(value, Real) or not isfinite(value):
                raise InputError(
                    f"The coefficient of {term} for {name} is {value!r}. Give a finite number."
                )
    return {name: {t: float(c) for t, c in terms.items()} for name, terms in model.items()}
