"""Judge equations by frames that they were not fitted to."""

from typing import Any

import numpy as np

from vsi_fenicsx.core.arguments import check_count
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.data.loading import one_experiment
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.library.loading import LibraryLike
from vsi_fenicsx.measurement.observations import Observations
from vsi_fenicsx.measurement.smoothing import Sampling
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.simulation.forecasting import forecast
from vsi_fenicsx.simulation.lookup import ModelLike, as_equations
from vsi_fenicsx.simulation.stepping import BlowUpError
from vsi_fenicsx.simulation.symbol import IllPosedError

_STATUS: dict[type, str] = {IllPosedError: "ill-posed", BlowUpError: "blow-up"}


def validate(
    result: ModelLike, data: Any, *, start_frame: int, library: LibraryLike | None = None
) -> tuple[dict[str, Any], Snapshots | None]:
    """Forecast the frames after `start_frame`, and compare with "nothing changes". Collective.

    Both errors are root mean squares against the data as it is, over the same samples. So neither
    can fall below the noise, and that of "nothing changes" holds the noise of two frames.

    Returns:
        The value for `Result.validation`, and the forecast. If the status is not "ok", there are
        no fields and no forecast.

    Raises:
        InputError: Only if the data, `start_frame` or `library` is wrong, never for an equation.
    """
    data = one_experiment(data)
    if len(data.times) < 2:
        raise InputError(f"{data.source} has one frame. Validation needs a later one to forecast.")
    check_count("The starting frame", start_frame, 0, len(data.times) - 2)
    equations = as_equations(result, library=library, data=data)
    report: dict[str, Any] = {
        "status": "ok",
        "message": "",
        "start_time": float(data.times[start_frame]),
        "times": data.times[start_frame + 1 :].tolist(),
        "fields": {},
    }
    try:
        predicted = forecast(result, data, start_frame=start_frame, library=library)
    except (ComputationError, InputError) as error:
        return report | {"status": _STATUS.get(type(error), "failed"), "message": str(error)}, None
    noise = equations.noise
    seen = Observations(data, [None] * data.dim, noise, start_frame)
    verdicts = []
    names = tuple(equations.observed)
    if isinstance(result, Result):
        shown = [name for name in result.observed if name in data.names]
        names = (*shown, *(name for name in names if name not in result.hidden))
    for name in names:
        errors = _errors(seen, predicted, name)
        if errors is None:
            message = f"The later frames have no values of {name} to compare the forecast with."
            return report | {"status": "failed", "message": message, "fields": {}}, None
        report["fields"][name] = {
            "forecast_error": errors[0],
            "persistence_error": errors[1],
            "noise": noise.get(name),
        }
        verdicts.append(f"{errors[0]:.3g} against {errors[1]:.3g} for {name}")
    summary = f'The errors of the forecast and of "nothing changes" are {", ".join(verdicts)}.'
    return report | {"message": " ".join([summary, *predicted.notes])}, predicted


def _errors(seen: Observations, predicted: Snapshots, name: str) -> tuple[float, float] | None:
    data, start = seen.data, seen.reference
    sums = np.zeros(3)
    for frame in range(start + 1, len(data.times)):
        guess = data.whole(predicted.read(name, frame - start))
        unchanged = seen.samples(name, start)
        if data.is_scattered and not np.array_equal(data.sites(frame), data.sites(start)):
            sampling = Sampling(seen.smoother.modes, data.sites(frame))
            unchanged = sampling(seen.amplitudes(name, start))
        truth = seen.samples(name, frame)
        valid = np.isfinite(truth + guess + unchanged)
        sums += [*(np.sum((v - truth)[valid] ** 2) for v in (guess, unchanged)), valid.sum()]
    return tuple(np.sqrt(sums[:2] / sums[2]).tolist()) if sums[2] else None
