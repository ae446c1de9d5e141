"""Judge a result by frames that a fit never saw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.request import usable_frames, window_frames
from vsi_fenicsx.measurement.estimation import estimate_model
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.model.diagnostics import FORECAST_FAILED, Diagnostic, diagnostic
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.simulation.validation import validate

FITTED_SHARE = 0.74


def validated(
    result: Result,
    experiments: Sequence[Any],
    identify: Callable[..., Result],
    options: Mapping[str, Any],
    completed: Callable[[Result, Snapshots], Snapshots],
) -> tuple[Result, Snapshots | None]:
    """`result` with the errors of a forecast from the early frames, and that forecast.

    Args:
        completed: Adds a result's hidden fields to data.
    """
    window = options.get("window")
    frames = window_frames(experiments[0], window)
    data = replace(experiments[0], times=experiments[0].times[: frames[-1] + 1])
    readings, method = data, options.get("method")
    if data.axes and isinstance(method, WideMethod):
        data = _mended(data, frames, method.measurement, [*result.equations])
    frames = usable_frames(data, frames)[0]
    last = frames[max(round(FITTED_SHARE * len(frames)) - 1, 0)]
    report: dict[str, Any] = {"start_time": float(data.times[last]), "times": [], "fields": {}}
    forecast = None
    try:
        if len(frames) < 3:
            raise InputError("Validation needs 3 frames: 2 to fit, and 1 to forecast.")
        if isinstance(method, WideMethod):
            shorter = replace(method, measurement=method.measurement.up_to(last))
            options = {**options, "method": shorter}
        early = identify(
            [replace(readings, times=data.times[: last + 1]), *experiments[1:]], **options
        )
        whole = completed(early, data)
        start = int(np.searchsorted(whole.times, data.times[last]))
        report, forecast = validate(early, whole, start_frame=start, library=options.get("library"))
    except (InputError, ComputationError) as error:
        report |= {"status": "failed", "message": str(error)}
    else:
        report["equations"] = early.coefficients
    return with_validation(result, report), forecast


def with_validation(result: Result, report: Mapping[str, Any]) -> Result:
    """With this record of a forecast, and the doubts that follow from it."""
    found = [*result.diagnostics, *_diagnostics(result, report)]
    return replace(result, validation=report).diagnosed(found)


def _mended(
    data: Snapshots, frames: Sequence[int], given: Measurement, evolving: Sequence[str]
) -> Snapshots:
    """Without its outliers, clipping and bad frames. Collective."""
    model = estimate_model(data, frames, given, {}, evolving)
    if not (model.bad_frames or model.outliers or model.saturation):
        return data
    size = int(np.prod([len(axis) for axis in data.axes]))
    gap = np.arange(size), np.full(size, np.nan)
    gaps = {(name, frame): gap for name in data.names for frame in model.bad_frames}
    return replace(model, patches={**model.patches, **gaps}).corrected(data)


def _diagnostics(result: Result, report: Mapping[str, Any]) -> Iterator[Diagnostic]:
    for name, terms in report.get("equations", {}).items():
        if other := sorted(set(terms) ^ set(result.equations[name].terms)):
            sentence = "the early frames alone give other terms, and the forecast is of those."
            yield diagnostic("early-terms-differ", name, sentence, other)
    if report["status"] in ("ill-posed", "blow-up"):
        yield diagnostic(FORECAST_FAILED, None, f"The forecast failed. {report['message']}")
    for name, errors in report["fields"].items():
        # "Nothing changes" carries the noise of two frames, and a forecast that of one.
        noise = (errors["noise"] or 0.0) ** 2
        change = errors["persistence_error"] ** 2 - 2 * noise
        if errors["forecast_error"] ** 2 - 1.1 * noise > 0.5 * change > 0:
            sentence = 'its forecast is little or no better than "nothing changes".'
            yield diagnostic("poor-forecast", name, sentence, error=errors["forecast_error"])
