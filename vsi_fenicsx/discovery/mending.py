"""What was mended unasked. It draws a warning, as the user knows better whether that was right."""

from collections.abc import Iterator
from typing import Any

from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.measuring import lighting_of
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.request import window_frames
from vsi_fenicsx.measurement.model import AFTER_CHANGE, BEFORE_CHANGE
from vsi_fenicsx.model.diagnostics import UNEVEN_LIGHT, Diagnostic, diagnostic, joined
from vsi_fenicsx.model.result import Result

_DEGREE = 2


def what_was_mended(plan: Plan) -> Iterator[Diagnostic]:
    """Of one experiment."""
    yield from _sudden_change(plan)
    for field, faults in plan.fitted.items():
        if "light" in faults:
            fall, degree = faults["light"]
            sentence = (
                f"the lighting seems uneven: the background falls by {fall:.0%} over the view, and "
                "a simpler or closer law holds once it is divided out. That was done, as with "
                f"--measurement light={degree:.0f}. If the background is the specimen's own, give "
                "--measurement light=off."
            )
            yield diagnostic(UNEVEN_LIGHT, field, sentence, fall=fall, degree=degree)


def unmended_light(plan: Plan, method: WideMethod) -> Iterator[Diagnostic]:
    """Where a background is uneven, but another misfit hid what its light does. Collective."""
    model, data = plan.measurement, plan.readings
    if model.distortion is None or model.distortion.light or method.measurement.light is not None:
        return
    for number, light in lighting_of(model, data, plan.survey.frames[0], _DEGREE).items():
        if light.is_evident:
            sentence = (
                f"the lighting seems uneven too: the background falls by {light.fall:.0%} over the "
                f"view, which biases the fit. Divide it out with --measurement light={_DEGREE}."
            )
            field = data.names[number]
            yield diagnostic(UNEVEN_LIGHT, field, sentence, fall=light.fall, degree=_DEGREE)


def fitted_frames(result: Result, data: Snapshots) -> list[int]:
    """Those of an experiment inside a result's window, and not beyond a sudden change."""
    frames = window_frames(data, result.request.window if result.request else None)
    each = result.settings.get("experiments") or [result.settings]
    own: dict[str, Any] = next(
        (settings for settings in each if settings.get("source") == data.source), {}
    )
    left_out = own.get("measurement", {}).get("left_out", {})
    lost = {*left_out.get(BEFORE_CHANGE, ()), *left_out.get(AFTER_CHANGE, ())}
    return [frame for frame in frames if frame not in lost] or frames


def _sudden_change(plan: Plan) -> Iterator[Diagnostic]:
    times, left_out = plan.readings.times, plan.measurement.left_out
    before = [times[frame] for frame, why in left_out.items() if why == BEFORE_CHANGE]
    after = [times[frame] for frame, why in left_out.items() if why == AFTER_CHANGE]
    if not (before or after):
        return
    start, end = plan.times[0], plan.times[-1]
    places, window = [], ["", ""]
    if before:
        window[0] = _short(start, max(before))
        places.append(f"just before t = {window[0]}")
    if after:
        window[1] = _short(end, min(after))
        places.append(f"just after t = {window[1]}")
    sentence = (
        f"Something was done to the specimen {joined(places)}, such as a bleach: it jumps between "
        f"two frames, which no law explains. The {len(before) + len(after)} frames beyond were "
        f"left out, as with --window {':'.join(window)}. To keep them, give "
        "--measurement bad-frames=off."
    )
    yield diagnostic("sudden-change", None, sentence, start=start, end=end)


def _short(kept: float, lost: float) -> str:
    """The end of a window, in few digits, that holds one time and not the other."""
    for digits in range(3, 17):
        share = (float(text := f"{kept:.{digits}g}") - kept) / (lost - kept)
        if -1e-9 < share < 0.1:
            return text
    return repr(float(kept))
