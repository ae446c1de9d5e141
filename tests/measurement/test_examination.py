"""The whole examination of a grid: moving holes, lost frames and a field's zero."""

import itertools
import re
from types import SimpleNamespace

import camera
import numpy as np
import pandas
import pytest
from equations import arrays, heat_grid
from scipy import ndimage

import vsi_fenicsx as vsi
from vsi_fenicsx.core import progress
from vsi_fenicsx.discovery.measuring import examined
from vsi_fenicsx.measurement.gaps import scattered_share
from vsi_fenicsx.measurement.point_survey import survey_points
from vsi_fenicsx.measurement.record import measurement_record

pytestmark = pytest.mark.filterwarnings("error")

FRAMES, NOISE = 40, 0.01
GRIDS = [(120,), (64, 64)]


def examine(u, **given):
    """The model, the survey and the corrected readings."""
    axes = {name: np.linspace(-10, 10, n) for name, n in zip("xyz", u.shape[1:], strict=False)}
    data = vsi.from_arrays(t=np.linspace(0, 1, len(u)), **axes, fields={"u": u})
    problem = SimpleNamespace(
        experiments=[data], frames=[range(len(u))], boundary={}, radial=0, equations=["u"]
    )
    model, survey = examined(problem, 0, vsi.WideMethod(measurement=vsi.Measurement(**given)))
    return model, survey, arrays(model.corrected(data))["u"]


def colony(shape, radii=(1.5, 8), centre=0.0, straight=False):
    """A noisy front that spreads, with NaN outside it."""
    axes = [np.linspace(0, 1, FRAMES), *(np.linspace(-10, 10, n) for n in shape)]
    t, *places = np.meshgrid(*axes, indexing="ij")
    distance = np.sqrt(sum((x - centre) ** 2 for x in places[: 1 if straight else None]))
    depth = radii[0] + (radii[1] - radii[0]) * t - distance
    u = (1 + 0.1 * np.sin(places[-1])) / (1 + np.exp(1.5 - depth))
    return np.where(depth > 0, u + NOISE * np.random.default_rng(0).normal(size=u.shape), np.nan)


@pytest.mark.parametrize("shape", GRIDS)
@pytest.mark.parametrize("how", [{}, {"radii": (1.5, 4), "centre": -5}, {"straight": True}])
def test_the_outside_of_a_colony_is_a_hole_and_no_fault(shape, how):
    u = colony(shape, **how)
    model, survey, corrected = examine(u)
    assert np.array_equal(corrected, u, equal_nan=True)
    assert survey.gaps and survey.frames == tuple(range(FRAMES)) and not model.left_out
    assert model.noise["u"].size == pytest.approx(NOISE, rel=0.15)


def test_scattered_gaps_are_bridged_inside_a_colony_only():
    whole = colony((120,))
    u = np.where(np.random.default_rng(1).random(whole.shape) < 0.5, np.nan, whole)
    model, _, corrected = examine(u)
    assert model.filled["u"] == pytest.approx(0.5, abs=0.04)
    assert np.isfinite(corrected[np.isnan(whole)]).mean() < 0.01
    assert np.isfinite(corrected[np.isfinite(whole)]).mean() > 0.9
    assert np.nanstd(corrected - whole) < 2 * NOISE


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_the_share_of_scattered_gaps_ignores_holes_and_dead_sensors(share):
    missing = np.random.default_rng(0).random((60, 200)) < share
    missing[30:, 100:] = missing[:, ::7] = True
    assert scattered_share(missing) == pytest.approx(share, abs=0.025)


def test_correlated_noise_is_found_in_a_colony():
    u = colony((128, 128), radii=(3, 6))
    smooth = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=u.shape), (0, 1.5, 1.5))
    texture = examine(u + 3 * NOISE * smooth / smooth.std())[0].noise["u"].changing
    assert (texture.length, texture.smooth**0.5) == pytest.approx((1.5, 3 * NOISE), rel=0.15)


@pytest.mark.parametrize("shape", GRIDS)
def test_each_frame_that_is_left_out_has_its_reason(shape):
    u = colony(shape)
    u[20] *= 0.6
    u[30:32, 3:] = np.nan
    model, survey, _ = examine(u)
    record = measurement_record(model, survey.frames, survey.spread, {})
    assert [*record["left_out"].values()] == [[20], [30, 31]] and record["bad_frames"] == [20]
    assert record["found"] == [
        "frame 20 left out (u is out of line with the nearby frames)",
        "frames 30, 31 left out (too few samples)",
    ]
    model, survey, _ = examine(colony(shape), bad_frames=[17, 3])
    record = measurement_record(model, survey.frames, survey.spread, {})
    assert record["found"] == ["frames 3, 17 left out (as asked)"]


def film(faults):
    t, x = np.linspace(0, 2, 25), np.linspace(0, 10, 56)
    return arrays(camera.filmed(heat_grid(t, x, x), faults))["u"]


def with_gaps(u, rng):
    u = np.where(rng.random(u.shape) < 0.03, np.nan, u)
    u[:, 20:30, 10:25] = np.nan
    return u


@pytest.mark.parametrize(
    "faults", [*camera.FAULTS.values(), [camera.white, with_gaps]], ids=[*camera.FAULTS, "gaps"]
)
def test_the_zero_of_the_scale_changes_nothing(faults):
    u = film(faults)
    model, survey, corrected = examine(u)
    for constant in (273.15, 1e4):
        other, raised, restored = examine(u + constant)
        assert raised.noise == pytest.approx(survey.noise, rel=1e-3)
        assert restored - constant == pytest.approx(corrected, abs=1e-3, nan_ok=True)
        for name in ("frames", "detail", "pattern", "periods"):
            assert getattr(raised, name) == getattr(survey, name)
        assert other.suspects == model.suspects and other.outliers == model.outliers
        assert other.noise["u"].ratios == pytest.approx(model.noise["u"].ratios, abs=0.02)


@pytest.mark.parametrize("shape", [(5,), *GRIDS])
@pytest.mark.parametrize("lost", [np.s_[0], np.s_[20], np.s_[::2], np.s_[:, :2], np.s_[:16]])
def test_lost_frames_and_sides_raise_no_warning(shape, lost):
    u = colony(shape, radii=(15, 16))
    u[lost] = np.nan
    _, survey, _ = examine(u)
    assert survey.frames == tuple(i for i in range(FRAMES) if np.isfinite(u[i]).any())
    assert survey.noise["u"] == pytest.approx(NOISE, rel=0.4)


def scattered(count=400):
    rng, t = np.random.default_rng(0), np.repeat(np.arange(6.0), count)
    x, y = rng.uniform(0, 3, (2, len(t)))
    u = np.exp(-t / 5) * np.cos(x) * np.sin(y) + NOISE * rng.normal(size=len(t))
    return vsi.load(pandas.DataFrame({"t": t, "x": x, "y": y, "u": u}))


@pytest.mark.parametrize("stage", ["Examining u", "Counting gaps", "Restoring", "Sizing the fit"])
def test_slow_work_shows_progress_that_advances(stage, monkeypatch, capsys):
    clock = itertools.count(step=30)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.delenv("VSI_QUIET", raising=False)
    if stage == "Sizing the fit":
        survey_points(scattered(), range(6), [False] * 2, {})
    else:
        examine(np.minimum(colony((100, 100)), 0.7))
    shares = [int(n) for n in re.findall(rf"{stage}.*: (\d+)%", capsys.readouterr().err)]
    assert len(shares) > 2 and shares == sorted(shares) and 50 < shares[-1] <= 100
