"""Estimate those parts of the measurement model that need no equation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.core.parallel import on_root, shared_out
from vsi_fenicsx.core.progress import with_progress
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.measurement.frame_faults import find_bad_frames, unsteadiness
from vsi_fenicsx.measurement.gaps import MOST_SAMPLES, filled_in_time, scattered_share
from vsi_fenicsx.measurement.model import AFTER_CHANGE, AS_ASKED, BEFORE_CHANGE, MeasurementModel
from vsi_fenicsx.measurement.noise import Noise, Texture
from vsi_fenicsx.measurement.noise_estimation import estimate_noise
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.measurement.outliers import THRESHOLD, Patch
from vsi_fenicsx.measurement.pilot import Pilot, noise_size, read_pilot, rough_part
from vsi_fenicsx.measurement.scanning import SAMPLE_SIZE, Scan, scanned, true_outliers
from vsi_fenicsx.measurement.sudden_changes import find_jumps, liveliest_stretch

_NEGLIGIBLE = 1e-4  # of a field's spread; finer differences are no instrument's doing
_PILE_UP = 3.0  # times as many readings at the top as just below it
_LEAST_CLIPPED = 20
_SPARSE = 0.25  # with this share of scattered gaps, other frames help to bridge them


@dataclass(frozen=True)
class _Glance:
    """All that every rank needs of a field's pilot, which stays on one of them."""

    step: float
    spread: float
    is_thin: bool

    @property
    def floor(self) -> float:
        """The least scatter of a thumbnail's values."""
        return max(self.step / 2, _NEGLIGIBLE * self.spread)


def estimate_model(
    data: Snapshots,
    frames: Sequence[int],
    given: Measurement,
    known_noise: Mapping[str, float],
    evolving: Collection[str] = (),
) -> MeasurementModel:
    """The model of `frames`, but for their light, gain, shift and blur. Collective.

    Args:
        evolving: The fields that follow a law, so that they cannot jump. An input may.
    """
    model = MeasurementModel({})
    bad = dict.fromkeys(set(given.bad_frames or ()) & set(frames), AS_ASKED)
    frames = [frame for frame in frames if frame not in bad]
    threshold = THRESHOLD if given.outliers is None else given.outliers
    pilots: dict[str, Pilot] = {}

    def glance(name: str) -> _Glance:
        own = pilots[name] = read_pilot(data, name, frames)
        return _Glance(own.step, own.spread, own.is_thin)

    glances = dict(zip(data.names, shared_out(glance, data.names, data.comm), strict=True))
    empty: set[int] = set()
    watched: dict[str, dict[int, Array]] = {}
    for name, pilot in glances.items():
        floor = max(pilot.step / 2, 10 * _NEGLIGIBLE * pilot.spread)
        scans = scanned(data, name, frames, threshold, floor, pilot.is_thin)
        model = replace(model, gaps=model.gaps or any(scan.missing for scan in scans.values()))
        empty |= {frame for frame, scan in scans.items() if scan.top < scan.bottom}
        if found := {(name, frame): patch for frame, patch in true_outliers(scans).items()}:
            count = sum(len(places) for places, _ in found.values())
            model = replace(
                model, patches={**model.patches, **found}, outliers={**model.outliers, name: count}
            )
        if given.bad_frames is None:
            thumbnails = np.array([scan.thumbnail for scan in scans.values()])
            for i in find_bad_frames(thumbnails, data.times[frames], pilot.floor):
                bad.setdefault(frames[i], f"{name} is out of line with the nearby frames")
        # A front that passes one of a few sensors is as sudden as a jump.
        if name in evolving and given.bad_frames is not False and not pilot.is_thin:
            watched[name] = {frame: scan.thumbnail for frame, scan in scans.items()}
        model = _declipped(model, data, name, scans, pilot, given)
        model = _with_gaps_filled(model, data, name, scans, set(bad))
    frames = [frame for frame in frames if frame not in bad]
    frames = [frame for frame in frames if frame not in empty] or frames
    bad |= _beyond_jumps(watched, glances, data.times, frames)
    frames = [frame for frame in frames if frame not in bad]
    steps = {name: Noise(Texture(), step=pilot.step) for name, pilot in glances.items()}
    model = replace(model, noise=steps | dict(model.noise))
    model = replace(model, bad_frames=tuple(sorted(bad)), left_out=bad)
    unchanged = pilots if not (bad or empty or model.patches) else {}
    return with_noise(model, data, frames, given, known_noise, unchanged)


def _beyond_jumps(
    thumbnails: Mapping[str, Mapping[int, Array]],
    glances: Mapping[str, _Glance],
    times: Array,
    frames: list[int],
) -> dict[int, str]:
    """The frames that a sudden change parts from those in which most happens, with the reason."""
    series = {name: np.array([own[frame] for frame in frames]) for name, own in thumbnails.items()}
    jumps = {i for u in series for i in find_jumps(series[u], times[frames], glances[u].floor)}
    if not jumps:
        return {}
    kept = liveliest_stretch([*series.values()], sorted(jumps))
    before = dict.fromkeys(frames[: kept.start], BEFORE_CHANGE)
    return before | dict.fromkeys(frames[kept.stop :], AFTER_CHANGE)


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


def _declipped(
    model: MeasurementModel,
    data: Snapshots,
    name: str,
    scans: Mapping[int, Scan],
    pilot: _Glance,
    given: Measurement,
) -> MeasurementModel:
    if given.saturation is False:
        return model
    level = max(s.top for s in scans.values()) if given.saturation is None else given.saturation
    reaching = [frame for frame, scan in scans.items() if scan.top >= level]
    if len(reaching) < (2 if given.saturation is None else 1):
        return model
    source = model.corrected(data)

    def unclipped_noise() -> float:
        whole = read_pilot(data, name, [*scans])
        return _plain_noise(
            replace(whole, values=np.where(whole.values < level, whole.values, np.nan))
        )

    noise = on_root(unclipped_noise, data.comm)
    least = max(_NEGLIGIBLE * pilot.spread, pilot.step / 3)
    # Without noise, a field that is level at its top may truly be so.
    if given.saturation is None and (
        noise <= least or not _piles_up(source, name, reaching, level, max(noise / 4, pilot.step))
    ):
        return model
    from vsi_fenicsx.measurement.saturation import Declipper

    noise = max(noise, 10 * _NEGLIGIBLE * pilot.spread)
    level -= pilot.step / 2
    picked = np.unique(np.linspace(0, len(reaching) - 1, 4 if data.dim > 1 else 24).astype(int))
    examples = (source.read(name, reaching[i]) for i in picked)
    declipper = on_root(lambda: Declipper([*examples], level, noise), data.comm)

    def restore(frame: int) -> Patch:
        return declipper(source.read(name, frame))

    label = f"Restoring the clipped samples of {name}"
    work = with_progress(restore, label, len(reaching) / data.comm.size)
    patches = dict(zip(reaching, shared_out(work, reaching, data.comm), strict=True))
    count = sum(len(places) for places, _ in patches.values())
    share = count / (len(scans) * np.prod([len(axis) for axis in data.axes]))
    saturation = {**model.saturation, name: (level + pilot.step / 2, float(share))}
    return _with_patches(replace(model, saturation=saturation), name, patches)


def _piles_up(data: Snapshots, name: str, frames: Sequence[int], top: float, near: float) -> bool:
    """Whether far more samples read `top` than up to `near` less. Collective."""

    def counts(i: int) -> tuple[int, int]:
        # A boundary that is held at the highest value is not saturated.
        inner = data.read(name, frames[i])[(slice(1, -1),) * data.dim]
        return int(np.sum(inner == top)), int(np.sum(inner > top - 1.01 * near))

    sample = evenly(len(frames), max(SAMPLE_SIZE // prod(map(len, data.axes)), 8))
    at_top, close = np.transpose(shared_out(counts, sample, data.comm))
    enough = max(_PILE_UP * np.sum(close - at_top), _LEAST_CLIPPED)
    return bool(at_top.sum() >= enough and np.count_nonzero(at_top) >= 2)


def _with_gaps_filled(
    model: MeasurementModel, data: Snapshots, name: str, scans: Mapping[int, Scan], bad: set[int]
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
        share = scattered_share(gaps)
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
