"""The values of a result's fields, the hidden ones too, at the data's samples."""

from dataclasses import replace
from functools import partial

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.snapshots import PointSnapshots, Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.unknowns import weights_of, with_values
from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.hidden.hidden_fit import first_residuals
from vsi_fenicsx.hidden.partial_view import PartialView
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.model.result import Result, trajectory_record

_RESTARTS = 4


def _whole_squares(residual: DrivenResidual) -> Array:
    """With no start projected out, since the start is what is wanted."""
    return np.sum(residual.misses(residual.coefficients, residual.outcome) ** 2, axis=(1, 2))


def with_hidden_values(result: Result, view: PartialView, method: WideMethod) -> Snapshots:
    """The view's first experiment, from the first frame that was fitted to the last. Rank-local."""
    problem = with_values(view.problem, result)
    model = weights_of(problem) | {
        (field, resolve(problem.names, term)): value
        for field, terms in result.coefficients.items()
        for term, value in terms.items()
    }
    record = trajectory_record(result)
    with np.errstate(over="ignore", invalid="ignore"):
        [residual] = first_residuals(replace(view, problem=problem), method, model)
        residual = replace(residual, pace=2, is_at_rest=bool(record.get("at_rest")))
        for _ in range(_RESTARTS):
            residual = residual.about_itself().restarted_by(_whole_squares)
    stage, fields, data = residual.course.stage, residual.outcome.fields, view.experiments[0]
    first, last = stage.plan.survey.frames[0], stage.plan.survey.frames[-1]

    def hidden(name: str, frame: int) -> Array:
        # Frames may have been averaged, or left out.
        place = np.interp(data.times[first + frame], stage.times, np.arange(len(stage.times)))
        before = min(int(place), len(stage.times) - 2)
        weights = np.array([before + 1 - place, place - before])
        return stage.on_samples(weights @ fields[name][before : before + 2], first + frame)

    def measured(name: str, frame: int) -> Array:
        return data.read(name, first + frame)

    makers = {name: partial(measured, name) for name in data.names}
    makers |= {name: partial(hidden, name) for name in view.observing.hidden}
    found = replace(data, times=data.times[first : last + 1], fields={}, stored_as="")
    if isinstance(found, PointSnapshots):
        found = replace(found, points=[*map(data.sites, range(first, last + 1))])
    frames = range(len(found.times))
    collect = np.array if data.axes else list
    return replace(found, fields={n: collect([*map(make, frames)]) for n, make in makers.items()})
