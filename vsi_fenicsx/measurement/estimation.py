"""Estimate those parts of the measurement model that need no equation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.parallel import on_root, shared_out
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.frame_faults import find_bad_frames, thumbnail, unsteadiness
from vsi_fenicsx.measurement.gaps import MOST_SAMPLES, filled_in_time
from vsi_fenicsx.measurement.model import MeasurementModel, patched
from vsi_fenicsx.measurement.noise import Noise, Texture
from vsi_fenicsx.measurement.noise_estimation import estimate_noise
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.measurement.outliers import THRESHOLD, Patch, find_outliers
from vsi_fenicsx.measurement.pilot import Pilot, noise_size, read_pilot, rough_part

_NEGLIGIBLE = 1e-4  # of a field's spread; finer differences are no instrument's doing
_PILE_UP = 3.0  # times as many readings at the top as just below it
_LEAST_CLIPPED = 20
_SPARSE = 0.25  # with this share of scattered gaps, other frames help to bridge them


@dataclass(frozen=True)
class _Scan:
    """One field of one frame, without its outliers.

    Attributes:
        lingering: For each neighbouring frame, the outliers that it shows too.
        at_top: How many inner samples read `top`, the highest value.
        below_top: How many read only just less.
    """

    outliers: Patch
    lingering: Mapping[int, Indices]
    thumbnail: Array
    top: float
    at_top: int
    below_top: int
    missing: int


@dataclass(frozen=True)
class _Glance:
    """All that every rank needs of a field's pilot, which stays on one of them."""

    step: float
    spread: float
    is_thin: bool
    noise: float


def estimate_model(
    data: Snapshots, frames: Sequence[int], given: Measurement, known_noise: Mapping[str, float]
) -> MeasurementModel:
    """The model of `frames`, but for their gain, shift and blur. Collective."""
    model, bad = MeasurementModel({}), set(given.bad_frames or ()) & set(frames)
    frames = [frame for frame in frames if frame not in bad]
    pilots: dict[str, Pilot] = {}

    def glance(name: str) -> _Glance:
        own = pilots[name] = read_pilot(data, name, frames)
        return _Glance(own.step, own.spread, own.is_thin, _plain_noise(own))

    glances = dict(zip(data.names, shared_out(glance, data.names, data.comm), strict=True))
    for name, pilot in glances.items():
        scans = _scanned(data, name, frames, pilot, given)
        if found := {(name, frame): patch for frame, patch in _true_outliers(scans).items()}:
            count = sum(len(places) for places, _ in found.values())
            model = replace(
                model, patches={**model.patches, **found}, outliers={**model.outliers, name: count}
            )
        if given.bad_frames is None:
            thumbnails = np.array([scan.thumbnail for scan in scans.values()])
            floor = max(pilot.step / 2, _NEGLIGIBLE * pilot.spread)
            bad |= {frames[i] for i in find_bad_frames(thumbnails, data.times[frames], floor)}
        model = _declipped(model, data, name, scans, pilot, given)
        model = _with_gaps_filled(model, data, name, scans, bad)
    frames = [frame for frame in frames if frame not in bad]
    steps = {name: Noise(Texture(), step=pilot.step) for name, pilot in glances.items()}
    model = replace(model, noise=steps | dict(model.noise), bad_frames=tuple(sorted(bad)))
    unchanged = pilots if not (bad or model.patches) else {}
    return with_noise(model, data, frames, given, known_noise, unchanged)


def with_noise(
    model: MeasurementModel,
    data: Snapshots,
    frames: Sequence[int],
    given: Measurement,
    known_noise: Mapping[str, float],
    pilots: Mapping[str, Pilot] | None = None,
) -> MeasurementModel:
    """The model with the noise that is left after its corrections, but for blur. Collective.

    Args:
        pilots: Those of the corrected fields that are at hand.
    """
    distortion = model.distortion and replace(model.distortion, blur=0 * model.distortion.blur)
    corrected = replace(model, distortion=distortion).corrected(data)

    def study(name: str) -> tuple[Noise, tuple[bool, bool]]:
        pilot = (pilots or {}).get(name) or read_pilot(corrected, name, frames)
        noise = model.noise[name]
        if name in model.filled:
            if name in known_noise:
                noise = Noise(Texture(known_noise[name] ** 2 / (1 - model.filled[name])))
            return noise, (False, False)
        if name in model.saturation:
            from scipy import ndimage

            clipped = ndimage.binary_dilation(pilot.values >= model.saturation[name][0])
            pilot = replace(pilot, values=np.where(clipped, np.nan, pilot.values))
        rounded = replace(given, rounding=noise.step if given.rounding is None else given.rounding)
        return estimate_noise(pilot, rounded, known_noise.get(name)), unsteadiness(pilot)

    noises, signs = zip(*shared_out(study, data.names, data.comm), strict=True)
    seen = zip(("gain", "shift"), np.any(signs, axis=0), strict=True)
    suspects = [part for part, sign in seen if sign and getattr(given, part) is None]
    noise = dict(zip(data.names, noises, strict=True))
    return replace(model, noise=noise, suspects=model.suspects or tuple(suspects))


def _plain_noise(pilot: Pilot) -> float:
    """The size of the noise, with as little of the signal as differences allow."""
    return noise_size(rough_part(pilot.rough_in_space, [pilot.times], 2)) or 0.0


def _scanned(
    data: Snapshots, name: str, frames: Sequence[int], pilot: _Glance, given: Measurement
) -> dict[int, _Scan]:
    threshold = THRESHOLD if given.outliers is None else given.outliers
    floor, nothing = max(pilot.step / 2, 10 * _NEGLIGIBLE * pilot.spread), np.zeros(0, np.intp)
    near = max(pilot.noise / 4, 1.01 * pilot.step)
    in_time: dict[int, Patch] = {}
    if pilot.is_thin and threshold:
        series = np.array([data.read(name, frame) for frame in frames])
        places, values = find_outliers(series, [0], threshold, floor)
        rows, places = np.divmod(places, series[0].size)
        in_time = {frames[i]: (places[rows == i], values[rows == i]) for i in np.unique(rows)}
    progress = Progress(f"Examining {name}", frames[-1] + 1)

    def scan(frame: int) -> _Scan:
        values, outliers = data.read(name, frame), in_time.get(frame, (nothing, np.zeros(0)))
        if threshold and not pilot.is_thin:
            outliers = find_outliers(values, range(data.dim), threshold, floor)
        places, lingering = outliers[0], {}
        for other in {frame - 1, frame + 1} & set(frames) if len(places) else ():
            there = data.read(name, other).flat[places]
            lingering[other] = places[
                np.abs(there - values.flat[places]) < np.abs(there - outliers[1])
            ]
        values = patched(values, outliers)
        # A boundary that is held at the highest value is not saturated.
        inner = values[(slice(1, -1),) * data.dim]
        top = float(np.fmax.reduce(values, axis=None, initial=-np.inf))
        at_top, close = int(np.sum(inner == top)), int(np.sum(inner > top - near))
        progress.update(frame + 1)
        gaps = int(np.isnan(values).sum())
        return _Scan(outliers, lingering, thumbnail(values), top, at_top, close - at_top, gaps)

    return dict(zip(frames, shared_out(scan, frames, data.comm), strict=True))


def _true_outliers(scans: Mapping[int, _Scan]) -> dict[int, Patch]:
    """Without those that fade into the data of the next frame, which are sharp features."""
    true = {frame: scan.outliers[0] for frame, scan in scans.items()}
    places, counts = np.unique(np.concatenate([*true.values()]), return_counts=True)
    stuck = places[counts > len(scans) / 2]
    for frame in [*scans, *reversed([*scans])]:
        for other, shared in scans[frame].lingering.items():
            true[frame] = np.setdiff1d(true[frame], np.setdiff1d(shared, np.r_[true[other], stuck]))
    return {
        frame: (true[frame], scan.outliers[1][np.isin(scan.outliers[0], true[frame])])
        for frame, scan in scans.items()
        if true[frame].size
    }


def _declipped(
    model: MeasurementModel,
    data: Snapshots,
    name: str,
    scans: Mapping[int, _Scan],
    pilot: _Glance,
    given: Measurement,
) -> MeasurementModel:
    if given.saturation is False:
        return model
    level = max(s.top for s in scans.values()) if given.saturation is None else given.saturation
    reaching = [frame for frame, scan in scans.items() if scan.top >= level]
    if given.saturation is None:
        at_top = [scans[frame].at_top for frame in reaching]
        below = sum(scans[frame].below_top for frame in reaching)
        if sum(at_top) < max(_PILE_UP * below, _LEAST_CLIPPED) or np.count_nonzero(at_top) < 2:
            return model

    def unclipped_noise() -> float:
        whole = read_pilot(data, name, [*scans])
        return _plain_noise(
            replace(whole, values=np.where(whole.values < level, whole.values, np.nan))
        )

    noise = on_root(unclipped_noise, data.comm)
    least = max(_NEGLIGIBLE * pilot.spread, pilot.step / 3)
    # Without noise, a field that is level at its top may truly be so.
    if not reaching or (given.saturation is None and noise <= least):
        return model
    from vsi_fenicsx.measurement.saturation import Declipper

    source, noise = model.corrected(data), max(noise, 10 * _NEGLIGIBLE * pilot.spread)
    level -= pilot.step / 2
    picked = np.unique(np.linspace(0, len(reaching) - 1, 4 if data.dim > 1 else 24).astype(int))
    examples = (source.read(name, reaching[i]) for i in picked)
    declipper = on_root(lambda: Declipper([*examples], level, noise), data.comm)
    progress = Progress(f"Restoring the clipped samples of {name}", reaching[-1] + 1)

    def restore(frame: int) -> Patch:
        progress.update(frame)
        return declipper(source.read(name, frame))

    patches = dict(zip(reaching, shared_out(restore, reaching, data.comm), strict=True))
    count = sum(len(places) for places, _ in patches.values())
    share = count / (len(scans) * np.prod([len(axis) for axis in data.axes]))
    saturation = {**model.saturation, name: (level + pilot.step / 2, float(share))}
    return _with_patches(replace(model, saturation=saturation), name, patches)


def _with_gaps_filled(
    model: MeasurementModel, data: Snapshots, name: str, scans: Mapping[int, _Scan], bad: set[int]
) -> MeasurementModel:
    size = np.prod([len(axis) for axis in data.axes])
    frames = [frame for frame, scan in scans.items() if scan.missing < size and frame not in bad]
    missing = sum(scans[frame].missing for frame in frames)
    if len(frames) < 8 or not missing / _SPARSE > len(frames) * size <= MOST_SAMPLES:
        return model
    source = model.corrected(data)

    def fill() -> tuple[dict[int, Patch], float, float]:
        series = np.array([source.read(name, frame) for frame in frames])
        gaps = np.isnan(series)
        share = float(gaps[:, ~gaps.all(axis=0)].mean())
        if share < _SPARSE:
            return {}, 0.0, 0.0
        filling = filled_in_time(series, [data.times[frames], *data.axes])
        triples = zip(frames, gaps, filling.values, strict=True)
        return {f: (np.flatnonzero(g), u[g]) for f, g, u in triples}, share, filling.noise

    patches, share, noise = on_root(fill, data.comm)
    if not patches:
        return model
    # In long waves the filled series is like a whole one with this much noise.
    equivalent = Noise(Texture(noise**2 / (1 - share)))
    model = replace(
        model, noise={**model.noise, name: equivalent}, filled={**model.filled, name: share}
    )
    return _with_patches(model, name, patches)


def _with_patches(
    model: MeasurementModel, name: str, patches: Mapping[int, Patch]
) -> MeasurementModel:
    merged = dict(model.patches)
    for frame, (places, values) in patches.items():
        old = merged.get((name, frame), (places[:0], values[:0]))
        merged[name, frame] = np.r_[old[0], places], np.r_[old[1], values]
    return replace(model, patches=merged)
