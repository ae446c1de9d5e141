"""Complete data with a result's hidden fields, so that it can be saved, drawn and forecast from."""

from dataclasses import replace
from typing import Any

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.fitting import Job, repeating
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.model.conditions import for_labels
from vsi_fenicsx.model.result import Result, trajectory_record

_TOLERANCE = 3e-3


def reconstruct(result: Result, data: Any, **options: Any) -> Snapshots:
    """One experiment with the values of a result's hidden fields. Collective.

    They are simulated with the data driving, from the start that fits best.

    Args:
        data: One experiment. It need not be one that gave `result`.
        **options: As for `refine`.

    Returns:
        The data's fields and the hidden ones, from the first frame of the window to the last.
    """
    from vsi_fenicsx.hidden.hidden_values import with_hidden_values

    if not result.hidden:
        raise InputError("This result has no hidden fields. Fit some with --hidden or --observe.")
    data = one_experiment(data)
    needed = {*result.fields, *result.observed} - set(result.hidden)
    if lacking := sorted(needed - set(data.names)):
        raise InputError(f"{data.source} has no {lacking[0]}, which the result was fitted to.")
    data = replace(data, fields={name: data.fields[name] for name in data.names if name in needed})
    asked, result = repeating(result, options), for_labels(result, data.labels)
    del asked["by"]
    terms = {field: [*own] for field, own in result.coefficients.items() if own}
    job = Job.of(**asked).asking(terms=terms, hidden=result.hidden, prior=None, equations=None)
    assert isinstance(job.method, WideMethod)
    return with_hidden_values(result, job.view([data]), job.method)


def completed(result: Result, data: Snapshots, library: LibraryLike | None = None) -> Snapshots:
    """The data, with any hidden field that it lacks. Collective."""
    if set(result.hidden) <= set(data.names):
        return data
    return reconstruct(result, data, **({"library": library} if library else {}))


def shown_forecast(
    result: Result, data: Snapshots, start_frame: int, library: LibraryLike | None
) -> Snapshots:
    """A forecast from completed data, fine enough to be shown. Collective."""
    from vsi_fenicsx.simulation.forecasting import forecast

    options: dict[str, Any] = {"start_frame": start_frame, "library": library}
    if nodes := trajectory_record(result).get("nodes_by_axis"):
        # No finer than the fit itself, or it would follow the noise at the boundaries.
        options |= {"cells": [3 * n // 4 for n in nodes], "tolerance": _TOLERANCE}
    return forecast(result, data, **options)
