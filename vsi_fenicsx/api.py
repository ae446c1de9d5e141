"""`identify`, `validate` and `refine`: the only place that joins the stages."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from math import inf, prod
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.data.limits import check_memory, within_memory
from vsi_fenicsx.data.loading import as_snapshots
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.couples import couples_of, diffusion_terms, with_couple_warning
from vsi_fenicsx.discovery.free_functions import with_free_function_test
from vsi_fenicsx.discovery.joint_fit import identify_jointly
from vsi_fenicsx.discovery.options import PaperMethod, WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.provenance import require_one_scale, with_provenance
from vsi_fenicsx.discovery.request import (
    make_problem,
    make_request,
    require_varying_fields,
    screened,
    shared_ranks,
)
from vsi_fenicsx.discovery.sensors import (
    asks_for_weak_form,
    has_few_sensors,
    runnable,
    with_sensor_warning,
)
from vsi_fenicsx.discovery.unknowns import with_values
from vsi_fenicsx.discovery.widening import Widening
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.loading import (
    LibraryLike,
    installed_names,
    is_text,
    load_library,
    text_library,
)
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.model.boundaries import Boundaries, either
from vsi_fenicsx.model.request import Names, Prior, Region, Request
from vsi_fenicsx.model.result import Result

if TYPE_CHECKING:
    from vsi_fenicsx.discovery.paper import RegressionSystem

type Method = WideMethod | PaperMethod

_METHODS = {"wide": WideMethod, "paper": PaperMethod}
_PAPER_BYTES = 400  # for each sample of a frame: less than its mesh and one term take in 2-D


def identify(
    data: Any,
    *,
    library: LibraryLike | None = None,
    method: str | Method = "wide",
    terms: Names | Mapping[str, Names] | None = None,
    equations: Names | None = None,
    inputs: Names = (),
    prior: Prior | None = None,
    boundary: Boundaries = "auto",
    region: Region | None = None,
    window: tuple[float, float] | None = None,
    refine: bool = False,
    time_order: int | None = None,
    geometry: str = "cartesian",
    boundaries: Boundaries = None,
) -> Result:
    """Find the equation of each field. Collective; every rank gets the same result.

    Args:
        data: Snapshots, a path, a DataFrame, an xarray dataset or a `Recorder`, or a list of
            these experiments, which are fitted together.
        library: The candidate terms. By default "patterns", and then wider ones if need be.
        method: "wide" or "paper", or one of them with settings.
        terms: Fit exactly these terms, for all equations or by field, with no selection. A
            term may be any text, and may hold parameters and unknown functions.
        equations: The fields that get an equation. By default, all but `inputs`.
        inputs: Known fields, which enter terms but get no equation.
        boundary: "natural", "periodic", "dirichlet" or "unknown", for all boundaries or by name
            or axis. "auto" decides from the data. "neumann" and "no-flux" mean "natural".
        region: Use only rows inside {"x": (low, high), ...}, or where a function of the points,
            shaped (dim, n), is true.
        window: Use only the frames between these times.
        refine: Go on to fit simulated trajectories to the data. It takes minutes, and helps where
            frames are far apart or noise is high.
        time_order: 1 or 2. By default 1, unless a term or a wider search calls for 2.
        geometry: With "cylindrical" or "spherical", x is the radius.
    """
    options: dict[str, Any] = {"terms": terms, "equations": equations, "inputs": inputs}
    options |= {"prior": prior, "boundary": either(boundary, boundaries), "region": region}
    options |= {"time_order": time_order, "geometry": geometry}
    result, problem = _regression(data, library, method, refine=refine, window=window, **options)
    return _refined(result, problem) if refine else with_provenance(result, problem)


def refine(result: Result, data: Any, **options: Any) -> Result:
    """Fit simulated trajectories to the data, starting from a result's equations. Collective.

    Args:
        result: From `identify` or a file. One that was made by hand keeps its terms.
        data: As for `identify`.
        **options: Those of `identify`, where they differ from the ones that gave `result`. A
            library or a region that holds your own code must be given again.
    """
    if result.request is None:
        orders = [equation.time_order for equation in result.equations.values()]
        options = {"time_order": max(orders), "geometry": result.geometry, **options}
        if not result.method and "boundaries" not in options:
            options = {"boundary": dict(result.boundaries), **options}
        options = {"terms": {u: list(e.terms) for u, e in result.equations.items()}, **options}
    # The regression is cheap beside the refinement, and settles what the instrument did.
    found, problem = _regression(data, **_repeating(result, {**options, "refine": True}))
    if not problem.assumptions:  # no regression ran, as a trajectory was fitted at once
        return with_provenance(found, problem)
    start = {
        name: replace(own, terms={resolve(problem.names, t): e for t, e in own.terms.items()})
        for name, own in result.equations.items()
        if name in found.equations and own.coefficients != found.coefficients[name]
    }
    kept = [each for each in found.diagnostics if each.field not in start]
    kept += [each for each in result.diagnostics if each.field in start]
    found = replace(found, equations={**found.equations, **start}).diagnosed(kept)
    return _refined(found, with_values(problem, result))


def validate(result: Result, data: Any, **options: Any) -> tuple[Result, Snapshots | None]:
    """Identify again from the early frames alone, and forecast the rest. Collective.

    The first experiment's last quarter or so is held out. `options` are as for `refine`.

    Returns:
        `result` with its validation and any warning that follows from it, and the forecast.
    """
    from vsi_fenicsx.discovery.holdout import validated
    from vsi_fenicsx.discovery.sensor_holdout import validated_by_sensors

    experiments, options = as_snapshots(data), _repeating(result, options)
    if result.sensors:
        return validated_by_sensors(
            result,
            experiments[0],
            lambda until: _regression(experiments, until=until, **options)[0],
        )
    return validated(result, experiments, identify, options)


def regression_system(
    data: Any,
    *,
    library: LibraryLike = "patterns",
    terms: Names | None = None,
    region: Region | None = None,
    window: tuple[float, float] | None = None,
    basis: str = "lagrange",
) -> "RegressionSystem | None":
    """The paper's Ξ and y in full, on rank 0; None on the other ranks. Collective."""
    from vsi_fenicsx.discovery.paper import gather_system

    require_choice("basis", basis, ("lagrange", "spline"))
    problem, _ = _problem(data, library, True, terms=terms, region=region, window=window)
    return gather_system(problem, basis)


@within_memory("Identification")
def _regression(
    data: Any,
    library: LibraryLike | None,
    method: str | Method,
    until: float = inf,
    **options: Any,
) -> tuple[Result, Problem]:
    method, experiments = _method(method), as_snapshots(data)
    offered = "patterns" if library is None else library
    problem, request = _problem(experiments, offered, isinstance(method, PaperMethod), **options)
    require_varying_fields(problem)
    couples = couples_of(problem) if request.refine and isinstance(method, WideMethod) else []
    if couples and library is None and request.terms is None:
        terms = diffusion_terms(problem.fields)
        return _regression(experiments, None, method, until, **options | {"terms": terms})
    if couples and request.terms is not None:
        from vsi_fenicsx.refinement.couple_fit import fit_couples

        result = fit_couples(problem, couples)
    elif isinstance(method, PaperMethod):
        from vsi_fenicsx.discovery.paper import identify_paper

        if problem.has_unknowns or problem.equalities:
            raise InputError(
                "The published method takes no unknowns or equalities. Use the default."
            )
        samples = max(prod(map(len, each.axes)) for each in experiments) / problem.comm.size
        with together(problem.comm):
            check_memory(_PAPER_BYTES * samples * (experiments[0].dim > 1), "The published method")
        result, problem = identify_paper(problem, method)
    else:
        widening = Widening(problem, request) if library is None and request.terms is None else None
        if has_few_sensors(problem, method):
            result, problem = _from_sensors(problem, method, widening, until)
        else:
            result, problem = _weak_form(problem, method, widening)
    names = ("vsi_fenicsx", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy", "scipy")
    asked = json_value(
        options | {"prior": request.prior, "candidates": len(problem.terms) - len(problem.reserve)}
    )
    return replace(
        result,
        fields=problem.fields,
        libraries=problem.library.names,
        settings={**result.settings, "request": asked},
        versions={"python": platform.python_version()}
        | {n: import_module(n).__version__ for n in names},
        request=replace(request, method_options=json_value(method), time_order=problem.time_order),
        geometry=request.geometry,
    ), problem


def _weak_form(
    problem: Problem, method: WideMethod, widening: Widening | None
) -> tuple[Result, Problem]:
    found = identify_jointly(widening.first if widening else problem, method, widening)
    found = with_free_function_test(found)
    return with_couple_warning(found.result, problem), found.problem


def _from_sensors(
    problem: Problem, method: WideMethod, widening: Widening | None, until: float
) -> tuple[Result, Problem]:
    """By the trajectory, or else by the weak form, with the reason."""
    from vsi_fenicsx.refinement.sensor_fit import fit_sensors

    reason = "A setting of the weak form was given."
    if not asks_for_weak_form(method):
        try:
            offered = runnable((widening and widening.wider("transport", 1)) or problem)
            return fit_sensors(offered, method, until), offered
        except ComputationError as error:
            reason = f"No trajectory could be fitted to the sensors. {error}"
    result, problem = _weak_form(problem, method, widening)
    return with_sensor_warning(result, reason), problem


@within_memory("Refinement")
def _refined(result: Result, problem: Problem) -> Result:
    from vsi_fenicsx.refinement.refine import refine_result

    # Where no regression ran, the result is a trajectory's already.
    return with_provenance(
        refine_result(result, problem) if problem.assumptions else result, problem
    )


def _method(method: str | Method) -> Method:
    if isinstance(method, WideMethod | PaperMethod):
        return method
    require_choice("method", method, tuple(_METHODS))
    return _METHODS[method]()


def _problem(
    data: Any, library: LibraryLike, smooth: bool, **options: Any
) -> tuple[Problem, Request]:
    experiments = as_snapshots(data)
    for each in experiments:
        _ = each.box  # collective the first time, so not among the checks below
    with together(shared_ranks(experiments)):
        require_one_scale(experiments)
        request = make_request(experiments[0].names, **options)
        region = options.get("region")
        problem = make_problem(experiments, load_library(library), request, region, smooth)
    return screened(problem), request


def _repeating(result: Result, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `identify` that gave a result, but for those that are `given`."""
    options, given = dict(vars(result.request or Request())), dict(given)
    for name in set(options.pop("lost")) - set(given):
        raise InputError(f"A result cannot keep a {name} that is a function. Give {name}= again.")
    settings = dict(options.pop("method_options"))
    if "measurement" in settings:
        settings["measurement"] = Measurement(**settings["measurement"])
    if {"boundary", "boundaries"} & set(given):
        given["boundary"] = either(given.get("boundary"), given.pop("boundaries", None))
    installed = [name for name in result.libraries if name in installed_names()]
    typed = [name for name in result.libraries if is_text(name)]
    options["library"] = [*installed, *map(text_library, typed)] or "patterns"
    options["method"] = _METHODS.get(result.method, WideMethod)(**settings)
    return options | given | {"method": _method(given.get("method", options["method"]))}
