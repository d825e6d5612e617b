import base64
import re
from dataclasses import replace

import pandas as pd

from cender.pipeline.results import read_results
from cender.report.page import write_report


def test_the_report_embeds_the_overlay_and_a_heat_map(results):
    page = (results / "report.html").read_text("utf-8")
    sources = re.findall(r'src="([^"]*)"', page)
    pictures = [
        base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources
    ]
    assert [picture[1:4] for picture in pictures] == [b"PNG", b"PNG"]
    assert pictures[0] == (results / "overlay.png").read_bytes()
    assert f"Identities</th><td>{pd.read_csv(results / 'traces.csv').shape[1] - 1}<" in page


def test_a_files_name_stays_text(worm, results, tmp_path):
    recording = replace(worm.recording, name="<b>$t & é.tif")
    write_report(tmp_path, recording, read_results(results, "recording"), {"reference": 0}, [], {})
    assert "<h1>&lt;b&gt;$t &amp; é.tif</h1>" in (tmp_path / "report.html").read_text("utf-8")
