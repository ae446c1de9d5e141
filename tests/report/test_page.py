import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import vsi_fenicsx as vsi

SAMPLE = vsi.load_result(Path(__file__).parents[1] / "samples" / "result_v1.json")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


def series(name="C1", dim=2):
    """Four frames of t + x + 2y, and a forecast of the last two that is 0.25 too high."""
    times, axes = np.arange(4.0), (np.linspace(0, 1, 9),) * dim
    t, *x = np.meshgrid(times, *axes, indexing="ij")
    values = t + sum((i + 1) * coordinate for i, coordinate in enumerate(x))
    data = vsi.GridSnapshots(times=times, axes=axes, fields={name: values})
    return data, replace(data, times=times[2:], fields={name: values[2:] + 0.25})


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (program := next(found, None)) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def report(browser, tmp_path):
    """Write a report and open it. It may load nothing else, and must raise no error."""
    page, path, events = browser.new_page(offline=True), tmp_path / "report.html", []
    page.on("request", lambda request: request.url == path.as_uri() or events.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda detail: events.append(detail))

    def show(result, **snapshots):
        vsi.write_report(result, path, **snapshots)
        page.goto(path.as_uri())
        return page

    yield show
    page.close()
    assert events == []


@pytest.mark.slow
def test_the_page_holds_the_result_with_warnings_first(report):
    page = report(SAMPLE)
    text = " ".join(page.inner_text("main").split())
    expected = [
        "The data barely tells 1 from C2.",
        "∂C1/∂t = 1.000 ∇²C1 + 0.1000 − 1.000 C1 + 1.000 C1² C2",
        "0.1000 [0.09910, 0.1009] 85 %",
        "C2 15 %",
        "adds C2 drops 1",
        "C1 0.00200 0.0800 not known 0.0250",
        "vsi identify turing.npz --json result.json",
        "mesh › cells 100, 100",
        "dolfinx 0.11.0",
    ]
    places = [text.index(phrase) for phrase in expected]
    assert places == sorted(places)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 2


def colour_near_top_left(panel):
    """What the screen shows in the pixel at x = 0, y = 1."""
    picture = Image.open(io.BytesIO(panel.locator(".screen").screenshot())).convert("RGB")
    return picture.getpixel((picture.width // 18, picture.height // 18))


@pytest.mark.slow
def test_the_slider_moves_data_forecast_and_difference_together(report):
    data, forecast = series()
    page = report(SAMPLE, data=data, forecast=forecast)
    panels = page.locator(".panel").all()

    def colour(name, share):
        return pytest.approx(255 * np.array(colormaps[name](share)[:3]), abs=4)

    for time in (3, 2):
        assert page.inner_text("output") == f"t = {time}"
        assert colour_near_top_left(panels[0]) == colour("viridis", (time + 2) / 6)
        assert colour_near_top_left(panels[1]) == colour("viridis", (time + 2.25) / 6)
        assert colour_near_top_left(panels[2]) == colour("RdBu_r", 1.0)
        page.press("#time", "ArrowLeft")
    assert "No forecast at this time" in panels[1].inner_text()
    assert panels[0].inner_text().split()[-3:] == ["0.000", "3.000", "6.000"]
    assert panels[2].inner_text().split()[-3:] == ["−0.2500", "0.000", "0.2500"]


@pytest.mark.slow
def test_lines_break_at_gaps_and_a_lost_forecast_says_so(report):
    data, forecast = series(dim=1)
    data.fields["C1"][3, 4] = forecast.fields["C1"][1] = np.nan
    page = report(SAMPLE, data=data, forecast=forecast)
    assert page.locator("svg:visible path").get_attribute("d").count("M") == 2
    page.press("#time", "ArrowLeft")
    expect(page.locator("svg:visible")).to_have_count(3)


@pytest.mark.slow
def test_a_name_stays_text_wherever_it_appears(report):
    name = "<script>\"'</title><b>&amp;{{1}}$"
    equation = SAMPLE.equations["C1"]
    terms = {name: equation.terms["1"]}
    rivals = (replace(equation.rivals[0], coefficients={name + "2": 1.0}),)
    result = vsi.Result(
        {name: replace(equation, terms=terms, rivals=rivals, frequencies={name + "2": 0.5})},
        warnings=(name,),
        settings={"command": name, "decisions": [name], name: {name: [name]}},
        validation={"status": "ok", "message": name, "fields": {name: {}}},
        versions={name: name},
    )
    data, forecast = series(name)
    page = report(result, data=data, forecast=forecast)
    assert page.title() == f"Equations for {name}"
    assert (page.locator("script").count(), page.locator("b").count()) == (1, 0)
    for part in page.locator("section, [role=alert]").all():
        assert name in part.inner_text()
    page.set_content(result._repr_html_())
    assert page.locator("script, b").count() == 0 and name in page.inner_text("[role=alert]")


def test_a_bare_result_makes_a_page_that_fits_a_phone(report):
    failed = {"status": "ill-posed", "message": "Diffusion runs backward."}
    page = report(vsi.Result({"u": vsi.Equation({})}, validation=failed), data=series()[0])
    assert "ill-posed" in page.inner_text("[role=alert]")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.slow
def test_the_size_is_bounded_however_large_the_data(tmp_path):
    times, axis = np.arange(500.0), np.arange(300.0)
    # Noise, which does not compress.
    frames = np.random.default_rng(0).random((2, 300, 300))
    fields = [{f"u{i}": np.broadcast_to(f, (500, 300, 300)) for i in range(12)} for f in frames]
    data = vsi.GridSnapshots(times=times, axes=(axis, axis), fields=fields[0])
    forecast = replace(data, times=times[400:], fields=fields[1])
    result = replace(SAMPLE, settings={"times": list(range(10**6))})
    vsi.write_report(result, tmp_path / "a.html", data=data, forecast=forecast)
    page = (tmp_path / "a.html").read_text()
    assert len(page) < 5e6
    assert "24 of 500 frames are shown. 8 of 12 fields are shown." in page


def test_a_forecast_that_does_not_match_the_data_is_refused(tmp_path):
    data, forecast = series()
    for cause, snapshots in {
        "give `data` too": {"forecast": forecast},
        "times that": {"data": data, "forecast": replace(forecast, times=forecast.times - 0.4)},
        "1-D": {"data": data, "forecast": series(dim=1)[1]},
        "2 experiments": {"data": [data, data]},
    }.items():
        with pytest.raises(vsi.InputError, match=cause):
            vsi.write_report(SAMPLE, tmp_path / "a.html", **snapshots)
    assert list(tmp_path.iterdir()) == []
