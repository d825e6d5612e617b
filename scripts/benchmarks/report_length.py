"""What report.html costs for a short and a long recording, and its picture for the manual."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from PIL import Image
from playwright.sync_api import Browser, Page

import cender
from benchmarks.bench import Bench, Rows
from benchmarks.report_browser import chromium
from cender.core.types import Array, Recording
from cender.pipeline.config import load_config
from cender.pipeline.recordings import open_recording
from cender.pipeline.results import Results
from cender.report.page import REPORT, write_report

SIMULATED, LENGTHS, REPEATS, PRESSES = 300, (1000, 10_000), 3, 20
CHANNELS = {"reference": 0, "activity": 1}
# Frames come every 17 ms, so that is the least that a key can take.
DRAWN = """async () => {
  const shown = () => document.querySelector("#projection canvas").dataset.t;
  do await new Promise(requestAnimationFrame);
  while (shown() !== document.getElementById("volume").value);
}"""


def _analysed(bench: Bench) -> tuple[Path, Results]:
    """Kept in the cache: simulating takes far longer than what is measured."""
    settings = {"volumes": SIMULATED, "seed": 3, "simulation.nuclei": [155, 155]}
    path = cender.simulate(out=bench.cache / "report-worm", **settings) / "recording.tif"
    return path, cender.run(path, out=bench.cache / "report-results")


def _lengthened(recording: Recording, results: Results, source: Array) -> tuple[Recording, Results]:
    """Volume t of the new recording is volume `source[t]` of the old."""
    played = pd.DataFrame({"t": range(len(source)), "source": source})
    tables = {
        name: played.merge(table.rename(columns={"t": "source"})).drop(columns="source")
        for name, table in results.tables().items()
        if name in ("neurons", "filled", "volumes", "traces", "intensities")
    }
    if (times := results.tables().get("times")) is not None:
        tables["times"] = played[["t"]].assign(seconds=played["t"] * times["seconds"][1])
    longer = replace(
        recording,
        shape=(len(source), *recording.shape[1:]),
        read=lambda t, channel: recording.read(int(source[t]), channel),
    )
    return longer, replace(results, **tables)


def _seconds(action: Callable[[], object], repeats: int) -> float:
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        taken.append(time.perf_counter() - start)
    return median(taken)


def _open(page: Page, folder: Path) -> None:
    page.goto((folder / REPORT).absolute().as_uri())
    page.evaluate(DRAWN)


def _in_browser(browser: Browser, folder: Path) -> dict[str, float]:
    def press(key: str) -> None:
        page.keyboard.press(key)
        page.evaluate(DRAWN)

    with browser.new_page(viewport={"width": 1366, "height": 1400}) as page:
        opening = _seconds(partial(_open, page, folder), REPEATS)
        page.locator("#heat-map").click(position={"x": 70, "y": 10})
        return {
            "open_s": opening,
            "next_volume_s": _seconds(partial(press, "ArrowRight"), PRESSES),
            "next_neuron_s": _seconds(partial(press, "ArrowDown"), PRESSES),
        }


def report_length(bench: Bench) -> Rows:
    """Both play one simulated recording forth and back. The page's compression cannot use that."""
    (path, results), costs = _analysed(bench), []
    there_and_back = np.r_[:SIMULATED, SIMULATED - 1 : -1 : -1]
    with open_recording(path, load_config()) as recording, chromium() as browser:
        for length in LENGTHS:
            longer = _lengthened(recording, results, np.resize(there_and_back, length))
            write = partial(write_report, bench.scratch, *longer, CHANNELS, [], {})
            cost = {"write_s": _seconds(write, REPEATS)}
            cost["megabytes"] = (bench.scratch / REPORT).stat().st_size / 1e6
            costs.append(cost | _in_browser(browser, bench.scratch))
            yield {"volumes": length, **costs[-1]}
    yield {"volumes": "ratio", **{name: costs[1][name] / costs[0][name] for name in costs[0]}}


def report_picture(bench: Bench) -> Rows:
    """The top of the page, as in docs/report.png."""
    (path, results), picture = _analysed(bench), bench.pictures / "report.png"
    with open_recording(path, load_config()) as recording:
        named = replace(recording, name="simulated-worm.tif")
        write_report(bench.scratch, named, results, CHANNELS, [], {})
    with chromium() as browser, browser.new_page(viewport={"width": 1200, "height": 1800}) as page:
        _open(page, bench.scratch)
        height = page.locator("#heat-map").evaluate("it => it.getBoundingClientRect().bottom")
        page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": 1200, "height": height + 6})
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(picture, optimize=True)
    yield {"picture": str(picture), "kilobytes": picture.stat().st_size / 1e3}
