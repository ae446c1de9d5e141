"""A few sensors along a rod, with the faults that real ones have."""

import json

import numpy as np
import pytest
from equations import assert_equations
from loggers import PERIOD, D, T, X, heater, lines, logged, waves

import vsi_fenicsx as vsi

pytestmark = pytest.mark.slow

PLAIN = {"u": {"lap(u)": D}}
GAINS, OFFSETS = np.array([1, 1.04, 0.97, 1.02, 0.96, 1]), np.array([0, 0.5, -0.4, 0.3, -0.6, 0])


def assert_right(result, truth, rel):
    assert_equations(result, truth, rel)
    for field, terms in truth.items():
        for name, value in terms.items():
            low, high = result.equations[field].terms[name].interval
            assert low <= value <= high, str(result)


def codes(result):
    return {each.code for each in result.diagnostics}


def method(**parts):
    return vsi.WideMethod(measurement=vsi.Measurement(**parts))


@pytest.fixture(scope="module")
def miscalibrated():
    return logged(GAINS * waves() + OFFSETS)


@pytest.fixture(scope="module")
def result(miscalibrated):
    return vsi.identify(miscalibrated)


def test_the_trajectory_is_the_default_and_says_why(result):
    assert_right(result, PLAIN, 0.02)
    assert not result.warnings
    assert "only 6 sensors" in str(result)
    assert [each.drives for each in result.sensors] == [True, *[False] * 4, True]


def test_each_sensors_errors_are_reported(result):
    level = result.sensors[0].level
    for sensor, gain, offset in zip(result.sensors, GAINS, OFFSETS, strict=True):
        assert sensor.gain.interval[0] < gain < sensor.gain.interval[1]
        assert sensor.offset.interval[0] < offset + (gain - 1) * level < sensor.offset.interval[1]
        assert sensor.lag is None
        assert np.std(np.subtract(sensor.readings, sensor.fitted)) < 0.025
    # What is linear along the rod cannot be seen, but the rest can.
    bend = np.diff([each.gain.value for each in result.sensors], 2)
    assert bend == pytest.approx(np.diff(GAINS, 2), abs=0.01)


def test_a_known_calibration_narrows_the_interval(result, miscalibrated):
    known = vsi.identify(miscalibrated, method=method(sensor_gain=GAINS, sensor_offset=OFFSETS))
    assert_right(known, PLAIN, 0.002)
    widths = [np.ptp(each.equations["u"].terms["lap(u)"].interval) for each in (known, result)]
    assert widths[0] < widths[1] / 2
    assert known.sensors[1].gain is None


def test_errors_that_are_switched_off_leave_a_warning(miscalibrated):
    off = method(sensor_gain=False, sensor_offset=False, sensor_lag=False)
    assert "trajectory-misfit" in codes(vsi.identify(miscalibrated, method=off, terms="lap(u)"))


def test_a_calibration_of_the_wrong_length_is_refused(miscalibrated):
    with pytest.raises(vsi.InputError, match=r"sensor-gain has 2 values, but .* has 6 sensors"):
        vsi.identify(miscalibrated, method=method(sensor_gain=[1, 1.1]))


def test_lags_are_fitted_where_the_data_shows_them():
    lags = np.array([0, 6, -4, 3, -5, 0])
    found = vsi.identify(logged(waves(T[:, None] - lags)))
    assert_right(found, PLAIN, 0.05)
    bend = np.diff([each.lag.value for each in found.sensors], 2)
    assert bend == pytest.approx(np.diff(lags, 2), abs=1.5)


@pytest.mark.parametrize(
    ("options", "terms"),
    [({"loss": 0.01}, {"u": -0.01, "1": 0.2}), ({"drift": 1e-3}, {"dx(u)": -1e-3})],
)
def test_a_further_term_is_selected(options, terms):
    found = vsi.identify(logged(waves(**options), gains=0.01))
    assert_right(found, {"u": {"lap(u)": D, **terms}}, 0.04)


def _bursts(u, rng):
    for first in (100, 333, 600):
        u[first : first + 12] += rng.normal(0, 15, (12, len(X)))
    u[450:460, 2] = -127


def _gaps(u, rng):
    u[200:330] = u[500:560, 0] = u[rng.random(u.shape) < 0.2] = np.nan


def _dead(u, rng):
    u[:, 3] = 85


def _rounded(u, rng):
    u[:] = np.round(2 * u) / 2


@pytest.mark.parametrize("damage", [_bursts, _gaps, _dead, _rounded])
def test_ordinary_faults(damage):
    rng = np.random.default_rng(0)
    u = waves() + rng.normal(0, 0.02, (len(T), len(X)))
    damage(u, rng)
    found = vsi.identify(logged(u, noise=0))
    assert_right(found, PLAIN, 0.015)
    assert not found.warnings


def test_units_do_not_matter():
    u = GAINS * waves() + np.random.default_rng(0).normal(0, 0.02, (len(T), len(X)))
    plain = vsi.identify(logged(u, noise=0))
    other = vsi.identify(logged(1e-9 * (u + 273), t=1e-6 * T + 1, x=1e-3 * X, noise=0))
    assert_equations(other, plain.coefficients, 1e-3)


def test_a_diffusivity_that_follows_the_field():
    u = lines(
        lambda u, slope, bend, *_: 4e-6 * (u * bend + slope**2),
        lambda x: 20 + 0 * x,
        lambda t: (heater(t), 20),
    )
    assert_right(vsi.identify(logged(u)), {"u": {"div(u*grad(u))": 4e-6}}, 0.01)
    learnt = vsi.identify(logged(u), terms="div(D(u)*grad(u))").functions["D"]
    assert learnt([22, 28, 33]) == pytest.approx([8.8e-5, 1.12e-4, 1.32e-4], rel=0.03)


def test_a_sensor_at_a_wall_is_fitted_too():
    x = np.r_[X[:-1], 0.2]
    u = lines(lambda u, _, bend, *__: D * bend, np.zeros_like, lambda t: (heater(t), None), x=x)
    found = vsi.identify(logged(u, x=x), boundary={"xmax": "natural"})
    assert_right(found, PLAIN, 0.005)
    assert not found.sensors[-1].drives


def test_an_input():
    def q(t, x):
        return np.sin(t / 50) ** 2 * (1 + 5 * x)

    u = lines(
        lambda u, _, bend, t, x: D * bend + 0.05 * q(t, x),
        lambda x: 20 + 0 * x,
        lambda t: (heater(t), 20),
    )
    found = vsi.identify(logged(u, q=q(T[:, None], X)), inputs="q")
    assert_right(found, {"u": {"lap(u)": D, "q": 0.05}}, 0.02)


def test_waves_from_a_point():
    rates = 2j * np.pi * np.array([1, 2.7]) / PERIOD
    u = sum(np.exp(rate * T[:, None] - np.sqrt(rate / D) * X).real / X for rate in rates)
    assert_right(vsi.identify(logged(0.3 * u), geometry="spherical"), PLAIN, 0.01)


def test_a_parameter():
    found = vsi.identify(logged(waves(loss=0.01)), terms="lap(u), (u-A)")
    assert found.parameters["A"].value == pytest.approx(20, abs=0.3)


def test_experiments_have_their_own_sensors():
    first, second = logged(waves(), gains=0.02), logged(waves(T + 99, X[1:]), x=X[1:], gains=0.02)
    found = vsi.identify([first, second])
    assert_right(found, PLAIN, 0.01)
    assert [each.experiment for each in found.sensors] == [0] * 6 + [1] * 5


def test_swapped_sensors_are_not_passed_in_silence():
    found = vsi.identify(logged(waves()[:, [0, 1, 3, 2, 4, 5]]))
    assert "trajectory-misfit" in codes(found)


def test_a_term_that_the_ends_cannot_feed_gets_the_weak_form_and_a_warning(miscalibrated):
    found = vsi.identify(miscalibrated, terms="lap(u), bilap(u)")
    assert "few-sensors" in codes(found)
    assert not found.sensors


def test_validation_forecasts_the_inner_sensors(result, miscalibrated):
    validated, forecast = vsi.validate(result, miscalibrated)
    errors = validated.validation["fields"]["u"]
    assert errors["forecast_error"] < 0.03 < 1 < errors["persistence_error"]
    last = len(forecast.times) // 2
    truth = GAINS * waves(forecast.times[[last]])[0] + OFFSETS
    assert forecast.read("u", last) == pytest.approx(truth, abs=0.1)


def test_the_result_survives_its_file_and_refinement(result, miscalibrated, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = vsi.load_result(tmp_path / "result.json")
    assert loaded.sensors == result.sensors
    assert_equations(vsi.refine(loaded, miscalibrated), result.coefficients, 1e-6)


def test_the_plot_and_the_report_show_every_record(result, tmp_path):
    figure = vsi.plot_sensors(result, path=tmp_path / "sensors.pdf")
    readings, fitted = figure.axes[2].get_lines()
    assert tuple(readings.get_ydata()) == result.sensors[1].readings
    assert tuple(fitted.get_ydata()) == result.sensors[1].fitted
    residuals = figure.axes[3].get_lines()[0].get_ydata()
    assert residuals == pytest.approx(readings.get_ydata() - fitted.get_ydata())
    vsi.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "fitted curves and residuals" in page
    assert f"{result.sensors[1].gain.value:.3f} ±" in page
    with pytest.raises(vsi.InputError, match="no experiment 1"):
        vsi.plot_sensors(result, experiment=1)


def test_a_loggers_file_gives_one_answer_on_any_ranks(run_vsi, tmp_path):
    header = ",".join(["Time (s)", *(f"CH{i} (degC)" for i in range(len(X)))])
    u = GAINS * waves() + np.random.default_rng(0).normal(0, 0.02, (len(T), len(X)))
    np.savetxt(tmp_path / "log.csv", np.c_[T, u], "%.5g", ",", header=header, comments="")
    flags = ["--positions", ",".join(f"{1000 * x:g}mm" for x in X), "--json", "result.json"]
    found = []
    for ranks in (1, 2, 3):
        run = run_vsi("identify", "log.csv", *flags, "--report", "report.html", ranks=ranks)
        assert run.returncode == 0, run.stderr
        found.append(json.loads((tmp_path / "result.json").read_text())["equations"]["u"]["terms"])
    assert found[0] == found[1] == found[2]
    assert found[0]["lap(u)"]["coefficient"] == pytest.approx(100, rel=0.02)
    assert found[0]["lap(u)"]["unit"] == "mm²/s"
