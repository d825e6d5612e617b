"""The cost of report.html in a headless Chromium, and its picture for the manual."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from PIL import Image

import cender
from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.datasets import SMALL_SCENE
from cender.benchmarks.part import Column, Part, Rows, count, number
from cender.benchmarks.timing import time_call, time_verb
from cender.config import load_config
from cender.core.results import Results
from cender.core.types import Array, Recording
from cender.inputs.recording import open_recording
from cender.report.page import REPORT, write_report

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

BROWSER_COMMANDS = ("chromium", "google-chrome", "chromium-browser")
NO_BROWSER = "no Chromium was found; install it, or set CENDER_BROWSER to its path"
VOLUMES, LENGTHS, REPEATS, PRESSES = 300, (1000, 10_000), 5, 20
CHANNELS = {"reference": 0, "activity": 1}
# Frames come every 17 ms, so that is the least that a key can take.
WAIT_UNTIL_DRAWN = """async () => {
  const shown = () => document.querySelector("#projection canvas").dataset.t;
  do await new Promise(requestAnimationFrame);
  while (shown() !== document.getElementById("volume").value);
}"""


def find_chromium() -> str | None:
    given = os.environ.get("CENDER_BROWSER")
    return next(filter(None, map(shutil.which, [given] if given else BROWSER_COMMANDS)), None)


@contextmanager
def open_chromium() -> Iterator["Browser"]:
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        raise UnavailableError("it needs `pip install playwright`") from None
    if not (path := find_chromium()):
        raise UnavailableError(NO_BROWSER)
    # Chromium would otherwise look up hosts of its own.
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=path, args=[offline]) as browser,
    ):
        yield browser


@contextmanager
def _simulate_and_run(bench: Bench) -> Iterator[tuple[Recording, Results]]:
    """Open a simulated recording and its results. Both are cached, since simulating is slow."""
    settings = {"volumes": VOLUMES, "seed": 3, "simulation.nuclei": [155, 155]}
    settings |= bench.pick({}, {"volumes": 3, **SMALL_SCENE})
    folder, _ = time_verb(cender.simulate, out=bench.cache_path("report-worm"), **settings)
    path = folder / "recording.tif"
    with open_recording(path, load_config()) as recording:
        yield recording, time_verb(cender.run, path, out=bench.cache_path("report-results"))[0]


def _lengthen(recording: Recording, results: Results, source: Array) -> tuple[Recording, Results]:
    """Make a recording, and its results, whose volume t is volume `source[t]` of the given one."""
    played = pd.DataFrame({"t": range(len(source)), "source": source})
    tables = {
        name: played.merge(table.rename(columns={"t": "source"})).drop(columns="source")
        for name, table in results.tables().items()
        if name in ("neurons", "filled", "volumes", "traces", "intensities")
    }
    if (times := results.times) is not None:
        tables["times"] = played[["t"]].assign(seconds=played["t"] * times["seconds"][1])
    longer = replace(
        recording,
        shape=(len(source), *recording.shape[1:]),
        read=lambda t, channel: recording.read(int(source[t]), channel),
    )
    return longer, replace(results, **tables)


def _time_actions(actions: Sequence[Callable[[], object]], repeats: int) -> Array:
    """Return each action's median seconds. They take turns, so that other load slows all alike."""
    taken = np.empty((repeats, len(actions)))
    for repeat, index in np.ndindex(taken.shape):
        taken[repeat, index] = time_call(actions[index])[1]
    return np.median(taken, axis=0)


def _open(page: "Page", folder: Path) -> None:
    page.goto((folder / REPORT).absolute().as_uri())
    page.evaluate(WAIT_UNTIL_DRAWN)


def _press(page: "Page", key: str) -> None:
    page.keyboard.press(key)
    page.evaluate(WAIT_UNTIL_DRAWN)


def _time_in_browser(bench: Bench, browser: "Browser", folders: list[Path]) -> dict[str, Array]:
    pages = [browser.new_page(viewport={"width": 1366, "height": 1400}) for _ in folders]
    openings = [partial(_open, *pair) for pair in zip(pages, folders, strict=True)]
    costs = {"opening (s)": _time_actions(openings, bench.pick(REPEATS, 1))}
    for page in pages:
        page.locator("#heat-map").click(position={"x": 70, "y": 10})
    for name, key in {"next volume (s)": "ArrowRight", "next neuron (s)": "ArrowDown"}.items():
        presses = [partial(_press, page, key) for page in pages]
        costs[name] = _time_actions(presses, bench.pick(PRESSES, 1))
    return costs


def measure_report_length(bench: Bench) -> Rows:
    """Time one recording played back and forth to two lengths. Compression gains nothing by it."""
    lengths, writings = bench.pick(LENGTHS, (3, 6)), []
    folders = [bench.scratch / str(length) for length in lengths]
    with open_chromium() as browser, _simulate_and_run(bench) as (recording, results):
        there_and_back = np.r_[: len(recording), len(recording) - 1 : -1 : -1]
        for length, folder in zip(lengths, folders, strict=True):
            folder.mkdir()
            longer = _lengthen(recording, results, np.resize(there_and_back, length))
            writings.append(partial(write_report, folder, *longer, CHANNELS, [], {}))
        costs = {"writing (s)": _time_actions(writings, bench.pick(REPEATS, 1))}
        costs |= _time_in_browser(bench, browser, folders)
    costs["file (MB)"] = np.array([(folder / REPORT).stat().st_size / 1e6 for folder in folders])
    for name, (short, long) in costs.items():
        yield {"cost": name, "short": short, "long": long, "ratio": long / short}


def shrink_picture(source: Path, target: Path) -> None:
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(target, optimize=True)


def measure_report_picture(bench: Bench) -> Rows:
    """Save a picture of the top of the page, as in docs/pictures/report.png."""
    picture = bench.pictures / "report.png"
    with open_chromium() as browser, _simulate_and_run(bench) as (recording, results):
        named = replace(recording, name="simulated-worm.tif")
        write_report(bench.scratch, named, results, CHANNELS, [], {})
        page = browser.new_page(viewport={"width": 1200, "height": 1800})
        _open(page, bench.scratch)
        height = page.locator("#heat-map").evaluate("it => it.getBoundingClientRect().bottom")
        page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": 1200, "height": height + 6})
    shrink_picture(picture, picture)
    yield {"picture": f"overlays/{picture.name}", "kilobytes": picture.stat().st_size / 1e3}


COSTS = {
    "cost": Column("Cost"),
    "short": Column(f"{LENGTHS[0]:,} volumes", "{:.3g}"),
    "long": Column(f"{LENGTHS[1]:,} volumes", "{:.3g}"),
    "ratio": number("Ratio", 1),
}
PICTURE = {"picture": Column("Picture"), "kilobytes": count("kB")}
PARTS = [
    Part(measure_report_length, "simulated", COSTS),
    Part(measure_report_picture, "simulated", PICTURE),
]
