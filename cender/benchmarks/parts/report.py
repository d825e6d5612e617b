"""What report.html costs for a short and a long recording, and its picture for the manual."""

import os
import shutil
import time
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
from cender.benchmarks.datasets import (
    SMALL_SCENE,
)
from cender.benchmarks.part import Column, Part, Rows, count, number
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.results import Results
from cender.core.types import Array, Recording
from cender.inputs.recording import open_recording
from cender.report.page import REPORT, write_report

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page
if TYPE_CHECKING:
    from playwright.sync_api import Browser

BROWSER_COMMANDS = ("chromium", "google-chrome", "chromium-browser")
NO_BROWSER = "no Chromium was found; run scripts/install_system.sh, or set CENDER_BROWSER to one"
VOLUMES, LENGTHS, REPEATS, PRESSES = 300, (1000, 10_000), 5, 20
CHANNELS = {"reference": 0, "activity": 1}
# Frames come every 17 ms, so that is the least that a key can take.
WAIT_UNTIL_DRAWN = """async () => {
  const shown = () => document.querySelector("#projection canvas").dataset.t;
  do await new Promise(requestAnimationFrame);
  while (shown() !== document.getElementById("volume").value);
}"""


def find_chromium() -> str | None:
    own = os.environ.get("CENDER_BROWSER")
    return next(filter(None, map(shutil.which, [own] if own else BROWSER_COMMANDS)), None)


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
    """Kept in the cache: simulating takes far longer than what is measured."""
    settings = {"volumes": VOLUMES, "seed": 3, "simulation.nuclei": [155, 155]}
    settings |= bench.size({}, {"volumes": 3, **SMALL_SCENE})
    path = (
        time_verb(cender.simulate, out=bench.place("report-worm"), **settings)[0] / "recording.tif"
    )
    with open_recording(path, load_config()) as recording:
        yield recording, time_verb(cender.run, path, out=bench.place("report-results"))[0]


def _lengthen(recording: Recording, results: Results, source: Array) -> tuple[Recording, Results]:
    """Volume t of the new recording is volume `source[t]` of the old."""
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
    """The median of each. They take turns, so that a busy moment slows all alike."""
    taken = np.empty((repeats, len(actions)))
    for repeat, index in np.ndindex(taken.shape):
        start = time.perf_counter()
        actions[index]()
        taken[repeat, index] = time.perf_counter() - start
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
    costs = {"opening (s)": _time_actions(openings, bench.size(REPEATS, 1))}
    for page in pages:
        page.locator("#heat-map").click(position={"x": 70, "y": 10})
    for name, key in {"next volume (s)": "ArrowRight", "next neuron (s)": "ArrowDown"}.items():
        costs[name] = _time_actions(
            [partial(_press, page, key) for page in pages], bench.size(PRESSES, 1)
        )
    return costs


def report_length(bench: Bench) -> Rows:
    """Both play one simulated recording forth and back. The page's compression cannot use that."""
    lengths, writings = bench.size(LENGTHS, (3, 6)), []
    folders = [bench.scratch / str(length) for length in lengths]
    with open_chromium() as browser, _simulate_and_run(bench) as (recording, results):
        there_and_back = np.r_[: len(recording), len(recording) - 1 : -1 : -1]
        for length, folder in zip(lengths, folders, strict=True):
            folder.mkdir()
            longer = _lengthen(recording, results, np.resize(there_and_back, length))
            writings.append(partial(write_report, folder, *longer, CHANNELS, [], {}))
        costs = {"writing (s)": _time_actions(writings, bench.size(REPEATS, 1))} | _time_in_browser(
            bench, browser, folders
        )
    costs["file (MB)"] = np.array([(folder / REPORT).stat().st_size / 1e6 for folder in folders])
    for name, (short, long) in costs.items():
        yield {"cost": name, "short": short, "long": long, "ratio": long / short}


def report_picture(bench: Bench) -> Rows:
    """The top of the page, as in docs/report.png."""
    picture = bench.pictures / "report.png"
    with open_chromium() as browser, _simulate_and_run(bench) as (recording, results):
        named = replace(recording, name="simulated-worm.tif")
        write_report(bench.scratch, named, results, CHANNELS, [], {})
        page = browser.new_page(viewport={"width": 1200, "height": 1800})
        _open(page, bench.scratch)
        height = page.locator("#heat-map").evaluate("it => it.getBoundingClientRect().bottom")
        page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": 1200, "height": height + 6})
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(picture, optimize=True)
    yield {"picture": f"overlays/{picture.name}", "kilobytes": picture.stat().st_size / 1e3}


COSTS = {
    "cost": Column("Cost"),
    "short": Column(f"{LENGTHS[0]:,} volumes", "{:.3g}"),
    "long": Column(f"{LENGTHS[1]:,} volumes", "{:.3g}"),
    "ratio": number("Ratio", 1),
}
PICTURE = {"picture": Column("Picture"), "kilobytes": count("kB")}
PARTS = [Part(report_length, "simulated", COSTS), Part(report_picture, "simulated", PICTURE)]
