"""`identify`, `compare`, `validate` and `refine`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.loading import as_snapshots
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.unknowns import with_values
from vsi_fenicsx.fitting import Job, Method, repeating
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.model.boundaries import Boundaries, either
from vsi_fenicsx.model.comparison import Comparison
from vsi_fenicsx.model.request import Names, Prior, Region
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.reconstruction import completed
from vsi_fenicsx.study.design import Design
from vsi_fenicsx.study.studying import studied

if TYPE_CHECKING:
    from vsi_fenicsx.discovery.paper import RegressionSystem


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
    by: Names = (),
    hidden: Names = (),
    observe: Names = (),
) -> Result:
    """Find the equation of each field. Collective; every rank gets the same result.

    Args:
        data: Snapshots, a path, a DataFrame, an xarray dataset or a `Recorder`, or a list of
            these experiments. They get the same terms, and count as replicates.
        library: The candidate terms. By default "patterns", and then wider ones if need be.
        method: "wide" or "paper", or one of them with settings.
        terms: Fit exactly these terms, for all equations or by field, with no selection. A
            term may be any text, and may hold parameters and unknown functions. "diffusion",
            "immobile" and "binding" are whole models of photobleaching.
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
        by: The labels that tell the experiments' conditions apart. Each condition gets its own
            coefficients. A table's group columns are labels.
        hidden: Fields that the data lacks. They get equations like any other.
        observe: What the data's fields show, as "s=f+b". The fields in a formula are hidden,
            unless the data has them.
    """
    options: dict[str, Any] = {"terms": terms, "equations": equations, "inputs": inputs}
    options |= {"prior": prior, "boundary": either(boundary, boundaries), "region": region}
    options |= {
        "time_order": time_order,
        "geometry": geometry,
        "hidden": hidden,
        "observe": observe,
    }
    job = Job.of(library, method, refine=refine, window=window, **options)
    experiments = as_snapshots(data)
    return studied(Design.of(job.spelt_out(experiments[0]), experiments, by))


def compare(
    data: Any,
    models: Mapping[str, Names | Mapping[str, Names]],
    *,
    library: LibraryLike | None = None,
    method: str | WideMethod = "wide",
    by: Names = (),
    **options: Any,
) -> Comparison:
    """Rank rival models by the one score. Collective; every rank gets the same comparison.

    A model that cannot be fitted is left unranked, with the reason.

    Args:
        models: Each one's terms by its name, as `identify` takes `terms`.
        **options: The others of `identify`. With `refine=True` the trajectories are scored. A
            prior applies to the models that hold its terms.
    """
    from vsi_fenicsx.study.comparing import compared

    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError('Give two models or more, as in --model "fisher=lap(u),u,u^2" --model …')
    for name in set(options) - (set(signature(identify).parameters) - {"terms"}):
        raise InputError(f"compare has no option {name!r}. It takes those of identify, but terms.")
    options["boundary"] = either(options.get("boundary", "auto"), options.pop("boundaries", None))
    job = Job.of(library, method, **options)
    if not isinstance(job.method, WideMethod):
        raise InputError("The published method has no score to rank models by. Use the default.")
    experiments = as_snapshots(data)
    jobs = {str(n): job.asking(terms=own).spelt_out(experiments[0]) for n, own in models.items()}
    return compared(jobs, experiments, by)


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
    options = repeating(result, {**options, "refine": True})
    if (by := options.pop("by")) or _is_study(result):
        options["terms"] = options["terms"] or result.settings.get("terms_alone")
        return identify(data, by=by, **options)
    fit = Job.of(**options).first(as_snapshots(data))
    found, problem = fit.result, fit.problem
    if not problem.assumptions:  # no regression ran, as a trajectory was fitted at once
        return fit.finished(refine=False)
    start = {
        name: replace(own, terms={resolve(problem.names, t): e for t, e in own.terms.items()})
        for name, own in result.equations.items()
        if name in found.equations and own.coefficients != found.coefficients[name]
    }
    kept = [each for each in found.diagnostics if each.field not in start]
    kept += [each for each in result.diagnostics if each.field in start]
    found = replace(found, equations={**found.equations, **start}).diagnosed(kept)
    return replace(fit, result=found, problem=with_values(problem, result)).finished(refine=True)


def validate(result: Result, data: Any, **options: Any) -> tuple[Result, Snapshots | None]:
    """Identify again from the early frames alone, and forecast the rest. Collective.

    The first experiment's last quarter or so is held out. `options` are as for `refine`.

    Returns:
        `result` with its validation and any warning that follows from it, and the forecast.
    """
    from vsi_fenicsx.discovery.holdout import validated
    from vsi_fenicsx.discovery.sensor_holdout import validated_by_sensors

    experiments, options = as_snapshots(data), repeating(result, options)
    by = options.pop("by")
    if _is_study(result):
        return _validated_alone(result, Design.of(Job.of(**options), experiments, by))
    if result.sensors:
        job = Job.of(**options)
        return validated_by_sensors(
            result, experiments[0], lambda until: job.first(experiments, until).result
        )
    complete = partial(completed, library=options["library"])
    return validated(result, experiments, identify, options, complete)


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
    job = Job.of(library, "paper", terms=terms, region=region, window=window)
    return gather_system(job.problem(as_snapshots(data)), basis)


def _is_study(result: Result) -> bool:
    """Whether each experiment was fitted alone."""
    return "terms_alone" in result.settings


def _validated_alone(result: Result, design: Design) -> tuple[Result, Snapshots | None]:
    """A forecast of one experiment needs that one's own coefficients."""
    sources = [each.source for each in result.replicates]
    data = next(
        (each for each in design.experiments if each.source in sources), design.experiments[0]
    )
    job = design.alone(data)
    if terms := {field: own for field, own in result.settings["terms_alone"].items() if own}:
        job = job.asking(terms=terms, equations=[*terms])
    alone = job.first([data]).finished(refine=False)
    checked, forecast = validate(alone, data, library=job.library, **job.options)
    doubts = [each for each in checked.diagnostics if each not in alone.diagnostics]
    result = replace(result, validation=checked.validation)
    return result.diagnosed([*result.diagnostics, *doubts]), forecast
