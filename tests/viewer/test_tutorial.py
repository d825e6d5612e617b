"""Follows docs/tutorial.md as a reader does. CENDER_PICTURES=docs/pictures renews its pictures."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.spatial.distance import cdist

import cender
from cender.benchmarks.parts.report import open_chromium, shrink_picture
from cender.cli.main import main
from tests.viewer.person import Person

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
XYZ = ["x", "y", "z"]

pytestmark = pytest.mark.slow


def find_false_ids(results):
    found, true = (pd.read_csv(f) for f in (f"{results}/neurons.csv", "practice/labels.csv"))
    found, true = found[(found["t"] == 0) & (found["id"] >= 0)], true[true["t"] == 0]
    return found["id"][cdist(found[XYZ], true[XYZ]).min(axis=1) > 4].tolist()


def correct(person):
    """Step 5."""

    def take_picture(name):
        person.window.viewer.screenshot(f"tutorial-{name}.png", canvas_only=False, flash=False)

    (granule,) = find_false_ids("first")
    person.press("n")
    take_picture("doubt")
    person.press("Right", "Left", "k")
    person.enter("g", str(granule))
    person.press(*["Left"] * person.commands.t, "p", "Home")
    take_picture("granule")
    person.press("shift+Delete", "t")
    person.wait_until(lambda: person.session.run is None)
    assert f"first-2. Removed ids: {granule}." in person.window.panel.message.text()
    person.window.viewer.close()


def save_pictures(folder):
    shots = {
        "report": ("first/report.html", "#explorer"),
        "mean": ("first/report.html", "#mean-above"),
        "names": ("first-2/named_report.html", "#mean-above"),
    }
    with open_chromium() as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 1800})
        for name, (report, part) in shots.items():
            page.goto(Path(report).absolute().as_uri())
            page.locator("#projection canvas[data-t]").wait_for()
            page.locator(part).screenshot(path=f"tutorial-{name}.png")
    Image.open("traces.png").save("tutorial-traces.png")
    for picture in Path().glob("tutorial-*.png"):
        shrink_picture(picture, folder / picture.name)


def test_the_tutorial_ends_in_corrected_named_traces(
    screen, qt_errors, tmp_path, monkeypatch, capsys
):
    from cender.viewer import window

    pictures = os.environ.get("CENDER_PICTURES") and Path(os.environ["CENDER_PICTURES"]).absolute()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(window, "show", lambda it: correct(Person(screen, window.open_window(it))))
    for language, block in re.findall(
        r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            exec(block)
        elif language == "text":
            assert set(block.splitlines()) <= set(capsys.readouterr().out.splitlines())
        else:
            program, *words = shlex.split(block)
            assert (program, main(words)) == ("cender", 0), block

    assert not find_false_ids("first-2")
    before, after = (pd.read_csv(f"{name}/traces.csv") for name in ("first", "first-2"))
    assert set(before) - set(after) == set(map(str, find_false_ids("first")))
    named = pd.read_csv("first-2/named_traces.csv")
    assert np.allclose(named, after, equal_nan=True)
    assert named.columns.str.match("[A-Z]").mean() > 0.5
    assert cender.evaluate("first-2", labels="practice")["end_to_end"] > 0.95
    assert Path("traces.png").exists() and list(Path("exported").glob("*.mat"))
    if pictures:
        save_pictures(pictures)
