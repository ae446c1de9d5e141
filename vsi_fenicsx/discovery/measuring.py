"""Set up each experiment's measurement model, from what is given and what the data shows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.request import require_long_axes, usable_frames
from vsi_fenicsx.measurement.estimation import estimate_model, with_noise
from vsi_fenicsx.measurement.grid_survey import survey_grid
from vsi_fenicsx.measurement.lighting import Lighting, fit_lighting
from vsi_fenicsx.measurement.mesh_survey import survey_mesh
from vsi_fenicsx.measurement.model import AS_ASKED, BEFORE_CHANGE, Distortion, MeasurementModel
from vsi_fenicsx.measurement.noise import TRACE, Noise, Texture
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.measurement.point_survey import survey_points
from vsi_fenicsx.measurement.survey import Survey

_ON_ANY_SAMPLES = {"bad_frames", "memory", "grain"}
_BLANKS = 5  # frames, whose mean shows the light
_HEADROOM = 1.3  # the sharp field reaches to higher wavenumbers than the blurred one shows


def examined(problem: Problem, index: int, method: WideMethod) -> tuple[MeasurementModel, Survey]:
    """One experiment's model, but for what needs an equation, and its survey. Collective."""
    data, given = problem.experiments[index], method.measurement
    _check_given(given, data)
    require_long_axes(data)
    known, frames = known_noise(method, data.names), problem.frames[index]
    asked = tuple(sorted(set(given.bad_frames or ()) & set(frames)))
    model = MeasurementModel({}, bad_frames=asked, left_out=dict.fromkeys(asked, AS_ASKED))
    if len(frames) - len(model.bad_frames) < 2:
        raise InputError(f"{data.source} needs 2 frames that are not bad. List fewer bad frames.")
    if data.axes:
        # If all the equations are of hidden fields, the data is what those show.
        evolving = set(problem.equations) & set(data.names) or data.names
        model = estimate_model(data, frames, given, known, evolving)
    frames, corrected = [f for f in frames if f not in model.bad_frames], model.corrected(data)
    gaps = model.gaps or not data.axes
    if gaps:
        usable, gaps = usable_frames(corrected, frames)
        lost = dict.fromkeys(set(frames) - set(usable), "too few samples")
        frames, model = usable, replace(model, left_out={**model.left_out, **lost})
    survey = _survey(problem, corrected, frames, gaps, method, model)
    if data.axes:
        model = replace(model, distortion=_given_distortion(given, data, survey))
        if given.light:
            model = _with_given_light(model, data, frames[0], int(given.light))
        if given.gain or given.shift or given.light:  # until they were undone, they misled
            model = with_noise(replace(model, suspects=()), data, frames, given, known)
            corrected = model.corrected(data)
            survey = _survey(problem, corrected, survey.frames, survey.gaps, method, model)
    else:
        model = replace(model, noise=_white_noise(survey, given))
    return replace(model, streams=_random_streams(survey)), survey


def lighting_of(
    model: MeasurementModel, data: Snapshots, first: int, degree: int
) -> dict[int, Lighting]:
    """By the number of each field that has a smooth background. Collective.

    It is that of the frames just before a sudden change, or else of the `first` that is used.
    """
    blank = sorted(frame for frame, why in model.left_out.items() if why == BEFORE_CHANGE)
    source = replace(model, distortion=None).corrected(data)

    def fitted() -> dict[int, Lighting]:
        found = {}
        for number, name in enumerate(data.names):
            picture = np.mean([source.read(name, i) for i in blank[-_BLANKS:] or [first]], axis=0)
            if lighting := fit_lighting(picture, data.axes, degree, is_blank=bool(blank)):
                found[number] = lighting
        return found

    return on_root(fitted, data.comm)


def _with_given_light(
    model: MeasurementModel, data: Snapshots, first: int, degree: int
) -> MeasurementModel:
    assert model.distortion is not None
    if not (light := lighting_of(model, data, first, degree)):
        raise InputError(
            f"Frame {first} of {data.source} has no bright, smooth background to fit the light to. "
            "Divide the frames by a flat-field image instead."
        )
    return replace(model, distortion=replace(model.distortion, light=light))


def _survey(
    problem: Problem,
    data: Snapshots,
    frames: Sequence[int],
    gaps: bool,
    method: WideMethod,
    model: MeasurementModel,
) -> Survey:
    known = known_noise(method, data.names)
    kinds = [
        {problem.boundary.get(a + end, "auto") for end in ("min", "max")} for a in AXES[: data.dim]
    ]
    periodic = [None if pair == {"auto"} else "periodic" in pair for pair in kinds]
    periodic[0] = False if problem.radial else periodic[0]
    if data.domain:
        if "periodic" in problem.boundary.values():
            raise InputError("A mesh cannot be periodic here. Call those boundaries unknown.")
        return survey_mesh(data, frames, known, gaps)
    if method.representation == "nodal":
        periodic = [bool(wraps) for wraps in periodic]
    if data.is_scattered:
        return survey_points(data, frames, periodic, known)
    survey = survey_grid(data, frames, periodic, model.noise)
    return replace(survey, gaps=survey.gaps or gaps)


def known_noise(method: WideMethod, names: Sequence[str]) -> dict[str, float]:
    """The standard deviations that the user gave, by field."""
    if not isinstance(method.noise, Mapping):
        return {} if method.noise is None else dict.fromkeys(names, float(method.noise))
    for name in set(method.noise) - set(names):
        raise InputError(f"Noise is given for {name!r}, but the data has {', '.join(names)}.")
    return dict(method.noise)


def _check_given(given: Measurement, data: Snapshots) -> None:
    """Refuse given parts that cannot be this experiment's."""
    count, values = len(data.times), {name: v for name, v in given.given().items() if np.any(v)}
    if not data.axes:
        for name in sorted(set(values) - _ON_ANY_SAMPLES):
            raise InputError(
                f"{data.source} is no grid of pixels, so it can have no {name}. Leave that out."
            )
    for frame in given.bad_frames or ():
        if frame >= count:
            raise InputError(
                f"{data.source} has frames 0 to {count - 1}, so there is no bad frame {frame}."
            )
    for name, shape in (("gain", (count,)), ("shift", (count, data.dim))):
        if name in given.given() and np.shape(getattr(given, name)) != shape:
            each = "a factor" if name == "gain" else f"{data.dim} numbers"
            raise InputError(
                f"{name} needs {each} for each of the {count} frames of {data.source}."
            )


def _white_noise(survey: Survey, given: Measurement) -> dict[str, Noise]:
    """The noise of points and meshes, which have no pixels to show a texture."""
    grain = Texture(float(given.grain or 0) ** 2)
    return {
        name: Noise(
            Texture(max(size**2 - grain.variance, (TRACE * survey.spread[name]) ** 2)),
            grain,
            float(given.memory or 0),
        )
        for name, size in survey.noise.items()
    }


def _random_streams(survey: Survey) -> dict[str, int]:
    """A stream for each field that depends on neither the fields' names, order nor units."""
    order = sorted(survey.noise, key=lambda name: survey.noise[name] / (survey.spread[name] or 1))
    return {name: i for i, name in enumerate(order)}


def _given_distortion(given: Measurement, data: Snapshots, survey: Survey) -> Distortion:
    """What the user said was done to whole frames, and nothing else."""
    count, ones = len(data.times), np.ones((len(data.times), len(data.names)))
    return Distortion(
        survey.axes,
        _HEADROOM**2 * np.pi * np.maximum(survey.detail, 8) / [len(x) for x in data.axes],
        ones * np.array(given.gain or np.ones(count))[:, None],
        0 * ones,
        np.array(given.shift or np.zeros((count, data.dim)), dtype=float),
        np.full(data.dim, float(given.blur or 0) ** 2),
    )
