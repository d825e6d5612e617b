"""The page in headless Chromium, used with the mouse and keys, and judged by its pixels."""

import base64
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import cv2
import numpy as np
import pandas as pd
import pytest
import yaml
from playwright.sync_api import expect
from scipy import ndimage

from cender.report import selection
from cender.report.page import REPORT, render_report
from tests.report import made_up
from tests.report.made_up import FILLED, IDS, LOST, SATURATED, VOLUMES, WORST, written

pytestmark = pytest.mark.slow

LEFT, RIGHT, TOP, ROW = 58, 6, 4, 16  # the charts' margins, and the height of a row of few neurons
BLUE, ORANGE, PURPLE = (11, 107, 203), (224, 138, 0), (142, 68, 173)
RECORD_TEXT = """() => {
  const { prototype } = CanvasRenderingContext2D, { fillText } = prototype;
  window.texts = [];
  prototype.fillText = function (text, ...rest) {
    texts.push(text);
    fillText.call(this, text, ...rest);
  };
}"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return written(tmp_path_factory.mktemp("report"), tables=made_up.timed(made_up.results()))


@pytest.fixture
def page(visit, report):
    return visit(report)


def pixels(page, part):
    url = page.locator(f"#{part} canvas").evaluate("canvas => canvas.toDataURL()")
    png = np.frombuffer(base64.b64decode(url.split(",")[1]), np.uint8)
    blue, green, red, alpha = cv2.split(cv2.imdecode(png, cv2.IMREAD_UNCHANGED))
    return np.where(alpha[..., None] > 128, np.dstack([red, green, blue]).astype(int), -1)


def x_of(page, t):
    width = page.locator("#heat-map canvas").bounding_box()["width"] - LEFT - RIGHT
    return np.int64(LEFT + (t + 0.5) / VOLUMES * width).tolist()


def volumes_showing(page, image, colour):
    near = (np.abs(image - colour).max(axis=2) < 30).any(axis=0)
    return np.flatnonzero(near[x_of(page, np.arange(VOLUMES))]).tolist()


def expect_volume(page, t):
    expect(page.locator("#projection canvas")).to_have_attribute("data-t", str(t))
    assert page.input_value("#volume") == page.input_value("#slider") == str(t)


def go_to(page, t):
    page.fill("#volume", str(t))
    page.press("#volume", "Enter")
    page.locator("#volume").blur()
    expect_volume(page, t)


def selected(page):
    return int(page.locator("#neuron option:checked").text_content())


def heat_map_order(page):
    order = []
    for row in range(len(IDS)):
        page.click("#heat-map", position={"x": x_of(page, 2), "y": TOP + ROW * (row + 0.5)})
        order.append(selected(page))
    return order


def nuclei(page, part="projection"):
    """The x and y of the bright spots in the image, from left to right."""
    image = pixels(page, part)
    grey = (np.ptp(image, axis=2) < 6) & (image[..., 0] > 90)
    spots, count = ndimage.label(
        ndimage.binary_opening(ndimage.binary_fill_holes(grey), iterations=5)
    )
    return sorted((x, y) for y, x in ndimage.center_of_mass(spots > 0, spots, range(1, count + 1)))


def test_keys_buttons_and_the_slider_step_through_time(page):
    go_to(page, 4)
    before = pixels(page, "projection")
    for key, t in [("ArrowRight", 5), ("Shift+ArrowRight", 15), ("ArrowLeft", 14)]:
        page.keyboard.press(key)
        expect_volume(page, t)
    assert page.text_content("#seconds") == "3.50 s"
    assert page.text_content("#volume-facts") == "5 found · 5 identified · quality 0.75"
    assert (pixels(page, "projection") != before).any()
    assert page.locator("#trace .cursor").evaluate("it => it.offsetLeft") == pytest.approx(
        x_of(page, 14), abs=2
    )
    page.click("#previous")
    expect_volume(page, 13)
    page.click("#slider", position={"x": 2, "y": 8})
    expect_volume(page, 0)
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("ArrowRight")  # once, though the slider has the focus
    expect_volume(page, 1)
    go_to(page, VOLUMES - 4)
    page.click("#play")
    expect_volume(page, VOLUMES - 1)
    expect(page.locator("#play")).to_have_text("Play")


def test_a_click_on_a_nucleus_selects_its_neuron_however_the_animal_has_turned(page):
    page.uncheck("#show-ids")
    for t in (3, 22):
        go_to(page, t)
        clicked = []
        for x, y in nuclei(page):
            page.click("#projection", position={"x": x, "y": y})
            clicked.append(selected(page))
            value = made_up.activity(t, clicked[-1])
            assert page.text_content("#sample-facts") == f"ΔR/R0 {value:.2f} · confidence 0.90"
        assert clicked == IDS


def test_further_clicks_reach_a_neuron_that_lies_under_another(visit, tmp_path):
    results = made_up.results(1)
    results.neurons.loc[1, ["x", "y"]] = results.neurons.loc[0, ["x", "y"]]
    page = visit(written(tmp_path, made_up.recording(1), results))
    (x, y), clicked = nuclei(page)[0], set()
    for _ in range(2):
        page.click("#projection", position={"x": x, "y": y})
        clicked.add(selected(page))
    assert clicked == set(IDS[:2])


def test_the_mean_has_each_id_on_its_nucleus_from_above_and_from_the_side(visit, page, tmp_path):
    expect(page.locator("#mean")).to_be_hidden()
    results = made_up.with_mean(made_up.results(2))
    files = render_report(made_up.recording(2), results, made_up.TWO_CHANNELS, (), {}, {10: "AVAL"})
    (tmp_path / REPORT).write_bytes(files[REPORT])
    page = visit(tmp_path / REPORT)
    expect(page.locator("#mean [data-source]:visible")).to_have_count(2)
    page.locator("#mean-side canvas[height]").wait_for()
    page.evaluate(RECORD_TEXT)
    page.uncheck("#mean-ids")
    assert "77" not in page.evaluate("texts")
    for view in ("mean-above", "mean-side"):
        spots, clicked = nuclei(page, view), []
        assert np.argmax([y for _, y in spots]) == 1
        for x, y in spots:
            page.click(f"#{view}", position={"x": x, "y": y})
            clicked.append(page.locator("#neuron option:checked").text_content())
        assert clicked == ["3", "10 AVAL", "21", "22", "40", "1005", "1005"]
    page.evaluate("texts.length = 0")
    page.check("#mean-ids")
    assert {"3", "AVAL", "21", "22", "40", "77"} <= {*page.evaluate("texts")}
    page.evaluate("texts.length = 0")
    page.check("#mean-magnify")
    assert {"3", "77"} & {*page.evaluate("texts")} == {"77"}


def test_the_heat_map_groups_alike_neurons_and_leaves_empty_samples_white(page):
    order = heat_map_order(page)
    expect_volume(page, 2)
    assert {*order[:3]} in ({*IDS[::2]}, {*IDS[1::2]})
    page.keyboard.press("ArrowUp")
    assert selected(page) == order[-2]
    image = pixels(page, "heat-map")
    for row, id in enumerate(order):
        line = image[TOP + ROW * row + ROW // 2][None]
        assert volumes_showing(page, line, 255) == ([*LOST, SATURATED] if id == 21 else [])
    green = image[TOP + ROW * order.index(3) + 1, x_of(page, np.arange(VOLUMES)), 1]
    assert np.corrcoef(green, made_up.activity(np.arange(VOLUMES), 3))[0, 1] > 0.98


def test_a_trace_has_gaps_and_marks_filled_and_flagged_samples(page):
    page.select_option("#neuron", label="21")
    image = pixels(page, "trace")
    on_line = {*volumes_showing(page, image, BLUE)}
    assert on_line >= {*range(1, 9), *range(16, FILLED), *range(21, 29), *range(32, 39)}
    assert not on_line & {*LOST, SATURATED}
    assert volumes_showing(page, image[:108], ORANGE) == [FILLED]
    assert volumes_showing(page, image[108:], ORANGE) == [FILLED]
    assert volumes_showing(page, image, PURPLE) == [SATURATED]
    legend = page.locator("#trace-legend span").all_text_contents()
    assert legend == ["not found: 6", "filled: 1", "saturated: 1"]
    for t, words in {
        12: "empty: not found",
        FILLED: "filled",
        SATURATED: "empty: saturated",
    }.items():
        page.click("#trace", position={"x": x_of(page, t), "y": 40})
        assert words in page.text_content("#sample-facts")


def test_dragging_zooms_every_chart(page):
    box = page.locator("#by-volume").bounding_box()
    page.mouse.move(box["x"] + x_of(page, 10), box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + x_of(page, 19), box["y"] + 30, steps=3)
    page.mouse.up()
    page.click("#heat-map", position={"x": x_of(page, VOLUMES - 1), "y": 10})
    expect_volume(page, 19)
    page.keyboard.press("Shift+ArrowRight")
    expect(page.locator("#trace .cursor")).to_be_visible()
    page.click("#whole")
    page.hover("#by-volume", position={"x": x_of(page, WORST), "y": 30})
    assert page.text_content("#tooltip").splitlines() == [
        "Volume 25 · 6.25 s",
        "identities found 100%",
        "coverage 100%",
        "mean confidence 30%",
    ]


def test_the_lists_and_the_table_lead_to_their_volume_and_neuron_on_a_phone(visit, report):
    page = visit(report, width=375, height=650)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.locator("#worst button").first.click()
    expect_volume(page, WORST)
    expect(page.locator("#projection")).to_be_in_viewport(ratio=0.99)
    page.click("#to-label button:has-text('doubtful ids')")
    expect_volume(page, 33)
    first = page.locator("#neurons tbody tr").first
    assert first.locator("th, td").all_text_contents() == ["21", "85.0%", "85.0%", "0.88", "1", "1"]
    page.locator("#neurons thead button").first.dblclick()
    first.click()
    assert selected(page) == 1005
    expect(page.locator("#trace")).to_be_in_viewport(ratio=0.99)


def test_the_charts_follow_the_windows_width(page):
    page.set_viewport_size({"width": 700, "height": 1500})
    width = page.locator("#heat-map").evaluate("it => it.clientWidth")
    expect(page.locator("#heat-map canvas")).to_have_attribute("width", str(width))
    page.click("#heat-map", position={"x": x_of(page, 37), "y": 10})
    expect_volume(page, 37)


def test_a_long_recording_says_what_it_left_out_and_still_has_every_sample(
    visit, tmp_path, monkeypatch
):
    monkeypatch.setattr(selection, "IMAGE_COUNT_RANGE", (4, 4))
    worm = replace(made_up.recording(), shape=(2000, 2, *made_up.SHAPE))
    page = visit(report := written(tmp_path, worm))
    images = sorted(made_up.images_in(report))
    assert {0, 500, 1000, 1500, WORST, 7, 33} <= {*images}
    assert f"only {len(images)} of the 2,000 volumes have an image" in page.text_content(
        "#thinning"
    )
    assert "mean of up to 3 volumes" in page.text_content("#binning")
    go_to(page, 1000)
    page.keyboard.press("ArrowRight")
    expect_volume(page, 1500)
    page.uncheck("#only-images")
    page.keyboard.press("ArrowRight")
    expect_volume(page, 1501)
    assert "left out" in page.text_content("#image-note")
    assert f"{made_up.activity(1501, selected(page)):.2f}" in page.text_content("#sample-facts")


def test_skipped_and_unreadable_volumes_say_so(visit, tmp_path):
    def read(t, channel):
        if t not in (0, 3):
            raise OSError("Input/output error")
        return made_up.recording().read(t, channel)

    worm = replace(made_up.recording(6), read=read)
    results = made_up.without_volumes(made_up.results(6), [1, 2])
    page = visit(written(tmp_path, worm, results, skipped={1: "Cut off.", 2: "Cut off."}))
    page.click("#skipped button:has-text('1 to 2Cut off.')")
    expect(page.locator("#image-note")).to_have_text("This volume was skipped.")
    assert not nuclei(page)
    go_to(page, 4)
    assert page.text_content("#image-note") == "This volume could not be read."
    assert page.text_content("#thinning") == "2 of the volumes could not be read for this page."


def no_neurons(results):
    return replace(made_up.without_volumes(results, range(3)), traces=results.traces[["t"]])


def no_identities(results):
    return replace(no_neurons(results), neurons=results.neurons.assign(id=-1, confidence=np.nan))


def empty_traces(results):
    return replace(results, traces=results.traces[["t"]].reindex(columns=["t", *IDS]))


def bare(results):
    return type(results)(neurons=results.neurons.drop(columns="confidence"), traces=results.traces)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("volumes", "change", "volume", "sample"),
    [
        (3, no_neurons, "no neurons found", ""),
        (3, no_identities, "7 found · 0 identified", ""),
        (3, empty_traces, "7 found · 6 identified", "empty: no value"),
        (3, bare, "7 found · 6 identified · quality 1.00", "ΔF/F0 1."),
        (1, made_up.timed, "7 found · 6 identified · quality 0.90", "ΔF/F0 1."),
    ],
)
def test_meagre_results_of_one_channel(visit, tmp_path, volumes, change, volume, sample):
    results = change(made_up.results(volumes))
    page = visit(written(tmp_path, made_up.recording(volumes), results, {"reference": 0}))
    for part in ("#projection", "#trace", "#heat-map", "#by-volume", "#scatter"):
        page.click(part, position={"x": 200, "y": 10})
    page.check("#magnify")
    page.check("#own-range")
    for key in ("ArrowDown", "ArrowRight", "Shift+ArrowLeft"):
        page.keyboard.press(key)
    expect_volume(page, 0)
    assert page.text_content("#volume-facts").startswith(volume)
    assert page.text_content("#sample-facts").startswith(sample)
    words = page.inner_text("body").lower().replace("%", " ").split()
    assert not {"nan", "undefined"} & {*words}


def test_a_users_words_stay_text(visit, tmp_path):
    words = "</script></title><!--<img src=x.png> \"a' &amp; $data ${x} $\\frac{$ {{y}} 線虫🪱 שלום"
    worm = made_up.recording(3, name=f"{words} caf\udce9\0\u202e.tif")
    results = made_up.results(3)
    results.intensities.loc[0, "flag"] = words
    settings = {"reading": {"dataset": words}, words: words}
    page = visit(written(tmp_path, worm, results, skipped={2: words}, settings=settings))
    name = rf"{words} caf\xe9\x00\u202e.tif"
    assert (page.text_content("h1"), page.title()) == (name, f"cender: {name}")
    assert page.text_content("#skipped bdi") == words
    assert words in page.text_content("#trace-legend")
    groups = map(yaml.safe_load, page.locator("#settings pre").all_text_contents())
    assert list(groups) == [{words: words}, {"dataset": words}]
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)


def test_the_policy_stops_requests_and_other_scripts(browser, report):
    asked = []

    class Listener(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    meddle = """async (url) => {
      document.body.append(Object.assign(document.createElement("script"), { text: "ran = 1" }));
      await fetch(url).catch(() => {});
      await new Promise((onerror) => Object.assign(new Image(), { onerror, src: url }));
      return "ran" in window;
    }"""
    with HTTPServer(("127.0.0.1", 0), Listener) as server, browser.new_page() as page:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        try:
            page.goto(report.as_uri())
            assert not page.evaluate(meddle, url + "from-the-report")
            page.goto(url + "control")
        finally:
            server.shutdown()
    assert {*asked} - {"/favicon.ico"} == {"/control"}


def test_the_page_of_a_whole_run_shows_its_traces(visit, results):
    page, traces = visit(results / "report.html"), pd.read_csv(results / "traces.csv")
    assert page.locator("#neuron option").all_text_contents() == list(traces.columns[1:])
    go_to(page, 5)
    for id in traces.iloc[5, 1:].dropna().sort_values().index[[0, 20, -1]]:
        page.select_option("#neuron", label=id)
        shown = page.text_content("#sample-facts").split()[1].replace("−", "-")
        assert float(shown) == pytest.approx(traces[id][5], rel=1e-3, abs=0.006)


def test_cell_names_stand_beside_their_ids_as_text(visit, tmp_path):
    shown = made_up.recording(), made_up.results(), made_up.TWO_CHANNELS, [], {}
    files = render_report(*shown, {21: "RIMR?", 40: "AVAL", 3: "<i>"})
    (tmp_path / REPORT).write_bytes(files[REPORT])
    page = visit(tmp_path / REPORT)
    options = page.locator("#neuron option").all_inner_texts()
    assert options == ["3 <i>", "10", "22", "1005", "40 AVAL", "21 RIMR?"]
    page.locator("#neurons").get_by_text("40 AVAL").click()
    expect(page.locator(".row-marker")).to_have_text("AVAL")


@pytest.mark.slow
def test_the_ethogram_is_above_the_heat_map_and_the_tuned_neurons_are_on_the_head(behaving, visit):
    page = visit(behaving / "behaviour_report.html")
    ethogram, heat_map = (page.locator(it).bounding_box() for it in ("#ethogram", "#heat-map"))
    assert ethogram["y"] < heat_map["y"] and ethogram["width"] == heat_map["width"]
    assert page.locator("#ethogram-legend").inner_text().split() == ["forward", "reverse"]
    page.select_option("#tuned-to", label="velocity")
    tuned = [text.split(":")[0] for text in page.locator("#tuned-list button").all_inner_texts()]
    neurons = pd.read_csv(behaving / "neurons.csv").groupby("id")["x"].mean()
    assert set(tuned) == set(map(str, neurons.nsmallest(3).index))
    page.locator("#tuned-list button").last.click()
    assert page.locator("#neuron option:checked").inner_text() == tuned[-1]
    assert visit(behaving / "report.html").locator("#behaviour").is_hidden()
